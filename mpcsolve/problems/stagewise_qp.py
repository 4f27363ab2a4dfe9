"""The stage-wise quadratic program that every linear control problem is turned into.

    minimise    Σₖ ½ (zₖ − targetₖ)ᵀ Hₖ (zₖ − targetₖ) + gradientₖᵀ zₖ + penalties of soft rows
    subject to  x₀ given,  xₖ₊₁ = Aₖxₖ + Bₖuₖ + offsetₖ,  and the rows of each block

with zₖ = (xₖ, uₖ) for k < N and z_N = x_N.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray
from scipy import sparse

from mpcsolve._base.array_types import Array
from mpcsolve._base.memory_limit import Size
from mpcsolve.backends.cliques.pattern import Entries, Pattern
from mpcsolve.kernels.kkt.kkt_conditions import Program
from mpcsolve.kernels.kkt.stage_products import Stages, apply_stages, measure_stages
from mpcsolve.kernels.linalg.tiles import as_operand, operand, vectors
from mpcsolve.kernels.qp.infeasibility_certificate import prove_infeasible
from mpcsolve.problems.definiteness import next_state_shows_every_input, penalises_every_input
from mpcsolve.problems.natural_units import natural_units, seen_signals
from mpcsolve.problems.priced_stages import price_units_of
from mpcsolve.problems.qp_vectors import certificate_for, hard_bounds, iterate_for, program_for, row_matrix
from mpcsolve.problems.row_blocks import RowBlock, RowTable
from mpcsolve.problems.unit_watch import UnitWatch
from mpcsolve.solvers.consensus import Consensus
from mpcsolve.solvers.deadline import Deadline
from mpcsolve.solvers.price_units import PriceUnits


class StageData(NamedTuple):
    """The arguments of a `StagewiseQP` that say what the problem is. For a `SparseNLP` the stacks are lists."""

    dynamics: Any
    hessians: Any
    hessian_at: NDArray[np.int64]
    blocks: Sequence[RowBlock]
    offset: Array | float
    dynamics_at: NDArray[np.int64]
    has_linear_costs: bool = False


class OverHorizon:
    """The order of the variables and equalities of a problem over a horizon, however its matrices are stored."""

    horizon: int
    n_states: int
    n_inputs: int
    n_variables: int
    program: Program

    def split(self, vector: Array) -> tuple[Array, Array, Array]:
        horizon = self.horizon
        nx = self.n_states
        width = nx + self.n_inputs
        n = self.n_variables
        costate = vector[n:].reshape(horizon + 1, nx)
        x = as_strided(vector, (horizon + 1, nx), (width * vector.strides[0], vector.strides[0]))
        return x, vector[: n - nx].reshape(horizon, width)[:, nx:], costate

    @property
    def defines(self) -> NDArray[np.int64]:
        """The place of the state that each equality gives."""
        width = self.n_states + self.n_inputs
        return np.add.outer(width * np.arange(self.horizon + 1), np.arange(self.n_states)).ravel()

    def _spread(self, values: Any, vector: Array) -> None:
        """From one entry for each signal of (x, u), to one for each variable and equality."""
        last = self.n_variables - self.n_states
        vector[:last].reshape(self.horizon, -1)[:] = values
        vector[last:].reshape(-1, self.n_states)[:] = values[: self.n_states]

    def _spread_units(self, unit: Array, terminal: Any) -> None:
        """`terminal` has the magnitudes of the last Hessian."""
        self.program.n_states = self.n_states
        self.program.n_inputs = self.n_inputs
        self._spread(unit, self.program.unit)
        self._spread(1 / unit, self.program.inverse_unit)
        self.program.is_seen[:] = 1.0
        self._assign_stiffness(unit, terminal)

    def _assign_stiffness(self, unit: Array, terminal: Any) -> None:
        """The units follow the running cost, which a terminal weight may exceed by far."""
        nx = self.n_states
        self.program.stiffness[-nx:] = np.fmax(terminal @ unit[:nx] * unit[:nx], 1.0)


class StagewiseQP(OverHorizon):
    """The initial state and the targets change between solves. So may the rest, by `assign` or in a nonlinear program.

    `hessians` is a stack of distinct Hessians over (x, u), of which stage k uses `hessians[hessian_at[k]]`; the last
    stage uses only the x block. `dynamics` is likewise a stack of [A B], which needs no index if it has one or N.
    `offset` is one or N rows, and `gradient` has one entry per variable. `units` are found by `natural_units` unless
    they are given. The two stacks get room for `spare` further matrices.
    """

    varies = False
    consensus = Consensus()
    n_applied = 0
    prices: PriceUnits | None = None
    _watch: UnitWatch | None = None

    def __init__(
        self,
        dynamics: Array,
        hessians: Array,
        hessian_at: NDArray[np.int64],
        blocks: Sequence[RowBlock] = (),
        offset: Array | float = 0.0,
        dynamics_at: NDArray[np.int64] | None = None,
        has_linear_costs: bool = False,
        *,
        gradient: Array | float = 0.0,
        units: tuple[Array, Array] | None = None,
        deadline: Deadline | None = None,
        spare: tuple[int, int] = (0, 0),
    ) -> None:
        horizon = len(hessian_at) - 1
        _, nx, width = dynamics.shape
        self.horizon = horizon
        self.has_linear_costs = has_linear_costs
        self.n_states = nx
        self.n_inputs = width - nx
        self.n_variables, self.n_equalities = n, p = horizon * width + nx, (horizon + 1) * nx
        # The constants are the fixed cost of a stage, in the multiplications that would take as long.
        self.factor_work = horizon * (width**3 + 1000)
        self.solve_work = horizon * (4 * width**2 + 400)

        self.deadline = deadline or Deadline()
        dynamics_at = np.arange(horizon) % len(dynamics) if dynamics_at is None else dynamics_at
        stacks = as_operand(dynamics, spare[0]), as_operand(dynamics.transpose(0, 2, 1), spare[0])
        self.stages = stages_of(*stacks, dynamics_at, hessians, hessian_at, spare[1])
        unit = self._find_units(units, blocks)
        self.table = RowTable(blocks, self._reach)
        self.successor = self.table.successor
        self.n_rows = m = len(self.successor)

        self.program = program = program_for(self.table.rows, n, p)
        program.gradient[:] = gradient
        program.rhs[:n] = np.negative(gradient)
        self._offset_rhs = program.rhs[n + nx :].reshape(horizon, nx)
        np.negative(offset, out=self._offset_rhs)
        self.assign_units(unit)
        if units is None:
            self._mark_seen(blocks)
        self.iterate = iterate = iterate_for(program)
        self.guess = operand(m)
        self.parameter = slice(n, n + nx)
        self.certificate = certificate_for(program, iterate, self._input_bounds())

        self.prove_infeasible = prove_infeasible.bind(self.certificate, self.stages)
        self._multiply = self.bind_product(self.program.target, iterate.curved, iterate.coupled)
        self._measure = measure_stages.bind(self.stages, self.program, iterate)
        if has_linear_costs and self._is_linear(blocks):
            self.prices = price_units_of(self)

    def has_structure_of(self, data: StageData) -> bool:
        """Whether `assign` can take these data."""
        stages = self.stages
        return (
            (data.dynamics.shape, data.hessians.shape) == (stages.dynamics.shape, stages.hessian.shape)
            and data.has_linear_costs == self.has_linear_costs
            and np.array_equal(data.dynamics_at, stages.dynamics_at)
            and np.array_equal(data.hessian_at, stages.hessian_at)
            and [block.structure for block in data.blocks] == [block.structure for block in self.table.blocks]
        )

    def assign(self, data: StageData) -> None:
        """Become that problem in place, with targets of zero."""
        self.clear_vectors(data.offset)
        self.table.assign_limits(data.blocks)
        self.assign_matrices(data)

    def clear_vectors(self, offset: Array | float) -> None:
        program = self.program
        program.target[:] = program.gradient[:] = program.rhs[:] = program.constant = 0.0
        self._offset_rhs -= offset
        program.revision += 1

    def assign_matrices(self, data: StageData) -> None:
        """The `table` must have these blocks already."""
        self._assign_dynamics(data.dynamics)
        set_hessians(self.stages, data.hessians)
        self._renew_units(data)

    def revise(self, data: StageData, before: StageData) -> bool:
        """Take what differs between two sets of data with one structure. Return whether the matrices or units are new.

        The units are kept while they fit. New Hessians leave targets of zero.
        """
        if data.dynamics is before.dynamics and data.hessians is before.hessians and data.blocks is before.blocks:
            self._follow_offset(data, before)
            return False
        watch = self._watch = self._watch or UnitWatch(self, before.blocks)
        has_new_dynamics, has_new_hessians = data.dynamics is not before.dynamics, data.hessians is not before.hessians
        moved: list[int] = []
        is_stale = False
        if data.blocks is not before.blocks:
            pairs = enumerate(zip(before.blocks, data.blocks, strict=True))
            moved = [index for index, (old, new) in pairs if not new.has_coefficients_of(old)]
            self.table.assign_limits(data.blocks)
            self.table.assign_matrices(self._reach, moved)
            is_stale = watch.have_limits_drifted(data.blocks)
        if has_new_dynamics:
            self._assign_dynamics(data.dynamics)
        if has_new_hessians:
            set_hessians(self.stages, data.hessians)
            self.clear_vectors(data.offset)
        self._follow_offset(data, before)
        has_new_weights = has_new_hessians or bool(moved)
        if not (is_stale or has_new_dynamics or has_new_weights):
            return False
        if is_stale or watch.have_matrices_drifted(has_new_weights) or (self.prices and has_new_weights):
            self._renew_units(data)
        elif has_new_hessians or not self._penalises_inputs:
            self._keep_units(data)
        return True

    def _follow_offset(self, data: StageData, before: StageData) -> None:
        if data.offset is not before.offset:
            np.negative(data.offset, out=self._offset_rhs)
            self.program.memory.revision += 1

    def _assign_dynamics(self, dynamics: Array) -> None:
        self.stages.dynamics[:] = dynamics
        self.stages.dynamics_transposed[:] = dynamics.mT

    def _keep_units(self, data: StageData) -> None:
        """Judge again in those units what depends on the matrices."""
        width = self.n_states + self.n_inputs
        if self.prices:
            if self.prices.has_weights:
                self._renew_units(data)
            return
        unit = self.program.unit[:width].copy()
        self._find_units((unit, self._reach), data.blocks)
        self._assign_stiffness(unit, self._terminal_magnitudes())
        if not self.is_definite:
            self._mark_seen(data.blocks)

    def _renew_units(self, data: StageData) -> None:
        self._watch = None
        self.assign_units(self._find_units(None, data.blocks))
        self._mark_seen(data.blocks)
        self.table.assign_matrices(self._reach)
        if self.prices:
            self.prices = price_units_of(self)

    def assign_units(self, unit: Array) -> None:
        """Take the natural size of each signal of (x, u)."""
        self._spread_units(unit, self._terminal_magnitudes())

    def _terminal_magnitudes(self) -> Array:
        nx = self.n_states
        stages = self.stages
        terminal = np.abs(stages.hessian[stages.hessian_at[-1], :nx, :nx])
        return np.where(terminal < 1e200, terminal, 0.0)

    def bind_product(self, origin: Array, curved: Array, coupled: Array) -> Callable[[Array], None]:
        return apply_stages.bind(self.stages, origin, curved, coupled)

    def check(self) -> float:
        self._multiply(self.iterate.point)
        return self._measure()

    def dynamics(self) -> tuple[Array, Array]:
        F = self.stages.dynamics
        F = np.broadcast_to(F, (self.horizon, *F.shape[1:])) if len(F) == 1 else F[self.stages.dynamics_at]
        return F[:, :, : self.n_states], F[:, :, self.n_states :]

    def stage_hessians(self, weights: Array, regularization: Array) -> tuple[Array, Array]:
        G = row_matrix(self.program.rows, self.n_variables)
        nx = self.n_states
        width = nx + self.n_inputs
        added = sparse.coo_array(G.T @ sparse.diags_array(weights) @ G + sparse.diags_array(regularization))
        blocks = self.stages.hessian[self.stages.hessian_at]
        blocks[added.row // width, added.row % width, added.col % width] += added.data
        return blocks[:-1], blocks[-1, :nx, :nx]

    def matrices(self) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
        n = self.n_variables
        p = self.n_equalities
        stages = self.stages
        H = _block_diagonal(stages.hessian[stages.hessian_at], 0, (n + self.n_inputs,) * 2)[:n, :n]
        E = _block_diagonal(stages.dynamics[stages.dynamics_at], self.n_states, (p, n))
        return (
            H,
            E - sparse.csr_array((np.ones(p), (np.arange(p), self.defines)), shape=(p, n)),
            row_matrix(self.program.rows, n),
        )

    def row_labels(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The stage of each row, and a number that it shares with the same row at other stages."""
        stage, signal = np.zeros((2, self.n_rows), np.int64)
        labels = signal[:0]
        for index, block in enumerate(self.table.blocks):
            rows = self.table.numbers(index)
            stage[rows] = np.array(block.stages)[:, None]
            signal[rows] = labels = labels if block.continues else rows[0]
        return stage, signal

    def pattern(self) -> Pattern:
        """If the problem `varies`, any entry of a stage's matrices may become nonzero."""
        stages = self.stages
        nx = self.n_states
        width = self.n_states + self.n_inputs
        is_entry = np.tril((stages.hessian != 0) | self.varies)[stages.hessian_at]
        is_entry[-1, nx:] = False
        k, i, j = np.nonzero(is_entry)
        step, line, column = np.nonzero(((stages.dynamics != 0) | self.varies)[stages.dynamics_at])
        return Pattern(
            Entries(k * width + i, k * width + j),
            Entries((step + 1) * nx + line, step * width + column),
            self.defines,
            self.program.rows,
            self.program.unit,
            lambda: (
                stages.hessian[stages.hessian_at[k], i, j],
                stages.dynamics[stages.dynamics_at[step], line, column],
            ),
            self.varies,
        )

    def window(self, first: int, end: int, terminal: Array) -> tuple["StagewiseQP", NDArray[np.int64]]:
        stages = self.stages
        blocks, numbers = self.table.window(first, end, self.n_states)
        distinct, at = np.unique(stages.hessian_at[first:end], return_inverse=True)
        hessians = np.concatenate([stages.hessian[distinct], [np.pad(terminal, (0, self.n_inputs))]])
        dynamics = stages.dynamics[stages.dynamics_at[first:end]] if len(stages.dynamics) > 1 else stages.dynamics
        units = self.program.unit[: self.n_states + self.n_inputs], self._reach
        at = np.append(at, len(distinct))
        window = StagewiseQP(dynamics, hessians, at, blocks, units=units, deadline=self.deadline)
        rows = np.zeros(window.n_rows, np.int64)
        window.table.pack(numbers, rows)
        return window, rows

    def _find_units(self, given: tuple[Array, Array] | None, blocks: Sequence[RowBlock]) -> Array:
        """Return the unit of each signal, and judge in those whether the problem is definite."""
        stages = self.stages
        nx = self.n_states
        at = stages.hessian_at
        if given is None:
            diagonal = np.diagonal(stages.hessian, axis1=1, axis2=2)
            weights = diagonal[at[:-1]].mean(axis=0), diagonal[at[-1], :nx]
            given = natural_units(stages.dynamics, *weights, self.horizon, blocks if self._is_linear(blocks) else None)
        unit, self._reach = given
        is_running = np.bincount(at[:-1], minlength=len(stages.hessian)) > 0
        self.is_definite = self._penalises_inputs = penalises_every_input(stages.hessian[is_running], nx, unit)
        self.in_doubt: slice | NDArray[np.bool_] = slice(None)
        if not (self.is_definite or self.varies):
            shows = next_state_shows_every_input(stages, unit)
            self.is_definite = bool(shows.all())
            if shows[:-1].all():  # as with R = 0 and Qf = 0
                self.in_doubt = slice(-len(unit), -nx)
        return unit

    def _is_linear(self, blocks: Sequence[RowBlock]) -> bool:
        return not (self.varies or any(block.function or block.vary for block in blocks))

    def _mark_seen(self, blocks: Sequence[RowBlock]) -> None:
        """`assign_units` has marked all signals as seen."""
        weights = np.diagonal(self.stages.hessian, axis1=1, axis2=2).max(axis=0)
        if (
            not weights.all()
            and self._is_linear(blocks)
            and not self.has_linear_costs
            and not self.program.gradient.any()
        ):
            self._spread(seen_signals(self.stages.dynamics, weights, blocks), self.program.is_seen)
            if self.in_doubt == slice(None):
                # An unseen state follows from the inputs. If only rounding links them, a weight on it would drag them.
                self.in_doubt = np.ones(self.n_variables, bool)
                self.in_doubt[self.defines] = self.program.is_seen[self.defines] > 0

    def _input_bounds(self) -> NDArray[np.int64]:
        """Empty without rows, since there is then nothing to prove."""
        n = self.n_variables * bool(self.n_rows)
        nx = self.n_states
        width = nx + self.n_inputs
        found = hard_bounds(self.program.rows, n)
        found[:-nx].reshape(-1, width)[:, :nx] = found[-nx:] = -1
        return found


