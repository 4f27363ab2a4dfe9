"""The limits of a step, for each stage and in the user's terms."""

import math
import reprlib
from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import Any

import numpy as np
from numpy import ndarray  # Python cannot cache a look-up in NumPy's module, and a step would feel it

from mpcsolve._base.array_types import Array, Integers, held
from mpcsolve._base.stage_arguments import as_limit_rows, at_stage, check_order
from mpcsolve.kernels.mpc.limit_loading import CROSSED, Bound, Limits, Revisions, settle_limits, write_bound
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.limits import BOUNDS, INPUTS, RATES, Limit
from mpcsolve.reformulation.signals import MANY_ROWS

_NONE = -math.inf, math.inf


class LimitData:
    """`values` has all lower limits in one line, and all upper ones in another. A plan keeps a copy of them.

    They are the constructor's until a step writes others. `settle` must follow the writing.
    """

    def __init__(self, formulation: Formulation, revisions: Revisions) -> None:
        self._limits = limits = formulation.limits
        self._blocking = blocking = formulation.blocking
        self._n_constraints = formulation.n_constraints
        self._revisions = revisions
        horizon = formulation.horizon
        nu = formulation.model.n_inputs
        shapes = [limit.shape if limit.has_room else (1, limit.shape[1]) for limit in limits]
        is_stretched = formulation.stages_per_sample != 1 and limits[RATES].has_room
        shapes += [(horizon * blocking.holds, nu), (horizon * is_stretched, nu)]
        self._shapes = shapes
        self._edges = [0, *accumulate(lines * size for lines, size in shapes)]
        # The parts that the problem's rows take: those of the bounds on the inputs may follow from the user's.
        self._loaded = list(range(len(limits)))
        self._loaded[INPUTS] = len(limits) if blocking.holds else INPUTS
        self._loaded[RATES] = len(limits) + 1 if is_stretched else RATES
        self.values = np.empty((2, self._edges[-1]))
        for index, limit in enumerate(limits):
            for side, rows in zip(self.of(index), limit.given, strict=True):
                side[:] = held(rows, len(side))
        self.struct = Limits(
            revisions=revisions,
            values=self.values,
            n_given=self._edges[len(limits)],
            inputs=self.of(INPUTS),
            rates=self.of(RATES),
            block_inputs=self.of(len(limits)),
            stage_rates=self.of(len(limits) + 1),
            is_held=(blocking.in_force() != np.arange(horizon)).astype(np.int64)
            if blocking.holds
            else np.zeros(0, int),
            stride=1 / formulation.stages_per_sample,
        )
        self.settle = settle_limits.bind(self.struct)
        self._writers: dict[tuple[int, int], Callable[[Any], None]] = {}
        self._named: list[int] = []  # the constraints whose limits are not the constructor's
        write_bound.bind()  # so that no step compiles
        if self.settle():
            self._refuse_contradiction()

    def of(self, index: int, values: Array | None = None) -> Array:
        """A view of one limit's lower and upper side. Each has a row for each stage, or one if nothing is limited."""
        values = self.values if values is None else values
        return values[:, self._edges[index] : self._edges[index + 1]].reshape(2, *self._shapes[index])

    def input_bounds(self, values: Array | None = None) -> Array:
        """Those that an input must meet from the stage at which it begins to act."""
        return self.of(self._loaded[INPUTS], values)

    def places(self) -> list[Integers]:
        """For each limit, where among the values the problem's rows find theirs."""
        return [np.arange(*self._edges[at : at + 2]).reshape(self._shapes[at]) for at in self._loaded]

    def writer(self, index: int, side: int) -> Callable[[Any], None]:
        """A function that takes one side of a limit from a step's argument, or with None from the constructor's."""
        if (index, side) not in self._writers:
            limit = self._limits[index]
            name = limit.side_names[side] if index in BOUNDS else _named_side(limit, side)
            self._writers[index, side] = _Writer(name, limit, side, self.of(index)[side], self._revisions).write
        return self._writers[index, side]

    def write_named(self, limits: Any) -> None:
        """Take a step's `limits`."""
        if limits is not None and not isinstance(limits, Mapping):
            raise ValueError(f"limits must map names of constraints to (lower, upper), got {reprlib.repr(limits)}")
        given = {self._constraint_named(name): _as_pair(name, pair) for name, pair in (limits or {}).items()}
        self._named += [index for index in given if index not in self._named]
        for index in self._named:
            for side, value in enumerate(given.get(index, (None, None))):
                self.writer(index, side)(value)
        self._named = list(given)

    def contradiction(self, finding: int) -> list[Array]:
        """After `settle` has found a flaw: refuse crossed limits, or say which ones a held input cannot meet.

        The result has the weights of `conflict_report.describe`.
        """
        for index, limit in enumerate(self._limits if finding == CROSSED else ()):
            names = limit.side_names if index in BOUNDS else (_named_side(limit, 0), _named_side(limit, 1))
            check_order(names, self.of(index), limit.stages)
        weights = [np.zeros(limit.shape) for limit in self._limits]
        lower, upper = self.input_bounds()
        if (is_crossed := lower > upper).any():
            stage, signal = np.argwhere(is_crossed)[-1]
            for side, sign in enumerate((-1.0, 1.0)):
                weights[INPUTS][self._tightest(side, stage, signal, self.values), signal] = sign
        else:
            lower, upper = self.of(RATES)
            weights[RATES][:] = self.struct.is_held[:, None] * ((upper < 0).astype(float) - (lower > 0))
        return weights

    def attribute(self, on_inputs: Array, values: Array | None = None) -> None:
        """Move each multiplier of a block's input bounds from its first stage to the one with the tightest bound."""
        if self._blocking.holds:
            for stage, signal in np.argwhere(on_inputs):
                multiplier, on_inputs[stage, signal] = on_inputs[stage, signal], 0.0
                on_inputs[self._tightest(int(multiplier > 0), stage, signal, values), signal] = multiplier

    def _tightest(self, side: int, stage: int, signal: int, values: Array | None) -> int:
        """The first stage, from this one on, that has the bound of its block."""
        later = self.of(INPUTS, values)[side, stage:, signal]
        return stage + int((later == self.input_bounds(values)[side, stage, signal]).argmax())

    def _constraint_named(self, name: Any) -> int:
        constraints = range(len(BOUNDS), len(BOUNDS) + self._n_constraints)
        found = [index for index in constraints if self._limits[index].name == name]
        if len(found) > 1:
            raise ValueError(
                f"limits names {name!r}, which {len(found)} constraints are called. Give each its own name."
            )
        if not found:
            known = reprlib.repr([self._limits[index].name for index in constraints])
            raise ValueError(f"limits names {name!r}, but the constraints that the constructor was given are {known}")
        return found[0]

    def _refuse_contradiction(self) -> None:
        on_inputs, on_rates, *_ = self.contradiction(self.settle())
        if on_rates.any():
            raise ValueError(
                "du_min and du_max must allow no change, because control_horizon holds the inputs at stage "
                f"{np.argwhere(on_rates)[0, 0]}"
            )
        (low, index), (high, _) = np.argwhere(on_inputs < 0)[0], np.argwhere(on_inputs > 0)[0]
        raise ValueError(
            f"u_min at stage {low} must not exceed u_max at stage {high}, because control_horizon holds the inputs "
            f"from one to the other, got {self.of(INPUTS)[0, low, index]:g} > {self.of(INPUTS)[1, high, index]:g} "
            f"at index {index}"
        )


