"""Find out whether a quadratic program that was not solved is infeasible or unbounded.

Each question is answered by another program that always has a solution, and the answer is then checked on the data.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from mpcsolve._base.array_types import Array
from mpcsolve._base.options import Options
from mpcsolve._base.status import Status
from mpcsolve.general.convexity import is_strictly_convex
from mpcsolve.general.general_options import deadline_of
from mpcsolve.general.qp_check import NormwiseCheck, QPCheck
from mpcsolve.general.qp_data import QPData
from mpcsolve.general.qp_run import GeneralRun
from mpcsolve.general.slack_form import SlackForm
from mpcsolve.kernels.qp.general_residuals import EPSILON, SUM_ROUNDING
from mpcsolve.kernels.qp.infeasibility_certificate import CUTOFFS

_TIGHT, _MAX_ITER = 1e-10, 125  # for the auxiliary programs
_PASSES = 3
_PROXIMAL = 1e-10  # keeps the point of least violation from drifting to where its rounding would hide the violation
# A sum is zero if it is this small beside its terms: a limit along the ray, the curvature along it, and the slope.
_CANCELLED, _FLAT, _LEVEL = 1e-10, 1e-15, 1e-12


def _violation_at_zero(data: QPData, unit: Array | float) -> float:
    return float((np.maximum(data.lower, -data.upper) / unit).max(initial=0.0))


class Diagnosis:
    """After `run`, `status` is INFEASIBLE with `multipliers` as the proof, UNBOUNDED with a `ray` from x, or None."""

    def __init__(self, checker: QPCheck, options: Options) -> None:
        self._checker = checker
        self._options = options
        self.status: Status | None = None
        self.x, self.multipliers = np.zeros(len(checker.data.q)), np.zeros(len(checker.unit))
        self.ray: Array | None = None
        self.iterations = 0
        self.has_run = False

    def run(self) -> None:
        checker = self._checker
        self.has_run = True
        centre = self._checker.centre
        # Each pass starts from the last one's point, where a violation that is small beside x stands out.
        for _ in range(_PASSES):
            if checker.feasible_point is None and self.status is None:
                self._seek_feasible_point()
        if checker.feasible_point is not None and not checker.is_bounded and self.status is None:
            ray = self._descent_ray()
            if ray is not None:
                if not checker.is_feasible_to_tol:  # it may have run far along the ray, and lost its digits
                    self._seek_feasible_point()
                self.x = self._refined(checker.feasible_point)
                self.ray = ray
                self.status = Status.UNBOUNDED
        checker.centre = centre
        checker.trusts_length = False

    def _seek_feasible_point(self) -> None:
        checker = self._checker
        options = self._options
        data = self._checker.data.about(self.x)
        step, multipliers = self.least_violation(data, checker.unit)
        checker.centre = self.x
        checker.trusts_length = True
        problem = SlackForm(data, checker, deadline_of(options), options.memory_limit)
        problem.iterate.point[: problem.n_variables] = np.append(step, data.C @ step)
        problem.check()
        self.x = checker.found.x.copy()
        if checker.feasible_point is None:
            run = GeneralRun(problem, options.backend, max_iter=1, polish=False)
            if run.is_refuted_by(multipliers[problem.program.rows.column]):
                self.status = Status.INFEASIBLE
                self.multipliers = problem.proof()

    def _refined(self, x: Array) -> Array:
        """A feasible point with less violation. A long step to x leaves some, in proportion to the proximal term."""
        checker = self._checker
        data = checker.data.about(x)
        terms = np.append(np.abs(x), abs(data.C) @ np.abs(x))
        noise = SUM_ROUNDING * terms + EPSILON * np.abs(x / checker.unit[: len(x)]).max() * checker.unit
        if (np.maximum(data.lower, -data.upper) <= noise).all():
            return x
        violation = _violation_at_zero(data, checker.unit)
        refined = x + self.least_violation(data, checker.unit)[0]
        after = checker.data.about(refined)
        # It must not lose in the user's units what it gains in the natural ones.
        is_within = _violation_at_zero(after, 1.0) <= max(_violation_at_zero(data, 1.0), checker.tolerance.tol)
        return refined if is_within and _violation_at_zero(after, checker.unit) < violation else x

    def least_violation(self, data: QPData, unit: Array) -> tuple[Array, Array]:
        """The x within its bounds that comes nearest to the constraints, and the multipliers of the limits there.

        If it does not meet them, those multipliers are nearly a proof that nothing does.
        """
        m, n = data.C.shape
        free = np.full(data.C.shape[0], np.inf)
        P = sparse.diags_array(np.append(np.full(n, _PROXIMAL), np.ones(m)) / unit**2, format="csr")
        C = sparse.hstack([data.C, -sparse.eye_array(m)], format="csr")
        lower, upper = np.insert(data.lower, n, -free), np.insert(data.upper, n, free)
        elastic = QPData(P, np.zeros(n + m), C, lower, upper, data.n_inequalities)
        x, multipliers = self._solve(elastic, np.append(unit, unit[n:]))
        return x[:n], np.delete(multipliers, np.s_[n : n + m])

    def _descent_ray(self) -> Array | None:
        """A direction in which the cost falls for ever and no limit is in the way."""
        data = self._checker.data
        n = len(self.x)
        # Every gradient has the same slope along a ray. Far from the origin, q hides it behind large entries.
        unit = self._checker.unit[:n]
        x = self._checker.flattest_point
        gradient = data.q + data.P @ x
        if not (data.q.any() and (steepest := np.abs(gradient * unit).max())):
            return None
        if is_strictly_convex(data.P):
            return None
        curved = data.P[np.flatnonzero(np.diff(data.P.indptr))]
        lower, upper = (
            np.append(np.where(np.isfinite(limits), 0.0, limits), np.zeros(curved.shape[0]))
            for limits in (data.lower, data.upper)
        )
        C = sparse.vstack([data.C, curved], format="csr")
        scaled = sparse.csr_array(C @ sparse.diags_array(unit))
        sizes = np.sqrt((scaled**2).sum(axis=1))
        sizes[sizes == 0] = 1.0
        scaled = sparse.csr_array(sparse.diags_array(1 / sizes) @ scaled)
        identity = sparse.eye_array(n, format="csr")
        cone = replace(data, P=identity, q=gradient * unit / steepest, C=scaled, lower=lower, upper=upper)
        found, multipliers = self._solve(cone, np.ones(len(lower)))
        if 0 < (length := np.abs(found).max()) < 1e-3:  # a slight slope leaves few digits, which a projection restores
            found = self._solve(replace(cone, q=-found / length), np.ones(len(lower)))[0]
        weights = steepest * np.abs(multipliers[n:]) / sizes
        for share in CUTOFFS:
            ray = np.where(np.abs(found) > share * np.abs(found).max(), found * unit, 0.0).clip(lower[:n], upper[:n])
            values = C @ ray
            blocked = np.maximum(values - upper[n:], lower[n:] - values).clip(min=0.0)
            is_free = np.all(blocked <= _CANCELLED * (abs(C) @ np.abs(ray)))
            is_flat = ray @ (data.P @ ray) <= _FLAT * (np.abs(ray) @ (abs(data.P) @ np.abs(ray)))
            # What is left of the limits in the way could, at their multipliers, explain a slope.
            uncertainty = (
                10 * weights @ blocked + np.abs(x) @ np.abs(data.P @ ray) + _LEVEL * np.abs(data.q) @ np.abs(ray)
            )
            if is_free and is_flat and data.q @ ray < -uncertainty:
                return ray / np.abs(ray).max()
        return None

    def _solve(self, data: QPData, unit: Array) -> tuple[Array, Array]:
        checker = NormwiseCheck(data, _TIGHT, unit)
        problem = SlackForm(data, checker, deadline_of(self._options), math.inf)
        run = GeneralRun(problem, self._options.backend, _MAX_ITER, polish=True)
        run.solve()
        self.iterations += run.iterations
        return checker.found.x.copy(), checker.found.multipliers.copy()
