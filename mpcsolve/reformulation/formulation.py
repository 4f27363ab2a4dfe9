"""A controller's weights, limits and options, checked, and still in the user's terms."""

import math
from collections.abc import Callable, Mapping, Set
from functools import partial
from typing import Any

import numpy as np

from mpcsolve._base.array_arguments import as_reference
from mpcsolve._base.array_types import Array
from mpcsolve._base.memory_limit import check_memory_early
from mpcsolve._base.scalar_arguments import as_count, as_number, as_positive, as_scalar
from mpcsolve._base.stage_arguments import stack_shape
from mpcsolve.models.algebra import DENSE, Algebra
from mpcsolve.models.any_model import Model
from mpcsolve.models.constraints import L1Cost, LinearConstraint
from mpcsolve.models.linear import LinearModel
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.models.structured import ScenarioTree, StructuredModel
from mpcsolve.models.terms import LeastSquaresCost, NonlinearConstraint, NonlinearCost
from mpcsolve.problems.horizon_nlp import Term, as_hessian
from mpcsolve.reformulation.blocking import as_blocking
from mpcsolve.reformulation.build_cache import BuildCache, twin_of
from mpcsolve.reformulation.limits import BOUND_SIDES, BOUNDS, INPUTS, Limit, bounds_of
from mpcsolve.reformulation.signals import COSTS, SIGNALS, as_rows, sizes_of
from mpcsolve.reformulation.weights import Weight, as_stage_weight
from mpcsolve.reformulation.whole_inputs import as_integer_inputs, for_branching, round_inward

_OBSERVER_GAIN = 0.2
_MOST_MEMBERS = 100_000
_WEIGHTS = frozenset(["Q", "R", "Qf", "Qy", "R_delta"])
_DEFAULTS = frozenset([*SIGNALS, *COSTS])
_LIMITS = frozenset([*BOUND_SIDES, "soft", "soft_l1", "constraints", "costs", "model"])
# The parameters that `revised` takes.
NUMBERS = _WEIGHTS | _DEFAULTS | _LIMITS


