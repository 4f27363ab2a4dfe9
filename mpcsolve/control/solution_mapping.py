"""From the vectors of the problem that was solved to a `Solution` in the user's terms, and back."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy import empty  # Python cannot cache a look-up in NumPy's module, and a step would feel it

from mpcsolve._base.array_types import Array, Integers
from mpcsolve._base.status import SUCCESSES, Status
from mpcsolve.control.solution import Scenarios, Solution, deferred_solution
from mpcsolve.kernels.mpc.accepted_plan import Plan
from mpcsolve.kernels.mpc.plan_writing import N_MEASURES, Readout, write_plan
from mpcsolve.models.structured import ScenarioTree
from mpcsolve.problems.sparse_nlp import SparseNLP
from mpcsolve.problems.tree_qp import TreeQP
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.reformulation.delay_prediction import DelayPrediction, Prediction
from mpcsolve.reformulation.limit_data import LimitData
from mpcsolve.reformulation.limit_layout import LimitLayout
from mpcsolve.reformulation.limits import INPUTS
from mpcsolve.reformulation.loader import AnyProblem, Loader, chain_of

_Writer = Callable[[Array, Array, Array], None]
_NO_STATES, _NO_STAGES = np.zeros((0, 0)), np.zeros(0, np.int64)


class _RecordReader(NamedTuple):
    """Turns a record of `write_plan` into fields of a `Solution`. It outlasts updates, and holds no solver's memory."""

    layout: LimitLayout
    row_sources: Integers
    shape: tuple[int, int]  # of the states
    n_constraints: int
    delay: DelayPrediction | None

    def fields(self, record: Array, limits: Array | None, prediction: Prediction | None) -> dict[str, Any]:
        """The `limits` are needed if inputs are held, and with a delay."""
        length, nx = self.shape
        end = N_MEASURES + len(self.row_sources)
        cost, primal_residual, dual_residual, gap = record[:N_MEASURES].tolist()
        multipliers = self.layout.by_limit(record[N_MEASURES:end], self.row_sources, limits)
        costates = record[end:].reshape(length, -1)[:, :nx].copy()
        if self.delay:
            assert prediction and limits is not None
            cost += self.delay.complete(prediction, limits, multipliers)
            costates = np.concatenate([np.zeros(prediction.states.shape), costates[1:]])[:length]
        on_inputs, on_rates, on_states, on_outputs, *on_constraints = multipliers
        return {
            "cost": cost,
            "costates": costates,
            "x_multipliers": np.concatenate([np.zeros((1, nx)), on_states]),
            "y_multipliers": np.concatenate([np.zeros((1, on_outputs.shape[1])), on_outputs]),
            "u_multipliers": on_inputs,
            "du_multipliers": on_rates,
            "constraint_multipliers": tuple(on_constraints[: self.n_constraints]),
            "l1_multipliers": tuple(on_constraints[self.n_constraints :]),
            "primal_residual": primal_residual,
            "dual_residual": dual_residual,
            "gap": gap,
        }


class SolutionMapping:
    """For a stage-wise problem."""

    on_accept: tuple[Callable[[], None], ...] = ()

    def __init__(self, augmentation: Augmentation, limits: LimitData, loader: Loader, problem: Any, plan: Plan) -> None:
        self._augmentation = augmentation
        self._limits = limits
        self._loader = loader
        self._problem = problem
        self._qp = qp = chain_of(problem)
        self._plan = plan
        formulation = augmentation.formulation
        layout, delay = limits.layout, loader.delay
        horizon, nx = formulation.horizon, formulation.model.n_states
        self._shapes = (horizon + 1, nx), (horizon, qp.n_inputs), N_MEASURES + qp.n_rows + qp.n_equalities
        self.follow_delay()
        self._needs_limits = bool(layout.holds or delay)
        self._in_force = formulation.blocking.in_force() if layout.holds else _NO_STAGES
        self._write_iterate, self._write_accepted = self._writer(False), self._writer(True)

    def follow_delay(self) -> None:
        """Later solutions take the costs of predicted states from the loader's present `delay`."""
        loader, n_constraints = self._loader, self._augmentation.formulation.n_constraints
        reader = _RecordReader(self._limits.layout, loader.row_sources, self._shapes[0], n_constraints, loader.delay)
        self._fields = reader.fields

    def solution(
        self, is_accepted: bool, status: Status, iterations: int, seconds: float, method: str, message: str
    ) -> Solution:
        """Of the accepted plan, or else of the iterate of the last solve."""
        of_x, of_u, of_record = self._shapes
        x, u, record = empty(of_x), empty(of_u), empty(of_record)
        write = self._write_accepted if is_accepted else self._write_iterate
        write(x, u, record)
        if not is_accepted and status in SUCCESSES:
            u[: max(np.count_nonzero(self._in_force == 0), 1)] = self._loader.history.clip(u[0])
        limits = prediction = None
        if self._needs_limits:
            limits = self._limit_values(is_accepted).copy()
            if delay := self._loader.delay:
                states, rows = delay.accepted if is_accepted else delay.prediction
                prediction = Prediction(states.copy(), rows.copy())
        rest = self._fields, record, limits, prediction
        return deferred_solution(status, x, u, iterations, seconds, method, message, rest)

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
        return self._limits.layout.by_limit(weights, self._loader.row_sources, self._limits.values)

    def _limit_values(self, is_accepted: bool) -> Array:
        return self._plan.limit_values if is_accepted else self._limits.values

    def _writer(self, is_accepted: bool) -> _Writer:
        """It writes the accepted plan out, or the iterate."""
        source = self._plan if is_accepted else self._plan.iterate
        return self._writer_of(is_accepted, source.point, source.multipliers)

    def _writer_of(self, is_accepted: bool, point: Array, multipliers: Array) -> _Writer:
        """`write_plan` with these stage-wise vectors."""
        (length, nx), delay = self._shapes[0], self._loader.delay
        first_bound, bound_stride = self._limits.layout.input_places()
        readout = Readout(
            plan=self._plan,
            is_accepted=is_accepted,
            point=point,
            multipliers=multipliers,
            horizon=length - 1,
            n_plant=nx,
            n_states=self._qp.n_states,
            n_inputs=self._qp.n_inputs,
            in_force=self._in_force,
            first_bound=first_bound,
            bound_stride=bound_stride,
            limits=self._limit_values(is_accepted),
            predicted=(delay.accepted if is_accepted else delay.prediction).states if delay else _NO_STATES,
        )
        return write_plan.bind(readout)


