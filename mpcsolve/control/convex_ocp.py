"""The optimal control problem of a linear controller: a quadratic program, and the solver that is bound to it."""

from collections.abc import Callable

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.options import Options
from mpcsolve._base.status import Status
from mpcsolve.control import conflict_report
from mpcsolve.control.controller_options import is_tree_qp
from mpcsolve.control.solution import Solution
from mpcsolve.kernels.kkt.gram_sweeps import sweep_columns
from mpcsolve.kernels.mpc.accepted_plan import Plan
from mpcsolve.kernels.qp.unit_drift import have_drifted
from mpcsolve.models.structured import ScenarioTree
from mpcsolve.problems.plain_certificates import plainest_certificate
from mpcsolve.problems.stagewise_qp import StageData, StagewiseQP
from mpcsolve.problems.tree_qp import Nodes, TreeQP
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.reformulation.step_data import StepData
from mpcsolve.solvers.deadline import Deadline
from mpcsolve.solvers.plan_units import PlanUnitsRun
from mpcsolve.solvers.solver_contract import LENIENCE


class ConvexOCP:
    """`problem` is what the data are loaded into, and `qp` is what the solver sees. Here they are the same.

    A solve depends on the steps before only through the multipliers that the `Plan` guesses, and with prices
    through what `plan_units` remembers.
    """

    is_exact = True
    on_accept: tuple[Callable[[], None], ...] = ()

    def __init__(self, data: StepData, augmentation: Augmentation, options: Options, deadline: Deadline) -> None:
        self._data = data
        self._options = options
        self._revisions = data.revisions.limits, data.revisions.matrices
        self._has_scenarios = isinstance(augmentation.formulation.structure, ScenarioTree)
        if is_tree_qp(augmentation.layout, options):
            qp: StagewiseQP | TreeQP = _tree_of(augmentation, deadline, options.memory_limit / 2)  # two Newton systems
        else:
            qp = StagewiseQP(*data.stages, deadline=deadline)
            qp.n_applied = qp.n_inputs * options.backend._capabilities.has_fast_path
            have_drifted.bind()  # so that no update stalls a running loop by compiling
            sweep_columns.bind()
        self.problem = self.qp = qp
        self.run = options.solver._prepare(qp, options.backend, options.tol, options.max_iter)
        if qp.prices:
            self.run = PlanUnitsRun(qp, self.run, options.tol)
        self.measure = qp.check

    def solve(self, plan: Plan) -> Status:
        return self.run.solve()

    def revise(self, stages: StageData, before: StageData) -> bool:
        """Take the numbers that differ between these, which have one structure. Return whether the factors are new."""
        assert isinstance(self.qp, StagewiseQP)
        has_new_matrices = self.qp.revise(stages, before)
        self.run.revise(has_new_matrices)
        revisions = self._data.revisions.memory
        revisions.matrices += has_new_matrices
        self._revisions = revisions.limits, revisions.matrices
        return has_new_matrices

    def can_follow(self, augmentation: Augmentation) -> bool:
        """Whether `follow` could take the data of that problem."""
        if isinstance(self.qp, TreeQP) or is_tree_qp(augmentation.layout, self._options):
            return False
        return self.qp.has_structure_of(augmentation.stages)

    def follow(self, augmentation: Augmentation) -> None:
        """Redo what the data's revisions show to be stale. New limits need no Newton solve; new matrices do."""
        qp = self.qp
        stages = self._data.stages
        revisions = self._data.revisions
        assert isinstance(qp, StagewiseQP)
        has_new_limits = revisions.limits != self._revisions[0]
        has_new_matrices = revisions.matrices != self._revisions[1]
        qp.clear_vectors(stages.offset)
        if has_new_limits:
            qp.table.assign_limits(stages.blocks)
        if has_new_matrices:
            qp.assign_matrices(stages)
        if has_new_limits or has_new_matrices:
            self.run.revise(has_new_matrices)
        self._revisions = revisions.limits, revisions.matrices

    def warm_start(self, plan: Plan) -> Array | None:
        """What `resume` needs beyond the plan's `Solution`."""
        return None

    def resume(self, plan: Plan, solution: Solution | None, point: Array | None) -> None:
        pass

    def stay_at_start(self) -> None:
        """Leave an iterate that belongs to this step, although no solver has run."""
        qp = self.qp
        qp.iterate.point[:] = qp.iterate.multipliers[:] = 0.0
        qp.iterate.point[qp.defines.reshape(-1, qp.n_states)] = -qp.program.rhs[qp.parameter]

    def certificate(self, until: float) -> tuple[str, Array]:
        """After INFEASIBLE: a template of `conflict_report`, and the weight of each row in the proof."""
        template = conflict_report.IN_SCENARIOS if self._has_scenarios else conflict_report.PROVEN
        return template, plainest_certificate(self.qp, LENIENCE * self._options.tol, until)  # type: ignore[arg-type]


def _tree_of(augmentation: Augmentation, deadline: Deadline, memory_limit: float) -> TreeQP:
    """For a scenario tree, or for a network whose sparsity is used, which is a tree of one branch."""
    model = augmentation.formulation.structure
    horizon = augmentation.layout.horizon
    branches = [StagewiseQP(*each.stages, deadline=deadline) for each in augmentation.branches or [augmentation]]
    if isinstance(model, ScenarioTree):
        return TreeQP(branches, Nodes(model.probabilities, model.robust_horizon, horizon), True, memory_limit)
    return TreeQP(branches, Nodes(np.ones(1), 1, horizon), False, memory_limit)
