"""Nonlinear costs and constraints.

Each is a function of x, of (x, u) or of (x, u, p). One that uses u applies at stages 0…N-1, one that does not at stages
1…N, and a `terminal` one at stage N alone.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

from numpy.typing import ArrayLike

from mpcsolve._base.array_arguments import as_penalties
from mpcsolve._base.array_types import Array
from mpcsolve._base.scalar_arguments import as_flag, check_field
from mpcsolve._base.stage_arguments import as_stage_limits
from mpcsolve.models.algebra import Algebra
from mpcsolve.problems.horizon_nlp import Term
from mpcsolve.problems.row_blocks import RowBlock, widest
from mpcsolve.symbolic.graph import LOCK, Graph, as_casadi
from mpcsolve.symbolic.tracing import trace


class Traceable:
    _field: str  # the one that holds the function
    terminal: bool

    @property
    def _function(self) -> Any:
        return getattr(self, self._field)

    def _traced(self, label: str, sizes: tuple[int, int, int]) -> Self:
        """The same with its function as a graph."""
        graph = trace(label, self._function, sizes)
        if not graph.outputs:
            raise ValueError(f"{label} must return at least one value, got none")
        return replace(self, **{self._field: graph})  # type: ignore[type-var]

    def _stages(self, label: str, horizon: int) -> range:
        if not self._function.reads_input:
            return range(horizon if self.terminal else 1, horizon + 1)
        if self.terminal:
            raise ValueError(f"{label} is terminal and must not use u, because the last stage has no input")
        return range(horizon)

    def __post_init__(self) -> None:
        if not callable(self._function):
            raise ValueError(f"{self._field} must be a function, got {type(self._function).__name__}")
        check_field(self, "terminal", as_flag)


@dataclass(frozen=True, eq=False)
class NonlinearConstraint(Traceable):
    """The constraint lower <= g(x, u) <= upper, for a controller's `constraints`.

    It holds at stages 0…N-1 when g uses u, and at stages 1…N when not. N is the horizon.

    Parameters
    ----------
    g : callable or casadi.Function
        A function of x, (x, u) or (x, u, p) that returns n_rows values. It is traced as a `NonlinearModel`'s is.
    lower, upper : float or array_like of shape (n_rows,) or (n_stages, n_rows), default=None
        The limits. None and ±inf mean no limit. Equal limits make an equality. Limits per stage count from the
        constraint's first stage, and the last are held.
    terminal : bool, default=False
        Whether it holds at stage N alone. Then g must not use u.
    soft, soft_l1 : float or array_like of shape (n_rows,), default=None
        Penalty weights: a violation s of a row costs ½·soft·s² + soft_l1·s. A row with neither is hard.
    name : str, default=None
        What messages, `Solution.conflict` and a step's `limits` call it.

    Raises
    ------
    ValueError
        If `g` is not a function, or there is neither limit. The controller's `fit` checks the rest.

    See Also
    --------
    LinearConstraint : Limits on C x + D u, with which a linear problem stays a quadratic program.

    Examples
    --------
    A point in the plane whose speed is at most 1:

    >>> import numpy as np
    >>> from mpcsolve import LinearModel, MPCController, NonlinearConstraint
    >>> speed = NonlinearConstraint(lambda x, u: u @ u, upper=1, name="speed")
    >>> mpc = MPCController(5, Q=1, R=0.1, constraints=[speed]).fit(LinearModel(np.eye(2), np.eye(2)))
    >>> mpc.step([3, 4]).round(3)
    array([-0.6, -0.8])
    """

    g: Callable[..., Any]
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    _: KW_ONLY
    terminal: bool = False
    soft: ArrayLike | None = None
    soft_l1: ArrayLike | None = None
    name: str | None = None

    _field = "g"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower is None and self.upper is None:
            raise ValueError("NonlinearConstraint needs lower, upper or both, got neither")

    def _rows(
        self, label: str, n_states: int, n_inputs: int, horizon: int, algebra: Algebra
    ) -> tuple[list[RowBlock], Array]:
        pattern = algebra.pattern(self._function)
        count = len(self._function.outputs)
        stages = self._stages(label, horizon)
        limits = as_stage_limits((f"{label}.lower", f"{label}.upper"), self.lower, self.upper, count, stages)
        penalties = as_penalties(f"{label}.", self.soft, self.soft_l1, count)
        return [RowBlock(pattern, stages, *widest(limits), *penalties, function=self._function)], limits


@dataclass(frozen=True, eq=False)
class LeastSquaresCost(Traceable):
    """The cost ½ rᵀ·weight·r with r = residual(x, u), for a controller's `costs`.

    It is summed over stages 0…N-1 when it uses u, and over stages 1…N when not. N is the horizon.

    Parameters
    ----------
    residual : callable or casadi.Function
        A function of x, (x, u) or (x, u, p) that returns n_rows values. It is traced as a `NonlinearModel`'s is.
    weight : float or array_like of shape (n_rows,) or (n_rows, n_rows), default=1.0
        A number, a diagonal or a positive semidefinite matrix.
    terminal : bool, default=False
        Whether it counts at stage N alone. Then `residual` must not use u.

    Raises
    ------
    ValueError
        If `residual` is not a function. The controller's `fit` checks the rest.

    See Also
    --------
    NonlinearCost : A cost that is no sum of squares, and so has no Gauss-Newton Hessian.

    Examples
    --------
    Bring the square of the state to 4:

    >>> from mpcsolve import LeastSquaresCost, LinearModel, MPCController
    >>> cost = LeastSquaresCost(lambda x: x**2 - 4, weight=10)
    >>> mpc = MPCController(5, R=0.1, costs=[cost]).fit(LinearModel(1, 1))
    >>> mpc.solve(1.0).x[-1].round(3)
    array([2.])
    """

    residual: Callable[..., Any]
    weight: ArrayLike = 1.0
    _: KW_ONLY
    terminal: bool = False

    _field = "residual"

    def _term(self, label: str, horizon: int, algebra: Algebra) -> Term:
        graph: Graph = self._function
        root = algebra.square_root(algebra.as_weight(f"{label}.weight", self.weight, len(graph.outputs)))
        with LOCK:
            arguments = graph.symbols()
            weighted = Graph.of(arguments, as_casadi(root) @ graph.function(*arguments))
        return Term(weighted, self._stages(label, horizon), True, self.terminal)


@dataclass(frozen=True, eq=False)
class NonlinearCost(Traceable):
    """Any smooth cost of x and u, for a controller's `costs`.

    It is summed over stages 0…N-1 when it uses u, and over stages 1…N when not. N is the horizon.

    Parameters
    ----------
    cost : callable or casadi.Function
        A function of x, (x, u) or (x, u, p) that returns one number. It is traced as a `NonlinearModel`'s is.
    terminal : bool, default=False
        Whether it counts at stage N alone. Then `cost` must not use u.

    Raises
    ------
    ValueError
        If `cost` is not a function. The controller's `fit` checks the rest.

    See Also
    --------
    LeastSquaresCost : A sum of squares.

    Examples
    --------
    The cost exp(x) − 2x is least at x = log 2:

    >>> import numpy as np
    >>> from mpcsolve import LinearModel, MPCController, NonlinearCost
    >>> cost = NonlinearCost(lambda x: np.exp(x[0]) - 2 * x[0])
    >>> mpc = MPCController(5, R=0.1, costs=[cost]).fit(LinearModel(1, 1))
    >>> mpc.solve(0.0).x[-1].round(3)
    array([0.693])
    """

    cost: Callable[..., Any]
    _: KW_ONLY
    terminal: bool = False

    _field = "cost"

    def _term(self, label: str, horizon: int, algebra: Algebra) -> Term:
        if len(self._function.outputs) != 1:
            raise ValueError(f"{label} must return one number, got {len(self._function.outputs)}")
        return Term(self._function, self._stages(label, horizon), False, self.terminal)
