"""Bring the vectors of a problem up to date with the step data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array, held
from mpcsolve.kernels.linalg.tiles import as_operand, operand
from mpcsolve.kernels.mpc.data_loading import Loading, Maps, load_mapped, load_targets
from mpcsolve.kernels.mpc.limit_loading import RowLimits, load_limits
from mpcsolve.problems.sparse_nlp import SparseNLP
from mpcsolve.problems.stagewise_nlp import StagewiseNLP
from mpcsolve.problems.stagewise_qp import StagewiseQP
from mpcsolve.problems.tree_qp import TreeQP
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.reformulation.data_maps import DataMaps
from mpcsolve.reformulation.delay_prediction import DelayPrediction
from mpcsolve.reformulation.layout import TERMINAL
from mpcsolve.reformulation.offset_free import OffsetFree
from mpcsolve.reformulation.step_data import StepData
from mpcsolve.reformulation.terminal_drift import TerminalDrift

AnyProblem = StagewiseQP | TreeQP | StagewiseNLP | SparseNLP


class Past(NamedTuple):
    """What a step's problem depends on besides its arguments. None is the state after a reset."""

    inputs: Array | None = None  # those applied, newest first
    observer: Array | None = None
    second_estimate: Array | None = None  # the observer's, after steps that have raised


class Loader:
    """Call `load` after the data have been written. Without `features`, it is the same as `load_vectors`.

    Some features first compute from the data, in Python, what the problem is to get. Each is a function that returns
    why it could not, if so. That is then the `obstacle`, and the step fails for a reason that no solver sees.
    """

    obstacle = ""
    offset_free: OffsetFree | None = None
    delay: DelayPrediction | None = None
    _mapped: tuple[DataMaps, Maps] | None = None

    def __init__(self, data: StepData, augmentation: Augmentation, problem: AnyProblem) -> None:
        self.history = data.history
        self.features: list[Callable[[], str]] = []
        # Where each row of the stage-wise problem finds its limits.
        self.row_sources = augmentation.row_sources(data.limits.layout.places(), chain_of(problem).table)
        source = self.row_sources[problem.row_place] if isinstance(problem, TreeQP) else self.row_sources
        limits = RowLimits(limits=data.limits.struct, rows=problem.program.rows, source=source)
        if isinstance(problem, TreeQP):
            self.load_vectors = self._bind_tree(data, augmentation, problem, limits)
        elif isinstance(problem, SparseNLP):
            self.load_vectors = _bind_sparse(data, augmentation, problem, limits)
        else:
            self.load_vectors = self._bind_stagewise(data, augmentation, problem, limits)
        self.on_accept = [feature.accept for feature in (self.offset_free, self.delay) if feature]

    def follow(self, augmentation: Augmentation, before: Augmentation) -> None:
        """Take the numbers of a `revised` augmentation in place."""
        if self._mapped is None:
            return
        maps, work = self._mapped
        new, old = augmentation.formulation, before.formulation
        maps.follow(augmentation)
        if augmentation.has_new_weights:
            maps.write_steps(work.matrices)
        elif new.model is not old.model:
            maps.write_forcing(work.matrices)
            if augmentation.infinite_horizon:
                maps.write_steps(work.matrices, only=TERMINAL)
        work.loaded.fill(np.nan)
        if self.offset_free and (
            augmentation.has_new_weights or new.model is not old.model or new.limits is not old.limits
        ):
            self.offset_free.follow(augmentation.layout, maps)
        if self.delay:
            self.delay = self.delay.revised(augmentation.layout, maps)

    def past(self) -> Past:
        return Past(self.history.applied(), *(self.offset_free.estimates() if self.offset_free else ()))

    def restore(self, past: Past) -> None:
        self.history.restore(past.inputs)
        if self.offset_free:
            self.offset_free.restore(past.observer, past.second_estimate)

    def advance(self, u: Array) -> None:
        """Go on to the next sample with an input that is not that of a new plan."""
        self.history.push(u)
        if self.offset_free:
            self.offset_free.accept()

    def load(self) -> None:
        self.obstacle = ""
        for prepare in self.features:
            self.obstacle = prepare() or self.obstacle
        self.load_vectors()

    def _bind_stagewise(
        self, data: StepData, augmentation: Augmentation, problem: StagewiseQP | StagewiseNLP, limits: RowLimits
    ) -> Callable[[], None]:
        layout = augmentation.layout
        maps = None if layout.is_plain else DataMaps(augmentation)
        table = data.table
        state = data.x
        if maps and augmentation.formulation.observer_gain:
            self.offset_free = OffsetFree(data, layout, maps)
            self.features.append(self.offset_free.aim)
            table = self.offset_free.table
        if layout.needs_drift:
            self.features.append(TerminalDrift(data.table[-1], augmentation).find)
        if maps and layout.n_predicted:
            self.delay = DelayPrediction(data, layout, maps, table)
            self.features.append(self.delay.predict)
            state = self.delay.prediction.states[-1]
        expansion = problem.expansion if isinstance(problem, StagewiseNLP) else None
        rows = table[layout.n_predicted :]
        loading = Loading(
            program=problem.program,
            revisions=data.revisions,
            limits=limits,
            rows=rows,
            x_cost=rows[:, layout.columns["x_cost"]],
            u_cost=rows[:, layout.columns["u_cost"]],
            gradient=expansion.tracking_gradient if expansion else problem.program.gradient,
            state=state,
            past=data.history.struct.past,
            n_states=layout.n_states,
            n_inputs=layout.n_inputs,
        )
        if maps is None:
            return load_targets.bind(loading, (problem.qp if isinstance(problem, StagewiseNLP) else problem).stages)
        matrices, matrix_at = maps.of_steps()
        work = Maps(
            matrices=as_operand(matrices),
            matrix_at=matrix_at,
            loaded=np.full(loading.rows.shape, np.nan),
            image=operand(matrices.shape[2]),
            has_linear_costs=augmentation.formulation.has_linear_costs,
            constants=expansion.tracking_constant if expansion else operand(layout.horizon + 1),
            parameters=expansion.parameters if expansion else operand(layout.horizon, 0),
        )
        self._mapped = maps, work
        return load_mapped.bind(loading, work)

    def _bind_tree(
        self, data: StepData, augmentation: Augmentation, tree: TreeQP, limits: RowLimits
    ) -> Callable[[], None]:
        """Each model has a stage-wise problem that is never solved. Those are loaded, and the tree copies from them.

        Only a tree of one branch, which is a network, can have features.
        """
        pairs = zip(augmentation.branches or [augmentation], tree.branches, strict=True)
        loads = [self._bind_stagewise(data, *pair, limits) for pair in pairs]
        load_trunk = loads.pop(tree.nodes.model[0])
        trunk = tree.trunk.program
        revision = -1
        initial_rhs = tree.program.rhs[tree.parameter]
        given = trunk.rhs[tree.trunk.parameter]

        def load() -> None:
            nonlocal revision
            load_trunk()
            if trunk.revision != revision:
                for load_branch in loads:
                    load_branch()
                tree.follow_branches()
                revision = trunk.revision
            initial_rhs[:] = given

        return load


