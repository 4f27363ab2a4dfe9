"""The result of one solve, and the errors that carry it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpcsolve._base.array_types import Array
from mpcsolve._base.conflicts import Conflict
from mpcsolve._base.status import InfeasibleError as InfeasibleError  # stored errors name this module
from mpcsolve._base.status import SolverError as SolverError
from mpcsolve._base.status import Status


class Scenarios(NamedTuple):
    """The plan for each scenario of a `ScenarioTree`.

    Attributes
    ----------
    x : ndarray of shape (n_scenarios, N+1, n_states)
        The states.
    u : ndarray of shape (n_scenarios, N, n_inputs)
        The inputs. Scenarios share them until they part.
    probability : ndarray of shape (n_scenarios,)
        That of each scenario.
    models : ndarray of int, of shape (n_scenarios, robust_horizon)
        The number of the model that acts at each of the stages where the tree branches.

    Examples
    --------
    >>> from mpcsolve import LinearModel, MPCController, ScenarioTree
    >>> tree = ScenarioTree([LinearModel(1, 0.8), LinearModel(1, 1.2)], [0.25, 0.75])
    >>> scenarios = MPCController(5, Q=1, R=1).fit(tree).solve(1).scenarios
    >>> scenarios.x.shape, scenarios.probability
    ((2, 6, 1), array([0.25, 0.75]))
    """

    x: Array
    u: Array
    probability: Array
    models: Any


@dataclass(frozen=True, eq=False)
class Solution:
    """One plan of a controller, from `MPCController.solve` or `solution_`.

    Unless `status` is SOLVED or APPROXIMATE, its arrays are merely where the solver stopped. A multiplier is positive
    at an upper limit and negative at a lower one, and its size is the cost that a unit of relief would save. For a
    `ScenarioTree`, `x`, `u` and `cost` are expectations, and the multipliers are sums over the scenarios.

    Attributes
    ----------
    status : Status
        How the solve ended.
    x : ndarray of shape (N+1, n_states)
        The states. Row 0 is the measured one.
    u : ndarray of shape (N, n_inputs)
        The inputs.
    cost : float
        The objective, with the penalties of soft limits.
    costates : ndarray of shape (N+1, n_states)
        The multipliers of the dynamics. Under a delay of d samples, rows 0…d are zero.
    x_multipliers, y_multipliers : ndarray of shape (N+1, n_states) and (N+1, n_outputs)
        Of the state and the output bounds. Row 0 is zero.
    u_multipliers, du_multipliers : ndarray of shape (N, n_inputs)
        Of the input and the rate bounds.
    constraint_multipliers : tuple of ndarray
        One array for each constraint, with a row for each of its stages.
    primal_residual, dual_residual, gap : float
        The relative errors in the KKT conditions that were compared with `tol`.
    iterations : int
        Of all methods that took part.
    solve_time : float
        In seconds.
    method : str
        The one that ended the solve.
    message : str
        A sentence on the status. After a failure it says what to try.
    conflict : tuple of named tuples
        If INFEASIBLE: the `limit`, `side`, `row` and `stages` of each of the limits that cannot all hold.
    l1_multipliers : tuple of ndarray
        For each `L1Cost`, its subgradient in each value.
    scenarios : Scenarios or None
        For a `ScenarioTree`, the plan of each scenario.

    Examples
    --------
    >>> from mpcsolve import MPCController
    >>> plan = MPCController(3, Q=1, R=1, u_min=-1).fit(1, 1).solve(5)
    >>> plan.status.name, plan.x[:, 0].round(2)
    ('SOLVED', array([5., 4., 3., 2.]))
    >>> plan.u_multipliers[:, 0].round(2)
    array([-8., -4., -1.])
    """

    status: Status
    x: Array = field(repr=False)
    u: Array = field(repr=False)
    cost: float
    costates: Array = field(repr=False)
    x_multipliers: Array = field(repr=False)
    y_multipliers: Array = field(repr=False)
    u_multipliers: Array = field(repr=False)
    du_multipliers: Array = field(repr=False)
    constraint_multipliers: tuple[Array, ...] = field(repr=False)
    primal_residual: float
    dual_residual: float
    gap: float
    iterations: int
    solve_time: float
    method: str
    message: str
    conflict: tuple[Conflict, ...] = field(default=(), repr=False)
    l1_multipliers: tuple[Array, ...] = field(default=(), repr=False)
    scenarios: Scenarios | None = field(default=None, repr=False)