def memory_needed(size: Size, blocks: Sequence[RowBlock]) -> float:
    """An upper estimate, in bytes, for the problem and all solvers' vectors."""
    nx = size.n_states
    per_stage = 89 * nx + 55 * size.n_inputs + 36
    per_rows = [(72 + nx) * len(block.kept) + 4 * int(np.count_nonzero(block.matrix[block.kept])) for block in blocks]
    rows = sum((block.stages.stop - block.stages.start) * each for block, each in zip(blocks, per_rows, strict=True))
    return 8.0 * (size.horizon * per_stage + rows)


def stages_of(
    dynamics: Array,
    transposed: Array,
    dynamics_at: NDArray[np.int64],
    hessians: Array,
    hessian_at: NDArray[np.int64],
    spare: int = 0,
) -> Stages:
    """The two stacks of dynamics are used in place, and the Hessians are copied."""
    n = len(dynamics_at) * dynamics.shape[2] + dynamics.shape[1]
    stages = Stages(
        dynamics=dynamics,
        dynamics_transposed=transposed,
        dynamics_at=dynamics_at,
        hessian=operand(len(hessians) + spare, *hessians.shape[1:]),
        hessian_at=hessian_at,
        is_dense=np.zeros(len(hessians) + spare, np.int64),
        **vectors(n, "diagonal", "deviation"),
    )
    set_hessians(stages, hessians)
    return stages


def set_hessians(stages: Stages, hessians: Array) -> None:
    diagonal = np.diagonal(hessians, axis1=1, axis2=2)
    stages.hessian[: len(hessians)] = hessians
    last = (len(stages.hessian_at) - 1) * diagonal.shape[1]
    np.take(diagonal, stages.hessian_at[:-1], 0, stages.diagonal[:last].reshape(-1, diagonal.shape[1]), mode="clip")
    stages.diagonal[last:] = diagonal[stages.hessian_at[-1], : stages.dynamics.shape[1]]
    stages.is_dense[: len(hessians)] = np.count_nonzero(hessians, axis=(1, 2)) - np.count_nonzero(diagonal, axis=1)


def _block_diagonal(blocks: Array, first_row: int, shape: tuple[int, ...]) -> sparse.csr_array:
    k, i, j = np.nonzero(blocks)
    places = first_row + k * blocks.shape[1] + i, k * blocks.shape[2] + j
    return sparse.csr_array((blocks[k, i, j], places), shape=shape)
