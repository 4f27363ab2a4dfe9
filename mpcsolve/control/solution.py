"""The result of one solve, and the errors that carry it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpcsolve._base.array_types import Array
from mpcsolve._base.conflicts import Conflict
from mpcsolve._base.status import InfeasibleError as InfeasibleError  # stored errors name this module
from mpcsolve._base.status import SolverError as SolverError
from mpcsolve._base.status import Status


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
