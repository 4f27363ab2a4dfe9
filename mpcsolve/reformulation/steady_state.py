"""The targets of offset-free tracking: for each row of references, the best steady state within its limits."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.models.linear import LinearModel
from mpcsolve.problems.natural_units import HUGE, usable
from mpcsolve.reformulation.data_maps import DataMaps
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.priorities import Choice, Priorities, WithinLimits
from mpcsolve.reformulation.resting_limits import RestingLimits

_NEWTON_STEPS = 60
_SETTLED = 1e-6
# A search that has not settled still gives a target, if that is this near to a steady state.
_ROUGH = 1e-3
_ALL = slice(None)


def steady_states_of(formulation: Formulation, maps: DataMaps, limits: RestingLimits) -> "SteadyStates":
    is_affine = isinstance(formulation.model, LinearModel) and not any(
        each.rows.function for each in formulation.limits
    )
    return (_ByMatrix if is_affine else _ByNewton)(formulation, maps, limits)


class SteadyStates(ABC):
    """A steady state is s = (x, u). Soft limits hold for it too, if they can: a plant should not rest beyond them."""

    def __init__(self, formulation: Formulation, maps: DataMaps, limits: RestingLimits) -> None:
        self._formulation = formulation
        self._model = formulation.model
        self._columns = maps.columns
        self._signals = slice(maps.columns["x_ref"].start, maps.columns["u_ref"].stop)
        self._limits = limits
        everything, hard = np.arange(len(limits.is_hard)), np.flatnonzero(limits.is_hard)
        attempts = [everything, hard] if 0 < len(hard) < len(everything) else [everything]
        self._attempts = [WithinLimits(limits.widest, chosen) for chosen in attempts if len(chosen)]
        s = np.concatenate([formulation.defaults[name][-1] for name in ("x_ref", "u_ref")])
        p = formulation.defaults.get("p", np.zeros((1, self._model.n_params)))[-1]
        F, C, G = (usable(jacobian) for _, jacobian in self._linearise(s, p, 0))
        self._priorities = Priorities(formulation, F, C)
        self._prepare(maps, F, C, G)

    @abstractmethod
    def solve(self, given: Array, out: Array, starts: Sequence[Array]) -> bool:
        """Write the rows of data with steady states and their outputs for the references. False if one is not found."""

    @abstractmethod
    def _prepare(self, maps: DataMaps, F: Array, C: Array, G: Array) -> None:
        """Given the linearisations at the default references."""

    def _linearise(self, s: Array, p: Array, at: int) -> list[tuple[Array, Array]]:
        """The values and the Jacobians of the model's step, of the weighted outputs and of what row `at` limits."""
        model = self._model
        nx = model.n_states
        x = s[:nx]
        u = s[nx:]
        n_acting = model._lag.n_acting
        if isinstance(model, LinearModel):
            jacobian = model._dynamics()[0]
            value = model._present_step() @ np.concatenate([x, *[u] * n_acting, p, [1.0]])
        else:
            value, jacobian = model._step.linearise(x, np.tile(u, n_acting), p)
        F = np.hstack([jacobian[:, :nx], jacobian[:, nx:].reshape(nx, n_acting, model.n_inputs).sum(axis=1)])
        outputs = np.zeros(0), np.zeros((model.n_outputs, nx))
        rows = [(s[:0], F[:0])]
        for each in self._limits.pieces[self._limits.piece_at[at]]:
            values, G = each.function.linearise(x, u, p) if each.function else (each.matrix @ s, each.matrix)
            rows.append((values[each.kept], G[each.kept]))
        values, G = map(np.concatenate, zip(*rows, strict=True))
        return [
            (value, F),
            model._linearised_output(x, p) if self._formulation.weighs_outputs else outputs,
            (values, G),
        ]

    def _move_within_limits(self, G: Array, choice: Choice, values: Array, column: Array, at: int) -> Array:
        """Within all limits of row `at`, or else within the hard ones, or else nowhere."""
        for attempt in self._attempts:
            attempt.pose(G, choice)
            if (move := attempt.move(values, column, self._limits.lower[at], self._limits.upper[at])) is not None:
                return move
        return np.zeros(G.shape[1])

    def _runs(self, given: Array) -> list[tuple[int, int]]:
        """The first and the end of each run of rows that have the same steady state. Linear costs do not affect it."""
        rows = given[:, : self._columns["p"].stop]
        differs = (rows[1:] != rows[:-1]).any(axis=1) | self._limits.differs
        return list(pairwise([0, *(np.flatnonzero(differs) + 1).tolist(), len(rows)]))


