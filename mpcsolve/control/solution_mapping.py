"""From the vectors of the problem that was solved to a `Solution` in the user's terms, and back."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.status import SUCCESSES, Status
from mpcsolve.control.solution import Scenarios, Solution
from mpcsolve.kernels.kkt.kkt_conditions import Iterate
from mpcsolve.kernels.mpc.accepted_plan import Plan
from mpcsolve.models.structured import ScenarioTree
from mpcsolve.problems.sparse_nlp import SparseNLP
from mpcsolve.problems.stagewise_nlp import StagewiseNLP
from mpcsolve.problems.tree_qp import TreeQP
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.reformulation.limit_data import LimitData
from mpcsolve.reformulation.limits import INPUTS
from mpcsolve.reformulation.loader import AnyProblem, Loader


class SolutionMapping:
    """For a stage-wise problem. Its `source` is the accepted plan, or the iterate of the last solve."""

    on_accept: tuple[Callable[[], None], ...] = ()

    def __init__(self, augmentation: Augmentation, limits: LimitData, loader: Loader, qp: Any) -> None:
        self._augmentation = augmentation
        self._limits = limits
        self._loader = loader
        self._qp = qp

    def solution(self, source: Plan | Iterate, status: Status, **outcome: Any) -> Solution:
        """The `outcome` has the fields of a `Solution` that say how the solve went."""
        formulation = self._augmentation.formulation
        delay = self._loader.delay
        nx = formulation.model.n_states
        point, row_multipliers = self._stagewise(source)
        x, u, costates = self._qp.split(point)
        x, costates = x[:, :nx].copy(), costates[:, :nx].copy()
        limits = self._limit_values(source)
        u = u.clip(*self._limits.input_bounds(limits))
        if isinstance(source, Iterate) and status in SUCCESSES:
            u[0] = self._loader.history.clip(u[0])
        multipliers = self._augmentation.gather(self._qp.table.unpack(row_multipliers))
        self._limits.attribute(multipliers[INPUTS], limits)
        cost = source.cost
        if delay:
            prediction = delay.accepted if isinstance(source, Plan) else delay.prediction
            cost += delay.complete(prediction, limits, multipliers)
            x = np.concatenate([prediction.states, x[1:]])[: len(x)]
            costates = np.concatenate([np.zeros(prediction.states.shape), costates[1:]])[: len(x)]
        on_inputs, on_rates, on_states, on_outputs, *on_constraints = multipliers
        return Solution(
            status=status,
            x=x,
            u=self._augmentation.inputs_in_force(u),
            cost=cost,
            costates=costates,
            x_multipliers=np.concatenate([np.zeros((1, nx)), on_states]),
            y_multipliers=np.concatenate([np.zeros((1, on_outputs.shape[1])), on_outputs]),
            u_multipliers=on_inputs,
            du_multipliers=on_rates,
            constraint_multipliers=tuple(on_constraints[: formulation.n_constraints]),
            l1_multipliers=tuple(on_constraints[formulation.n_constraints :]),
            primal_residual=source.primal_error,
            dual_residual=source.dual_error,
            gap=source.gap_error,
            **outcome,
        )

    def row_multipliers(self, plan: Solution | None) -> Array:
        """The plan's multipliers, as far as the problem has such rows and they can bear them."""
        multipliers = np.zeros(self._qp.n_rows)
        rows = self._qp.program.rows
        if plan is None:
            return multipliers
        by_limit = [plan.u_multipliers, plan.du_multipliers, plan.x_multipliers[1:], plan.y_multipliers[1:]]
        by_limit += plan.constraint_multipliers + plan.l1_multipliers
        if [each.shape for each in by_limit] == [limit.shape for limit in self._augmentation.formulation.limits]:
            if (blocking := self._augmentation.formulation.blocking).holds:
                by_limit[INPUTS] = np.add.reduceat(plan.u_multipliers, list(blocking.moves)).repeat(
                    np.diff(blocking.moves, append=blocking.horizon), axis=0
                )
            self._qp.table.pack(self._augmentation.scatter(by_limit), multipliers)
        most = np.where(rows.soft > 0, np.inf, rows.soft_l1)
        return multipliers.clip(np.where(np.isinf(rows.lower), 0.0, -most), np.where(np.isinf(rows.upper), 0.0, most))

    def by_limit(self, weights: Array) -> list[Array]:
        """From the weights of the rows in a certificate, to those that `conflict_report.describe` takes."""
        by_limit = self._augmentation.gather(self._qp.table.unpack(weights))
        self._limits.attribute(by_limit[INPUTS])
        return by_limit

    def _limit_values(self, source: Plan | Iterate) -> Array:
        return source.limit_values if isinstance(source, Plan) else self._limits.values

    def _stagewise(self, source: Plan | Iterate) -> tuple[Array, Array]:
        """The point and the multipliers of the rows."""
        return source.point, source.multipliers


