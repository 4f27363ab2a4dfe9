"""The errors of a general nonlinear program's iterate in the KKT conditions.

Each is the larger of two. One is in the user's units. The other is relative to what the derivatives at the iterate make
of the variables' sizes, so that small numbers are held to as many digits as large ones. Each variable and each row is
judged on its own scale, so that no large term excuses another's error.
"""

from typing import NamedTuple, Protocol

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.backends.indices import owners_of
from mpcsolve.general.nlp_functions import Functions
from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.kernels.kkt.kkt_conditions import ROUNDING, TINY, Iterate
from mpcsolve.problems.natural_units import usable

FINEST = 1e-7  # the least size of most variables, as a share of their value
_ACTIVE = 0.01  # a row this near to its limit, as a share of the tolerance, has its gap judged beside the whole cost
_SMALLEST = 1e-3  # share of its size to which a value near zero is resolved, and of its terms that a dual residual is
_ALONG_VALLEY = 0.1  # share of a variable's own curvature that counts, since several together may meet far less
_FLAT = 1e-6  # a variable's effect on the cost counts as at least this share of any other's


class Sizes(NamedTuple):
    """Of the variables, and of the changes that they cause in each row and in the cost; see `general.nlp_sizes`."""

    x: Array
    rows: Array
    cost: float


class Checked(Protocol):
    """See `general.nlp_problem.GeneralNLP`."""

    functions: Functions
    rows: Rows
    iterate: Iterate
    bounds: tuple[Array, Array]
    sizes: Sizes
    lowest: tuple[float, Array]
    last_cost: float

    def row_sums(self, entries: Array) -> Array: ...

    def evaluate_hessian(self) -> None: ...


class Check:
    """Call it where the problem has been measured. It sets the iterate's errors, and returns the largest."""

    def __init__(self, problem: Checked, tol: float) -> None:
        self._problem = problem
        self._tol = tol
        self._owner, self._line = owners_of(problem.rows.start), owners_of(problem.functions.hessian.indptr)
        self._is_free = problem.bounds[1] > problem.bounds[0]

    def __call__(self) -> float:
        iterate = self._problem.iterate
        if (error := self._judge()) <= self._tol or self._rounded_error <= self._tol:
            error = self._judge(self._curvature_of_rows())
            if self._rounded_error <= self._tol:
                iterate.dual_error = min(iterate.dual_error, self._rounded_error)
                error = max(iterate.primal_error, iterate.dual_error, iterate.gap_error)
        return error

    def _curvature_of_rows(self) -> Array | None:
        """Their share in the diagonal of the Lagrangian's Hessian, which is evaluated: it was that of another point."""
        problem, functions = self._problem, self._problem.functions
        if not problem.iterate.multipliers[problem.rows.n_bounds :].any():
            problem.evaluate_hessian()
            return None
        functions.multipliers[:] = 0.0
        functions.curve()
        own = functions.hessian.diagonal()
        problem.evaluate_hessian()
        curvature = usable(np.abs(functions.hessian.diagonal() - own))
        return np.where(curvature > 1e-10 * np.abs(own), curvature, 0.0)

    def _judge(self, curvature: Array | None = None) -> float:
        problem = self._problem
        iterate, rows = problem.iterate, problem.rows
        functions = problem.functions
        sizes = problem.sizes
        x, y = np.abs(iterate.point), iterate.multipliers
        n = len(x)
        grain = 0.1 * ROUNDING * (x + sizes.x * min((x / sizes.x).max(), 1 / FINEST))
        entries, gradient = np.abs(rows.coefficient), np.abs(functions.gradient)
        noise = problem.row_sums(entries * grain[rows.column])
        above, below = iterate.values - rows.upper, rows.lower - iterate.values
        room = np.maximum(-np.where(y > 0, above, np.where(y < 0, below, 0.0)) - noise, 0.0)
        terms = entries * np.abs(y)[self._owner]  # of Gᵀy, in magnitude
        term_sums = np.bincount(rows.column, terms, n)

        length = np.clip(x, _SMALLEST * sizes.x, sizes.x)
        if curvature is not None:  # a curved row has a radius, which may be far less than the way to it
            work = max(usable(term_sums**2 / curvature).max(), (np.abs(y) * room).max())
            length = np.fmin(length, np.maximum(np.sqrt(work / curvature), _SMALLEST**2 * length))

        row_scale = np.maximum(problem.row_sums(entries * length[rows.column]), _SMALLEST**4 * sizes.rows)
        iterate.primal_error = ((np.maximum(above, below) - noise) / np.minimum(row_scale, 1.0)).max(initial=0.0)

        curving = np.abs(usable(functions.hessian.diagonal())) * length
        stake = (np.maximum(gradient, curving) * length)[self._is_free].max(initial=0.0)
        own = np.maximum(gradient, _SMALLEST * term_sums)
        local = np.maximum(_ALONG_VALLEY * curving, _FLAT * stake / length) + TINY
        scale = np.maximum(own, np.minimum(local, 1 / np.maximum(x, 1.0)))
        dual_residual = np.abs(iterate.residual) - ROUNDING * term_sums
        iterate.dual_error = (dual_residual / scale).max(initial=0.0)

        gap = np.abs(y) * room
        gap = np.minimum(gap, np.maximum(room / _ACTIVE, gap / max(abs(iterate.cost), 1.0))).sum()
        # A row must be at its limit, or be felt by none of its variables.
        felt = terms / np.maximum(np.maximum(gradient, term_sums), local)[rows.column]
        iterate.gap_error = max(gap, (felt * np.minimum(room / row_scale, 1.0)[self._owner]).max(initial=0.0))

        self._rounded_error = np.inf
        if iterate.dual_error > self._tol >= max(iterate.primal_error, iterate.gap_error) and self._has_settled(stake):
            H = functions.hessian
            blur = np.bincount(self._line, np.abs(usable(H.data)) * grain[H.indices], n)
            self._rounded_error = ((dual_residual - blur) / scale).max(initial=0.0)
        return max(iterate.primal_error, iterate.dual_error, iterate.gap_error)

    def _has_settled(self, stake: float) -> bool:
        """Rounding x moves the gradient. That is no excuse while the cost still moves, or above one already seen."""
        problem, tol = self._problem, self._tol
        cost, scale = problem.functions.cost[0], max(min(stake, 1.0), 1e-6 * stake)
        is_lowest = cost <= problem.lowest[0] + tol * max(abs(cost), scale)
        return bool(is_lowest and abs(cost - problem.last_cost) <= 1e-3 * tol * scale + ROUNDING * abs(cost))
