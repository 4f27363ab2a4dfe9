"""A controller's weights, bounds and constraints, checked and turned into one stage-wise problem."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from mpcsolve.backends.contract import Array
from mpcsolve.control.infinite_horizon import infinite_horizon_weight
from mpcsolve.models.arrays import as_count, as_limits, as_penalties, as_positive, as_reference, as_weight
from mpcsolve.models.constraints import LinearConstraint
from mpcsolve.models.linear import LinearModel
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.models.terms import LeastSquaresCost, NonlinearConstraint, NonlinearCost
from mpcsolve.problems.nonlinear import Dynamics, StagewiseNLP, extra_memory
from mpcsolve.problems.rows import RowBlock
from mpcsolve.problems.stagewise import StagewiseQP, memory_needed

Model = LinearModel | NonlinearModel
NO_PARAMETERS = "p must be None, because the model has no parameters"

# Beyond this many operations times signals, second derivatives take longer to compile and evaluate than they save.
_MOST_FOR_EXACT = 20_000


class Formulation:
    """Holds nothing whose size grows with the horizon, so that a problem can be refused before it is built.

    `blocks` has the input bounds, the state bounds, and then the constraints, which `labels` names. `traced` has
    the constraints and costs with their functions as graphs.
    """

    def __init__(self, params: Mapping[str, Any], model: Model) -> None:
        self.model, nx, nu = model, model.n_states, model.n_inputs
        self.horizon = horizon = as_count("horizon", params["horizon"])
        for name, count in (model._stage_counts() if isinstance(model, LinearModel) else {}).items():
            if count != horizon:
                raise ValueError(f"a time-varying {name} must have horizon = {horizon} stages, got {count}")
        self.Q, self.R = as_weight("Q", params["Q"], nx), as_weight("R", params["R"], nu)
        self.x_ref = as_reference("x_ref", 0.0 if params["x_ref"] is None else params["x_ref"], nx)
        self.u_ref = as_reference("u_ref", 0.0 if params["u_ref"] is None else params["u_ref"], nu)
        if params["p"] is not None and not model.n_params:
            raise ValueError(NO_PARAMETERS)
        self.p, self.x_guess, self.u_guess = (
            None if params[name] is None else as_reference(name, params[name], size)
            for name, size in (("p", model.n_params), ("x_guess", nx), ("u_guess", nu))
        )
        self.Qf = self._terminal_weight(params["Qf"])
        self.sample_time = _as_sample_time(params["sample_time"], model)
        self.shift = min(round(self.sample_time / (model.dt or 1.0)), horizon)
        self.hessian = params["hessian"]
        if not isinstance(self.hessian, str) or self.hessian not in ("auto", "exact", "gauss_newton"):
            raise ValueError(f'hessian must be "auto", "exact" or "gauss_newton", got {self.hessian!r}')

        signals = np.eye(nx + nu)
        input_limits = as_limits(("u_min", "u_max"), params["u_min"], params["u_max"], nu)
        state_limits = as_limits(("x_min", "x_max"), params["x_min"], params["x_max"], nx)
        state_penalties = as_penalties("", params["soft"], params["soft_l1"], nx)
        self.inputs = RowBlock(signals[nx:], range(horizon), *input_limits, *as_penalties("", None, None, nu))
        self.states = RowBlock(signals[:nx], range(1, horizon + 1), *state_limits, *state_penalties)
        self.blocks, self.labels = [self.inputs, self.states], []
        sizes, constraints, costs, self.terms = (nx, nu, model.n_params), [], [], []
        for index, given in enumerate(
            _as_list("constraints", params["constraints"], LinearConstraint, NonlinearConstraint)
        ):
            self.labels.append(label := given.name or f"constraints[{index}]")
            constraints.append(given._traced(label, sizes) if isinstance(given, NonlinearConstraint) else given)
            self.blocks.append(constraints[-1]._rows(label, nx, nu, horizon))
        for index, given in enumerate(_as_list("costs", params["costs"], LeastSquaresCost, NonlinearCost)):
            costs.append(given._traced(f"costs[{index}]", sizes))
            self.terms.append(costs[-1]._term(f"costs[{index}]", horizon))
        self.traced = {"constraints": constraints, "costs": costs}

    @property
    def is_linear(self) -> bool:
        return isinstance(self.model, LinearModel) and not self.terms and not any(b.function for b in self.blocks)

    def memory_needed(self, as_nonlinear: bool = False) -> float:
        sizes = self.horizon, self.model.n_states, self.model.n_inputs
        n_rows = sum((block.stages.stop - block.stages.start) * len(block.kept) for block in self.blocks)
        return memory_needed(*sizes, self.blocks) + as_nonlinear * extra_memory(*sizes, self.model.n_params, n_rows)

    def build(self) -> StagewiseQP:
        assert isinstance(self.model, LinearModel)
        return StagewiseQP(self.model._dynamics(), *self._hessians(), self.blocks, self.model.offset)

    def build_nonlinear(self, prefers_convex: bool) -> StagewiseNLP:
        model, is_exact = self.model, self.hessian == "exact" or (self.hessian == "auto" and not prefers_convex)
        if isinstance(model, LinearModel):
            return StagewiseNLP((model._dynamics(), model.offset), *self._hessians(), self.blocks, self.terms, is_exact)
        is_small = len(model._step.nodes) * (model.n_states + model.n_inputs) <= _MOST_FOR_EXACT
        dynamics = Dynamics(
            model._step, model._sensitivity, model._is_reverse, is_curved=is_small or self.hessian == "exact"
        )
        return StagewiseNLP(dynamics, *self._hessians(), self.blocks, self.terms, is_exact)

    def _hessians(self) -> tuple[Array, NDArray[np.int64]]:
        # The measured state is not the controller's doing, so the first stage has no state cost.
        weights = (0 * self.Q, self.R), (self.Q, self.R), (self.Qf, 0 * self.R)
        return np.stack([block_diag(*pair) for pair in weights]), np.repeat([0, 1, 2], [1, self.horizon - 1, 1])

    def nonlinear_costs(self, x: Array, u: Array, p: Array) -> Array:
        """The running costs of `terms` in a closed loop: of u[k] with x[k], and of x[k+1] alone."""
        total = np.zeros(len(u))
        for term in self.terms:
            if not term.is_terminal:
                values = term.function.at_rows(x[1:] if term.stages.start else x[:-1], u, p)
                total += 0.5 * np.sum(values**2, axis=1) if term.is_squared else values[:, 0]
        return total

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
        if isinstance(self.model, LinearModel):
            F = self.model._dynamics()[-1]
        elif self.model.n_params and self.p is None:
            raise ValueError('Qf="dare" linearises the model at x_ref, u_ref and p, so the controller needs p')
        else:
            F = self.model._jacobian(self.x_ref[-1], self.u_ref[-1], np.zeros(0) if self.p is None else self.p[-1])
            if not np.isfinite(F).all():
                raise ValueError(
                    'Qf="dare" linearises the model at x_ref and u_ref, where its derivatives are not finite'
                )
        A, B = np.hsplit(F, [self.model.n_states])
        return infinite_horizon_weight(A, B, self.Q, self.R)


def _as_list(name: str, value: Any, *kinds: type) -> list[Any]:
    members = [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
    for member in members:
        if not isinstance(member, kinds):
            raise ValueError(
                f"{name} must be a list of mpcsolve.{kinds[0].__name__} or {kinds[1].__name__}, got {member!r}"
            )
    return members


def _as_sample_time(value: Any, model: Model) -> float:
    dt = model.dt or 1.0
    if value is None or math.isclose(as_positive("sample_time", value), dt):
        return dt
    if isinstance(model, LinearModel) or model.integrator == "discrete":
        raise ValueError(f"sample_time must be None or dt = {dt:g} for a model in discrete time, got {value:g}")
    return float(value)
