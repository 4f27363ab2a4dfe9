"""Solve any smooth nonlinear program."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve.backends import NewtonStepBackend
from mpcsolve.backends.contract import Array
from mpcsolve.general.nlp_functions import Functions
from mpcsolve.general.nlp_problem import GeneralNLP
from mpcsolve.general.settings import Settings, settings_of
from mpcsolve.models.arrays import as_array, as_limits, as_vector
from mpcsolve.solvers import NonlinearInteriorPoint
from mpcsolve.solvers.contract import Status
from mpcsolve.solvers.deadline import OutOfTime
from mpcsolve.solvers.nonlinear.two_phase import NOT_FINITE

_MAX_ITER, _FIRST_ROUND = 3000, 100
_MESSAGES = {
    Status.SOLVED: "The optimality conditions hold.",
    Status.INFEASIBLE: "The problem is locally infeasible: no point near x meets all constraints. Try another x0.",
    Status.UNBOUNDED: "The cost falls without limit. Give lb and ub.",
    Status.MAX_ITER: "The method ran out of iterations. Raise max_iter, or give another x0, or lb and ub.",
    Status.TIME_LIMIT: "The time_limit ran out. Raise it.",
    Status.NUMERICAL_ERROR: (
        "The interior-point method stopped making progress. A function may have a kink at the solution, as abs has at "
        "zero, or end there, as sqrt does. Try smooth functions, lb and ub, another x0 or a larger tol."
    ),
}
_NOT_FINITE = (
    "f or a constraint, or one of their derivatives, is not finite at or near x0. Give another x0, or lb and ub."
)


@dataclass(frozen=True, eq=False)
class NLPSolution:
    """A local solution: ∇f + Jᵀy + z_box = 0. Unless `status` is SOLVED, x is merely where the solver stopped.

    A multiplier is positive at an upper limit and negative at a lower one. The residuals are those compared with `tol`.
    """

    status: Status
    x: Array = field(repr=False)
    y: Array = field(repr=False)  # of the constraints
    z_box: Array = field(repr=False)
    cost: float
    primal_residual: float
    dual_residual: float
    gap: float
    iterations: int
    solve_time: float  # seconds
    message: str


def solve_nlp(
    f: Callable[..., Any],
    x0: ArrayLike,
    *,
    constraints: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None,
    lower: Any = None,
    upper: Any = None,
    lb: Any = None,
    ub: Any = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    backend: str | NewtonStepBackend = "auto",
    memory_limit: float = 4e9,
) -> NLPSolution:
    """Minimise f(x) subject to lower <= constraints(x) <= upper and lb <= x <= ub, from `x0`.

    The functions are traced like those of a `NonlinearModel`. `constraints` is one function or a list of them, and the
    limits have one entry for each value, or one for all. Equal limits make an equality.
    """
    start = perf_counter()
    settings, n = settings_of(tol, max_iter, time_limit, backend, memory_limit, start), as_array("x0", x0).size
    if not n:
        raise ValueError("x0 must have at least one entry, got none")
    x0, bounds = as_vector("x0", x0, n), as_limits(("lb", "ub"), lb, ub, n)
    if (constraints is None) != (lower is None and upper is None):
        raise ValueError(
            "constraints need lower, upper or both, and those need constraints. The bounds of x are lb and ub."
        )
    functions = Functions(f, constraints, n)
    limits = np.hstack([bounds, as_limits(("lower", "upper"), lower, upper, len(functions.values))])
    settings = settings.less(2000.0 * limits.shape[1] + 200.0 * (functions.hessian.nnz + functions.jacobian.nnz))
    with np.errstate(all="ignore"):
        problem = GeneralNLP(functions, x0, limits[0], limits[1], settings)
        status, iterations, advice = _solve(problem, settings)
    iterate, multipliers = problem.iterate, np.zeros(limits.shape[1])
    multipliers[problem.limited] = iterate.multipliers
    parts = iterate.point.copy(), multipliers[n:], multipliers[:n]
    errors, message = (iterate.primal_error, iterate.dual_error, iterate.gap_error), _MESSAGES[status]
    message = _NOT_FINITE if status is Status.NUMERICAL_ERROR and advice == NOT_FINITE else message
    return NLPSolution(status, *parts, float(functions.cost[0]), *errors, iterations, perf_counter() - start, message)


def _solve(problem: Any, settings: Settings) -> tuple[Status, int, str]:
    """Units that were found far from the solution slow the method. So it pauses, ever more seldom, for new ones."""
    iterations, most, allowed = 0, settings.max_iter or _MAX_ITER, _FIRST_ROUND
    while True:
        limit = min(allowed, most - iterations)
        run = NonlinearInteriorPoint()._prepare_nonlinear(problem, problem, settings.backend, settings.tol, limit)
        try:
            status = run.solve()
        except OutOfTime:
            status = Status.TIME_LIMIT
        problem.linearise()
        iterations, allowed, error = iterations + run.iterations, 2 * allowed, problem.measure()
        has_failed = status is Status.NUMERICAL_ERROR and allowed <= 4 * _FIRST_ROUND
        if not (status is Status.MAX_ITER or has_failed) or iterations >= most or math.isnan(error):
            return status, iterations, run.advice
        problem.start_at(problem.iterate.point)
