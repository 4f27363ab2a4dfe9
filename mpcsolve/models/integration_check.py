"""Check that a plan's stages are sound steps of its differential equation, which the solvers do not know.

An integrator beyond its stability limit earns a warning. An implicit stage that lies on a spurious root is no solution.
Either check costs more than a solve, so it is made only at stages unlike those that have passed; see
`kernels.nlp.stage_survey`.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.status import SUCCESSES, Status
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.nlp.stage_survey import MOVE, Survey, find_unfamiliar
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.problems.horizon_nlp import HorizonNLP
from mpcsolve.solvers.solver_contract import Run

_SOLVED, _APPROXIMATE = SUCCESSES
# A stage vouches for those whose traces are this near to its own, and whose moves are at most this many times as long.
_NEAR, _LONGER = np.array([0.1, 0.2]), 1.5
# Euler's explicit step foresees an implicit one to this share of its move unless the plant is stiff there.
_FORESEEN, _FAR_LONGER = 0.5, 4.0
# A solve of so few iterations has not gone far from its start.
_FEW_ITERATIONS = 2
# A stiff plant's backward map has huge traces, which may differ by this share too.
_SHARE = 0.25
# Two roots are the same if they differ by less than this share of the plan's longest move.
_SAME_ROOT = 1e-2
# A sparse problem has no traces. Its stages count as unfamiliar again after so many solves.
_SPARSE_INTERVAL = 256
_SPURIOUS = (
    "The plan lies on a root of the equations of {} that is not the plant's next state. Use a shorter dt, or give "
    "x_guess and u_guess."
)
_ILL_CONDITIONED = (
    " The plant is stiff, so that {} with substeps={} magnifies errors {:.0e} times on its way back from the next "
    'state. Try integrator="reverse_euler" with substeps=1, and a shorter dt if that is too coarse.'
)


class Transition(NamedTuple):
    """A stage in the model's terms. Disturbances and noise are taken out."""

    x: Array
    acting: Array
    p: Array
    following: Array


class Trajectory(Protocol):
    """The iterate of a controller or of an estimator."""

    @property
    def model(self) -> NonlinearModel: ...

    def transition(self, k: int) -> Transition: ...

    def solve_from_iterate(self, solve: Callable[[], Status]) -> Status:
        """Call `solve` so that its cold start is the iterate."""


