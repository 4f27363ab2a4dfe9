"""Solve one substep of a reverse integrator: Φ(y, h) = x for the next state y.

The equation may have many roots. The right one is connected to x: it moves continuously from x as h grows from zero.
Newton's method is trusted only where the equation is nearly linear. Elsewhere that path is followed, by continuation in
h. No test here depends on the units or on the origin of the states.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from mpcsolve._base.array_types import Array
from mpcsolve._base.lazy import cached_property
from mpcsolve.kernels.kkt.kkt_conditions import TINY
from mpcsolve.symbolic.graph import Graph
from mpcsolve.symbolic.rounding import rounding_bound

_ROUNDING = 16 * np.finfo(float).eps
_NEWTON_STEPS = 8
_CONTINUATION_STEPS = 500
_RELAXATION_STEPS = 200
# Continuation has stalled when h cannot grow by this factor.
_LEAST_GROWTH = 1.01
_LEAST_SHIFT = 1e-3


class Equation(NamedTuple):
    x: Array
    u: Array
    p: Array
    h: float


class ImplicitSubstep:
    """`backward` is Φ, a function of (y, u, p, h)."""

    def __init__(self, backward: Graph, is_affine: bool) -> None:
        self._is_affine = is_affine
        self._backward = backward
        n = backward.sizes[0]
        self._is_sparse = n > 100 and backward.sparsity.nnz < 0.2 * n**2
        self._factor = _SparseJacobian if self._is_sparse else _DenseJacobian
        # The most by which log |det ∂Φ/∂y| changes where the equation counts as nearly linear.
        self._most_change = math.sqrt(n)

    def solve(self, equation: Equation) -> Array | None:
        """The connected root, or None.

        A mode that grows by more than e in a substep makes the path pass through infinity. The root beyond is
        returned if the equation is nearly linear, since it then has no other.
        """
        # A state that decays as a tank drains is squared in each step, and would soon underflow.
        equation = equation._replace(x=np.where(np.abs(equation.x) < TINY, 0.0, equation.x))
        with np.errstate(all="ignore"):
            root = None if self._is_affine else self._continue(equation)
            return self._newton(equation, equation.x, must_be_regular=False) if root is None else root

    def _continue(self, equation: Equation) -> Array | None:
        """Try all of h first. Then h grows geometrically, since a stiff plant's time scales lie decades apart."""
        y = equation.x
        h = equation.h
        growth = 4.0
        while (root := self._newton(equation._replace(h=h), y)) is None:
            h /= growth
            growth *= 2
            if h < TINY**2 * equation.h:
                return None
        for _ in range(_CONTINUATION_STEPS):
            if root is None or h == equation.h:
                return root
            y = root
            longer = equation._replace(h=min(growth * h, equation.h))
            root = self._newton(longer, y)
            if root is None and growth < _LEAST_GROWTH:
                root, h, growth = self._relax(longer, y), longer.h, 2.0
            elif root is None:
                root, growth = y, math.sqrt(longer.h / h)
            else:
                h, growth = longer.h, growth**1.5
        return None

    def _relax(self, equation: Equation, y: Array) -> Array | None:
        """Pass a kink, or a fold at which the state jumps, by pseudo-transient continuation along y' = x − Φ(y)."""
        shift = 1.0
        for _ in range(_RELAXATION_STEPS):
            moved = self._newton(equation, y, shift)
            if moved is None:
                shift = 4 * max(shift, _LEAST_SHIFT)
            elif shift:
                y, shift = moved, shift / 3 if shift > _LEAST_SHIFT else 0.0
            else:
                return moved
        return None

    def _newton(
        self, equation: Equation, start: Array, shift: float = 0.0, must_be_regular: bool = True
    ) -> Array | None:
        """The root of Φ(y) − x + shift (y − start), if full steps reach it quickly and the Jacobian changes little."""
        x, u, p, h = equation
        y = start
        first = None
        for steps_left in reversed(range(_NEWTON_STEPS)):
            value, derivatives = self._backward.linearise(y, u, p, np.array(h), is_sparse=self._is_sparse)
            residual = value - x + shift * (y - start)
            if not np.isfinite(residual).all():
                return None
            if first is None and not residual.any():
                return y
            jacobian = self._factor(derivatives, shift)
            first = first or jacobian
            change = abs(jacobian.log_determinant - first.log_determinant)
            if not change <= self._most_change or jacobian.sign != first.sign:
                return None
            terms = jacobian.magnitudes @ np.abs(np.append(y, u)) + np.abs(x)
            if not steps_left:
                terms = np.fmax(terms, self._rounding_bound(y, u, p, h).full().ravel())
            is_root = (np.abs(residual) <= _ROUNDING * terms).all()
            y = y - jacobian.solve(residual, terms)
            if is_root:
                return y if not must_be_regular or jacobian.is_regular(y != x) else None
        return None

    @cached_property
    def _rounding_bound(self) -> Any:
        return rounding_bound(self._backward)


class _DenseJacobian:
    """∂Φ/∂y + shift I. An entry that is not finite, as a root's derivative is at zero, is taken as that of h = 0."""

    def __init__(self, jacobian: Array, shift: float) -> None:
        identity = np.eye(*jacobian.shape)
        jacobian = np.where(np.isfinite(jacobian), jacobian, identity) + shift * identity
        self.magnitudes = np.abs(jacobian)
        self._matrix = jacobian[:, : len(jacobian)]
        self.sign, self.log_determinant = np.linalg.slogdet(self._matrix)

    def solve(self, residual: Array, terms: Array) -> Array:
        """Skeel's scaling of the rows keeps the pivots free of units."""
        scale = terms + np.abs(residual) + TINY**2
        try:
            return np.asarray(np.linalg.solve(self._matrix / scale[:, None], residual / scale), float)
        except np.linalg.LinAlgError:
            return np.full(len(residual), np.nan)

    def is_regular(self, is_moving: NDArray[np.bool_]) -> bool:
        """Whether no eigenvalue has passed through zero on its way from one. A state that rests may be unstable."""
        if (2 * self._matrix.diagonal() > self.magnitudes[:, : len(self._matrix)].sum(axis=1)).all():
            return True
        eigenvalues = np.linalg.eigvals(self._matrix[is_moving][:, is_moving])
        return not ((eigenvalues.real < 0) & (np.abs(eigenvalues.imag) < -1e-6 * eigenvalues.real)).any()


class _SparseJacobian:
    """The same, with pivots from the diagonal. Their signs stand in for those of the eigenvalues."""

    def __init__(self, jacobian: Any, shift: float) -> None:
        entries = sparse.coo_array(jacobian)
        entries.data = np.where(np.isfinite(entries.data), entries.data, entries.row == entries.col)
        jacobian = sparse.csc_array(entries + shift * sparse.eye_array(*jacobian.shape))
        self.magnitudes = abs(jacobian)
        try:
            self._factors = splu(jacobian[:, : jacobian.shape[0]], "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
            self._pivots = self._factors.U.diagonal()[self._factors.perm_c]
        except RuntimeError:
            self._pivots = np.zeros(1)
        self.sign, self.log_determinant = np.sign(self._pivots).prod(), np.log(np.abs(self._pivots)).sum()

    def solve(self, residual: Array, terms: Array) -> Array:
        return self._factors.solve(residual)

    def is_regular(self, is_moving: NDArray[np.bool_]) -> bool:
        return bool((self._pivots[is_moving] > 0).all())
