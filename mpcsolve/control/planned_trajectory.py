"""A controller's iterate as steps of its model, for the `IntegrationCheck`."""

from collections.abc import Callable

import numpy as np

from mpcsolve._base.status import Status
from mpcsolve.models.integration_check import Transition
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.problems.horizon_nlp import HorizonNLP
from mpcsolve.problems.starts import Starts
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.reformulation.augmented_functions import Parameters


class PlannedTrajectory:
    def __init__(self, problem: HorizonNLP, starts: Starts, augmentation: Augmentation) -> None:
        self._problem, self._starts, self.augmentation = problem, starts, augmentation
        self._x, self._u, _ = problem.qp.split(problem.iterate.point)

    @property
    def model(self) -> NonlinearModel:
        model = self.augmentation.formulation.model
        assert isinstance(model, NonlinearModel)
        return model

    def transition(self, k: int) -> Transition:
        layout, lengths = self.augmentation.layout, self.augmentation.functions.parameters
        q = Parameters(*np.split(self._problem.expansion.parameters[k], np.cumsum(lengths)[:-1]))
        recent = layout.recent_inputs(layout.step(k).is_held) @ np.append(self._x[k], self._u[k])
        x, following = self._x[k : k + 2, : layout.n_plant].copy()
        if lengths.load:
            (x if self.model._is_reverse else following)[:] -= q.load
        return Transition(x, recent[layout.acting], q.p, following)

    def solve_from_iterate(self, solve: Callable[[], Status]) -> Status:
        with self._starts.from_iterate():
            return solve()
