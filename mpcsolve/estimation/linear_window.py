"""The window of a linear model, which is a quadratic program.

With v = y − C x and w = J v + L ξ, a sample's stage costs ½‖W y − W C x‖² + ½‖ξ‖², and its step is

    x⁺ = (A − G J C) x + G L ξ + G J y + B u + E p + offset
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_types import Array
from mpcsolve._base.options import Options
from mpcsolve._base.status import Status
from mpcsolve.backends.ranks import Ranks
from mpcsolve.estimation.estimation_problem import EstimationProblem
from mpcsolve.estimation.noise import Times, at
from mpcsolve.estimation.stage_groups import MEASUREMENT
from mpcsolve.estimation.window import NOISE, Window, inside, units_of
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.mpc.measurements import SampleLoader, load_samples
from mpcsolve.models.linear import LinearModel
from mpcsolve.problems.shared_qp import SharedQP
from mpcsolve.problems.stagewise_qp import StagewiseQP
from mpcsolve.solvers.solver_contract import Run

# The natural units are found from so many samples of a time-varying model.
_TYPICAL = 64


class LinearWindow(Window):
    def __init__(
        self,
        problem: EstimationProblem,
        options: Options,
        capacity: int,
        n_groups: tuple[int, int],
        ranks: Ranks | None = None,
    ) -> None:
        super().__init__(problem, options, capacity, ranks)
        model = problem.model
        noise = problem.noise
        n_rows = problem.n_noise_rows
        assert isinstance(model, LinearModel)
        nx = model.n_states
        ny = model.n_outputs
        n_measurements, n_dynamics = np.add(n_groups, self.first_group).tolist()
        self._C = model._output_matrices()
        self._A = model.A.reshape(-1, nx, nx)
        self._input_matrices = model._acting_matrices(), model._disturbances(), model.offset.reshape(-1, nx, 1)
        C_pattern = 1.0 * self._C.any(axis=0)
        pattern = np.block([[noise.patterns.J @ C_pattern, noise.patterns.L], [C_pattern, np.zeros((ny, noise.rank))]])

        data = self._idle_data(pattern, vary=True)
        units = self._natural_units()
        self.qp = qp = (partial(SharedQP, ranks) if ranks else StagewiseQP)(*data, units=units, spare=n_groups[::-1])
        qp.is_definite = True
        if not options.solver._capabilities.needs_fixed_matrices:
            # All of the right-hand side changes from one solve to the next.
            qp.varies = True
            qp.parameter = slice(qp.n_variables, qp.n_variables)
        self._connect(qp.stages)
        self._kept = data.blocks[NOISE].kept
        self._entries = pattern[self._kept] != 0
        self._loader = loader = SampleLoader(
            program=qp.program,
            stages=qp.stages,
            whitened_C=operand(n_measurements * ny * nx).reshape(-1, ny, nx),
            measurement_map=operand(n_measurements, ny + 1, ny + n_rows),
            coefficients=operand(n_measurements, int(self._entries.sum())),
            offset_map=operand(n_dynamics, problem.n_columns - ny * (not noise.is_correlated), nx),
            n_prior_stages=self.n_prior_stages,
            first_row=self._first_noise_row,
            ends_record=ranks is None or ranks.is_last,
            sample=operand(problem.n_columns),
            mapped=operand(ny + n_rows),
            oldest_measurement=operand(ny),
        )
        loader.measurement_map[self.n_prior_stages, ny, ny:] = self._idle_noise[self._kept]
        self._idle_state = loader.offset_map[self.n_prior_stages, -1]
        self._interior = inside(problem.state_limits, units[0][:nx])
        self._load_samples = load_samples.bind(loader)
        self._origin = operand(problem.width)
        self._first_defect = qp.split(qp.program.rhs)[2][self.n_prior_stages + 1]
        self._successor = qp.table.successor
        self.run = self._prepare()
        self._is_stale = True

    def load(self, prior: Array, samples: Array, groups: Sequence[Times]) -> None:
        was_stale = self._is_stale
        self._is_stale = True
        self.samples = samples
        np.minimum(np.maximum(prior[0], self._interior[0]), self._interior[1], out=self._idle_state)
        self._is_stale = self._load_prior(prior.ravel()) | self._load_samples(samples.ravel(), *groups) | was_stale
        self.qp.guess[:] = 0.0

    def start_from(self, point: Array, multipliers: Array, has_moved: bool) -> None:
        self.qp.guess[:] = multipliers[self._successor] if has_moved else multipliers

    def solve(self) -> Status:
        # Under MPI a refresh takes all ranks, and a rank may have loaded another problem in between on its own.
        if self._is_stale or self.options.backend._capabilities.spans_ranks:
            if self.options.solver._capabilities.needs_fixed_matrices:
                self.run = self._prepare()
            self.run.refresh()
            self._is_stale = False
        return self.run.solve()

    def advance(self, prior: Array) -> None:
        whitened_C = self._loader.whitened_C[self.qp.stages.hessian_at[self.n_prior_stages]].ravel()
        self._advance_prior(
            self._origin, -self._first_defect, whitened_C, self._loader.oldest_measurement, prior.ravel()
        )

    def _prepare(self) -> Run:
        return self.options.solver._prepare(self.qp, self.options.backend, self.options.tol, self.options.max_iter)

    def _define(self, family: int, groups: slice, times: Times, observed: NDArray[np.bool_]) -> None:
        self._loader.is_redefined = 1
        if family == MEASUREMENT:
            self._define_measurement(groups, times, observed)
        else:
            self._define_dynamics(groups, times, observed)

    def _define_measurement(self, groups: slice, times: Times, observed: NDArray[np.bool_]) -> None:
        loader = self._loader
        noise = self.problem.noise
        nx = self.qp.n_states
        count, ny = observed.shape
        W = noise.whitening(times, observed)
        C = at(self._C, times)
        hessians = self.qp.stages.hessian[groups]
        loader.whitened_C[groups] = whitened_C = W @ C
        loader.measurement_map[groups, :ny, :ny] = W.mT
        inputs = np.arange(nx, self.problem.width)
        hessians[:, :nx, :nx] = np.ascontiguousarray(whitened_C.mT) @ whitened_C
        hessians[:, inputs, inputs] = 1.0
        self.qp.stages.is_dense[groups] = 1
        if len(kept := self._kept):
            nw = noise.n_channels
            J, L = noise.process(times, observed, W)
            on_y = np.zeros((count, nw + ny, ny))
            on_noise = np.zeros((count, nw + ny, noise.rank))
            on_y[:, :nw] = J
            on_y[:, nw:] = np.eye(ny) * observed[:, None]
            on_noise[:, :nw] = L
            idle = np.pad(~observed, ((0, 0), (nw, 0))) * self._idle_noise
            loader.measurement_map[groups, :ny, ny:] = on_y[:, kept].mT
            loader.measurement_map[groups, ny, ny:] = idle[:, kept]
            loader.coefficients[groups] = np.concatenate([-on_y @ C, on_noise], axis=2)[:, kept][:, self._entries]

    def _define_dynamics(self, groups: slice, times: Times, observed: NDArray[np.bool_]) -> None:
        stages = self.qp.stages
        offset_map = self._loader.offset_map[groups]
        correlated = self._write_dynamics(stages.dynamics[groups], times, observed)
        stages.dynamics_transposed[groups] = stages.dynamics[groups].mT
        row = 0
        for part in *correlated, *(at(stack, times) for stack in self._input_matrices):
            offset_map[:, row : (row := row + part.shape[2])] = part.mT

    def _write_dynamics(self, F: Array, times: Times, observed: NDArray[np.bool_]) -> list[Array]:
        """Write the dynamics over (x, ξ) into F. Return [G J] under correlated noise, and otherwise []."""
        noise = self.problem.noise
        nx = F.shape[1]
        J, L = noise.process(times, observed)
        G = at(noise.G, times)
        F[:, :, :nx] = at(self._A, times)
        F[:, :, nx:] = G @ L
        if not noise.is_correlated:
            return []
        F[:, :, :nx] -= (correlated := G @ J) @ at(self._C, times)
        return [correlated]

    def _natural_units(self) -> tuple[Array, Array]:
        problem = self.problem
        model = problem.model
        times = np.unique(np.linspace(0, max(problem.lengths.values(), default=1) - 1, _TYPICAL).astype(np.int64))
        F = np.empty((len(times), model.n_states, problem.width))
        observed = np.ones((1, model.n_outputs), bool)
        self._write_dynamics(F, times, observed)
        return units_of(F, problem.noise.whitening(times, observed) @ at(self._C, times))
