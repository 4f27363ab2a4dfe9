"""Solve any convex quadratic program."""

from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve._base.array_types import Array
from mpcsolve._base.scalar_arguments import as_flag, as_number, as_scalar
from mpcsolve._base.status import Status
from mpcsolve.backends import NewtonStepBackend
from mpcsolve.general.convexity import Convexity
from mpcsolve.general.general_options import start_options
from mpcsolve.general.qp_attempt import Attempt
from mpcsolve.general.qp_check import Tolerance
from mpcsolve.general.qp_data import read_qp


class _Default(float):
    """A number that can be told from the same one given by the caller."""


_DEFAULT_TOL = _Default(1e-6)


@dataclass(frozen=True, eq=False)
class QPSolution:
    """What `solve_qp` returns.

    The multipliers have qpsolvers' signs: P x + q + Gᵀz + Aᵀy + z_box = 0. If the status is INFEASIBLE they are a
    certificate instead: Gᵀz + Aᵀy + z_box = 0, although the limits, so weighted, sum to less than zero. Where `lb`
    exceeds `ub` they are zero, and the message says so.

    Attributes
    ----------
    status : Status
        SOLVED, INFEASIBLE, UNBOUNDED, MAX_ITER, TIME_LIMIT or NUMERICAL_ERROR.
    x : ndarray of shape (n,)
        The solution if SOLVED, and a feasible point if UNBOUNDED. Otherwise merely where the solver stopped.
    y : ndarray of shape (n_equalities,)
        The multipliers of A x = b.
    z : ndarray of shape (n_inequalities,)
        The multipliers of G x <= h. They are never negative.
    z_box : ndarray of shape (n,)
        The multipliers of the bounds: positive at `ub` and negative at `lb`.
    cost : float
        ½ xᵀP x + qᵀx.
    primal_residual : float
        The largest violation of a constraint or bound, in the problem's units.
    dual_residual : float
        The largest magnitude in P x + q + Gᵀz + Aᵀy + z_box.
    gap : float
        The magnitude of the duality gap, in the units of the cost.
    iterations : int
        Of the interior-point method, with those that looked for a certificate or a ray.
    solve_time : float
        In seconds, with the set-up.
    message : str
        What the status means, and after a failure what to try next.
    ray : ndarray of shape (n,) or None
        If UNBOUNDED, a direction from `x` in which the cost falls without limit.

    Examples
    --------
    >>> from mpcsolve import solve_qp
    >>> result = solve_qp(None, [1], G=[[1]], h=[-1], lb=0)
    >>> result.status.name, result.z, result.z_box
    ('INFEASIBLE', array([1.]), array([-1.]))
    >>> solve_qp([[1, 0], [0, 0]], [0, -1]).ray
    array([0., 1.])
    """

    status: Status
    x: Array = field(repr=False)
    y: Array = field(repr=False)
    z: Array = field(repr=False)
    z_box: Array = field(repr=False)
    cost: float
    primal_residual: float
    dual_residual: float
    gap: float
    iterations: int
    solve_time: float
    message: str
    ray: Array | None = field(default=None, repr=False)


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
    tol: float = _DEFAULT_TOL,
    rtol: float = 0.0,
    max_iter: int | None = None,
    time_limit: float | None = None,
    polish: bool = True,
    backend: str | NewtonStepBackend = "auto",
    memory_limit: float = 4e9,
) -> QPSolution:
    """Solve a convex quadratic program.

    It minimises ½ xᵀP x + qᵀx subject to G x <= h, A x = b and lb <= x <= ub, by an interior-point method. Constraints
    may repeat or depend on each other. SOLVED means that the primal residual, the dual residual and the duality gap are
    within the tolerance in the given units, and as small in the problem's natural units.

    Parameters
    ----------
    P : array-like or sparse matrix of shape (n, n), None, or qpsolvers.Problem
        The Hessian: positive semidefinite, with both triangles. None makes a linear program. A `qpsolvers.Problem` is
        given in place of all matrices and vectors.
    q : array-like of shape (n,), default=None
        The linear term of the cost. It is required unless `P` is a `qpsolvers.Problem`.
    G : array-like or sparse matrix of shape (n_inequalities, n), default=None
        The matrix of the inequalities.
    h : float or array-like of shape (n_inequalities,), default=None
        Their upper limits. An entry that is None or at least 1e20 is no limit.
    A : array-like or sparse matrix of shape (n_equalities, n), default=None
        The matrix of the equalities.
    b : float or array-like of shape (n_equalities,), default=None
        Their right-hand side.
    lb, ub : float or array-like of shape (n,), default=None
        The bounds on x. None, and magnitudes from 1e20, mean no bound.
    tol : float, default=1e-6
        The absolute tolerance of both residuals and the gap. One that you give is strict. If you give none and the
        numbers are too large for 1e-6, a residual need only be tiny beside its terms, and the message says so.
    rtol : float, default=0.0
        Each residual may exceed `tol` by this share of the size of its terms.
    max_iter : int, default=None
        The most iterations. By default each of up to four rounds may take 250.
    time_limit : float, default=None
        In seconds. It is looked at before each factorisation, so the set-up and one factorisation can overrun it.
    polish : bool, default=True
        Whether to make x exact on its active set, where a few more steps can.
    backend : str or NewtonStepBackend, default="auto"
        What solves the KKT systems. It must take any sparsity pattern. "auto" is `CliqueTree`.
    memory_limit : float, default=4e9
        The bytes that the problem and its factors may take.

    Returns
    -------
    QPSolution
        The answer and its status. An infeasible or unbounded problem is a status, not an exception.

    Raises
    ------
    ValueError
        If an argument is malformed, if P is not symmetric or not positive semidefinite, or if the problem needs more
        than `memory_limit`.

    See Also
    --------
    solve_nlp : For a non-convex or nonlinear program.

    Examples
    --------
    >>> from mpcsolve import solve_qp
    >>> result = solve_qp(P=[[2, 0], [0, 1]], q=[-4, -4], G=[[1, 1]], h=[3], lb=0)
    >>> result.status.name, result.x.round(6), result.z.round(6)
    ('SOLVED', array([1., 2.]), array([2.]))
    """
    arguments = (P, q, G, h, A, b, lb, ub)
    if hasattr(P, "unpack"):
        if any(each is not None for each in arguments[1:]):
            raise ValueError("a qpsolvers.Problem must be given alone, got further matrices or vectors too")
        arguments = P.unpack()
    options = start_options(
        tol=tol, max_iter=max_iter, time_limit=time_limit, backend=backend, memory_limit=memory_limit
    )
    rtol = 0.0 if as_scalar(rtol) is False else as_number("rtol", rtol, least=0)
    polish = as_flag("polish", polish)
    with np.errstate(all="ignore"):
        data = read_qp(*arguments)
        options = options.set_aside(400.0 * len(data.lower) + 150.0 * (data.P.nnz + data.C.nnz))
        convexity = Convexity(data, options.memory_limit)
        attempt = Attempt(data, options, Tolerance(options.tol, rtol, may_yield=tol is _DEFAULT_TOL), polish)
        x, multipliers = attempt.x, attempt.multipliers
        z_box, z, y = np.split(multipliers, [len(x), len(x) + data.n_inequalities])
        if attempt.status not in (Status.INFEASIBLE, Status.TIME_LIMIT):
            convexity.confirm(z_box * (attempt.status is Status.SOLVED), options.tol)
        cost = float(x @ (0.5 * (data.P @ x) + data.q))
        residuals = data.residuals(x, multipliers)
    seconds = perf_counter() - options.start
    return QPSolution(
        attempt.status, x, y, z, z_box, cost, *residuals, attempt.iterations, seconds, attempt.message, attempt.ray
    )
