"""The session of a controller for a scenario tree, or for a network whose sparsity is used."""

from dataclasses import replace
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.control import conflict_report as conflict
from mpcsolve.control.feed import Feed
from mpcsolve.control.lifted_feed import feed_for
from mpcsolve.control.session import Session
from mpcsolve.control.solution import Scenarios, Solution
from mpcsolve.control.solution_mapping import Outcome, Vectors, read_solution, row_multipliers
from mpcsolve.kernels.mpc.accepted_plan import Plan
from mpcsolve.models.structured import ScenarioTree
from mpcsolve.problems.stagewise_qp import StagewiseQP
from mpcsolve.problems.tree_qp import Nodes, TreeQP
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.solvers.solver_contract import Run


class TreeSession(Session):
    """Each model has a stage-wise problem that is never solved. A step loads those, and the tree copies from them."""

    def _prepare(self, augmentation: Augmentation) -> tuple[Any, Run]:
        options, model, horizon = self.options, augmentation.formulation.structure, augmentation.layout.horizon
        self._augmentations = augmentation.branches or [augmentation]
        self._branches = [StagewiseQP(*each.data, deadline=self._deadline) for each in self._augmentations]
        if isinstance(model, ScenarioTree):
            nodes, is_dense = Nodes(model.probabilities, model.robust_horizon, horizon), True
        else:
            nodes, is_dense = Nodes(np.ones(1), 1, horizon), False
        self._tree = tree = TreeQP(self._branches, nodes, is_dense, options.memory_limit / 2)
        return tree, options.solver._prepare(tree, options.backend, options.tol, options.max_iter)

    def _fits(self, augmentation: Augmentation) -> bool:
        return False

    def _open_feed(self, augmentation: Augmentation) -> Feed:
        feeds = [feed_for(*pair) for pair in zip(self._augmentations, self._branches, strict=True)]
        own = feeds.pop(self._tree.nodes.model[0])
        self._other_feeds = feeds
        return own

    def _connect(self, augmentation: Augmentation) -> None:
        super()._connect(augmentation)
        tree, feed, others, revision = self._tree, self.feed, self._other_feeds, -1
        program = tree.trunk.program
        given, initial = program.rhs[tree.trunk.parameter], tree.program.rhs[tree.parameter]

        def load(x: Any, x_ref: Any, u_ref: Any, y_ref: Any, p: Any, u_prev: Any) -> None:
            nonlocal revision
            feed.load(x, x_ref, u_ref, y_ref, p, u_prev)
            if program.revision != revision:
                for other in others:
                    other.load(x, x_ref, u_ref, y_ref, p, None)
                tree.follow_branches()
                revision = program.revision
            initial[:] = given

        self._load = load

    def _read(self, kept: Plan | None, outcome: Outcome) -> Solution:
        tree, source, augmentation = self._tree, kept or self._tree.iterate, self.augmentation
        mean = Vectors(tree.collapse(source.point), tree.collapse_rows(source.multipliers), kept is not None)
        solution, model = read_solution(augmentation, tree.trunk, self.feed, mean, outcome), self.formulation.structure
        if not isinstance(model, ScenarioTree):
            return solution
        x, u = tree.trajectories(source.point)
        nodes, paths, inputs = tree.nodes, tree.nodes.paths(), self.formulation.inputs
        u = augmentation.inputs_in_force(u.swapaxes(0, 1)).swapaxes(0, 1).clip(inputs.lower, inputs.upper)
        u[:, : 1 if self.formulation.n_moves > 1 else None] = solution.u[0]
        x, models = x[:, :, : model.n_states].copy(), nodes.model[paths[:, 1 : model.robust_horizon + 1]]
        return replace(solution, scenarios=Scenarios(x, u, nodes.probability[paths[:, -1]], models))

    def _multipliers_of(self, plan: Solution | None) -> Array:
        return self._tree.spread_rows(row_multipliers(self.augmentation, self._tree.trunk, plan))

    def _blame(self, start: float) -> tuple[str, list[Array]]:
        """One scenario may lean on the upper side of a limit and another on the lower, so they are kept apart."""
        ray, tree = self._certificate(start), self._tree
        sides = (
            self.augmentation.gather(tree.trunk.table.unpack(tree.collapse_rows(side(ray, 0.0))))
            for side in (np.maximum, np.minimum)
        )
        is_tree = isinstance(self.formulation.structure, ScenarioTree)
        return conflict.IN_SCENARIOS if is_tree else conflict.PROVEN, [
            np.array(pair) for pair in zip(*sides, strict=True)
        ]
