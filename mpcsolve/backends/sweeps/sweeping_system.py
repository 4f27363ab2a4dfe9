"""Sweep until a Newton step is accurate enough, and answer divergence with more regularisation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.backends.backend_contract import NewtonSystem
from mpcsolve.backends.sweeps.block_splitting import Splitting
from mpcsolve.backends.sweeps.sweep_layers import Layers
from mpcsolve.backends.sweeps.sweep_options import SweepOptions
from mpcsolve.kernels.linalg import krylov
from mpcsolve.kernels.linalg.tiles import operand, vectors

# Regularisation that the user has not chosen, as shares of each input's natural curvature.
_FIRST_SHARE, _GROWTH = 0.25, 4.0
_MOST_SHARE, _MOST_SHARE_ACCELERATED = 1e4, 50.0
_STIFF, _TOO_STIFF = 0.95, 0.997  # convergence factors of the lower layer
# GMRES copes with plain sweeps that would let an error grow by this factor.
_MOST_GROWTH = 3.0
_ROUNDING = 1e-14
_STALL = 0.7  # a round of sweeps must leave less than this of the residual
_ESTIMATE = 60  # iterations
_LOWER_DIVERGES = (
    "The lower layer of the Jacobi method converges too slowly or not at all. Its convergence factor is {:.4g}, "
    "because the Jacobian of the integrator is far from diagonal. Shorten dt, coarsen the mesh, or use "
    'backend="riccati".'
)
_ZERO_PIVOT = (
    "The Jacobian of the integrator has a zero on its diagonal or is not finite, and the lower layer of the Jacobi "
    'method divides by it. Shorten dt, or use backend="riccati".'
)
_UPPER_DIVERGES = (
    "The upper layer of the Jacobi method does not converge, even with the regularization raised to {:.3g}. Shorten "
    'the horizon, raise R, soften limits other than the input bounds, or use {}backend="riccati".'
)


class OutOfSweeps(Exception):
    """Ends a solve from wherever it is."""


@dataclass
class SweepProgress:
    """What the systems of one controller share: the sweeps of a solve so far, and the regularisation found."""

    accuracy: Callable[[], float] = lambda: 1e-10  # the share of the right-hand side that a step may leave
    sweeps: int = 0
    limit: float = math.inf
    advice: str = ""  # after a failure, its cause and what to try
    share: float = 0.0  # the regularisation that divergence has added


class SweepSystem(NewtonSystem):
    """A step that cannot be found is NaN, and `progress` says why."""

    follows_problem = True
    weights: tuple[Array, Array] | None = None  # the arguments of the last `factor`

    def __init__(self, problem: Any, options: SweepOptions) -> None:
        self.splitting = splitting = Splitting(problem)
        self.layers = Layers(splitting, options)
        self.progress = SweepProgress()
        self.options = options
        self._check_time = problem.deadline.check
        size = splitting.size
        self._rhs, self._step, self._residual, self._correction = (operand(size) for _ in range(4))
        self._depth = depth = options._krylov_depth(size)
        self._patience = depth or 3 * problem.horizon + 10
        self._space = space = krylov.Krylov(
            scale=splitting.scale,
            inverse_scale=operand(size),
            basis=operand(depth + 1, size),
            corrections=operand(depth, size),
            triangle=operand(depth, depth),
            **vectors(depth + 1, "cosines", "sines", "projected"),
        )
        self._extend = krylov.extend.bind(space)
        self._combine = krylov.combine.bind(space)
        self._slip = operand(problem.n_rows * splitting.has_rows)
        self.restart()

    def restart(self) -> None:
        """Judge the two layers again at the next factorisation."""
        self.lower_factor = math.nan
        self._share = 0.0
        self._least = math.inf
        self._stalls = 0

    def factor(self, weights: Array, regularization: Array) -> bool:
        splitting = self.splitting
        self.weights = (weights, regularization)
        if not splitting.assemble(weights, regularization):
            self.progress.advice = _ZERO_PIVOT if splitting.has_lower_layer else ""
            return False
        if splitting.seems_concave:
            return False
        np.reciprocal(splitting.scale, out=self._space.inverse_scale)
        if math.isnan(self.lower_factor):
            self.lower_factor = self.layers.tune_lower()
            self._choose_share()
        self._regularize()
        return True

    @property
    def _is_hopeless(self) -> bool:
        return _TOO_STIFF < self.lower_factor < 1 and not self.options.state_iterations

    def _choose_share(self) -> None:
        """The natural curvature misses an input's effect on distant states, as in a stiff plant. Make up for that."""
        self._share = _FIRST_SHARE * (self.options.regularization is None)
        growth = math.inf
        while self._share and self.options.method == "symmetric" and self.lower_factor < _TOO_STIFF:
            self._check_time()
            self._regularize()
            previous = growth
            growth = self.layers.symmetric_growth()
            if not growth < 0.8 * previous or self._share > _MOST_SHARE:
                self._share = max(self._share / _GROWTH, _FIRST_SHARE)
                return
            if growth < _MOST_GROWTH:
                return
            self._share *= _GROWTH

    @property
    def _proves_definite(self) -> bool:  # type: ignore[override]
        return self.splitting.is_convex

    def solve(self, rhs: Array, out: Array, multipliers: Array | None = None) -> None:
        splitting = self.splitting
        self._step[:] = 0.0
        with np.errstate(all="ignore"):
            self._rhs[:] = 0.0
            size = splitting.load(rhs, multipliers, self._rhs)
            is_probe = splitting.knows_multipliers and multipliers is None
            iterate = self._take_sweeps if self.options.sweeps and not is_probe else self._converge
            if self._is_hopeless:
                self.progress.advice = _LOWER_DIVERGES.format(self.lower_factor)
                size = math.nan
            is_found = size < math.inf and iterate(size)
        if is_found:
            np.take(self._step, splitting.place, out=out, mode="clip")
        else:
            out[:] = math.nan
        if multipliers is not None and len(self._slip):
            splitting.find_slip(self._step, multipliers, self._slip)

    def expect_multipliers(self) -> Array | None:
        """From now on `solve` is told the rows' multipliers; see `Splitting`. Return where it leaves any slip."""
        self.splitting.knows_multipliers = True
        return self._slip if len(self._slip) else None

    def _converge(self, size: float) -> bool:
        """Go in rounds. After one that stalls, try a remedy, and keep the step if it is of any use."""
        self._residual[:] = self._rhs
        error = self._error()
        target = max(self.progress.accuracy() * size, _ROUNDING * error)
        while error > target:
            before = error
            start = self._step.copy()
            if self._sweep(self._patience, target) <= target:
                break
            if not (error := self._measure()) < before:
                self._step[:] = start
                error = self._measure()
            if error > _STALL * before and not self._find_remedy():
                return error < 0.5 * size
        return True

    def _take_sweeps(self, size: float) -> bool:
        """With a fixed number of sweeps, only the outer iteration can show divergence."""
        is_best = size < self._least or not self.progress.sweeps
        self._least, self._stalls = (size, 0) if is_best else (self._least, self._stalls + 1)
        if self._stalls > 10:
            self._least = size
            self._stalls = 0
            if self.layers.upper_factor(_ESTIMATE) >= 1 and not self._find_remedy():
                return False
        self._residual[:] = self._rhs
        self._sweep(int(self.options.sweeps or 1), 0.0)
        return True

    def _sweep(self, most: int, target: float) -> float:
        """Improve the step, whose residual is known. Return the size of the one that is left, if it has been found."""
        residual = self._residual
        corrections = self._space.corrections
        if not self._depth:
            for count in range(1, most + 1):
                self._correct(self._correction)
                self._step += self._correction
                if (error := self._measure() if target or count < most else 0.0) <= target:
                    break
            return error
        error = self._extend(0, residual)
        count = 0
        while error > target and count < min(most, self._depth):
            self._correct(corrections[count])
            self.splitting.apply(corrections[count], residual)
            error = self._extend(count := count + 1, residual)
        self._combine(count, self._step)
        return error

    def _correct(self, out: Array) -> None:
        progress = self.progress
        if progress.sweeps >= progress.limit:
            raise OutOfSweeps
        self._check_time()
        progress.sweeps += 1
        self.layers.correct(self._residual, out)

    def _measure(self) -> float:
        self.splitting.apply(self._step, self._residual)
        np.subtract(self._rhs, self._residual, out=self._residual)
        return self._error()

    def _error(self) -> float:
        return float(np.linalg.norm(self._residual * self.splitting.scale))

    def _regularize(self) -> Array:
        gamma = self.options.regularization
        return self.splitting.regularize(float(gamma or 0.0), self._share + self.progress.share * max(self._share, 1.0))

    def _find_remedy(self) -> bool:
        """Suit the lower layer to the present matrices, or else raise the regularisation. False if neither can help."""
        progress = self.progress
        blocks = self.splitting.blocks
        before = blocks.state_iterations
        self.lower_factor = self.layers.tune_lower()
        if blocks.state_iterations > before:
            return True
        if self.lower_factor < 1 and progress.share < (_MOST_SHARE_ACCELERATED if self._depth else _MOST_SHARE):
            progress.share = _GROWTH * max(progress.share, _FIRST_SHARE)
            self._regularize()
            return True
        if self.lower_factor > _STIFF and self.options.omega <= 1:
            progress.advice = _LOWER_DIVERGES.format(self.lower_factor)
        else:
            is_usual = self._depth and not self.options.state_iterations and self.options.omega == 1
            advice = "" if is_usual else "Jacobi() with its defaults or "
            progress.advice = _UPPER_DIVERGES.format(self._regularize().max(), advice)
        progress.share = 0.0
        return False