class IntegrationCheck(Run):
    """The run, followed by the checks at the `stages` on which the model acts."""

    def __init__(self, run: Run, problem: HorizonNLP, trajectory: Trajectory, stages: range) -> None:
        self._run = run
        self._problem = problem
        self._trajectory = trajectory
        self.can_revise = run.can_revise
        self.accept = run.accept  # type: ignore[method-assign]
        qp, model = problem.qp, trajectory.model
        self._states = qp.split(qp.iterate.point)[0][:, : model.n_states]
        self._defects = qp.split(qp.iterate.residual)[2][1:, : model.n_states]
        jacobians = operand(0, 0, 0)
        if hasattr(problem.expansion, "backward"):
            jacobians = problem.expansion.backward if problem.is_reverse else qp.stages.dynamics
        self._survey = Survey(
            jacobians=jacobians,
            point=qp.iterate.point,
            inverse_unit=qp.program.inverse_unit[: model.n_states],
            values=operand(qp.horizon, MOVE + 1),
            least=operand(MOVE + 1),
            most=operand(MOVE + 1),
            width=qp.n_states + qp.n_inputs,
            first=stages.start,
            end=stages.stop,
            heeds_moves=int(problem.is_reverse or not len(jacobians)),
        )
        self._find_unfamiliar = find_unfamiliar.bind(self._survey)
        self._interval = sys.maxsize if len(jacobians) else _SPARSE_INTERVAL
        model._discretisation.prepare()

    def end_at(self, stage: int) -> None:
        self._survey.end = stage

    def revise(self, has_new_matrices: bool) -> None:
        self._run.revise(has_new_matrices)

    def forget(self) -> None:
        self._run.forget()

    def solve(self) -> Status:
        run = self._run
        try:
            status = run.solve()
        finally:
            self.iterations, self.method, self.remark = run.iterations, run.method, run.remark
        if status is not _SOLVED and status is not _APPROXIMATE:
            self.advice = run.advice
            self.remark += self._suspicion()
        elif self._find_unfamiliar(run.iterations <= _FEW_ITERATIONS) and not self._inspect():
            return self._solve_again()
        return status

    def _solve_again(self) -> Status:
        """After a plan on a spurious root, from the states that its inputs lead to."""
        run = self._run
        if self._roll_out():
            status = self._trajectory.solve_from_iterate(run.solve)
            self.iterations += run.iterations
            self.method, self.remark = run.method, run.remark
            if status in SUCCESSES and (not self._find_unfamiliar(False) or self._inspect()):
                return status
        self.advice = _SPURIOUS.format(self._trajectory.model.integrator)
        self.remark = self._suspicion()
        return Status.NUMERICAL_ERROR

    def _inspect(self) -> bool:
        """Check the unfamiliar stages, the longest move first. False if one is on a spurious root."""
        survey, model = self._survey, self._trajectory.model
        values, instability = survey.values[survey.first : survey.end], ""
        least, most = survey.least.copy(), survey.most.copy()
        is_unchecked = np.ones(len(values), bool)
        while (is_due := is_unchecked & ((values < least) | (values > most)).any(axis=1)).any():
            k = int(np.where(is_due, values[:, MOVE], -1.0).argmax())
            is_unchecked[k] = False
            transition, traces = self._trajectory.transition(survey.first + k), values[k, :MOVE]
            reach = self._reach(transition, survey.first + k) if model._is_reverse else _LONGER
            if reach is None:
                return False
            if not (model._is_reverse and (least[:MOVE] <= traces).all() and (traces <= most[:MOVE]).all()):
                found = self._instability(transition)
                instability = instability or found
                if found and model._is_reverse and not model._discretisation.is_affine:
                    continue  # spurious roots lie near, so such a stage vouches for no other
            margin = _NEAR + _SHARE * model._is_reverse * np.abs(traces - model.n_states)
            least[:] = np.fmin(least, [*(traces - margin), 0.0])
            most[:] = np.fmax(most, [*(traces + margin), reach * values[k, MOVE]])
            if instability and not model._is_reverse:  # there is no more to learn
                least[:], most[:] = -np.inf, np.inf
        model._watch.report(instability)
        survey.least[:], survey.most[:] = least, most
        if survey.countdown < 0:
            survey.countdown = self._interval
        return True

    def _instability(self, transition: Transition) -> str:
        (x, acting, p, following), discretisation = transition, self._trajectory.model._discretisation
        return discretisation.instability(following if discretisation.is_reverse else x, acting, p)

    def _reach(self, transition: Transition, k: int) -> float | None:
        """For moves how many times its own an implicit stage vouches. None if it is on a spurious root."""
        (x, acting, p, following), discretisation = transition, self._trajectory.model._discretisation
        if discretisation.is_affine:
            return _FAR_LONGER
        if self._size(discretisation.predict(x, acting, p) - following) <= _FORESEEN * self._size(following - x):
            return _FAR_LONGER
        try:
            error = self._size(discretisation.follow(x, acting, p) - following)
        except ValueError:
            return None
        longest = self._survey.values[self._survey.first : self._survey.end, MOVE].max()
        if error > _SAME_ROOT * longest + 4 * self._size(self._defects[k]) + 1e-12 * self._size(following):
            return None
        return _LONGER if discretisation.is_nearly_linear(x, following, acting, p) else 0.0

    def _size(self, change: Array) -> float:
        """In natural units."""
        return float((np.abs(change) * self._survey.inverse_unit).max())

    def _roll_out(self) -> bool:
        """Replace the iterate's states by those that its inputs lead to."""
        discretisation = self._trajectory.model._discretisation
        try:
            for k in range(self._survey.first, self._survey.end):
                x, acting, p, following = self._trajectory.transition(k)
                self._states[k + 1] += discretisation.follow(x, acting, p) - following
        except ValueError:
            return False
        return True

    def _suspicion(self) -> str:
        """What the integrator may have to do with a failure. The iterate may be far from any true state."""
        survey, model = self._survey, self._trajectory.model
        stages = range(survey.first, survey.end)
        for k in stages[:: len(stages) // 4 + 1]:
            x, acting, p, _ = self._trajectory.transition(k)
            if instability := model._discretisation.instability(x, acting, p):
                return f" The cause may be that {instability}"
            if k == survey.first and (gain := model._discretisation.backward_gain(x, acting, p)) > 1e8:
                return _ILL_CONDITIONED.format(model.integrator, model.substeps, gain)
        return ""