class _TreeMapping(SolutionMapping):
    """A tree's plan is the expectation over its scenarios, and its multipliers are their sums."""

    _problem: TreeQP

    def solution(
        self, is_accepted: bool, status: Status, iterations: int, seconds: float, method: str, message: str
    ) -> Solution:
        solution = super().solution(is_accepted, status, iterations, seconds, method, message)
        formulation = self._augmentation.formulation
        model = formulation.structure
        if not isinstance(model, ScenarioTree):
            return solution
        nodes = self._problem.nodes
        paths = nodes.paths()
        x, u = self._problem.trajectories((self._plan if is_accepted else self._plan.iterate).point)
        u = u.clip(*self._limits.layout.input_bounds(self._limit_values(is_accepted)))
        u[:, 0] = solution.u[0]
        u = self._augmentation.inputs_in_force(u.swapaxes(0, 1)).swapaxes(0, 1)
        models = nodes.model[paths[:, 1 : model.robust_horizon + 1]]
        scenarios = Scenarios(x[:, :, : model.n_states].copy(), u, nodes.probability[paths[:, -1]], models)
        return replace(solution, scenarios=scenarios)

    def row_multipliers(self, plan: Solution | None) -> Array:
        return self._problem.spread_rows(super().row_multipliers(plan))

    def by_limit(self, weights: Array) -> list[Array]:
        """One scenario may press on the upper side of a limit and another on the lower, so they are kept apart."""
        upper = super().by_limit(self._problem.collapse_rows(np.maximum(weights, 0.0)))
        lower = super().by_limit(self._problem.collapse_rows(np.minimum(weights, 0.0)))
        return [np.array(pair) for pair in zip(upper, lower, strict=True)]

    def _writer(self, is_accepted: bool) -> _Writer:
        source, tree, qp = self._plan if is_accepted else self._plan.iterate, self._problem, self._qp
        point, multipliers = empty(qp.n_variables + qp.n_equalities), empty(qp.n_rows)
        write = self._writer_of(is_accepted, point, multipliers)

        def write_collapsed(*out: Array) -> None:
            point[:], multipliers[:] = tree.collapse(source.point), tree.collapse_rows(source.multipliers)
            write(*out)

        return write_collapsed


class _SparseMapping(SolutionMapping):
    """Its stages may be implicit. The costates of the forward form depend on their Jacobians at the plan."""

    def __init__(
        self, augmentation: Augmentation, limits: LimitData, loader: Loader, nlp: SparseNLP, plan: Plan
    ) -> None:
        self._accepted_links = nlp.expansion.links.copy()
        self.on_accept = (partial(np.copyto, self._accepted_links, nlp.expansion.links),)
        super().__init__(augmentation, limits, loader, nlp, plan)

    def _writer(self, is_accepted: bool) -> _Writer:
        nlp = self._problem
        source, links = (self._plan, self._accepted_links) if is_accepted else (self._plan.iterate, nlp.expansion.links)
        point = np.empty_like(source.point)
        write = self._writer_of(is_accepted, point, source.multipliers)
        delay = self._augmentation.formulation.model._lag.whole

        def write_forward(*out: Array) -> None:
            point[:] = nlp.forward_costates(source.point.copy(), links)
            if delay:  # no input moves these states
                nlp.qp.split(point)[2][: delay + 1] = 0.0
            write(*out)

        return write_forward


def mapping_for(
    augmentation: Augmentation, limits: LimitData, loader: Loader, problem: AnyProblem, plan: Plan
) -> SolutionMapping:
    if isinstance(problem, SparseNLP):
        return _SparseMapping(augmentation, limits, loader, problem, plan)
    kind = _TreeMapping if isinstance(problem, TreeQP) else SolutionMapping
    return kind(augmentation, limits, loader, problem, plan)
