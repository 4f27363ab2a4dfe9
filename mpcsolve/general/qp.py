"""Solve any convex quadratic program."""

import math
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve.backends import NewtonStepBackend
from mpcsolve.backends.contract import Array
from mpcsolve.backends.options import check_flag
from mpcsolve.general.convexity import check_convexity
from mpcsolve.general.diagnosis import descent_ray, least_violation
from mpcsolve.general.qp_data import QPData, read_qp
from mpcsolve.general.qp_run import GeneralRun
from mpcsolve.general.settings import Settings, settings_of
from mpcsolve.general.slack_form import SlackForm
from mpcsolve.models.arrays import as_positive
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


@dataclass(frozen=True, eq=False)
class QPSolution:
    """With qpsolvers' signs: P x + q + Gᵀz + Aᵀy + z_box = 0. Unless SOLVED, x is merely where the solver stopped.

    If INFEASIBLE, Gᵀz + Aᵀy + z_box = 0 although the limits, so weighted, sum to less than zero.
    """

    status: Status
    x: Array = field(repr=False)
    y: Array = field(repr=False)  # of A x = b
    z: Array = field(repr=False)  # of G x <= h; never negative
    z_box: Array = field(repr=False)  # positive at ub and negative at lb
    cost: float
    primal_residual: float
    dual_residual: float
    gap: float
    iterations: int
    solve_time: float  # seconds
    message: str
    ray: Array | None = field(default=None, repr=False)  # if UNBOUNDED


def solve_qp(
    P: Any,
    q: ArrayLike | None = None,
    G: Any = None,
    h: ArrayLike | None = None,
    A: Any = None,
    b: ArrayLike | None = None,
    lb: Any = None,
    ub: Any = None,
    *,
    tol: float = 1e-6,
    rtol: float = 0.0,
    max_iter: int | None = None,
    time_limit: float | None = None,
    polish: bool = True,
    backend: str | NewtonStepBackend = "auto",
    memory_limit: float = 4e9,
) -> QPSolution:
    """Minimise ½ xᵀP x + qᵀx subject to G x <= h, A x = b and lb <= x <= ub, or solve a `qpsolvers.Problem`.

    The matrices are dense or sparse, and P may be None. A P that is not positive semidefinite raises `ValueError`.
    SOLVED means that the primal residual, the dual residual and the duality gap are each at most `tol`, plus `rtol`
    times the largest term in them. With `polish`, x is exact on its active set where a few more steps can make it so.
    """
    start, arguments = perf_counter(), (P, q, G, h, A, b, lb, ub)
    if hasattr(P, "unpack"):
        if any(each is not None for each in arguments[1:]):
            raise ValueError("a qpsolvers.Problem must be given alone, got further matrices or vectors too")
        arguments = P.unpack()
    settings = settings_of(tol, max_iter, time_limit, backend, memory_limit, start)
    rtol = as_positive("rtol", rtol) if not isinstance(rtol, int | float) or rtol else 0.0
    check_flag("polish", polish)
    with np.errstate(all="ignore"):
        data = read_qp(*arguments)
        settings = settings.less(400.0 * len(data.lower) + 150.0 * (data.P.nnz + data.C.nnz))
        check_convexity(data, settings.memory_limit)
        attempt = _Attempt(data, settings, rtol, polish)
        x, y, n, split = attempt.x, attempt.multipliers, len(data.q), len(data.q) + data.n_inequalities
        cost, residuals = float(x @ (0.5 * (data.P @ x) + data.q)), data.residuals(x, y)
    parts, seconds = (x, y[split:], y[n:split], y[:n]), perf_counter() - start
    return QPSolution(
        attempt.status, *parts, cost, *residuals, attempt.iterations, seconds, attempt.message, attempt.ray
    )


class _Attempt:
    """Solves the program, and explains a failure."""

    def __init__(self, data: QPData, settings: Settings, rtol: float, polish: bool) -> None:
        self._data, self._settings, self.iterations, n = data, settings, 0, len(data.q)
        self.x, self.multipliers = np.zeros(n), np.zeros(len(data.lower))
        self.ray: Array | None = None
        for i in np.flatnonzero(data.lower > data.upper)[:1]:
            self.status = Status.INFEASIBLE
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
        if self.status is Status.INFEASIBLE:
            self.multipliers[:] = 0.0
            self.multipliers[problem.program.rows.column] = problem.certificate.multipliers
            self.multipliers /= np.abs(self.multipliers).max()
        is_exhausted = self.status is Status.NUMERICAL_ERROR and run.is_exhausted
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
