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
    """What `solve_nlp` returns: a local solution, at which ∇f + Jᵀy + z_box = 0.

    J is the Jacobian of the constraints. A multiplier is positive at an upper limit and negative at a lower one.

    Attributes
    ----------
    status : Status
        Unless it is SOLVED, `x` is merely where the solver stopped. INFEASIBLE is a local verdict.
    x : ndarray of shape (n,)
        The variables.
    y : ndarray of shape (m,)
        The multipliers of the constraints.
    z_box : ndarray of shape (n,)
        The multipliers of `lb` and `ub`.
    cost : float
        The value of f at `x`.
    primal_residual, dual_residual, gap : float
        The scaled errors in feasibility, stationarity and complementarity, which are compared with `tol`.
    iterations : int
        How many were taken, from all starts together.
    solve_time : float
        The seconds for the whole call, with the tracing.
    message : str
        The outcome in words, and after a failure what to try next.

    Examples
    --------
    >>> from mpcsolve import solve_nlp
    >>> result = solve_nlp(lambda x: (x[0] - 2) ** 2, [0.0], ub=1.0)
    >>> result.status.name, result.x.round(4), result.z_box.round(4)
    ('SOLVED', array([1.]), array([2.]))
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
    """Minimise f(x) subject to lower <= constraints(x) <= upper and lb <= x <= ub.

    It finds a local minimum by an interior-point method with exact, sparse derivatives.

    Parameters
    ----------
    f : callable
        From the vector x to the cost. It is traced like the function of a `NonlinearModel`.
    x0 : array_like of shape (n,)
        The starting point. It need not be feasible, and is moved within `lb` and `ub`.
    constraints : callable or sequence of callable, default=None
        From x to values, m in all. They are traced like `f`.
    lower, upper : float or array_like of shape (m,), default=None
        The limits of those values. None or infinity is no limit, and equal limits make an equality.
    lb, ub : float or array_like of shape (n,), default=None
        The bounds of x. The functions are never evaluated outside them.
    tol : float, default=1e-6
        The largest residuals that a solution may have.
    max_iter : int, default=None
        The most iterations. None is 3,000.
    time_limit : float, default=None
        In seconds. It is looked at before each factorisation, so the set-up and one factorisation can overrun it.
    backend : str or NewtonStepBackend, default="auto"
        What solves the Newton systems. It must take problems that have no stages, as "clique_tree" does.
    memory_limit : float, default=4e9
        In bytes. A problem that would need more is refused.

    Returns
    -------
    NLPSolution
        The result. A failure to solve is not raised, so look at its `status`.

    Raises
    ------
    ValueError
        If an argument has the wrong shape or value, or if `constraints` come without limits or limits without them.

    See Also
    --------
    solve_qp : For a convex quadratic program.

    Examples
    --------
    The point of the unit disc that is nearest to (3, 4):

    >>> from mpcsolve import solve_nlp
    >>> def distance(x):
    ...     return (x[0] - 3) ** 2 + (x[1] - 4) ** 2
    >>> result = solve_nlp(distance, [0.0, 0.0], constraints=lambda x: x[0] ** 2 + x[1] ** 2, upper=1.0)
    >>> result.x.round(4)
    array([0.6, 0.8])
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
    iterate = problem.iterate
    multipliers = np.zeros(limits.shape[1])
    multipliers[problem.limited] = iterate.multipliers
    is_not_finite = status is Status.NUMERICAL_ERROR and rounds.advice == NOT_FINITE
    return NLPSolution(
        status=status,
        x=iterate.point.copy(),
        y=multipliers[n:],
        z_box=multipliers[:n],
        cost=float(functions.cost[0]),
        primal_residual=iterate.primal_error,
        dual_residual=iterate.dual_error,
        gap=iterate.gap_error,
        iterations=rounds.iterations,
        solve_time=perf_counter() - options.start,
        message=_NOT_FINITE if is_not_finite else _MESSAGES[status],
    )