class Formulation:
    """Holds nothing that grows with the horizon faster than the model does, so that a problem can be refused early.

    `limits` has the bounds, the constraints and the l1 costs, and `traced` the constraints and costs with their
    functions as graphs. `defaults` has the rows of the `SIGNALS` and `COSTS` for steps that give none, and `sizes`
    their lengths. The model and the weights are the same from stage `n_entries` - 1 on. `Qf` is None where it is to
    be the cost of the infinite horizon. `model` is a part of `structure`, if there is one. `algebra` says how the
    matrices are stored. The `cache` must be from a formulation with the same horizon, sample time and signals.
    """

    def __init__(
        self,
        params: Mapping[str, Any],
        model: Model,
        cache: BuildCache,
        structure: StructuredModel | None = None,
        algebra: Algebra = DENSE,
    ) -> None:
        self.cache = cache.made_with(algebra)
        self.structure = structure
        self.algebra = algebra
        self.model = model
        self.horizon = horizon = as_count("horizon", params["horizon"])
        counts = model._stage_counts() if isinstance(model, LinearModel) else {}
        for name, count in counts.items():
            if count != horizon:
                raise ValueError(f"a time-varying {name} must have horizon = {horizon} stages, got {count}")
        self.varies = bool(counts)
        self._read_weights(params)
        self._read_defaults(params)
        self.x_guess, self.u_guess = (
            None if params[name] is None else self._read(params, as_reference, name, size)
            for name, size in (("x_guess", model.n_states), ("u_guess", model.n_inputs))
        )
        self.sample_time = _as_sample_time(params["sample_time"], model)
        self.stages_per_sample = self.sample_time / (model.dt or 1.0)
        self.shift = min(round(self.stages_per_sample), horizon)
        self.hessian = as_hessian(params["hessian"])
        self.observer_gain = _as_observer_gain(params["offset_free"])
        self.blocking = as_blocking(params["control_horizon"], horizon)
        self.integer_inputs = as_integer_inputs(params["integer_inputs"], model.input_names)
        self._read_limits(params)
        self._check_combinations()

    def revised(self, params: Mapping[str, Any], model: Model, changed: Set[str]) -> "Formulation":
        """With a linear model of the same shape, and other values of some `NUMBERS`. It shares all the rest.

        "model" is among those that have `changed` if its C has, which is all that a formulation builds on.
        """
        revised = twin_of(self)
        revised.model = model
        if changed:
            revised.cache = self.cache.without(changed)
            if not changed.isdisjoint(_WEIGHTS):
                revised._read_weights(params)
            if not changed.isdisjoint(_DEFAULTS):
                revised._read_defaults(params)
            if not changed.isdisjoint(_LIMITS):
                revised._read_limits(params)
            revised._check_combinations()
        return revised

    @property
    def uses_outputs(self) -> bool:
        return self.weighs_outputs or len(self.outputs.kept) > 0

    def _read(
        self, params: Mapping[str, Any], convert: Callable[[str, Any, int], Array], name: str, size: int
    ) -> Array:
        return self.cache.get(name, [name], lambda: convert(name, params[name], size))

    def _check_stack(self, params: Mapping[str, Any], name: str, n_entries: int) -> None:
        """Refuse a problem whose stack takes so many entries, before that is copied."""
        least = 8.0 * (n_entries + 80 * self.horizon * self.model.n_states)
        claim = f"horizon {self.horizon} with a stack of matrices in {name} needs more than"
        check_memory_early(least, params["memory_limit"], claim)

    def _read_weights(self, params: Mapping[str, Any]) -> None:
        model = self.model
        algebra = self.algebra

        def weight(name: str, size: int, first: int) -> Weight:
            if (shape := stack_shape(params[name], self.horizon)) and not algebra.is_sparse:
                self._check_stack(params, name, 5 * shape[0] * size**2)
            return as_stage_weight(name, params[name], size, range(first, first + self.horizon), algebra)

        def cached(name: str, size: int, first: int) -> Weight:
            return self.cache.get(name, [name], partial(weight, name, size, first))

        self.Q, self.Qy = cached("Q", model.n_states, 1), cached("Qy", model.n_outputs, 1)
        self.R, self.R_delta = cached("R", model.n_inputs, 0), cached("R_delta", model.n_inputs, 0)
        self.weights = self.Q, self.Qy, self.R, self.R_delta
        self.n_entries = self.horizon if self.varies else max(len(each.matrices) for each in self.weights)
        self.Qf = self.cache.get("Qf", ["Q", "Qf"], lambda: self._terminal_weight(params["Qf"]))
        self.has_terminal_weight = params["Qf"] is not None
        self.weighs_outputs, self.weighs_rates = algebra.any(self.Qy.pattern), algebra.any(self.R_delta.pattern)

    def _read_defaults(self, params: Mapping[str, Any]) -> None:
        model = self.model
        self.sizes = sizes_of(model)
        self.sizes |= {name: size * (params[name] is not None) for name, size in sizes_of(model, COSTS).items()}
        self.has_linear_costs = any(self.sizes[name] for name in COSTS)

        def rows(name: str, value: Any, size: int) -> Array:
            return np.zeros((1, size)) if value is None else as_rows(name, value, size, self.horizon)

        self.defaults = {name: self._read(params, rows, name, size) for name, size in self.sizes.items()}
        if params["p"] is None and model.n_params and isinstance(model, NonlinearModel):
            del self.defaults["p"]  # zero is no safe guess for a parameter

    def _read_limits(self, params: Mapping[str, Any]) -> None:
        cache = self.cache
        self.limits = bounds_of(params, self.model, self.horizon, 1 / self.stages_per_sample, cache, self.algebra)
        if self.integer_inputs:
            self.limits[INPUTS] = for_branching(self.limits[INPUTS], self.integer_inputs)
        self.inputs, self.rates, self.states, self.outputs = (self.limits[index].rows for index in BOUNDS)
        constraints, limits = cache.get("constraints", ["constraints"], lambda: self._constraints(params))
        costs, self.terms, l1_costs = cache.get("costs", ["costs"], lambda: self._costs(params["costs"]))
        self.limits += limits + l1_costs
        self.n_constraints = len(limits)
        self.traced = {"constraints": constraints, "costs": costs}
        has_functions = bool(self.terms) or any(limit.rows.function for limit in self.limits)
        self.is_linear = isinstance(self.model, LinearModel) and not has_functions

    @property
    def given_model(self) -> Model | StructuredModel:
        return self.structure or self.model

    @property
    def u_at_rest(self) -> Array:
        """What counts as the input before the first one."""
        return np.clip(0.0, *round_inward(self.limits[INPUTS].given[:, 0], self.integer_inputs))

    def default(self, name: str) -> Array:
        """The rows of this signal for a step that gives none."""
        if name not in self.defaults:
            size = f"{SIGNALS[name].size} = {sizes_of(self.model)[name]}"
            raise ValueError(f"{name} must be given, here or to the controller, because the model has {size}")
        return self.defaults[name]

    def _constraints(self, params: Mapping[str, Any]) -> tuple[list[Any], list[Limit]]:
        traced = []
        limits = []
        nx, nu, _ = self._sizes
        for index, each in enumerate(
            _as_list("constraints", params["constraints"], LinearConstraint, NonlinearConstraint)
        ):
            label = each.name or f"constraints[{index}]"
            for matrix in (each.C, each.D) if isinstance(each, LinearConstraint) and not self.algebra.is_sparse else ():
                if shape := stack_shape(matrix, self.horizon):
                    self._check_stack(params, label, math.prod(shape[:2]) * (72 + 3 * (nx + nu)))
            traced.append(each._traced(label, self._sizes) if isinstance(each, NonlinearConstraint) else each)
            blocks, rows = traced[-1]._rows(label, nx, nu, self.horizon, self.algebra)
            limits.append(Limit(label, blocks, rows, ("constraints",)))
        return traced, limits

    def _costs(self, given: Any) -> tuple[list[Any], list[Term], list[Limit]]:
        traced: list[Any] = []
        terms, l1_costs = [], []
        for index, each in enumerate(_as_list("costs", given, LeastSquaresCost, NonlinearCost, L1Cost)):
            label = f"costs[{index}]"
            if isinstance(each, L1Cost):  # its place among the limits depends on the constraints
                traced.append(each)
                rows = each._rows(label, *self._sizes[:2], self.horizon, self.algebra)
                l1_costs.append(Limit(label, *rows, ("constraints", "costs"), is_cost=True, is_terminal=each.terminal))
            else:
                traced.append(each._traced(label, self._sizes))
                terms.append(traced[-1]._term(label, self.horizon, self.algebra))
        return traced, terms, l1_costs

    @property
    def _sizes(self) -> tuple[int, int, int]:
        return self.model.n_states, self.model.n_inputs, self.model.n_params

    def _terminal_weight(self, Qf: Any) -> Array | None:
        if Qf is None:
            return self.Q.last
        if not isinstance(Qf, str):
            return self.algebra.as_weight("Qf", Qf, self.model.n_states)
        if Qf != "dare":
            raise ValueError(f'Qf must be None, "dare" or a weight, got {Qf!r}')
        return None

    def _check_combinations(self) -> None:
        model = self.model
        horizon = self.horizon
        if self.Qf is not None and horizon <= model._lag.whole:
            raise ValueError(
                f"horizon must exceed the delay of {model._lag.whole} samples, or no input affects a state within it, "
                f'got {horizon}. Lengthen it, or give Qf="dare", which counts what comes after.'
            )
        if self.Qf is None and "p" not in self.defaults:
            raise ValueError('Qf="dare" linearises the model at x_ref, u_ref and p, so the controller needs p')
        if self.integer_inputs and not self.is_linear:
            raise ValueError(
                "integer_inputs needs a linear problem, whose relaxations bound the cost, and this one has a nonlinear "
                "model, cost or constraint"
            )
        if self.observer_gain and self.varies:
            raise ValueError("offset_free needs a model with steady states, got a time-varying one")
        if isinstance(self.structure, ScenarioTree):
            self._check_tree(self.structure)
        output = model.output if isinstance(model, NonlinearModel) and self.uses_outputs else None
        if output and output.reads_input:
            raise ValueError(
                "Qy, y_min and y_max need an output that does not use u, because the last stage has no input. "
                "Write it as a LeastSquaresCost or a NonlinearConstraint."
            )

    def _check_tree(self, tree: ScenarioTree) -> None:
        if tree.robust_horizon > self.horizon:
            raise ValueError(f"robust_horizon must be at most horizon = {self.horizon}, got {tree.robust_horizon}")
        if not self.is_linear:
            raise ValueError("a ScenarioTree takes LinearConstraint and L1Cost, got a nonlinear constraint or cost")
        if self.observer_gain:
            raise ValueError("offset_free must be False for a ScenarioTree, whose models have no common steady state")


