"""The result of one solve, and the errors that carry it."""

from dataclasses import MISSING, dataclass, field, fields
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


class _Deferring:
    """The base of a dataclass that may leave some of its fields until any of them, or its `__dict__`, is read.

    Until then its attributes have the entry `_REST`: a function that returns those fields, and its arguments.
    """


_REST = "_rest"
_attributes = vars(_Deferring)["__dict__"]  # the descriptor of the true dictionary


class _DeferredField:
    """Python asks this only if the instance has no such attribute."""

    def __init__(self, name: str, default: Any) -> None:
        self._name = name
        self._default = default

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        value = self._default if instance is None else vars(instance).get(self._name, self._default)
        if value is MISSING:
            raise AttributeError(self._name)
        return value


@dataclass(frozen=True, eq=False)
class Solution(_Deferring):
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
        In `solution_` they may be upper bounds on those.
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

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        attributes: dict[str, Any] = _attributes.__get__(self)
        if rest := attributes.get(_REST):
            known = _DEFAULTS | rest[0](*rest[1:]) | attributes
            del known[_REST]
            _attributes.__set__(self, attributes := known)
        return attributes

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


_DEFAULTS = {each.name: each.default for each in fields(Solution)}  # in the order of the fields
for _name in _DEFAULTS.keys() - {"status", "x", "u", "iterations", "solve_time", "method", "message"}:
    setattr(Solution, _name, _DeferredField(_name, _DEFAULTS[_name]))


def deferred_solution(
    status: Status,
    x: Array,
    u: Array,
    iterations: int,
    seconds: float,
    method: str,
    message: str,
    rest: tuple[Any, ...],
) -> Solution:
    """Its other fields will be `rest[0](*rest[1:])`, which nothing may change meanwhile."""
    solution: Any = _Deferring()  # which is not frozen, and so takes attributes twice as fast
    solution.status = status
    solution.x = x
    solution.u = u
    solution.iterations = iterations
    solution.solve_time = seconds
    solution.method = method
    solution.message = message
    solution._rest = rest
    solution.__class__ = Solution
    return solution
