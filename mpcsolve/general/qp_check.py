"""Decide whether an answer to a general quadratic program is a solution, or a proof that there is none."""

import math
from typing import NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.general.qp_data import QPData
from mpcsolve.general.qp_units import natural_units
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.qp.general_residuals import EPSILON, PRIMAL_SHARE, SUM_ROUNDING, Residuals, measure_answer
from mpcsolve.solvers.solver_contract import EXACT, LENIENCE

_RESOLVED = 10.0  # an answer so near to the finest resolution is not worth another round
_LAST_RESORT = 1e2  # how many times the relative tolerance may be missed once all else has failed
_MOST_X_ERROR = 1e-4  # large terms excuse no residual that could hide a larger relative error in x
_ROUNDED = 1e-13  # a violation, over the size of x, that rounding explains
_ALIKE = 10.0  # within this ratio, neither a bound's slack nor its multiplier is the one that vanishes
_FAR_OUT = 10.0  # an x so many times the size of a feasible point may have drifted
_MOST_COST_ERROR = 1e-2  # the share of the cost's change across the length that may hang on the rounding of a limit


class Tolerance(NamedTuple):
    """With `may_yield`, a residual that cannot be brought to `tol` need only be tiny beside its terms."""

    tol: float
    rtol: float = 0.0
    may_yield: bool = False


class Errors(NamedTuple):
    """Each is over its tolerance, so it passes at one."""

    relative: float = math.inf
    absolute: float = math.inf
    aimed_at: float = math.inf  # the absolute error, unless rounding alone exceeds tol
    unresolved: float = math.inf

    @property
    def is_final(self) -> bool:
        return self.passes and self.unresolved <= 1

    @property
    def is_resolved(self) -> bool:
        return self.relative <= 1 and self.unresolved <= _RESOLVED

    @property
    def passes(self) -> bool:
        return max(self.relative, self.aimed_at) <= 1

    @property
    def rank(self) -> tuple[bool, float]:
        """Less is better. The relative error counts for less, since it rests on a length that may be overrated."""
        return self.aimed_at > 1, math.sqrt(self.relative + 1e-3) * max(self.unresolved, 1.0)


class Answer(NamedTuple):
    x: Array
    multipliers: Array
    errors: Errors
    length: float


