"""The result of one solve, and the errors that carry it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpcsolve.backends.contract import Array
from mpcsolve.solvers.contract import Status

MESSAGES = {
    Status.SOLVED: "The optimality conditions hold.",
    Status.APPROXIMATE: "The method stopped short of the solution, as it was asked to. The residuals say how far.",
}


class Conflict(NamedTuple):
    """One of the limits that cannot all hold."""

    limit: str  # the argument, such as "x_max", or the constraint's name
    side: str  # "lower" or "upper"
    row: int  # the signal's number, or the constraint's row
    stages: tuple[int, ...]


class Scenarios(NamedTuple):
    """The plan for each scenario of a `ScenarioTree`."""

    x: Array  # (scenarios, N+1, n_states)
    u: Array  # (scenarios, N, n_inputs)
    probability: Array  # (scenarios,)
    models: Any  # (scenarios, robust_horizon): the number of the model that acts at each of those stages


@dataclass(frozen=True, eq=False)
class Solution:
    """One plan. Unless `status` is SOLVED or APPROXIMATE, its arrays are merely where the solver stopped.

    A multiplier is positive at an upper limit and negative at a lower one, and its size is what a unit of relief would
    save. The residuals and the gap are the relative errors that were compared with `tol`. For a `ScenarioTree`,
    `x`, `u` and `cost` are expectations, and the multipliers are sums over the scenarios.
    """

    status: Status
    x: Array = field(repr=False)  # (N+1, n_states); row 0 is the measured state
    u: Array = field(repr=False)  # (N, n_inputs)
    cost: float
    costates: Array = field(repr=False)  # (N+1, n_states): the multipliers of the dynamics
    x_multipliers: Array = field(repr=False)  # (N+1, n_states); row 0 is zero
    y_multipliers: Array = field(repr=False)  # (N+1, n_outputs); row 0 is zero
    u_multipliers: Array = field(repr=False)  # (N, n_inputs)
    du_multipliers: Array = field(repr=False)  # (N, n_inputs)
    constraint_multipliers: tuple[Array, ...] = field(repr=False)  # for each constraint, (its stages, its rows)
    primal_residual: float
    dual_residual: float
    gap: float
    iterations: int
    solve_time: float  # seconds
    method: str  # the one that ended the solve
    message: str
    conflict: tuple[Conflict, ...] = field(default=(), repr=False)  # if INFEASIBLE
    l1_multipliers: tuple[Array, ...] = field(default=(), repr=False)  # for each L1Cost, its slope in each value
    scenarios: Scenarios | None = field(default=None, repr=False)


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
