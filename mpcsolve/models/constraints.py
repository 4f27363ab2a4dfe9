"""Linear constraints on states and inputs, and the l1 cost, which is a soft one."""

from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve._base.array_arguments import as_penalties, as_vector
from mpcsolve._base.array_types import Array, at_entry, held
from mpcsolve._base.parameters import copies_of
from mpcsolve._base.scalar_arguments import as_scalar
from mpcsolve._base.stage_arguments import as_stack, as_stage_limits
from mpcsolve.models.algebra import Algebra
from mpcsolve.problems.row_blocks import RowBlock, widest, with_matrices


@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """The constraint lower <= C x + D u <= upper, for a controller's `constraints`.

    It holds at stages 0…N-1 when D is given, and at stages 1…N when not. N is the horizon. Matrices and limits that
    are given per stage count from the first of those, and the last one given is held.

    Parameters
    ----------
    C : array_like of shape (n_rows, n_states) or (n_stages, n_rows, n_states), default=None
        The coefficients of the state. A flat vector will do for one row. None is zero.
    D : array_like of shape (n_rows, n_inputs) or (n_stages, n_rows, n_inputs), default=None
        The coefficients of the input. None is zero.
    lower, upper : float or array_like of shape (n_rows,) or (n_stages, n_rows), default=None
        The limits. None and ±inf mean no limit. Equal limits make an equality.
    terminal : bool, default=False
        Whether it holds at stage N alone. Then D must be None.
    soft, soft_l1 : float or array_like of shape (n_rows,), default=None
        Penalty weights: a violation s of a row costs ½·soft·s² + soft_l1·s. A row with neither is hard.
    name : str, default=None
        What messages, `Solution.conflict` and a step's `limits` call it.

    Raises
    ------
    ValueError
        If it has neither C nor D, neither limit, or is terminal and has a D. The controller's `fit` checks the shapes.

    See Also
    --------
    NonlinearConstraint : Limits on any smooth function of x and u.

    Examples
    --------
    Two heaters share one supply:

    >>> import numpy as np
    >>> from mpcsolve import LinearConstraint, LinearModel, MPCController
    >>> rooms = LinearModel(0.9 * np.eye(2), np.eye(2))
    >>> supply = LinearConstraint(D=[1, 1], upper=3, name="supply")
    >>> mpc = MPCController(10, Q=1, R=0.1, x_ref=20, constraints=[supply]).fit(rooms)
    >>> mpc.step([15, 15]).round(3)
    array([1.5, 1.5])
    """

    C: ArrayLike | None = None
    D: ArrayLike | None = None
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    _: KW_ONLY
    terminal: bool = False
    soft: ArrayLike | None = None
    soft_l1: ArrayLike | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        _check_matrices(self, "constraint")
        if self.lower is None and self.upper is None:
            raise ValueError("LinearConstraint needs lower, upper or both, got neither")

    def __deepcopy__(self, memo: Any) -> Self:
        """Quicker than the default, and it leaves a broadcast stack as small as it is."""
        twin = object.__new__(type(self))
        vars(twin).update(copies_of(vars(self)))
        return twin

    def _rows(
        self, label: str, n_states: int, n_inputs: int, horizon: int, algebra: Algebra
    ) -> tuple[list[RowBlock], Array]:
        """The blocks, and the rows of the lower and upper limits."""
        matrices, stages = _matrices_and_stages(self, label, n_states, n_inputs, horizon, algebra)
        count = matrices[0].shape[0]
        limits = as_stage_limits((f"{label}.lower", f"{label}.upper"), self.lower, self.upper, count, stages)
        penalties = as_penalties(f"{label}.", self.soft, self.soft_l1, count)
        return with_matrices(RowBlock(matrices[0], stages, *widest(limits), *penalties), matrices), limits