class _ByMatrix(SteadyStates):
    def _prepare(self, maps: DataMaps, F: Array, C: Array, G: Array) -> None:
        rows = np.eye(maps.size)
        y_ref = maps.pick["y_ref"]
        nx = len(F)
        self._choice = choice = self._priorities.choose(F, C, maps.forcing(0), y_ref, rows[self._signals].copy())
        self._C = C[: len(y_ref)]
        later = (np.vstack([each.matrix[each.kept] for each in pieces]) for pieces in self._limits.pieces[1:])
        self._G = [G, *later]
        values = (np.array(self._G) @ choice.best).transpose(0, 2, 1)
        self._values = values[0].copy() if len(values) == 1 else values[self._limits.piece_at]
        rows[self._signals] = choice.best
        rows[self._columns["y_ref"]] = self._C @ choice.best[:nx]
        self._map = rows.T.copy()
        for attempt in self._attempts:
            attempt.pose(G, choice)

    def solve(self, given: Array, out: Array, starts: Sequence[Array]) -> bool:
        np.dot(given, self._map, out=out)
        if not self._attempts:
            return True
        limits = self._limits
        limits.refresh()
        values = np.dot(given, self._values) if len(self._G) == 1 else (given[:, None] @ self._values)[:, 0]
        if limits.are_passed(values, _ALL):
            for first, end in (runs := self._runs(given)):
                if len(runs) == 1 or limits.are_passed(values[first], first):
                    G = self._G[limits.piece_at[first]]
                    s = out[first:end, self._signals]
                    s += self._move_within_limits(G, self._choice, values[first], given[first], first)
                    out[first:end, self._columns["y_ref"]] = s[:, : self._model.n_states] @ self._C.T
        return True


