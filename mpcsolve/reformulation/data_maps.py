"""The linear maps from a row of references and disturbances to the vectors of a step; see `data_loading`."""

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_arguments import square_root
from mpcsolve._base.array_types import Array
from mpcsolve.models.linear import LinearModel
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.reformulation.augmented_functions import Parameters
from mpcsolve.reformulation.layout import TERMINAL, UNCOUNTED, Step

# A target may be this many times larger than the references, squared. The gradient makes up for what it then misses.
_CONDITION = 1e8


class DataMaps:
    """`pick` has the matrices that take each of the `Layout.columns` out of a row."""

    def __init__(self, augmentation: Augmentation) -> None:
        formulation = augmentation.formulation
        self._augmentation = augmentation
        self._layout = layout = augmentation.layout
        self._model = formulation.model
        self.columns = layout.columns
        self.size = layout.n_columns
        identity = np.eye(self.size)
        self.pick = {name: identity[columns] for name, columns in self.columns.items()}
        self._has_residuals = formulation.weighs_outputs and not augmentation.functions.output

    def of_steps(self) -> tuple[Array, NDArray[np.int64]]:
        """The distinct maps, transposed, and the place of each step's among them."""
        return self._layout.tabulate(self._layout.horizon, self._layout.step, lambda step: self._of_step(step).T)

    def predictors(self) -> Array:
        """For the predicted samples of a linear model, transposed."""
        model = self._model
        layout = self._layout
        assert isinstance(model, LinearModel)
        F = model._dynamics()
        entries = range(min(layout.n_predicted, layout.horizon) if layout.formulation.varies else 1)
        return np.array([np.hstack([F[entry % len(F)], self.forcing(entry)]).T for entry in entries])

    def forcing(self, entry: int) -> Array:
        """What is added to the next state of a linear model."""
        model = self._model
        pick = self.pick
        assert isinstance(model, LinearModel)
        E, offsets = model._disturbances(), np.atleast_2d(model.offset)
        known = E[entry % len(E)] @ pick["p"] + np.outer(offsets[entry % len(offsets)], pick["one"])
        return known + pick["load"] if len(pick["load"]) else known

    def _of_step(self, step: Step) -> Array:
        augmentation = self._augmentation
        layout = self._layout
        nx = layout.n_plant
        width = layout.width
        n_reached = width - nx + layout.n_states  # (w, u), and then the next (x, w)
        target, rhs, gradient = np.zeros((3, n_reached, self.size))
        point = np.vstack([self.pick["x_ref"], *[self.pick["u_ref"]] * (layout.n_remembered + 1)])
        target[: width - nx] = point[nx:]
        target[width - nx :] = point[: layout.n_states]
        rhs[: width - nx] = augmentation.input_hessian(step.is_held, step.input_entry)[nx:] @ point
        residuals = np.zeros(((nx + self._model.n_outputs) * self._has_residuals, self.size))

        if augmentation.infinite_horizon and step.weighing == TERMINAL:
            H = augmentation.infinite_horizon.P
            state = slice(width - nx, width - nx + len(H))
            rhs[state] = self._terminal_gradient(step, point) if layout.has_open_end else H @ target[state]
            is_open = layout.has_open_end
        else:
            Q, Qy = augmentation.state_weights(step.weighing, step.entry)
            C = augmentation.C[step.entry % len(augmentation.C)]
            state = slice(width - nx, width)
            H = Q + C.T @ Qy @ C
            is_open = self._has_residuals
            rhs[state] = Q @ point[:nx] + (C.T @ Qy @ self.pick["y_ref"] if is_open else 0.0)
        if is_open:
            target[state] += _least_change(H, rhs[state] - H @ target[state])
            gradient[state] = H @ target[state] - rhs[state]
        if self._has_residuals and not (augmentation.infinite_horizon and step.weighing == TERMINAL):
            residuals[:nx] = square_root(Q) @ (target[state] - point[:nx])
            residuals[nx:] = square_root(Qy) @ (C @ target[state] - self.pick["y_ref"])

        e = np.zeros((layout.n_states, self.size))
        if isinstance(self._model, LinearModel) and step.weighing != UNCOUNTED:
            e[:nx] = -self.forcing(step.entry)
        costs = self._linear_costs(step, n_reached)
        rhs[: len(costs)] -= costs
        return np.vstack([target, rhs, gradient, e, *self._parameters(step), costs, residuals])

    def _linear_costs(self, step: Step, n_reached: int) -> Array:
        layout = self._layout
        nx = layout.n_plant
        costs = np.zeros((n_reached * layout.formulation.has_linear_costs, self.size))
        if len(self.pick["u_cost"]):
            costs[: layout.width - nx] = (
                layout.recent_inputs(step.is_held)[: layout.n_inputs, nx:].T @ self.pick["u_cost"]
            )
        if step.is_priced:
            costs[layout.width - nx : layout.width] = self.pick["x_cost"]
        return costs

    def _terminal_gradient(self, step: Step, point: Array) -> Array:
        augmentation = self._augmentation
        formulation = augmentation.formulation
        pick = self.pick
        nx = self._layout.n_plant
        assert augmentation.infinite_horizon
        b = augmentation.input_hessian(False) @ point
        b[:nx] = formulation.Q.last @ point[:nx]
        e = np.zeros((len(augmentation.infinite_horizon.P), self.size))
        e[:nx] = pick["drift"] if self._layout.needs_drift else self.forcing(step.entry)
        if formulation.weighs_outputs:
            wanted = pick["y_ref"] - pick["bias"] if self._layout.needs_drift else pick["y_ref"]
            b[:nx] += augmentation.linearisation[1].T @ formulation.Qy.last @ wanted
        return augmentation.infinite_horizon.linear_term(b[augmentation.terminal_signals()], e)

    def _parameters(self, step: Step) -> list[Array]:
        pick = self.pick
        one = pick["one"]
        lengths = self._augmentation.functions.parameters
        root = square_root(self._augmentation.formulation.Qy.at(step.entry)) if lengths.output_root else 0.0
        is_frozen = step.weighing == UNCOUNTED
        parts = Parameters(
            pick["p"], pick["y_ref"], np.outer(root, one), pick["load"], step.is_held * one, is_frozen * one
        )
        return [part[:length] for part, length in zip(parts, lengths, strict=True)]


def _least_change(H: Array, b: Array) -> Array:
    """The shortest t, with H's diagonal as the measure, that makes H t = b as far as H is well conditioned."""
    size = np.sqrt(np.where(H.diagonal() > 0, H.diagonal(), 1.0))[:, None]
    return np.linalg.pinv(H / size / size.T, rcond=1 / _CONDITION, hermitian=True) @ (b / size) / size
