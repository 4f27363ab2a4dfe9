"""A controller's stage-wise problem as the sparse nonlinear program that CasADi's solvers take."""

from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array, held
from mpcsolve.control.nonlinear_ocp import NonlinearOCP
from mpcsolve.control.session import Session
from mpcsolve.symbolic.graph import as_casadi


class Transcription:
    """The variables go stage by stage, as fatrop needs: x, u, and then the violations of soft rows.

    The parameters are the vectors that a step changes, beside the `limits`. With `is_explicit`, a reverse-time stage
    gets a copy of its next state as a further input, because fatrop takes only explicit dynamics.
    """

    def __init__(self, session: Session, is_explicit: bool) -> None:
        import casadi

        assert isinstance(session.ocp, NonlinearOCP)
        self._nlp = session.ocp.problem
        self._data = session.data.stages
        self._functions = self._nlp.functions
        horizon = session.qp.horizon
        nx = session.qp.n_states
        nu = session.qp.n_inputs
        self._n_plant, _, n_params = self._functions.sizes
        target, gradient = (casadi.SX.sym("r", nx + nu, horizon + 1) for _ in range(2))
        e = casadi.SX.sym("e", nx, horizon + 1)
        p = casadi.SX.sym("p", n_params, horizon)
        x, u = casadi.SX.sym("x", nx, horizon + 1), casadi.horzcat(casadi.SX.sym("u", nu, horizon), np.zeros(nu))
        self._variables: list[tuple[Any, Array, Array]] = []
        self._rows: list[tuple[Any, Array, Array]] = []
        self._n_variables = self._n_rows = 0
        # For "lbx", "ubx", "lbg" and "ubg": the entries that are limits of the problem's rows, and those rows.
        self._sources: dict[str, list[tuple[int, int]]] = {name: [] for name in ("lbx", "ubx", "lbg", "ubg")}
        self._numbers = [self._nlp.qp.table.numbers(index) for index in range(len(self._data.blocks))]
        self._cost = casadi.SX(0)
        places = []
        is_tilted = not session.augmentation.layout.is_plain or session.formulation.has_linear_costs
        for k in range(horizon + 1):
            z = casadi.vertcat(x[:, k], u[:, k])
            places.append(self._n_variables)
            self._add_signals(k, z[: nx + nu * (k < horizon)])
            if k < horizon:
                self._add_dynamics(k, z, p[:, k], x[:, k + 1], e[:, k + 1], is_explicit)
            if k == 0:
                self._constrain(x[:, 0] + e[:, 0], 0, 0)
            H = as_casadi(self._data.hessians[self._data.hessian_at[k]])
            self._cost += casadi.bilin(H / 2, z - target[:, k]) + (casadi.dot(gradient[:, k], z) if is_tilted else 0)
            self._add_terms(k, z, p)

        def stacked(parts: list[tuple[Any, Array, Array]]) -> tuple[Any, Array, Array]:
            symbols, lower, upper = zip(*parts, strict=True)
            return casadi.vertcat(*symbols), np.concatenate(lower), np.concatenate(upper)

        z, lbx, ubx = stacked(self._variables)
        g, lbg, ubg = stacked(self._rows)
        self.nlp = {"x": z, "f": self._cost, "g": g, "p": casadi.vertcat(*map(casadi.vec, (target, gradient, e, p)))}
        self._fixed = {"lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
        self.is_equality = lbg == ubg  # at every step
        self.x_places = np.add.outer(places, np.arange(nx))
        self.u_places = np.add.outer(places[:-1], nx + np.arange(nu))
        self._has_copies = is_explicit and bool(self._functions.dynamics and self._functions.dynamics.is_reverse)

    def parameters(self) -> Array:
        """For the step that the session has loaded."""
        problem = self._nlp.qp
        expansion = self._nlp.expansion
        no_input = np.zeros(problem.n_inputs)
        e = problem.program.rhs[problem.n_variables :]
        parts = problem.program.target, no_input, expansion.tracking_gradient, no_input, e, expansion.parameters.ravel()
        return np.concatenate(parts)

    def limits(self) -> dict[str, Array]:
        """For the step that the session has loaded."""
        rows = self._nlp.qp.program.rows
        limits = {name: fixed.copy() for name, fixed in self._fixed.items()}
        for name, sources in self._sources.items():
            places, numbers = np.array(sources, np.int64).reshape(-1, 2).T
            tighten, side = (np.maximum, rows.lower) if name.startswith("lb") else (np.minimum, rows.upper)
            tighten.at(limits[name], places, side[numbers])
        return limits

    def guess(self, x: Array, u: Array) -> Array:
        """The variables of a plan, whose last rows are held."""
        horizon = len(self.u_places)
        z = np.zeros(self._n_variables)
        following = held(x[min(1, len(x) - 1) :], horizon)
        z[self.x_places] = np.vstack([x[0], following])
        z[self.u_places] = held(u, horizon)
        if self._has_copies:
            z[self.u_places[:, -1:] + 1 + np.arange(self._n_plant)] = following[:, : self._n_plant]
        limits = self.limits()
        return z.clip(limits["lbx"], limits["ubx"])

    def _add_signals(self, k: int, signals: Any) -> None:
        for block, numbers in zip(self._data.blocks, self._numbers, strict=True):
            if block.is_bounds and k in block.stages:
                is_hard = np.isinf(block.soft_l1[block.kept])
                places = self._n_variables + block.entries[1][is_hard]
                for name in "lbx", "ubx":
                    self._sources[name] += zip(places, numbers[k - block.stages.start, is_hard], strict=True)
        self._append(signals, -np.inf)

    def _add_variables(self, size: int, lower: float) -> Any:
        import casadi

        return self._append(casadi.SX.sym("w", size), lower)

    def _append(self, symbols: Any, lower: float) -> Any:
        self._variables.append((symbols, np.full(symbols.numel(), lower), np.full(symbols.numel(), np.inf)))
        self._n_variables += symbols.numel()
        return symbols

    def _constrain(self, values: Any, lower: float, upper: float) -> None:
        self._rows.append((values, np.full(values.numel(), float(lower)), np.full(values.numel(), float(upper))))
        self._n_rows += values.numel()

    def _limit(self, value: Any, number: int, *sides: str) -> None:
        """By these sides of the problem's row of this number."""
        for name in sides:
            self._sources[name].append((self._n_rows, number))
        self._constrain(value, -np.inf, np.inf)

    def _add_dynamics(self, k: int, z: Any, p: Any, following: Any, e: Any, is_explicit: bool) -> None:
        import casadi

        dynamics = self._functions.dynamics
        n = self._n_plant
        mapped = casadi.densify(as_casadi(self._data.dynamics[self._data.dynamics_at[k]]) @ z)
        if dynamics is None:
            self._constrain(following - mapped + e, 0, 0)
            return
        if not dynamics.is_reverse:
            mapped[:n] = dynamics.step.function(z[:n], z[n:], p)
        else:
            mapped[:n] = self._add_variables(n, -np.inf) if is_explicit else following[:n]
        self._constrain((following - mapped)[n * (dynamics.is_reverse and not is_explicit) :, 0], 0, 0)
        if dynamics.is_reverse:
            self._constrain(dynamics.step.function(mapped[:n], z[n:], p) - z[:n], 0, 0)

    def _add_terms(self, k: int, z: Any, p: Any) -> None:
        import casadi

        signals = z[: self._n_plant], z[self._n_plant :]
        for term in self._functions.terms:
            if k in term.stages:
                values = term.function.function(*signals, p[:, k - (term.stages.start > 0)])
                self._cost += casadi.sumsqr(values) / 2 if term.is_squared else values
        for block, numbers in zip(self._data.blocks, self._numbers, strict=True):
            if k not in block.stages:
                continue
            if block.function:
                values = block.function.function(*signals, p[:, k - (block.stages.start > 0)])
            else:
                values = as_casadi(block.within(range(k, k + 1)).matrix) @ z
            for i, number in zip(block.kept.tolist(), numbers[k - block.stages.start], strict=True):
                if np.isfinite(block.soft_l1[i]):
                    # One violation serves both limits, since only one can be passed.
                    violation = self._add_variables(1, 0.0 if block.soft_l1[i] else -np.inf)
                    self._cost += (block.soft[i] / 2 * violation + block.soft_l1[i]) * violation
                    if np.isfinite(block.upper[i]):
                        self._limit(values[i] - violation, number, "ubg")
                    if np.isfinite(block.lower[i]):
                        self._limit(values[i] + violation, number, "lbg")
                elif not block.is_bounds:
                    self._limit(values[i], number, "lbg", "ubg")