class _Writer:
    """Of one side of one limit."""

    def __init__(self, name: str, limit: Limit, side: int, table: Array, revisions: Revisions) -> None:
        self._name = name
        self._limit = limit
        self._side = side
        self._shape = table.shape[1:]
        self._default = limit.given[side].ravel()
        self._spread = np.empty(self._shape)
        self._widest = np.where(np.isfinite(limit.given[side]).any(axis=0), 0.0, math.inf)
        self._write = write_bound.bind(Bound(revisions=revisions, table=table, widest=self._widest, none=_NONE[side]))

    def write(self, value: Any) -> None:
        if type(value) is float:
            self._spread.fill(value)
            if self._spread.size and self._write(self._spread):
                return
        elif type(value) is ndarray and value.size:
            try:  # the kernel refuses what is not made of plain floats
                if (shape := value.shape) == self._shape or (len(shape) == 1 and self._shape == (1,)):
                    if shape[0] < MANY_ROWS and self._write(value):
                        return
                elif shape[1:] == self._shape and shape[0] < MANY_ROWS and self._write(value.ravel()):
                    return
            except TypeError:
                pass
        rows = self._default if value is None else self._checked(value).ravel()
        if rows.size:
            self._write(rows)

    def _checked(self, value: Any) -> Array:
        limit = self._limit
        rows = as_limit_rows(self._name, value, self._shape[0], limit.stages, _NONE[self._side])
        if (has_no_room := np.isfinite(rows) & np.isinf(self._widest)).any():
            row, index = np.argwhere(has_no_room)[0]
            raise ValueError(
                f"{self._name} is finite {at_stage(limit.stages, row, index)}, where the controller has no such bound "
                f"at any stage. A step can only move or lift a bound: give the constructor a finite "
                f"{limit.side_names[self._side]} for index {index}."
            )
        return rows


def _named_side(limit: Limit, side: int) -> str:
    return f"limits[{limit.name!r}]'s {('lower', 'upper')[side]}"


def _as_pair(name: Any, pair: Any) -> tuple[Any, Any]:
    if not (isinstance(pair, tuple | list) or (isinstance(pair, ndarray) and pair.ndim)) or len(pair) != 2:
        raise ValueError(f"limits[{name!r}] must be a pair (lower, upper), got {reprlib.repr(pair)}")
    return pair[0], pair[1]