@dataclass(frozen=True, eq=False)
class L1Cost:
    """The cost weight·‖C x + D u‖₁, for a controller's `costs`.

    Unlike a square, it makes many of those values exactly zero. It is summed over stages 0…N-1 when D is given, and
    over stages 1…N when not. N is the horizon.

    Parameters
    ----------
    C : float or array_like of shape (n_rows, n_states), default=None
        The coefficients of the state. A number is that multiple of the identity, and None is zero.
    D : float or array_like of shape (n_rows, n_inputs), default=None
        The coefficients of the input, in the same forms.
    weight : float or array_like of shape (n_rows,), default=1.0
        The cost of one unit of each row. It must not be negative.
    terminal : bool, default=False
        Whether it counts at stage N alone. Then D must be None.

    Raises
    ------
    ValueError
        If it has neither C nor D, or is terminal and has a D. The controller's `fit` checks the shapes.

    Examples
    --------
    The input stays off while the error is not worth its cost:

    >>> from mpcsolve import L1Cost, LinearModel, MPCController
    >>> mpc = MPCController(10, Q=1, R=0.1, costs=[L1Cost(D=1, weight=2)]).fit(LinearModel(0.5, 1))
    >>> abs(mpc.step(1.0)).round(3)
    array([0.])
    >>> mpc.step(10.0).round(1)
    array([-3.3])
    """

    C: ArrayLike | None = None
    D: ArrayLike | None = None
    weight: ArrayLike = 1.0
    _: KW_ONLY
    terminal: bool = False

    def __post_init__(self) -> None:
        _check_matrices(self, "cost")

    def _rows(
        self, label: str, n_states: int, n_inputs: int, horizon: int, algebra: Algebra
    ) -> tuple[list[RowBlock], Array]:
        """Soft rows that hold the values at zero."""
        given = (_number_or_matrix(self.C), n_states), (_number_or_matrix(self.D), n_inputs)
        C, D = (float(M) * algebra.eye(size, size) if isinstance(M, Real) else M for M, size in given)
        matrices, stages = _matrices_and_stages(replace(self, C=C, D=D), label, n_states, n_inputs, horizon, algebra)
        zeros = np.zeros(matrices[0].shape[0])
        weight = as_vector(f"{label}.weight", self.weight, len(zeros), spread=True)
        if weight.min() < 0:
            raise ValueError(f"{label}.weight must not be negative, got {weight.min():g}")
        blocks = with_matrices(RowBlock(matrices[0], stages, zeros, zeros, zeros, weight), matrices)
        return blocks, np.zeros((2, 1, len(zeros)))


def _number_or_matrix(value: Any) -> Any:
    return value if getattr(value, "ndim", 0) else as_scalar(value)


def _check_matrices(term: LinearConstraint | L1Cost, kind: str) -> None:
    if term.C is None and term.D is None:
        raise ValueError(f"{type(term).__name__} needs C, D or both, got neither")
    if term.terminal and term.D is not None:
        raise ValueError(f"D must be None in a terminal {kind}, because the last stage has no input")


def _matrices_and_stages(
    term: LinearConstraint | L1Cost, label: str, n_states: int, n_inputs: int, horizon: int, algebra: Algebra
) -> tuple[Any, range]:
    """[C D] for successive stages."""
    stages = range(horizon) if term.D is not None else range(horizon if term.terminal else 1, horizon + 1)

    def stack(name: str, value: Any, n_rows: int | None, size: int) -> Any:
        def screen(given: Array) -> tuple[Array, Array]:
            return given, np.full(len(given), given.shape[1:] == (n_rows or given.shape[1], size))

        def convert(at: str, matrix: Any) -> Any:
            return algebra.as_matrix(at, matrix, n_rows, size)

        return as_stack(f"{label}.{name}", value, stages, convert, None if algebra.is_sparse else screen)

    C: Any = None if term.C is None else stack("C", term.C, None, n_states)
    D: Any = None if term.D is None else stack("D", term.D, None if C is None else C[0].shape[0], n_inputs)
    n_rows = (D if C is None else C)[0].shape[0]
    C = algebra.stack([algebra.zeros(n_rows, n_states)]) if C is None else C
    D = algebra.stack([algebra.zeros(n_rows, n_inputs)]) if D is None else D
    count = max(len(C), len(D))
    if algebra.is_sparse:
        return [algebra.hstack([at_entry(C, k), at_entry(D, k)]) for k in range(count)], stages
    return np.concatenate([each if len(each) == count else held(each, count) for each in (C, D)], axis=2), stages