class _ByNewton(SteadyStates):
    """Each steady state is sought from each of the `starts` in turn, and then from the references."""

    _is_limited = False  # whether the limits have moved the last one found

    def _prepare(self, maps: DataMaps, F: Array, C: Array, G: Array) -> None:
        zeros = (np.zeros((size, 1)) for size in (len(F), len(maps.pick["y_ref"]), F.shape[1]))
        choice = self._priorities.choose(F, C, *zeros)
        for attempt in self._attempts:  # so that no step compiles
            attempt.pose(G, choice)

    def solve(self, given: Array, out: Array, starts: Sequence[Array]) -> bool:
        out[:] = given
        self._limits.refresh()
        s = None
        for first, end in self._runs(given):
            if s is None or not self._serves_again(s, given, first):
                s = self._search(given[first], first, [*starts, given[first, self._signals]])
            if s is None:
                return False
            starts = [s, *starts[-1:]]
            out[first:end, self._signals] = s
            if self._formulation.weighs_outputs:
                x, p = s[: self._model.n_states], given[first, self._columns["p"]]
                out[first:end, self._columns["y_ref"]] = self._model._linearised_output(x, p)[0]
        return True

    def _serves_again(self, s: Array, given: Array, at: int) -> bool:
        """Whether row `at` differs from the last, whose steady state this is, only in limits that bind neither."""
        before, row = given[at - 1 : at + 1, : self._columns["p"].stop]
        if self._is_limited or not np.array_equal(before, row):
            return False
        return not self._limits.are_passed(self._linearise(s, row[self._columns["p"]], at)[2][0], at)

    def _search(self, row: Array, at: int, starts: Sequence[Array]) -> Array | None:
        """Where the model is nearly flat, a step may leap to a far steady state. Another start may need no leap.

        If all do, their steps are shortened. Only if that finds nothing is the steady state truly far.
        """
        for on_leap in "give up", "shorten", "allow":
            for start in starts:
                if (s := self._iterate(row, at, start, on_leap)) is not None:
                    return s
        return None

    def _iterate(self, row: Array, at: int, start: Array, on_leap: str) -> Array | None:
        """Gauss-Newton steps, halved where the model is not finite.

        They know no curvature, and would jump to and fro about a peak or along a curved limit. So the part of a step
        that goes beyond restoring the balance is kept within a radius, which shrinks whenever that part turns back.
        """
        p, load, y_ref = (row[self._columns[name]] for name in ("p", "load", "y_ref"))
        s = start
        step, stride = np.zeros((2, len(s)))
        unit = self._priorities.unit
        radius = imbalance = np.inf
        reach = np.inf if on_leap == "allow" else 0.0
        last = None  # the model's value and Jacobian at s
        for _ in range(_NEWTON_STEPS):
            (value, F), (y, C), (values, G) = linearisations = self._linearise(s + step, p, at)
            if not np.abs(np.concatenate([part.ravel() for pair in linearisations for part in pair])).max() < HUGE:
                if not step.any():
                    break
                step /= 2
                continue
            if last and np.abs((s + step - start) / unit).max() > reach and _is_leap(last, (value, F), step, unit):
                if on_leap == "give up":
                    return None
                step /= 4
                radius = float(np.linalg.norm(step / unit))
                continue
            s = s + step
            last = value, F
            errors = value + load - s[: self._model.n_states], y_ref - y, row[self._signals] - s
            choice = self._priorities.choose(F, C, *(error[:, None] for error in errors))
            restoring, step = choice.nearest[:, 0], choice.best[:, 0]
            values = values + G @ step
            self._is_limited = self._limits.are_passed(values, at)
            if self._is_limited:
                step = step + self._move_within_limits(G, choice, values, np.ones(1), at)
            before = stride
            stride = (step - restoring) / unit
            radius = 0.5 * np.linalg.norm(before) if before @ stride < -0.5 * before @ before else 1.5 * radius
            stride *= min(1.0, radius / (np.linalg.norm(stride) + 1e-300)) if radius < np.inf else 1.0
            step = restoring + stride * unit
            size = np.abs(s / unit).max() + 1e-8
            imbalance = np.abs(restoring / unit).max() / size
            if np.abs(step / unit).max() <= _SETTLED * size:
                return s + step
            reach = reach or 2 * self._reach(errors, restoring, values, G, at)
        return s if imbalance <= _ROUGH else None

    def _reach(self, errors: tuple[Array, ...], restoring: Array, values: Array, G: Array, at: int) -> float:
        """How far a step has reason to go, in units: to the balance, to the references, or to the limits."""
        unit = self._priorities.unit
        _, to_outputs, to_references = errors
        excess = values - values.clip(self._limits.lower[at], self._limits.upper[at])
        to_limits = excess / np.fmax(np.abs(G) @ unit, 1e-300)
        on_outputs = np.sqrt(to_outputs @ self._priorities.Qy @ to_outputs) if len(to_outputs) else 0.0
        return float(np.abs(np.hstack([on_outputs, restoring / unit, to_references / unit, to_limits])).max())


def _is_leap(first: tuple[Array, Array], second: tuple[Array, Array], step: Array, unit: Array) -> bool:
    """Whether a step has left the range of its linearisation, by the model's value and Jacobian at its two ends."""
    value, F = first
    error = np.fmax(np.abs(second[0] - value - F @ step), np.abs((second[1] - F) @ step) / 2)
    terms = np.abs(F - np.eye(*F.shape)) @ np.abs(step)
    return bool((error / unit[: len(F)]).max() > 0.25 * (terms / unit[: len(F)]).max())
