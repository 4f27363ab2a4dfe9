"""How a solve can end, and the errors that carry a failure."""

import enum
from typing import Any


class Status(enum.Enum):
    """How a solve ended."""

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
    Status.APPROXIMATE: "The method stopped short of the solution, as it was asked to. The residuals say how far.",
}


class SolverError(RuntimeError):
    """A step found no input to apply, or no estimate. `solution`, a `Solution` or an `Estimate`, says why."""

    def __init__(self, solution: Any) -> None:
        super().__init__(solution.message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.solution,), vars(self)


class InfeasibleError(SolverError):
    """No trajectory satisfies the hard constraints.

    For a linear problem a certificate proves it. For a nonlinear one it is known only near the plan in `solution`.
    """


def failure(solution: Any) -> SolverError:
    """The error for this failed `Solution` or `Estimate`."""
    return (InfeasibleError if solution.status is Status.INFEASIBLE else SolverError)(solution)
