"""The window of a nonlinear model, which is a nonlinear program."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_types import Array, held
from mpcsolve._base.lazy import cached_property
from mpcsolve._base.options import Options
from mpcsolve._base.status import SUCCESSES, Status
from mpcsolve.estimation.covariance import Covariances
from mpcsolve.estimation.estimated_trajectory import EstimatedTrajectory
from mpcsolve.estimation.estimation_problem import EstimationProblem
from mpcsolve.estimation.noise import Times
from mpcsolve.estimation.stage_groups import MEASUREMENT
from mpcsolve.estimation.window import NOISE, STATES, Window, expected_distance, inside, units_of
from mpcsolve.estimation.window_functions import group_parameters, sample_functions
from mpcsolve.estimation.window_guess import InitialGuess
from mpcsolve.models.integration_check import IntegrationCheck
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.problems.horizon_nlp import Dynamics, Functions, Term, asks_exact, is_worth_curving
from mpcsolve.problems.natural_units import usable
from mpcsolve.problems.stagewise_nlp import StagewiseNLP
from mpcsolve.problems.stagewise_qp import set_hessians, stages_of
from mpcsolve.solvers.deadline import Deadline
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearSolver
from mpcsolve.solvers.nonlinear.remedies import Choices, Remedies, prepare_with_remedies
from mpcsolve.symbolic.graph import Graph

# The natural units are found from so many samples of a record.
_TYPICAL = 16
_SHRINKS = 16
# A last solution is no start if its next move is so many times a natural unit, and all of its travel too.
_EXPLOSIVE = 1e9


class NonlinearWindow(Window):
    def __init__(self, problem: EstimationProblem, options: Options, capacity: int, n_groups: tuple[int, int]) -> None:
        super().__init__(problem, options, capacity, None)
        model = problem.model
        solver = options.solver
        step, residual, noise, disturbance = self._functions = sample_functions(problem)
        assert isinstance(model, NonlinearModel) and isinstance(solver, NonlinearSolver)
        dynamics = Dynamics(step, None, model._is_reverse, is_worth_curving(model._step, problem.hessian))
        sizes = model.n_states, problem.noise.rank, step.sizes[2]
        functions = Functions(sizes, dynamics, [Term(residual, self.stages, True, False)], self.stages)
        data = self._idle_data(noise.sparsity[:, : problem.width].toarray(), function=noise)
        self._nlp = nlp = StagewiseNLP(data, functions, asks_exact(problem.hessian, solver), Deadline())
        self.qp = qp = nlp.qp
        qp.is_definite = True
        self._connect(nlp.expansion.tracking)

        self._guess = InitialGuess(qp, self.n_prior_stages, problem.state_limits)
        choices = Choices(solver, options.backend, options.tol, options.max_iter, problem.hessian == "auto")
        self.run = self._solver_run = prepare_with_remedies(nlp, self._guess, choices)
        if model.integrator != "discrete":
            trajectory = EstimatedTrajectory(nlp, self._guess, model, disturbance)
            self.run = IntegrationCheck(self.run, nlp, trajectory, self.stages)
        self._n_given = problem.n_columns - 1
        self._groups = np.zeros((self.first_group + n_groups[MEASUREMENT], step.sizes[2] - self._n_given))
        self._residuals = np.zeros((capacity, model.n_outputs))
        self._residual_jacobians = np.zeros((capacity, model.n_outputs, model.n_states))
        self._evaluate_residuals = nlp.bind_table(residual, self.stages, self._residuals, self._residual_jacobians)
        self._idle_state = np.zeros(model.n_states)
        self._count = 0
        self._interior = inside(problem.state_limits, np.zeros(model.n_states))
        self._defects = qp.split(qp.program.rhs)[2]
        self._has_units: Array | None = None
        places: Any = np.arange(len(qp.iterate.point))
        self._source = places.copy()
        for source, place in zip(qp.split(self._source), qp.split(places), strict=True):
            source[self.n_prior_stages : -1] = place[self.n_prior_stages + 1 :]

    def load(self, prior: Array, samples: Array, groups: Sequence[Times]) -> None:
        """The start is the prior's mean at every sample."""
        self.samples = samples
        self._prior = prior
        self._guess.has_plan = False
        parameters = self._nlp.expansion.parameters[self.n_prior_stages :][: len(samples)]
        parameters[:, : self._n_given] = samples[:, :-1]
        parameters[:, self._n_given :] = self._groups.take(groups[MEASUREMENT], axis=0)
        parameters[np.isnan(parameters)] = 0.0
        self._guess.states[:] = self.problem.clip(prior[0])
        self._synchronise()

    def start_at(self, states: Array) -> None:
        """One row for each sample, of which the last is held."""
        self._guess.states[self.n_prior_stages :] = self.problem.clip(held(states, self.capacity + 1))

    def start_from(self, point: Array, multipliers: Array, has_moved: bool) -> None:
        guess = self._guess
        newest = self.n_prior_stages + len(self.samples) - 1
        guess.point[:] = point[self._source] if has_moved else point
        guess.multipliers[:] = multipliers[self.qp.table.successor] if has_moved else multipliers
        guess.states[: self.n_prior_stages] = self._prior[0]
        guess.noises[: self.n_prior_stages] = 0.0
        guess.states[newest] = guess.states[newest - 1]
        guess.has_plan = True
        guess.load_plan()
        self._nlp.linearise()
        move = self._nlp.expansion.defect[newest - 1]
        inverse_unit = self.qp.program.inverse_unit[: self.qp.n_states]
        length = np.abs(move).dot(inverse_unit)
        if length < _EXPLOSIVE or length < _EXPLOSIVE * np.ptp(guess.states[:newest], axis=0).dot(inverse_unit):
            guess.states[newest] = self.problem.clip(guess.states[newest] + move)
        elif np.isfinite(length):  # tolerances are relative to the travel, which would excuse any error
            guess.states[:] = self.problem.clip(self._prior[0])
            guess.has_plan = False

    def solve(self) -> Status:
        if self.units is None:
            self.units = self._natural_units()
            self._synchronise()
        self._guess.states[self.n_prior_stages + len(self.samples) :] = self._idle_state
        if isinstance(self.run, IntegrationCheck):
            self.run.end_at(self.n_prior_stages + len(self.samples) - 1)
        status = None
        try:
            status = self.run.solve()
        finally:
            if status not in SUCCESSES:  # the solver may have stopped before it found the iterate's errors
                self._nlp.linearise()
                self._nlp.measure()
        if isinstance(self._solver_run, Remedies) and status in SUCCESSES:
            self._solver_run.advance()
        return status

    def advance(self, prior: Array) -> None:
        k = self.n_prior_stages
        width = self.problem.width
        self._evaluate_residuals(1)
        origin = self.qp.iterate.point[k * width : (k + 1) * width]
        successor = self.states[1] + self._nlp.expansion.defect[k]
        self._advance_prior(origin, successor, -self._residual_jacobians[0].ravel(), self._residuals[0], prior.ravel())

    def restore(self, point: Array) -> None:
        super().restore(point)
        self._nlp.linearise()

    def covariances(self) -> Array:
        """Those of the model linearised at the solution."""
        tracking = self._nlp.expansion.tracking
        count = len(self.samples)
        nx = self.qp.n_states
        self._evaluate_residuals(count)
        hessians = tracking.hessian[tracking.hessian_at]
        hessians[self.n_prior_stages :][:count, :nx, :nx] = (
            self._residual_jacobians[:count].mT @ self._residual_jacobians[:count]
        )
        set_hessians(self._covariances.stages, hessians)
        return super().covariances()

    @cached_property
    def _covariances(self) -> Covariances:
        own = self.qp.stages
        return Covariances(
            stages_of(own.dynamics, own.dynamics_transposed, own.dynamics_at, own.hessian, own.hessian_at)
        )

    def _define(self, family: int, groups: slice, times: Times, observed: NDArray[np.bool_]) -> None:
        """A sample's measurement group stands for its dynamics group too."""
        idle = self._idle_noise[self.problem.noise.n_channels :]
        if family == MEASUREMENT:
            self._groups[groups] = group_parameters(self.problem, times, observed, idle)

    def _synchronise(self) -> None:
        """Make the problem follow the units, the number of samples and the prior."""
        qp = self.qp
        units = self.units
        count = len(self.samples)
        if units is not None and units is not self._has_units:
            self._nlp.assign_units(units[0])
            qp.program.rows.unit[qp.table.numbers(STATES)] = units[1][qp.table.blocks[STATES].kept]
            self._interior = inside(self.problem.state_limits, units[0][: qp.n_states])
            self._arrival.loaded[:] = np.nan
            self._count = 0
            self._has_units = units
        if count != self._count:
            self._count = 0
            self._idle_from(count)
            self._count = count
        np.minimum(np.maximum(self._prior[0], self._interior[0]), self._interior[1], out=self._idle_state)
        self._defects[self.n_prior_stages + count :] = -self._idle_state
        self._load_prior(self._prior.ravel())

    def _idle_from(self, count: int) -> None:
        """The functions are to act on so many samples. Clear what they have left in the other stages."""
        qp = self.qp
        expansion = self._nlp.expansion
        end = self.n_prior_stages + count
        expansion.dynamics.end = end - 1
        expansion.terms_1.end = end
        qp.stages.dynamics[end - 1 :] = qp.stages.dynamics_transposed[end - 1 :] = expansion.oversight[end - 1 :] = 0.0
        rows = qp.program.rows
        kept = qp.table.blocks[NOISE].kept
        first = self._first_noise_row + count * len(kept)
        rows.coefficient[rows.start[first] :] = 0.0
        rows.offset[first:] = np.tile(self._idle_noise[kept], self.capacity - count)

    def _natural_units(self) -> Array:
        """From the model linearised about the start, scattered since a derivative often vanishes there."""
        guess = self._guess
        guess.load_cold()
        F, jacobians, residuals = self._linearise_typical_samples()
        guess.distance = expected_distance(self._prior, F, jacobians, residuals)
        for _ in range(_SHRINKS):  # outputs that are flat at the start leave a vague prior to say how far
            guess.load_cold(scatter=True)
            F, jacobians = self._linearise_typical_samples()[:2]
            if not (is_wide := guess.distance > 3 * expected_distance(self._prior, F, jacobians, residuals)).any():
                break
            guess.distance[is_wide] /= 10
        return np.array(units_of(F, jacobians))

    def _linearise_typical_samples(self) -> tuple[Array, Array, Array]:
        """At the iterate: stacks of the dynamics over (x, ξ), of the Jacobians of W v, and of the measured W v."""
        problem = self.problem
        nx = self.qp.n_states
        times = np.unique(np.linspace(0, len(self.samples) - 1, _TYPICAL).astype(np.int64))
        observed = np.ones((len(times), problem.model.n_outputs), bool)
        groups = group_parameters(problem, times, observed, 0.0 * observed[0])
        parameters = np.hstack([np.nan_to_num(self.samples[times, :-1]), groups])
        noise = np.zeros(self.qp.n_inputs)

        def linearised(function: Graph) -> Iterator[Array]:
            points = zip(self.states[times], parameters, strict=True)
            parts = zip(*(function.linearise(x, noise, q) for x, q in points), strict=True)
            return (usable(np.array(part)) for part in parts)

        _, F = linearised(self._functions.step)
        residuals, jacobians = linearised(self._functions.residual)
        if self._nlp.expansion.dynamics.state_lead:  # reverse time
            inverse = np.linalg.pinv(F[:, :, :nx])
            F = usable(np.concatenate([inverse, -inverse @ F[:, :, nx:]], axis=2))
        return F, jacobians[:, :, :nx], residuals[~np.isnan(self.samples[times, problem.y]).any(axis=1)]
