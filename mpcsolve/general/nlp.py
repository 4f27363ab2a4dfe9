"""Solve any nonlinear program."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve._base.array_arguments import as_array, as_limits, as_vector
from mpcsolve._base.array_types import Array
from mpcsolve._base.interrupts import guard_interrupts
from mpcsolve._base.status import Status
from mpcsolve.backends import NewtonStepBackend
from mpcsolve.general.general_options import start_options
from mpcsolve.general.nlp_functions import Functions, trace_program
from mpcsolve.general.nlp_kinks import KinkedRounds
from mpcsolve.general.nlp_problem import GeneralNLP
from mpcsolve.general.nlp_run import Rounds
from mpcsolve.solvers.nonlinear.two_phase import NOT_FINITE
from mpcsolve.symbolic.kink_smoothing import kinked_graph

_BYTES_PER_ROW, _BYTES_PER_ENTRY = 2000.0, 200.0
_MESSAGES = {
    Status.SOLVED: "The optimality conditions hold.",
    Status.INFEASIBLE: "The problem is locally infeasible: no point near x meets all constraints. Try another x0.",
    Status.UNBOUNDED: "The cost falls without limit. Give lb and ub.",
    Status.MAX_ITER: "The method ran out of iterations. Raise max_iter, or give another x0, or lb and ub.",
    Status.TIME_LIMIT: "The time_limit ran out. Raise it.",
    Status.NUMERICAL_ERROR: (
        "The interior-point method stopped making progress. Try an x0 nearer to the solution, lb and ub, or a larger "
        "tol. The functions must not jump or end there, as sign and sqrt do at zero."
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
    options = start_options(
        tol=tol, max_iter=max_iter, time_limit=time_limit, backend=backend, memory_limit=memory_limit
    )
    n = as_array("x0", x0).size
    if not n:
        raise ValueError("x0 must have at least one entry, got none")
    x0, bounds = as_vector("x0", x0, n), as_limits(("lb", "ub"), lb, ub, n)
    if (constraints is None) != (lower is None and upper is None):
        raise ValueError(
            "constraints need lower, upper or both, and those need constraints. The bounds of x are lb and ub."
        )
    options = options.set_aside(_BYTES_PER_ROW * n)
    with guard_interrupts():
        traced = trace_program(f, constraints, n)
        functions, graph = Functions(*traced), kinked_graph(*traced)
    limits = np.hstack([bounds, as_limits(("lower", "upper"), lower, upper, len(functions.values))])
    options = options.set_aside(_BYTES_PER_ROW * len(functions.values))

    def build(functions: Functions) -> GeneralNLP:
        entries = functions.hessian.nnz + functions.jacobian.nnz
        return GeneralNLP(functions, limits[0], limits[1], options.set_aside(_BYTES_PER_ENTRY * entries))

    with np.errstate(all="ignore"):
        problem = build(functions)
        rounds = KinkedRounds(problem, graph, build, options) if graph else Rounds(problem, options)
        status = rounds.solve(x0)
    iterate, multipliers = problem.iterate, np.zeros(limits.shape[1])
    multipliers[problem.limited] = iterate.multipliers
    parts = iterate.point.copy(), multipliers[n:], multipliers[:n]
    errors, message = (iterate.primal_error, iterate.dual_error, iterate.gap_error), _MESSAGES[status]
    message = _NOT_FINITE if status is Status.NUMERICAL_ERROR and rounds.advice == NOT_FINITE else message
    return NLPSolution(
        status, *parts, float(functions.cost[0]), *errors, rounds.iterations, perf_counter() - options.start, message
    )
