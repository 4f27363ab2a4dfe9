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
from mpcsolve.estimation.estimation_problem import Formulation
from mpcsolve.estimation.noise import Times, at
from mpcsolve.estimation.stage_groups import MEASUREMENT
from mpcsolve.estimation.window import NOISE, Window, inside, units_of
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.kernels.mpc.measurements import Loader, load_samples
from mpcsolve.models.linear import LinearModel
from mpcsolve.problems.shared_qp import SharedQP
from mpcsolve.problems.stagewise_qp import StagewiseQP
from mpcsolve.solvers.solver_contract import Run

# The natural units are found from so many samples of a time-varying model.
_TYPICAL = 64


class LinearWindow(Window):
    def __init__(
        self,
        formulation: Formulation,
        options: Options,
        capacity: int,
        n_kinds: tuple[int, int],
        ranks: Ranks | None = None,
    ) -> None:
        super().__init__(formulation, options, capacity, ranks)
        model, noise, n_rows = formulation.model, formulation.noise, formulation.n_noise_rows
        assert isinstance(model, LinearModel)
        nx, ny, (measurements, motions) = model.n_states, model.n_outputs, np.add(n_kinds, self.first_kind).tolist()
        self._C, self._A = model._output_matrices(), model.A.reshape(-1, nx, nx)
        self._drives = model._acting_matrices(), model._disturbances(), model.offset.reshape(-1, nx, 1)
        sensed = 1.0 * self._C.any(axis=0)
        pattern = np.block([[noise.patterns.J @ sensed, noise.patterns.L], [sensed, np.zeros((ny, noise.rank))]])

        data, units = self._idle_data(pattern, vary=True), self._natural_units()
        self.qp = qp = (partial(SharedQP, ranks) if ranks else StagewiseQP)(*data, units=units, spare=n_kinds[::-1])
        qp.is_definite = True
        if (
            not options.solver._capabilities.needs_fixed_matrices
        ):  # all of the right-hand side changes from one solve to the next
            qp.varies, qp.parameter = True, slice(qp.n_variables, qp.n_variables)
        self._connect(qp.stages)
        self._kept = data.blocks[NOISE].kept
        self._entries = pattern[self._kept] != 0
        self._loader = loader = Loader(
            program=qp.program,
            stages=qp.stages,
            sensor=operand(measurements * ny * nx).reshape(-1, ny, nx),
            reading=operand(measurements, ny + 1, ny + n_rows),
            coefficients=operand(measurements, int(self._entries.sum())),
            drive=operand(motions, formulation.n_columns - ny * (not noise.is_correlated), nx),
            lead=self.lead,
            first_row=self._first_noise_row,
            ends_record=ranks is None or ranks.is_last,
            sample=operand(formulation.n_columns),
            read=operand(ny + n_rows),
            oldest=operand(ny),
        )
        loader.reading[self.lead, ny, ny:] = self._idle_noise[self._kept]
        self._idle_state, self._interior = loader.drive[self.lead, -1], inside(formulation.state_limits, units[0][:nx])
        self._load_samples, self._origin = load_samples.bind(loader), operand(formulation.width)
        self._first_defect, self._successor = qp.split(qp.program.rhs)[2][self.lead + 1], qp.table.successor
        self.run, self._is_stale = self._prepare(), True

    def load(self, prior: Array, samples: Array, kinds: Sequence[Times]) -> None:
        was_stale, self._is_stale, self.samples = self._is_stale, True, samples
        np.minimum(np.maximum(prior[0], self._interior[0]), self._interior[1], out=self._idle_state)
        self._is_stale = self._load_prior(prior.ravel()) | self._load_samples(samples.ravel(), *kinds) | was_stale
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
        sensor = self._loader.sensor[self.qp.stages.hessian_at[self.lead]].ravel()
        self._advance_prior(self._origin, -self._first_defect, sensor, self._loader.oldest, prior.ravel())

    def _prepare(self) -> Run:
        return self.options.solver._prepare(self.qp, self.options.backend, self.options.tol, self.options.max_iter)

    def _define(self, family: int, kinds: slice, times: Times, observed: NDArray[np.bool_]) -> None:
        self._loader.is_redefined = 1
        if family == MEASUREMENT:
            self._define_measurement(kinds, times, observed)
        else:
            self._define_motion(kinds, times, observed)

    def _define_measurement(self, kinds: slice, times: Times, observed: NDArray[np.bool_]) -> None:
        loader, noise, nx, (count, ny) = self._loader, self.formulation.noise, self.qp.n_states, observed.shape
        W, C, hessians = noise.whitening(times, observed), at(self._C, times), self.qp.stages.hessian[kinds]
        loader.sensor[kinds], loader.reading[kinds, :ny, :ny] = (sensor := W @ C), W.mT
        inputs = np.arange(nx, self.formulation.width)
        hessians[:, :nx, :nx], hessians[:, inputs, inputs] = np.ascontiguousarray(sensor.mT) @ sensor, 1.0
        self.qp.stages.is_dense[kinds] = 1
        if len(kept := self._kept):
            nw, (J, L) = noise.n_channels, noise.process(times, observed, W)
            on_y, on_noise = np.zeros((count, nw + ny, ny)), np.zeros((count, nw + ny, noise.rank))
            on_y[:, :nw], on_y[:, nw:], on_noise[:, :nw] = J, np.eye(ny) * observed[:, None], L
            idle = np.pad(~observed, ((0, 0), (nw, 0))) * self._idle_noise
            loader.reading[kinds, :ny, ny:], loader.reading[kinds, ny, ny:] = on_y[:, kept].mT, idle[:, kept]
            loader.coefficients[kinds] = np.concatenate([-on_y @ C, on_noise], axis=2)[:, kept][:, self._entries]

    def _define_motion(self, kinds: slice, times: Times, observed: NDArray[np.bool_]) -> None:
        stages, drive = self.qp.stages, self._loader.drive[kinds]
        foretold = self._write_dynamics(stages.dynamics[kinds], times, observed)
        stages.dynamics_transposed[kinds], row = stages.dynamics[kinds].mT, 0
        for part in *foretold, *(at(stack, times) for stack in self._drives):
            drive[:, row : (row := row + part.shape[2])] = part.mT

    def _write_dynamics(self, F: Array, times: Times, observed: NDArray[np.bool_]) -> list[Array]:
        """Those over (x, ξ). Return G J, if there is any."""
        noise, nx = self.formulation.noise, F.shape[1]
        (J, L), G = noise.process(times, observed), at(noise.G, times)
        F[:, :, :nx], F[:, :, nx:] = at(self._A, times), G @ L
        if not noise.is_correlated:
            return []
        F[:, :, :nx] -= (foretold := G @ J) @ at(self._C, times)
        return [foretold]

    def _natural_units(self) -> tuple[Array, Array]:
        formulation, model = self.formulation, self.formulation.model
        times = np.unique(np.linspace(0, max(formulation.lengths.values(), default=1) - 1, _TYPICAL).astype(np.int64))
        F, observed = np.empty((len(times), model.n_states, formulation.width)), np.ones((1, model.n_outputs), bool)
        self._write_dynamics(F, times, observed)
        return units_of(F, formulation.noise.whitening(times, observed) @ at(self._C, times))
