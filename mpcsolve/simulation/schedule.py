"""References, disturbances, limits and linear costs over the time of a simulation."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve._base.array_arguments import NO_BOUND, as_floats, as_reference, as_vector, check_finite, in_rows
from mpcsolve._base.array_types import Array, Integers
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.limits import BOUND_SIDES, BOUNDS, Limit
from mpcsolve.reformulation.named_limits import as_mapping, as_pair, number_of, side_names
from mpcsolve.reformulation.signals import COSTS, SIGNALS, check_has

Schedule = ArrayLike | Callable[[float], ArrayLike | None] | None
_NONE = -math.inf, math.inf


class Timing(NamedTuple):
    """Row j of a step's argument is for stage `lead` + j of its plan, and there are `n_stages` such stages."""

    lead: int
    n_stages: int
    dt: float  # of a sample
    stride: float  # the samples in a stage
    preview: bool

    def ahead(self) -> Integers:
        """How many rows of a schedule each stage is past the step's own. A terminal limit has just that row."""
        if self.lead > 1:
            return np.zeros(1, np.int64)
        return np.rint((self.lead + np.arange(self.n_stages)) * self.stride - self.lead).clip(0, 2**62).astype(np.int64)


class Signal:
    """One argument of the steps. As it stands, this is a reference or `p`."""

    rows: Array | None = None  # one per sample, unless the schedule is a function

    def __init__(self, name: str, size: int, timing: Timing, schedule: Any) -> None:
        self.name = name
        self._size = size
        self._timing = timing
        self._ahead = timing.ahead()
        if callable(schedule):
            self._function = schedule
            self._at_sample = lru_cache(timing.n_stages + 2)(lambda k: self._vector(schedule(k * timing.dt), k))
        else:
            self.rows = self._checked(schedule)

    def of_step(self, k: int) -> Array:
        lead, count, dt, stride, preview = self._timing
        if (rows := self.rows) is not None:
            if stride == 1 or len(rows) == 1:
                return rows[min(k, len(rows) - 1) :][:count]
            return rows[np.minimum(k + self._ahead, len(rows) - 1)]
        if not preview:
            return self._stage_rows(self._function(k * dt), k)
        return self._stacked([self._at_sample(k + (lead + stage) * stride) for stage in range(count)])

    def _checked(self, schedule: Any) -> Array:
        return as_reference(self.name, schedule, self._size)

    def _stage_rows(self, value: Any, k: int) -> Array:
        return as_reference(f"{self.name}(t)", value, self._size)

    def _vector(self, value: Any, k: float) -> Array | None:
        return as_vector(f"{self.name}(t)", value, self._size, spread=True)

    def _stacked(self, vectors: list[Any]) -> Array:
        return np.array(vectors)


class Override(Signal):
    """A linear cost or one side of a limit, which takes the place of the constructor's `default` rows.

    `none` is the infinity that lifts a limit. A function that returns None leaves the default.
    """

    def __init__(self, name: str, default: Array, timing: Timing, schedule: Any, none: float | None = None) -> None:
        self._default = default
        self._none = none
        self._has_no_room = np.isinf(default).all(axis=0)
        super().__init__(name, default.shape[1], timing, schedule)

    def in_force(self, k: int, of_step: Array) -> Array:
        """For u[k] or x[k+1]. The plan's first stage is further on if it lasts longer than a sample."""
        if self.rows is not None:
            return self.rows[min(k, len(self.rows) - 1)]
        if self._timing.preview and self._timing.lead == 1 and (row := self._at_sample(k + 1)) is not None:
            return row
        return of_step[0]

    def _checked(self, schedule: Any) -> Array:
        return self._as_rows(self.name, schedule, "sample")

    def _stage_rows(self, value: Any, k: int) -> Array:
        return self._default if value is None else self._as_rows(self._call_at(k), value, "row")

    def _vector(self, value: Any, k: float) -> Array | None:
        if value is None:
            return None
        rows = self._as_rows(self._call_at(k), value, "row")
        if len(rows) > 1:
            raise ValueError(f"{self._call_at(k)} must be one vector with preview=True, got {len(rows)} rows")
        return rows[0]

    def _stacked(self, vectors: list[Any]) -> Array:
        last = len(self._default) - 1
        return np.array([self._default[min(j, last)] if each is None else each for j, each in enumerate(vectors)])

    def _call_at(self, k: float) -> str:
        return f"{self.name}(t) at t = {k * self._timing.dt:g} (sample {k:g})"

    def _as_rows(self, name: str, value: Any, each: str) -> Array:
        """`each` is what a message calls a row."""
        rows = in_rows(name, as_floats(name, value, self._none), self._size, "stage" if each == "row" else each)

        def place(row: int, index: int) -> str:
            return f"at index {index}" + f" of {each} {row}" * (len(rows) > 1)

        check_finite(name, rows, self._none, place)
        if self._none is not None:
            rows[np.abs(rows) >= NO_BOUND] = self._none
            if (is_refused := np.isfinite(rows) & self._has_no_room).any():
                raise ValueError(
                    f"{name} is finite {place(*np.argwhere(is_refused)[0])}, where the controller has no such bound at "
                    "any stage. A simulation can only move or lift a bound: give the constructor a finite one."
                )
        return rows


