"""A differential equation together with its integrator: the map from one sample's state to the next."""

from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.lazy import cached_property
from mpcsolve.models import stability
from mpcsolve.models.implicit import Equation, ImplicitSubstep
from mpcsolve.models.integrators import REVERSE, amplification, count_operations, discretise, substep
from mpcsolve.symbolic.graph import LOCK, Graph

# Substeps times all their operations. A large plant may have a few, but a small one not so many that it builds slowly.
_MOST_WORK = 1e8
# A step is accurate if it errs by less than this share of its length, beside one with four times the substeps.
_ACCURATE = 0.25
# Operations by which a derivative can depend on the state although its own derivative is zero.
_SWITCHES = {"fabs", "sign", "copysign", "fmin", "fmax", "lt", "le", "eq", "ne", "floor", "ceil", "fmod", "remainder"}


class Method(NamedTuple):
    f: Graph
    integrator: str
    dt: float
    substeps: int
    fraction: float  # of dt, for which the older of two inputs acts


class Discretisation:
    """`acting` is the acting inputs, newest first; see `models.delay`."""

    def __init__(self, method: Method) -> None:
        self.method = method
        self.is_reverse = method.integrator.startswith(REVERSE)
        self.modes = stability.Modes(method.f)
        self._folds: dict[int, Any] = {}

    @cached_property
    def step(self) -> Graph:
        """The whole map as one function, which for a reverse integrator leads backwards."""
        _, integrator, _, substeps, _ = self.method
        if substeps > self._most_substeps:
            raise ValueError(
                f"substeps={substeps} is too many to compile: with {integrator} this model can have "
                f'{self._most_substeps}. A stiff plant needs far fewer with integrator="reverse_euler".'
            )
        return discretise(*self.method)

    def prepare(self) -> None:
        """Build now what the checks of a plan will need, and not in a step."""
        x, u, p = (np.zeros(size) for size in self.method.f.sizes)
        self.modes.jacobian(x, u, p)
        if self.is_reverse and not self.is_affine:
            self._substep.linearise(x, u, p, np.zeros(1), is_sparse=True)

    @cached_property
    def is_affine(self) -> bool:
        """In the state. An implicit substep then has only one root."""
        with LOCK:
            return not self.modes.jacobian.jac_sparsity(0, 0).nnz() and not any(
                node[0] in _SWITCHES for node in self.method.f.nodes
            )

    def follow(self, x: Array, acting: Array, p: Array) -> Array:
        """The next state. Raises ValueError if an implicit substep has none."""
        if self.is_reverse:
            return self._solve_substeps(x, acting, p)
        if self.method.substeps > self._most_substeps:
            return self._march(x, acting, p, self.method.substeps)
        return self.step(x, acting, p)

    def predict(self, x: Array, acting: Array, p: Array) -> Array:
        """The next state by one step of Euler's explicit method."""
        return x + sum(duration * self.method.f(x, u, p) for u, duration in self._input_intervals(acting))

    def is_nearly_linear(self, x: Array, following: Array, acting: Array, p: Array) -> bool:
        """Whether the fastest mode is about as fast at both states, and none grows faster than a substep can follow."""
        ends = [self.exponents(state, acting, p) for state in (x, following)]
        slower, faster = sorted(1 + np.abs(each).max(initial=0.0) for each in ends)
        return bool(faster < 2 * slower and np.concatenate(ends).real.max(initial=0.0) < 0.5 * self.method.substeps)

    def exponents(self, x: Array, acting: Array, p: Array) -> Array:
        """The eigenvalues of ∂f/∂x under each acting input, times how long it acts."""
        if self.method.integrator == "reverse_euler" and not self.modes.are_all_found:
            return np.zeros(0)  # only growing modes could trouble it, and they are not the fastest
        return np.concatenate([duration * self.modes.at(x, u, p) for u, duration in self._input_intervals(acting)])

    def instability(self, x: Array, acting: Array, p: Array) -> str:
        """What is wrong with the integrator at this state, if anything."""
        _, integrator, _, substeps, _ = self.method
        exponents = self.exponents(x, acting, p)
        if not stability.is_unstable(integrator, substeps, exponents).any() or self._passes_through(x, acting, p):
            return ""
        return stability.describe(integrator, substeps, exponents, x)

    def backward_gain(self, x: Array, acting: Array, p: Array) -> float:
        """The most by which the map from the next state back magnifies a mode. Zero for an explicit integrator."""
        _, integrator, _, substeps, _ = self.method
        with np.errstate(all="ignore"):
            gains = np.abs(amplification(integrator, self.exponents(x, acting, p) / substeps)) ** -substeps
        return float(gains.max(initial=0.0)) if self.is_reverse else 0.0

    def _passes_through(self, x: Array, acting: Array, p: Array) -> bool:
        """Whether an explicit step leaves the stiff region unharmed, as when a tank begins to fill."""
        if self.is_reverse:
            return False
        _, integrator, _, substeps, _ = self.method
        following = self.follow(x, acting, p)
        if not np.isfinite(following).all():
            return False
        if stability.is_unstable(integrator, substeps, self.exponents(following, acting, p)).any():
            return False
        finer = self._march(x, acting, p, 4 * substeps)
        i = self.modes.fastest_state(x, self._input_intervals(acting)[0][0], p)
        return abs(following[i] - finer[i]) <= _ACCURATE * abs(finer[i] - x[i])

    def _input_intervals(self, acting: Array) -> list[tuple[Array, float]]:
        """Each input in the order of time, and how long it acts."""
        f, _, dt, _, fraction = self.method
        if not fraction:
            return [(acting, dt)]
        return [(acting[f.sizes[1] :], fraction * dt), (acting[: f.sizes[1]], (1 - fraction) * dt)]

    def _solve_substeps(self, x: Array, acting: Array, p: Array) -> Array:
        _, integrator, _, substeps, _ = self.method
        for u, duration in self._input_intervals(acting):
            for _ in range(substeps):
                following = self._implicit.solve(Equation(x, u, p, duration / substeps))
                if following is None:
                    raise ValueError(f"{integrator} found no next state from x = {x} with u = {u}. Try a shorter dt.")
                x = following
        return x.copy()

    def _march(self, x: Array, acting: Array, p: Array, substeps: int) -> Array:
        """Explicit substeps in a loop, which takes no time to build."""
        if substeps not in self._folds:
            with LOCK:
                self._folds[substeps] = self._substep.function.fold(substeps)
        for u, duration in self._input_intervals(acting):
            x = self._folds[substeps](x, u, p, duration / substeps).full().ravel()
        return x

    @cached_property
    def _most_substeps(self) -> int:
        f, integrator, _, _, fraction = self.method
        if integrator == "discrete":
            return 1
        return max(int((_MOST_WORK / (count_operations(f, integrator) * (2 if fraction else 1))) ** 0.5), 1)

    @cached_property
    def _substep(self) -> Graph:
        return substep(self.method.f, self.method.integrator)

    @cached_property
    def _implicit(self) -> ImplicitSubstep:
        return ImplicitSubstep(self._substep, self.is_affine)
