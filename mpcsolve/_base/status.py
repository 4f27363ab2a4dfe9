"""How a solve can end, and the errors that carry a failure."""

import enum
from typing import Any


class Status(enum.Enum):
    """How a solve ended.

    Only the result of SOLVED or APPROXIMATE may be used. With any other status its arrays are merely where the solver
    stopped, and its `message` says what to try.

    Attributes
    ----------
    SOLVED
        The optimality (KKT) conditions of your problem were checked, and hold to the tolerance.
    APPROXIMATE
        The method stopped early as it was asked to, as real-time iteration does. The residuals say how far off it is.
    INFEASIBLE
        Nothing satisfies the hard constraints. For a nonlinear problem that is known only near the point returned.
    UNBOUNDED
        The cost falls without limit.
    MAX_ITER
        The iterations ran out.
    TIME_LIMIT
        The solve has taken `time_limit` seconds.
    NUMERICAL_ERROR
        The method stopped making progress, with neither a solution nor a proof that there is none.

    Examples
    --------
    >>> from mpcsolve import LinearModel, MPCController, Status
    >>> mpc = MPCController(10, Q=1, R=1, u_min=-1, u_max=1, x_max=5).fit(LinearModel(1.5, 1))
    >>> mpc.solve(1.0).status is Status.SOLVED
    True
    >>> mpc.solve(4.5).status
    <Status.INFEASIBLE: 'infeasible'>
    """

    SOLVED = "solved"
    APPROXIMATE = "approximate"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    NUMERICAL_ERROR = "numerical_error"


# The statuses whose plan may be applied.
SUCCESSES = Status.SOLVED, Status.APPROXIMATE
MESSAGES = {
    Status.SOLVED: "The optimality conditions hold.",
    Status.APPROXIMATE: "The method stopped short of the solution, as its options say. The residuals say how far.",
}


class SolverError(RuntimeError):
    """A controller found no input to apply, or an estimator no estimate.

    `step`, `simulate` and `smooth` raise it. `solve` returns the failed solution instead.

    Parameters
    ----------
    solution : Solution or Estimate
        The result of the failed solve. Its `message` becomes that of the error.

    Attributes
    ----------
    solution : Solution or Estimate
        Its `status` says what went wrong, and its `message` what to try.

    Examples
    --------
    >>> from mpcsolve import LinearModel, MPCController, SolverError
    >>> mpc = MPCController(10, Q=1, R=1, u_min=-1, u_max=1, x_max=5).fit(LinearModel(1.5, 1))
    >>> try:
    ...     mpc.step(4.5)
    ... except SolverError as error:
    ...     print(error.solution.status)
    Status.INFEASIBLE
    """

    def __init__(self, solution: Any) -> None:
        super().__init__(solution.message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.solution,), vars(self)


class InfeasibleError(SolverError):
    """A `SolverError` for hard constraints that no trajectory satisfies.

    For a linear problem a certificate proves it. For a nonlinear one it is known only near the plan in `solution`.

    Parameters
    ----------
    solution : Solution or Estimate
        The result of the failed solve. Its `message` becomes that of the error.

    Attributes
    ----------
    solution : Solution or Estimate
        Its `conflict` lists the limits that cannot all hold.

    Examples
    --------
    >>> from mpcsolve import InfeasibleError, LinearModel, MPCController
    >>> mpc = MPCController(10, Q=1, R=1, u_min=-1, u_max=1, x_max=5).fit(LinearModel(1.5, 1))
    >>> try:
    ...     mpc.step(4.5)
    ... except InfeasibleError as error:
    ...     print(sorted(each.limit for each in error.solution.conflict))
    ['u_min', 'x_max']
    """


def failure(solution: Any) -> SolverError:
    """The error for this failed `Solution` or `Estimate`."""
    return (InfeasibleError if solution.status is Status.INFEASIBLE else SolverError)(solution)