class Schedules:
    """The arguments of each step. `signals` has the `SIGNALS`, and `varying` the keywords that `step` takes by name.

    Each function of time is passed through `wrap`.
    """

    def __init__(
        self,
        formulation: Formulation,
        signals: Sequence[Schedule],
        varying: Mapping[str, Any],
        preview: bool,
        wrap: Callable[[Any], Any] = lambda function: function,
    ) -> None:
        self._formulation = formulation
        dt = formulation.sample_time
        self._timing = partial(Timing, dt=dt, stride=(formulation.model.dt or 1.0) / dt, preview=preview)
        self._wrap = lambda schedule: wrap(schedule) if callable(schedule) else schedule
        self._signals = [self._signal(name, each) for name, each in zip(SIGNALS, signals, strict=True)]
        self.costs: dict[str, Override] = {}
        self.sides: dict[tuple[int, int], Override] = {}  # by the limit's number, and 0 or 1 for lower or upper
        for name, schedule in varying.items():
            if name not in {*BOUND_SIDES, *COSTS, "limits"}:
                raise TypeError(f"got an unexpected keyword argument {name!r}")
            if schedule is None:
                continue
            if name in COSTS:
                check_has(name, formulation.sizes[name])
                timing = self._timing(COSTS[name].lead, formulation.horizon)
                self.costs[name] = Override(name, formulation.defaults[name], timing, self._wrap(schedule))
            elif name in BOUND_SIDES:
                self._add_side(*BOUND_SIDES[name], schedule)
            else:
                self._add_constraints(schedule)

    def signals(self, k: int) -> list[Array | None]:
        return [each.of_step(k) if each else None for each in self._signals]

    def varying(self, k: int) -> dict[str, Any]:
        varying: dict[str, Any] = {name: each.of_step(k) for name, each in self.costs.items()}
        for (index, side), each in self.sides.items():
            if index in BOUNDS:
                varying[each.name] = each.of_step(k)
            else:
                name = self._formulation.limits[index].name
                varying.setdefault("limits", {}).setdefault(name, [None, None])[side] = each.of_step(k)
        return varying

    def side_of(self, varying: Mapping[str, Any], index: int, side: int) -> Array:
        """The rows that a result of `varying` has for one of the `sides`."""
        if index in BOUNDS:
            return varying[self.sides[index, side].name]
        return varying["limits"][self._formulation.limits[index].name][side]

    def check_order(self, steps: int) -> None:
        """Refuse limits that would cross in one of so many steps. Those that are functions are seen to only then."""
        for index in sorted({index for index, _ in self.sides}):
            limit = self._formulation.limits[index]
            sides = [self.sides.get((index, side)) for side in range(2)]
            if all(each is None or each.rows is not None for each in sides):
                schedules = [each and each.rows for each in sides]
                _check_order(limit, _side_names(limit, index), schedules, self._timing_of(limit).ahead(), steps)

    def _signal(self, name: str, schedule: Schedule) -> Signal | None:
        if schedule is None:
            return None
        check_has(name, size := self._formulation.sizes[name])
        return Signal(name, size, self._timing(SIGNALS[name].lead, self._formulation.horizon), self._wrap(schedule))

    def _timing_of(self, limit: Limit) -> Timing:
        return self._timing(limit.stages.start, len(limit.stages))

    def _add_side(self, index: int, side: int, schedule: Any) -> None:
        limit = self._formulation.limits[index]
        name = _side_names(limit, index)[side]
        timing = self._timing_of(limit)
        self.sides[index, side] = Override(name, limit.given[side], timing, self._wrap(schedule), _NONE[side])

    def _add_constraints(self, limits: Any) -> None:
        """Each side of a pair may be a function of time. So may a pair, or the whole mapping."""
        formulation = self._formulation
        names = [each.name for each in formulation.limits[len(BOUNDS) :][: formulation.n_constraints]]
        once = lru_cache(3 * formulation.horizon + 2)

        def by_number(limits: Any) -> dict[int, Any]:
            return {number_of(name, names): pair for name, pair in as_mapping(limits).items()}

        if callable(limits):
            if not names:
                raise ValueError("limits must be None, because the controller has no constraints")
            all_at = once(lambda t: by_number(limits(t)))
            named = (number for number, name in enumerate(names) if names.count(name) == 1)
            pairs = {number: lambda t, number=number: all_at(t).get(number, (None, None)) for number in named}
        else:
            pairs = by_number(limits)
        for number, pair in pairs.items():
            sides = _sides_of(names[number], once(pair)) if callable(pair) else as_pair(names[number], pair)
            for side, schedule in enumerate(sides):
                if schedule is not None:
                    self._add_side(len(BOUNDS) + number, side, schedule)


def _side_names(limit: Limit, index: int) -> tuple[str, str]:
    return limit.side_names if index in BOUNDS else side_names(limit.name)


def _sides_of(name: str, pair_at: Callable[[float], Any]) -> tuple[Schedule, Schedule]:
    return lambda t: as_pair(name, pair_at(t))[0], lambda t: as_pair(name, pair_at(t))[1]


def _check_order(limit: Limit, names: tuple[str, str], schedules: list[Any], ahead: Integers, steps: int) -> None:
    """A side without a schedule has the constructor's rows, which go with the stages and not with the samples."""
    n_rows = max(len(rows) for rows in schedules if rows is not None)
    n_stages = limit.given.shape[1] if any(rows is None for rows in schedules) else 1
    for stage in range(n_stages):
        end = steps + int(ahead[stage if stage < n_stages - 1 else -1])
        samples = np.arange(min(ahead[stage], n_rows - 1), min(end, n_rows))
        lower, upper = np.broadcast_arrays(
            *(
                limit.given[side, stage] if rows is None else rows[np.minimum(samples, len(rows) - 1)]
                for side, rows in enumerate(schedules)
            )
        )
        for line, index in np.argwhere(lower > upper)[:1]:
            low, high = (
                f"the constructor's {own}" if rows is None else name
                for name, own, rows in zip(names, limit.side_names, schedules, strict=True)
            )
            raise ValueError(
                f"{low} must not exceed {high}, got {lower[line, index]:g} > {upper[line, index]:g} at index {index}"
                + f" of sample {samples[line]}" * (n_rows > 1)
            )