class QPCheck:
    """Measures the answer in `found`, and remembers what the answers so far have shown.

    A solution passes an absolute and a relative test. The relative one needs the problem's own length, which an early
    iterate can overrate: seen from far enough, many limits pass through one point. So the solver goes on until the
    answer is resolved to its last digits. Where it cannot, `backup` is the best answer that may count as a solution.
    """

    is_exacting = True

    def __init__(self, data: QPData, tolerance: Tolerance, unit: Array | None = None) -> None:
        self.data = data = data.without_empty_rows(tolerance.tol)
        self.tolerance = tolerance
        n = len(data.q)
        self.unit = natural_units(data) if unit is None else unit
        curvature = data.P.diagonal() * self.unit[:n] ** 2
        linear_terms = np.abs(data.q) * self.unit[:n]
        # A solution that is not zero is about as large as one of these at least.
        sizes = np.abs(np.concatenate([data.lower / self.unit, data.upper / self.unit, linear_terms / curvature]))
        sizes = sizes[(sizes > 0) & (sizes < math.inf)]
        self.found = Residuals(
            matrices=data.slack_matrices,
            q=operand(n),
            curvature=curvature,
            lower=data.lower,
            upper=data.upper,
            unit=self.unit,
            **vectors(n, "x", "gradient", "stationarity", "gradient_terms", "multiplier_terms"),
            **vectors(len(self.unit), "multipliers", "values", "terms"),
            tol=tolerance.tol,
            relative_tol=min(max(tolerance.tol, 1e-9), 1e-3),
            least_level=1e-3 * sizes.min() if len(sizes) else 1.0,
            largest_curvature=curvature.max(),
            largest_q=linear_terms.max(),
        )
        self.found.q[:] = data.q
        self._measure = measure_answer.bind(self.found)
        self._has_cost = bool(linear_terms.any() or curvature.any())
        self.errors = Errors()
        self._least_error = math.inf
        self.backup: Answer | None = None
        self.feasible_point: Array | None = None
        self._feasible_rank = True, math.inf  # whether its violation needs an excuse, and its size
        self._feasible_violation = math.inf
        self.flattest_point = np.zeros(n)
        self._least_gradient = self.found.largest_q
        self.is_bounded = False
        self.trusts_length = False  # only at the least violation is it known not to come from an early iterate
        self.centre = np.zeros(n)
        self.gradient_at_centre = 0.0

    @property
    def is_feasible_to_tol(self) -> bool:
        return not self._feasible_rank[0]

    def answer(self) -> Answer:
        return Answer(self.found.x.copy(), self.found.multipliers.copy(), self.errors, self.found.length)

    def return_to(self, answer: Answer) -> None:
        """Measure it again, and make it the centre."""
        self.found.x[:], self.found.multipliers[:] = answer.x, answer.multipliers
        self.measure()
        self.centre = answer.x

    def measure(self) -> float:
        """Return the error, which is at most `tol` for a solution that leaves nothing to be done."""
        found = self.found
        if not self._has_cost:
            found.multipliers[:] = 0.0
        if not self._measure():
            self.errors = Errors()
            return math.inf
        absolute, aimed_at, excused = self._absolute_errors()
        relative = max(found.primal_error, found.dual_error, found.gap_error)
        if found.unresolved <= _RESOLVED and absolute > 1:
            found.unresolved = max(found.unresolved, self._unresolved_at_bounds())
        self.errors = Errors(relative, absolute, aimed_at, found.unresolved)
        self._remember(min(aimed_at, excused) if self.tolerance.may_yield else aimed_at)
        # Among answers that are no solution yet, the resolution should count for little. Below one it is all rounding.
        unresolved = 1 + math.log10(found.unresolved) if found.unresolved > 1 else EXACT * found.unresolved
        return self.tolerance.tol * max(relative, aimed_at, unresolved)

    def normwise_error(self) -> float:
        """Of the last answer, beside the largest numbers about the centre. It measures the solver's progress."""
        length, dual_scale = self._normwise_scales()
        found = self.found
        gap = found.complementarity / length / dual_scale
        error = max(found.violation / length, found.dual_infeasibility / dual_scale, gap)
        return error if self.errors.relative < math.inf or error > 1 else math.inf

    def allowed_violations(self, length: float) -> Array:
        """Of each limit at the last answer, if the problem's length were this."""
        found = self.found
        tol, rtol, may_yield = self.tolerance
        absolute = np.maximum(tol + rtol * found.primal_terms, may_yield * PRIMAL_SHARE * found.terms)
        return np.minimum(absolute, found.relative_tol * length * self.unit + SUM_ROUNDING * found.terms)

    def is_refuted_by(self, multipliers: Array, length: float) -> bool:
        """Whether these, whose rows cancel, weigh the limits to less than zero by more than the tolerance explains."""
        data = self.data
        n = len(self.centre)
        sizes = np.maximum(np.abs(self.centre), np.abs(self.found.x))
        limits = np.where(multipliers > 0, data.upper, np.where(multipliers < 0, data.lower, 0.0))
        noise = SUM_ROUNDING * (np.abs(limits) + np.append(sizes, abs(data.C) @ sizes))
        relaxation = LENIENCE * self.allowed_violations(length) + noise
        left = np.abs(multipliers[:n] + multipliers[n:] @ data.C)
        return bool(multipliers @ limits + np.abs(multipliers) @ relaxation + left @ sizes < 0)

    def _normwise_scales(self) -> tuple[float, float]:
        found = self.found
        step = float(np.abs((found.x - self.centre) / self.unit[: len(self.centre)]).max())
        gradient_norm = min(found.gradient_norm, 1e4 * found.dual_scale)
        dual_scale = max(gradient_norm, self.gradient_at_centre, 1e-9 * found.hessian_terms, 1e-300)
        return step + found.length, dual_scale

    def _absolute_errors(self) -> tuple[float, float, float]:
        """The strict one, the one to aim at, and the one that is excused by large terms."""
        found = self.found
        tol, rtol, may_yield = self.tolerance
        residuals = [found.primal, found.dual, found.gap]
        terms = [found.primal_terms, found.dual_terms, found.gap_terms]
        allowed = [tol + rtol * size for size in terms]
        rounding = [EPSILON * size / limit for size, limit in zip(terms, allowed, strict=True)]
        errors = [residual / limit for residual, limit in zip(residuals, allowed, strict=True)]
        excused = max(map(min, errors, (found.excused_primal, found.excused_dual, found.excused_gap)))
        excused = max(excused, found.x_error / _MOST_X_ERROR)
        if max(errors) <= 1:
            # Whoever sums the residuals in another order gets another rounding, and must find them small too.
            again = np.divide(self.data.residuals(found.x, found.multipliers), allowed)
            errors = np.maximum(errors, again).tolist()
        strict = max(error + noise for error, noise in zip(errors, rounding, strict=True))
        # Large multipliers may have drifted, and come out smaller from another start. A large cost stays.
        is_out_of_reach = (max(rounding) if may_yield else rounding[2]) >= 1
        return strict, excused if is_out_of_reach else strict, excused

    def _unresolved_at_bounds(self) -> float:
        """How far the multiplier of a bound holds a variable with curvature off it, over that variable's own digits.

        At a barely active bound the distance is the root of the gap, and the size of other variables can hide it.
        """
        found = self.found
        curved = np.flatnonzero(found.curvature > 0)
        x, y, unit = found.x[curved], found.multipliers[curved], self.unit[curved]
        slack = np.where(y > 0, self.data.upper[curved] - x, x - self.data.lower[curved])
        shift = (np.abs(y) - SUM_ROUNDING * found.gradient_terms[curved]) * unit**2 / found.curvature[curved]
        resolution = _ROUNDED * np.abs(x) + EPSILON * found.level * unit
        is_barely_active = (shift < _ALIKE * slack) & (slack < _ALIKE * shift)
        return float((np.minimum(slack, shift) / resolution)[is_barely_active].max(initial=0.0))

    def _remember(self, absolute: float) -> None:
        found = self.found
        errors = self.errors
        is_beyond = found.primal > self.tolerance.tol + self.tolerance.rtol * found.primal_terms
        is_within = not is_beyond or (self.tolerance.may_yield and found.excused_primal <= 1)
        is_met = found.primal_error <= 1 and (self.trusts_length or found.violation <= _ROUNDED * found.level)
        if is_within and is_met and (rank := (is_beyond, found.level)) < self._feasible_rank:
            self.feasible_point = found.x.copy()
            self._feasible_rank = rank
            self._feasible_violation = found.violation
        if (gradient_norm := found.gradient_norm + 1e-8 * found.hessian_terms) < self._least_gradient:
            self.flattest_point = found.x.copy()
            self._least_gradient = gradient_norm
        self.is_bounded |= errors.relative <= 1 and found.dual_error <= 1e-3

        lenient = max(found.primal_error, found.lenient_dual_error, found.gap_error)
        if errors.rank[1] < self._least_error:
            self._least_error = errors.rank[1]
            if self.backup and lenient > 1 and found.length < 0.01 * self.backup.length:
                self.backup = None  # it passed by a length that a better answer belies
        is_better = not (self.backup and self.backup.errors.rank <= errors.rank)
        if absolute <= 1 and lenient <= _LAST_RESORT and is_better and not self._has_drifted():
            self.backup = self.answer()

    def _has_drifted(self) -> bool:
        """Whether the last answer may pass only because its multipliers or its x have run off.

        Huge multipliers of nearly dependent limits balance any gradient, so that a point far from the solution is
        stationary. An x far along a face of solutions inflates the length, beside which any violation is small.
        """
        found = self.found
        if self.errors.is_resolved:
            return False
        noise = SUM_ROUNDING * found.terms + EPSILON * found.level * self.unit
        cost_error = (np.abs(found.multipliers) * noise).max()
        if cost_error > _MOST_COST_ERROR * found.length * max(found.gradient_norm, 1e-9 * found.hessian_terms):
            return True
        is_far_out = found.level > _FAR_OUT * self._feasible_rank[1]
        return is_far_out and found.violation > max(_ROUNDED * found.level, self._feasible_violation)


class NormwiseCheck(QPCheck):
    """For the programs that diagnose a failure. Their solution is often zero, and what they find is checked anyway."""

    is_exacting = False

    def __init__(self, data: QPData, tol: float, unit: Array) -> None:
        super().__init__(data, Tolerance(tol), unit)
        violation = (np.maximum(data.lower, -data.upper) / self.unit).max()
        self._least_length = max(self.found.largest_q, violation, 1e-300)

    def measure(self) -> float:
        self.errors = Errors(relative=0.0) if self._measure() else Errors()
        return self.normwise_error()

    def _normwise_scales(self) -> tuple[float, float]:
        length = max(1e-4 * self.found.level, self._least_length)
        return length, max(self.found.gradient_norm, self.found.largest_curvature * length, 1e-300)
