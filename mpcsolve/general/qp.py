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
    tol: float = _DEFAULT_TOL,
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
    times the size of their terms, and that they are as small in the problem's natural units. If `tol` is left out and
    the numbers are too large for 1e-6, a residual need only be tiny beside its terms, and the message says so. A `tol`
    that you give is strict. With `polish`, x is exact on its active set where a few more steps can make it so.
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
        x, y, n, split = attempt.x, attempt.multipliers, len(data.q), len(data.q) + data.n_inequalities
        if attempt.status not in (Status.INFEASIBLE, Status.TIME_LIMIT):
            convexity.confirm(y[:n] * (attempt.status is Status.SOLVED), options.tol)
        cost, residuals = float(x @ (0.5 * (data.P @ x) + data.q)), data.residuals(x, y)
    parts, seconds = (x, y[split:], y[n:split], y[:n]), perf_counter() - options.start
    return QPSolution(
        attempt.status, *parts, cost, *residuals, attempt.iterations, seconds, attempt.message, attempt.ray
    )
