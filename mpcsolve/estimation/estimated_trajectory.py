"""A window's iterate as steps of its model, for the `IntegrationCheck`."""

from collections.abc import Callable

from mpcsolve._base.status import Status
from mpcsolve.estimation.window_guess import Guess
from mpcsolve.models.integration_check import Transition
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.problems.stagewise_nlp import StagewiseNLP
from mpcsolve.symbolic.graph import Graph


class EstimatedTrajectory:
    """`disturbance` is G w; see `estimation.window_functions`."""

    def __init__(self, problem: StagewiseNLP, guess: Guess, model: NonlinearModel, disturbance: Graph) -> None:
        self._problem, self._guess, self.model, self._disturbance = problem, guess, model, disturbance
        self._x, self._noises, _ = problem.qp.split(problem.iterate.point)

    def transition(self, k: int) -> Transition:
        model, q = self.model, self._problem.expansion.parameters[k]
        n_acting = model._lag.n_acting * model.n_inputs
        acting, p = q[model.n_outputs :][:n_acting], q[model.n_outputs + n_acting :][: model.n_params]
        following = self._x[k + 1] - self._disturbance(self._x[k], self._noises[k], q)
        return Transition(self._x[k].copy(), acting, p, following)

    def solve_from_iterate(self, solve: Callable[[], Status]) -> Status:
        self._guess.take_iterate()
        return solve()
