"""A controller's problem as the sparse nonlinear program that CasADi's solvers take."""

from typing import Any

import numpy as np

from mpcsolve.backends.contract import Array
from mpcsolve.control.formulation import Formulation
from mpcsolve.models.linear import LinearModel


class Transcription:
    """The variables go stage by stage, as fatrop needs: x, u, and then the violations of soft rows.

    The parameters are x₀, and then the rows of x_ref, of u_ref and of p. With `is_explicit`, a reverse-time stage gets
    a copy of its next state as a further input, because fatrop takes only explicit dynamics.
    """

    def __init__(self, formulation: Formulation, is_explicit: bool) -> None:
        import casadi

        self._formulation, model, horizon = formulation, formulation.model, formulation.horizon
        nx, nu = model.n_states, model.n_inputs
        self._sizes = nx, nu, model.n_params
        x0, (x_ref, u_ref, p) = casadi.SX.sym("x0", nx), (casadi.SX.sym("r", size, horizon) for size in self._sizes)
        x, u = casadi.SX.sym("x", nx, horizon + 1), casadi.horzcat(casadi.SX.sym("u", nu, horizon), np.zeros(nu))
        self._variables: list[tuple[Any, Array, Array]] = []
        self._rows: list[tuple[Any, Array, Array]] = []
        self._cost, places = casadi.SX(0), []
        for k in range(horizon + 1):
            places.append(sum(len(lower) for _, lower, _ in self._variables))
            self._add_signals(x[:, k], formulation.states, k > 0)
            if k < horizon:
                self._add_signals(u[:, k], formulation.inputs, True)
                self._add_dynamics(k, x[:, k], u[:, k], p[:, k], x[:, k + 1], is_explicit)
                self._cost += casadi.bilin(formulation.R / 2, u[:, k] - u_ref[:, k])
            if k == 0:
                self._constrain(x[:, 0] - x0, 0, 0)
            else:
                self._cost += casadi.bilin(
                    (formulation.Q if k < horizon else formulation.Qf) / 2, x[:, k] - x_ref[:, k - 1]
                )
            self._add_terms(k, x[:, k], u[:, k], p)

        def stacked(parts: list[tuple[Any, Array, Array]]) -> tuple[Any, Array, Array]:
            symbols, lower, upper = zip(*parts, strict=True)
            return casadi.vertcat(*symbols), np.concatenate(lower), np.concatenate(upper)

        (z, lbx, ubx), (g, lbg, ubg) = stacked(self._variables), stacked(self._rows)
        parameters = casadi.vertcat(x0, *map(casadi.vec, (x_ref, u_ref, p)))
        self.nlp = {"x": z, "f": self._cost, "g": g, "p": parameters}
        self.limits = {"lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
        self.x_places = np.add.outer(places, np.arange(nx))
        self.u_places = np.add.outer(places[:-1], nx + np.arange(nu))
        self._has_copies = is_explicit and not isinstance(model, LinearModel) and model._is_reverse

    def parameters(self, x0: Array, *rows: Array | None) -> Array:
        """For a step with these x_ref, u_ref and p."""
        defaults, parts = (self._formulation.x_ref, self._formulation.u_ref, self._formulation.p), [x0]
        for given, default in zip(rows, defaults, strict=True):
            if (chosen := default if given is None else given) is not None:
                parts.append(self._held(chosen).ravel())
        return np.concatenate(parts)

    def guess(self, x: Array, u: Array) -> Array:
        """The variables of a plan, whose last rows are held."""
        z, following = np.zeros(len(self.limits["lbx"])), self._held(x[min(1, len(x) - 1) :])
        z[self.x_places], z[self.u_places] = np.vstack([x[0], following]), self._held(u)
        if self._has_copies:
            z[self.x_places[:-1] + sum(self._sizes[:2])] = following
        return z.clip(self.limits["lbx"], self.limits["ubx"])

    def _held(self, rows: Array) -> Array:
        return rows[np.minimum(np.arange(self._formulation.horizon), len(rows) - 1)]

    def _add_signals(self, signals: Any, bounds: Any, is_bounded: bool) -> None:
        is_hard = np.isinf(bounds.soft_l1) & is_bounded
        self._variables.append(
            (signals, np.where(is_hard, bounds.lower, -np.inf), np.where(is_hard, bounds.upper, np.inf))
        )

    def _add_variables(self, size: int, lower: float) -> Any:
        import casadi

        self._variables.append((casadi.SX.sym("w", size), np.full(size, lower), np.full(size, np.inf)))
        return self._variables[-1][0]

    def _constrain(self, values: Any, lower: float, upper: float) -> None:
        self._rows.append((values, np.full(values.numel(), float(lower)), np.full(values.numel(), float(upper))))

    def _add_dynamics(self, k: int, x: Any, u: Any, p: Any, following: Any, is_explicit: bool) -> None:
        import casadi

        model = self._formulation.model
        if isinstance(model, LinearModel):
            F, offset = model._dynamics(), np.atleast_2d(model.offset)
            self._constrain(following - casadi.DM(F[k % len(F)]) @ casadi.vertcat(x, u) - offset[k % len(offset)], 0, 0)
        elif not model._is_reverse:
            self._constrain(following - model._step.function(x, u, p), 0, 0)
        else:
            copy = self._add_variables(model.n_states, -np.inf) if is_explicit else following
            if is_explicit:
                self._constrain(following - copy, 0, 0)
            self._constrain(model._step.function(copy, u, p) - x, 0, 0)

    def _add_terms(self, k: int, x: Any, u: Any, p: Any) -> None:
        import casadi

        for term in self._formulation.terms:
            if k in term.stages:
                values = term.function.function(x, u, p[:, k - (term.stages.start > 0)])
                self._cost += casadi.sumsqr(values) / 2 if term.is_squared else values
        for index, block in enumerate(self._formulation.blocks):
            if k not in block.stages:
                continue
            if block.function:
                values = block.function.function(x, u, p[:, k - (block.stages.start > 0)])
            else:
                values = casadi.sparsify(casadi.DM(block.matrix)) @ casadi.vertcat(x, u)
            for i in block.kept.tolist():
                if np.isfinite(block.soft_l1[i]):
                    # One violation serves both limits, since only one can be passed.
                    violation = self._add_variables(1, 0.0 if block.soft_l1[i] else -np.inf)
                    self._cost += (block.soft[i] / 2 * violation + block.soft_l1[i]) * violation
                    for sign, limit in (1, block.upper[i]), (-1, -block.lower[i]):
                        if np.isfinite(limit):
                            self._constrain(sign * values[i] - violation, -np.inf, limit)
                elif index >= 2:
                    self._constrain(values[i], block.lower[i], block.upper[i])