def _as_list(name: str, value: Any, *kinds: type) -> list[Any]:
    members = [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
    if len(members) > _MOST_MEMBERS:
        raise ValueError(f"{name} may list {_MOST_MEMBERS} terms, got {len(members)}. Stack their rows in one.")
    for member in members:
        if not isinstance(member, kinds):
            *first, last = (kind.__name__ for kind in kinds)
            raise ValueError(f"{name} must be a list of mpcsolve.{', '.join(first)} or {last}, got {member!r}")
    return members


def _as_sample_time(value: Any, model: Model) -> float:
    dt = model.dt or 1.0
    value = as_scalar(value)
    if value is None or math.isclose(as_positive("sample_time", value), dt):
        return dt
    if isinstance(model, LinearModel) or model.integrator == "discrete" or model.delay:
        kind = "with a delay" if model.delay else "in discrete time"
        raise ValueError(f"sample_time must be None or dt = {dt:g} for a model {kind}, got {value:g}")
    return float(value)


def _as_observer_gain(value: Any) -> float:
    """Zero if there is to be no observer."""
    value = as_scalar(value)
    if value is None or isinstance(value, bool):
        return _OBSERVER_GAIN if value else 0.0
    return as_number("offset_free", value, least=0, most=1, expected="True, False or the observer's gain from 0 to 1")