class _TreeMapping(SolutionMapping):
    """A tree's plan is the expectation over its scenarios, and its multipliers are their sums."""

    def __init__(self, augmentation: Augmentation, limits: LimitData, loader: Loader, tree: TreeQP) -> None:
        super().__init__(augmentation, limits, loader, tree.trunk)
        self._tree = tree

    def solution(self, source: Plan | Iterate, status: Status, **outcome: Any) -> Solution:
        solution = super().solution(source, status, **outcome)
        formulation = self._augmentation.formulation
        model = formulation.structure
        if not isinstance(model, ScenarioTree):
            return solution
        nodes = self._tree.nodes
        paths = nodes.paths()
        x, u = self._tree.trajectories(source.point)
        u = u.clip(*self._limits.input_bounds(self._limit_values(source)))
        u[:, 0] = solution.u[0]
        u = self._augmentation.inputs_in_force(u.swapaxes(0, 1)).swapaxes(0, 1)
        models = nodes.model[paths[:, 1 : model.robust_horizon + 1]]
        scenarios = Scenarios(x[:, :, : model.n_states].copy(), u, nodes.probability[paths[:, -1]], models)
        return replace(solution, scenarios=scenarios)

    def row_multipliers(self, plan: Solution | None) -> Array:
        return self._tree.spread_rows(super().row_multipliers(plan))

    def by_limit(self, weights: Array) -> list[Array]:
        """One scenario may press on the upper side of a limit and another on the lower, so they are kept apart."""
        upper = super().by_limit(self._tree.collapse_rows(np.maximum(weights, 0.0)))
        lower = super().by_limit(self._tree.collapse_rows(np.minimum(weights, 0.0)))
        return [np.array(pair) for pair in zip(upper, lower, strict=True)]

    def _stagewise(self, source: Plan | Iterate) -> tuple[Array, Array]:
        return self._tree.collapse(source.point), self._tree.collapse_rows(source.multipliers)


class _SparseMapping(SolutionMapping):
    """Its stages may be implicit. The costates of the forward form depend on their Jacobians at the plan."""

    def __init__(self, augmentation: Augmentation, limits: LimitData, loader: Loader, nlp: SparseNLP) -> None:
        super().__init__(augmentation, limits, loader, nlp.qp)
        self._nlp = nlp
        self._accepted_links = nlp.expansion.links.copy()
        self.on_accept = (partial(np.copyto, self._accepted_links, nlp.expansion.links),)

    def _stagewise(self, source: Plan | Iterate) -> tuple[Array, Array]:
        links = self._accepted_links if isinstance(source, Plan) else self._nlp.expansion.links
        point = self._nlp.forward_costates(source.point.copy(), links)
        if delay := self._augmentation.formulation.model._lag.whole:  # no input moves these states
            self._qp.split(point)[2][: delay + 1] = 0.0
        return point, source.multipliers


def mapping_for(augmentation: Augmentation, limits: LimitData, loader: Loader, problem: AnyProblem) -> SolutionMapping:
    if isinstance(problem, TreeQP):
        return _TreeMapping(augmentation, limits, loader, problem)
    if isinstance(problem, SparseNLP):
        return _SparseMapping(augmentation, limits, loader, problem)
    return SolutionMapping(augmentation, limits, loader, problem.qp if isinstance(problem, StagewiseNLP) else problem)
