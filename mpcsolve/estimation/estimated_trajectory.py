"""A window's iterate as steps of its model, for the `IntegrationCheck`."""

from collections.abc import Callable

from mpcsolve._base.status import Status
from mpcsolve.estimation.window_guess import InitialGuess
from mpcsolve.models.integration_check import Transition
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.problems.stagewise_nlp import StagewiseNLP
from mpcsolve.symbolic.graph import Graph


class EstimatedTrajectory:
    """`disturbance` is G w; see `estimation.window_functions`."""

    def __init__(self, nlp: StagewiseNLP, guess: InitialGuess, model: NonlinearModel, disturbance: Graph) -> None:
        self._nlp = nlp
        self._guess = guess
        self.model = model
        self._disturbance = disturbance
        self._x, self._noises, _ = nlp.qp.split(nlp.iterate.point)

    def transition(self, k: int) -> Transition:
        model = self.model
        q = self._nlp.expansion.parameters[k]
        n_acting = model._lag.n_acting * model.n_inputs
        acting = q[model.n_outputs :][:n_acting]
        p = q[model.n_outputs + n_acting :][: model.n_params]
        following = self._x[k + 1] - self._disturbance(self._x[k], self._noises[k], q)
        return Transition(self._x[k].copy(), acting, p, following)

    def solve_from_iterate(self, solve: Callable[[], Status]) -> Status:
        self._guess.take_iterate()
        return solve()
