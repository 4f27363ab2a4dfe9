"""The targets of offset-free tracking: for each row of references, the best steady state within the limits."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mpcsolve.backends.contract import Array
from mpcsolve.models.linear import LinearModel
from mpcsolve.reformulation.data_maps import DataMaps
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.priorities import Choice, Priorities, WithinLimits

_NEWTON_STEPS, _SETTLED, _HUGE = 60, 1e-6, 1e50


def steady_states_of(formulation: Formulation, maps: DataMaps) -> "SteadyStates":
    is_affine = isinstance(formulation.model, LinearModel) and not any(
        each.rows.function for each in formulation.limits
    )
    return (_ByMatrix if is_affine else _ByNewton)(formulation, maps)


class SteadyStates(ABC):
    """A steady state is s = (x, u). Soft limits hold for it as hard ones do: a plant should not rest beyond them."""

    def __init__(self, formulation: Formulation, maps: DataMaps) -> None:
        self._formulation, self._model, self._columns = formulation, formulation.model, maps.columns
        self._signals = slice(maps.columns["x_ref"].start, maps.columns["u_ref"].stop)
        lasting = (each for each in formulation.limits if not each.is_rate and each.stages.start <= 1)
        self._rows = [each.rows for each in lasting if len(each.rows.kept)]
        self._limits = WithinLimits(
            *np.hstack([np.zeros((2, 0)), *([r.lower[r.kept], r.upper[r.kept]] for r in self._rows)])
        )
        s = np.concatenate([formulation.x_ref[-1], formulation.u_ref[-1]])
        p = np.zeros(self._model.n_params) if formulation.p is None else formulation.p[-1]
        F, C, G = (np.where(np.abs(slopes) < _HUGE, slopes, 0.0) for _, slopes in self._tangents(s, p))
        self._priorities = Priorities(formulation, F, C)
        self._prepare(maps, F, C, G)

    @abstractmethod
    def solve(self, given: Array, out: Array, starts: Sequence[Array]) -> bool:
        """Write the rows of data with steady states and their outputs for the references. False if one is not found."""

    @abstractmethod
    def _prepare(self, maps: DataMaps, F: Array, C: Array, G: Array) -> None:
        """Given the tangents at the default references."""

    def _tangents(self, s: Array, p: Array) -> list[tuple[Array, Array]]:
        """The values and the Jacobians of the model's step, of the weighted outputs and of the limited rows."""
        model, nx, nu = self._model, self._model.n_states, self._model.n_inputs
        x, u, n_acting = s[:nx], s[nx:], model._lag.n_acting
        if isinstance(model, LinearModel):
            slopes = model._dynamics()[0]
            value = model._present_step() @ np.concatenate([x, *[u] * n_acting, p, [1.0]])
        else:
            value, slopes = model._step.linearise(x, np.tile(u, n_acting), p)
        F = np.hstack([slopes[:, :nx], slopes[:, nx:].reshape(nx, n_acting, nu).sum(axis=1)])
        outputs = np.zeros(0), np.zeros((model.n_outputs, nx))
        rows = [(s[:0], F[:0])]
        for each in self._rows:
            values, G = each.function.linearise(x, u, p) if each.function else (each.matrix @ s, each.matrix)
            rows.append((values[each.kept], G[each.kept]))
        values, G = map(np.concatenate, zip(*rows, strict=True))
        return [
            (value, F),
            model._linearised_output(x, p) if self._formulation.weighs_outputs else outputs,
            (values, G),
        ]


class _ByMatrix(SteadyStates):
    def _prepare(self, maps: DataMaps, F: Array, C: Array, G: Array) -> None:
        rows, y_ref, nx = np.eye(maps.size), maps.pick["y_ref"], len(F)
        choice = self._priorities.choose(F, C, maps.forcing(0), y_ref, rows[self._signals])
        self._C, self._G = C[: len(y_ref)], np.eye(maps.size)[:, self._signals] @ G.T
        rows[self._signals], rows[self._columns["y_ref"]] = choice.best, self._C @ choice.best[:nx]
        self._map = rows.T.copy()
        if len(G):
            self._limits.pose(G, choice)

    def solve(self, given: Array, out: Array, starts: Sequence[Array]) -> bool:
        np.dot(given, self._map, out=out)
        if self._rows and self._limits.are_passed(values := np.dot(out, self._G)):
            for first, end in _runs(values):
                s = out[first:end, self._signals]
                s += self._limits.move(values[first])
                out[first:end, self._columns["y_ref"]] = s[:, : self._model.n_states] @ self._C.T
        return True


class _ByNewton(SteadyStates):
    """Each steady state is sought from each of the `starts` in turn, and then from the references."""

    def _prepare(self, maps: DataMaps, F: Array, C: Array, G: Array) -> None:
        if len(G):  # so that no step compiles
            nu = self._model.n_inputs
            self._limits.pose(G, Choice(np.zeros(0), np.eye(G.shape[1])[:, -nu:], np.eye(nu)))

    def solve(self, given: Array, out: Array, starts: Sequence[Array]) -> bool:
        out[:] = given
        for first, end in _runs(given):
            found = (self._iterate(given[first], start) for start in (*starts, given[first, self._signals]))
            if (s := next((each for each in found if each is not None), None)) is None:
                return False
            starts, out[first:end, self._signals] = [s, *starts[-1:]], s
            if self._formulation.weighs_outputs:
                x, p = s[: self._model.n_states], given[first, self._columns["p"]]
                out[first:end, self._columns["y_ref"]] = self._model._linearised_output(x, p)[0]
        return True

    def _iterate(self, row: Array, s: Array) -> Array | None:
        """Gauss-Newton steps, halved where the model is not finite."""
        nx, (p, load, y_ref) = self._model.n_states, (row[self._columns[name]] for name in ("p", "load", "y_ref"))
        step, unit = np.zeros(len(s)), self._priorities.unit
        for _ in range(_NEWTON_STEPS):
            (value, F), (y, C), (values, G) = tangents = self._tangents(s + step, p)
            if not np.abs(np.concatenate([part.ravel() for pair in tangents for part in pair])).max() < _HUGE:
                if not step.any():
                    break
                step /= 2
                continue
            s = s + step
            errors = value + load - s[:nx], y_ref - y, row[self._signals] - s
            choice = self._priorities.choose(F, C, *(error[:, None] for error in errors))
            step = choice.best[:, 0]
            if self._limits.are_passed(values := values + G @ step):
                self._limits.pose(G, choice)
                step += self._limits.move(values)
            if np.abs(step / unit).max() <= _SETTLED * np.abs(s / unit).max() + 1e-14:
                return s + step
        return None


def _runs(rows: Array) -> list[tuple[int, int]]:
    """The first and the end of each run of equal rows."""
    return list(pairwise([0, *(np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1)) + 1).tolist(), len(rows)]))