def chain_of(problem: AnyProblem) -> Any:
    """The stage-wise QP whose variables and rows stand for the problem's."""
    return problem.trunk if isinstance(problem, TreeQP) else problem if isinstance(problem, StagewiseQP) else problem.qp


def _bind_sparse(data: StepData, augmentation: Augmentation, nlp: SparseNLP, limits: RowLimits) -> Callable[[], None]:
    """The references are the problem's targets, and the other signals are parameters of its functions."""
    layout = augmentation.layout
    lengths = augmentation.functions.parameters
    nx = layout.n_plant
    columns = layout.columns
    # Row k has the targets of (wₖ, uₖ, xₖ₊₁), where w is the inputs that a stage remembers.
    targets = nlp.program.target[nx : nx + layout.horizon * layout.width].reshape(layout.horizon, -1)
    parameters = nlp.expansion.parameters
    is_held = augmentation.formulation.blocking.held_mask()
    parameters[is_held, parameters.shape[1] - lengths.is_held :] = 1.0
    roots = held(augmentation.functions.output_roots, layout.horizon)
    parameters[:, lengths.p + lengths.y_ref :][:, : lengths.output_root] = roots
    gradient = nlp.expansion.tracking_gradient[nx : nx + layout.horizon * layout.width].reshape(layout.horizon, -1)
    x_cost, u_cost = data.table[:, columns["x_cost"]], data.table[:, columns["u_cost"]]
    follow_limits = load_limits.bind(limits)
    copies = [
        (targets[:, -nx:], data.table[:, columns["x_ref"]]),
        (targets[:, :-nx].reshape(layout.horizon, -1, layout.n_inputs), data.table[:, None, columns["u_ref"]]),
        (gradient[:, -nx:][:, : x_cost.shape[1]], x_cost),
        (parameters[:, : lengths.p], data.table[:, columns["p"]]),
        (parameters[:, lengths.p :][:, : lengths.y_ref], data.table[:, columns["y_ref"]]),
    ]

    def load() -> None:
        for target, source in copies:
            target[:] = source
        if u_cost.size:  # a held input is the first one remembered
            gradient[~is_held, -nx - layout.n_inputs : -nx] = u_cost[~is_held]
            gradient[is_held, : layout.n_inputs] = u_cost[is_held]
        follow_limits()
        nlp.program.rhs[nlp.qp.parameter] = -np.append(data.x, data.history.past)[: layout.n_states]

    return load
