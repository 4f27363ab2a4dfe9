"""Solve a general quadratic program, and explain a failure."""

import math

import numpy as np

from mpcsolve.backends.contract import Array
from mpcsolve.general.diagnosis import descent_ray, least_violation
from mpcsolve.general.qp_data import QPData
from mpcsolve.general.qp_run import GeneralRun
from mpcsolve.general.settings import Settings
from mpcsolve.general.slack_form import SlackForm
from mpcsolve.solvers.contract import LENIENCE, Status
from mpcsolve.solvers.deadline import OutOfTime

_MAX_ITER = 250
_TIGHT = 1e-10  # the tolerance of the programs that diagnose a failure
_MESSAGES = {
    Status.SOLVED: "The optimality conditions hold.",
    Status.INFEASIBLE: "The problem is infeasible: no x meets all constraints. y, z and z_box are a certificate.",
    Status.UNBOUNDED: "The problem is unbounded: x is feasible, and the cost falls without limit along ray.",
    Status.MAX_ITER: "The interior-point method ran out of iterations. Raise max_iter.",
    Status.TIME_LIMIT: "The time_limit ran out. Raise it.",
    Status.NUMERICAL_ERROR: (
        "The interior-point method stopped making progress. The problem may be at the edge of feasibility, or badly "
        "scaled. Try other units, or a larger tol."
    ),
}
_EXHAUSTED = (
    "x is as exact as double precision allows, but the problem's numbers are so large that their rounding exceeds tol, "
    "which is absolute. Give rtol=1e-9, or a larger tol."
)


class Attempt:
    """`multipliers` are those of the bounds, and then of the constraints."""

    def __init__(self, data: QPData, settings: Settings, rtol: float, polish: bool) -> None:
        self._data, self._settings, self.iterations, n = data, settings, 0, len(data.q)
        self.x, self.multipliers = np.zeros(n), np.zeros(len(data.lower))
        self.ray: Array | None = None
        if (is_crossed := data.lower > data.upper).any():
            self.status, i = Status.INFEASIBLE, is_crossed.argmax()
            self.message = (
                f"The problem is infeasible: lb exceeds ub at index {i}, {data.lower[i]:g} > {data.upper[i]:g}."
            )
            return
        problem = SlackForm(data, settings.tol, rtol, settings.deadline, settings.memory_limit)
        run = GeneralRun(problem, settings.backend, settings.tol, settings.max_iter or _MAX_ITER, polish)
        unit = problem.program.unit[: problem.n_variables].copy()
        try:
            self.status = run.solve()
        except OutOfTime:
            self.status = Status.SOLVED if problem.check() <= settings.tol else Status.TIME_LIMIT
        self.iterations, self.x, self.multipliers = run.iterations, problem.x.copy(), problem.multipliers.copy()
        is_cut_short = self.status is Status.MAX_ITER and settings.max_iter is not None
        if self.status in (Status.NUMERICAL_ERROR, Status.MAX_ITER) and not is_cut_short:
            try:
                self._diagnose(problem, run, unit)
            except OutOfTime:
                self.status = Status.TIME_LIMIT
        if self.status in (Status.NUMERICAL_ERROR, Status.MAX_ITER) and not is_cut_short and problem.reserve:
            self.status, (_, self.x, self.multipliers) = Status.SOLVED, problem.reserve
        if self.status is Status.INFEASIBLE:
            self.multipliers[:] = 0.0
            self.multipliers[problem.program.rows.column] = problem.certificate.multipliers
            self.multipliers /= np.abs(self.multipliers).max()
        is_exhausted = self.status is Status.NUMERICAL_ERROR and run.is_exhausted and rtol < 1e-9
        self.message = _EXHAUSTED if is_exhausted else _MESSAGES[self.status]

    def _diagnose(self, problem: SlackForm, run: GeneralRun, unit: Array) -> None:
        data, tol = self._data, self._settings.tol
        if (
            run.is_exhausted
            and problem.relative_error <= tol
            and max(problem.absolute.primal, problem.absolute.dual) <= tol
        ):
            return
        x, leanings = least_violation(data, unit, self._solve_tightly)
        problem.iterate.point[: problem.n_variables], problem.iterate.multipliers[:] = np.append(x, data.C @ x), 0.0
        problem.check()
        if run.is_refuted_by(leanings[problem.program.rows.column], LENIENCE * tol):
            self.status, self.x = Status.INFEASIBLE, x
        elif (
            data.residuals(x, 0 * leanings)[0] <= tol
            and (ray := descent_ray(data, unit, self._solve_tightly)) is not None
        ):
            self.status, self.x, self.ray, self.multipliers = Status.UNBOUNDED, x, ray, 0 * leanings

    def _solve_tightly(self, data: QPData) -> tuple[Array, Array]:
        problem = SlackForm(data, _TIGHT, 1e-12, self._settings.deadline, math.inf)
        run = GeneralRun(problem, self._settings.backend, _TIGHT, _MAX_ITER // 2, polish=True)
        run.solve()
        self.iterations += run.iterations
        return problem.x.copy(), problem.multipliers.copy()
