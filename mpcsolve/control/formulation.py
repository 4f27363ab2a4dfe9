"""A controller's weights, bounds and constraints, checked and turned into one stage-wise problem."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning, block_diag, solve_discrete_are

from mpcsolve.backends.contract import Array
from mpcsolve.models.arrays import as_count, as_limits, as_penalties, as_reference, as_weight
from mpcsolve.models.constraints import LinearConstraint
from mpcsolve.models.linear import LinearModel
from mpcsolve.problems.rows import RowBlock
from mpcsolve.problems.scaling import natural_units
from mpcsolve.problems.stagewise import StagewiseQP, memory_needed


class Formulation:
    """Holds nothing whose size grows with the horizon, so that a problem can be refused before it is built.

    `blocks` has the input bounds, the state bounds, and then the constraints, which `labels` names.
    """

    def __init__(self, params: Mapping[str, Any], model: LinearModel) -> None:
        self.model, nx, nu = model, model.n_states, model.n_inputs
        self.horizon = horizon = as_count("horizon", params["horizon"])
        for name, count in model._stage_counts().items():
            if count != horizon:
                raise ValueError(f"a time-varying {name} must have horizon = {horizon} stages, got {count}")
        self.Q, self.R = as_weight("Q", params["Q"], nx), as_weight("R", params["R"], nu)
        self.Qf = self._terminal_weight(params["Qf"])
        self.x_ref = as_reference("x_ref", 0.0 if params["x_ref"] is None else params["x_ref"], nx)
        self.u_ref = as_reference("u_ref", 0.0 if params["u_ref"] is None else params["u_ref"], nu)

        signals = np.eye(nx + nu)
        input_limits = as_limits(("u_min", "u_max"), params["u_min"], params["u_max"], nu)
        state_limits = as_limits(("x_min", "x_max"), params["x_min"], params["x_max"], nx)
        state_penalties = as_penalties("", params["soft"], params["soft_l1"], nx)
        self.inputs = RowBlock(signals[nx:], range(horizon), *input_limits, *as_penalties("", None, None, nu))
        self.states = RowBlock(signals[:nx], range(1, horizon + 1), *state_limits, *state_penalties)
        self.blocks, self.labels = [self.inputs, self.states], []
        for index, constraint in enumerate(_as_constraints(params["constraints"])):
            self.labels.append(constraint.name or f"constraints[{index}]")
            self.blocks.append(constraint._rows(self.labels[-1], nx, nu, horizon))

    def memory_needed(self) -> float:
        return memory_needed(self.horizon, self.model.n_states, self.model.n_inputs, self.blocks)

    def build(self) -> StagewiseQP:
        # The measured state is not the controller's doing, so the first stage has no state cost.
        weights = (0 * self.Q, self.R), (self.Q, self.R), (self.Qf, 0 * self.R)
        return StagewiseQP(
            dynamics=self.model._dynamics(),
            hessians=np.stack([block_diag(*pair) for pair in weights]),
            hessian_at=np.repeat([0, 1, 2], [1, self.horizon - 1, 1]),
            blocks=self.blocks,
            offset=self.model.offset,
        )

    def stage_costs(self, state_errors: Array, input_errors: Array, x: Array) -> Array:
        """The running cost of each sample, with the penalties of soft state bounds."""
        violation = np.maximum(x - self.states.upper, 0) + np.maximum(self.states.lower - x, 0)
        linear = np.where(np.isinf(self.states.soft_l1), 0, self.states.soft_l1)
        tracking = np.sum(state_errors @ self.Q * state_errors, 1) + np.sum(input_errors @ self.R * input_errors, 1)
        return 0.5 * (tracking + violation**2 @ self.states.soft) + violation @ linear

    def _terminal_weight(self, Qf: Any) -> Array:
        if Qf is None:
            return self.Q
        if not isinstance(Qf, str):
            return as_weight("Qf", Qf, self.model.n_states)
        if Qf != "dare":
            raise ValueError(f'Qf must be None, "dare" or a weight, got {Qf!r}')
        A, B = np.hsplit(self.model._dynamics()[-1], [self.model.n_states])
        return _infinite_horizon_weight(A, B, self.Q, self.R)


def _infinite_horizon_weight(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """The stabilising solution of the discrete algebraic Riccati equation, solved in natural units."""
    nx = len(A)
    weights = np.concatenate([Q.diagonal(), R.diagonal()])
    unit = natural_units(np.hstack([A, B])[None], weights, Q.diagonal(), horizon=nx + 20)[0]
    x, u = unit[:nx], unit[nx:]
    try:
        with warnings.catch_warnings(action="ignore", category=LinAlgWarning), np.errstate(all="ignore"):
            P = _solve_riccati_equation(A * x / x[:, None], B * u / x[:, None], Q * np.outer(x, x), R * np.outer(u, u))
        return as_weight("Qf", P, nx) / np.outer(x, x)
    except (np.linalg.LinAlgError, ValueError):
        raise ValueError(
            'Qf="dare" needs a plant that feedback can stabilise, and a Q that weighs every mode on the unit circle. '
            "The Riccati equation of this one has no stabilising solution; give Qf as a matrix."
        ) from None


def _solve_riccati_equation(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """SciPy's solution, checked: where there is none, it may return a huge matrix instead of raising."""
    P = solve_discrete_are(A, B, Q, R)
    K = -np.linalg.lstsq(R + B.T @ P @ B, B.T @ P @ A)[0]
    running, closed = Q + K.T @ R @ K, A + B @ K
    if not np.abs(running + closed.T @ P @ closed - P).max() <= 1e-3 * np.abs(running).max() + 1e-12:
        raise np.linalg.LinAlgError
    return P


def _as_constraints(value: Any) -> list[LinearConstraint]:
    constraints = [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
    for constraint in constraints:
        if not isinstance(constraint, LinearConstraint):
            raise ValueError(f"constraints must be a list of mpcsolve.LinearConstraint, got {constraint!r}")
    return constraints
