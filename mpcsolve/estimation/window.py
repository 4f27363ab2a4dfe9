"""A window of samples as a stage-wise problem: section 2 of Nielsen and Axehill, "An O(log N) Parallel Algorithm for
Newton Step Computations with Applications to Moving Horizon Estimation".

The measurement noise is eliminated, and the process noise takes the place of the inputs, as ξ of `estimation.noise`.

    stages before `lead`    from the prior's mean to the first sample's state; see `kernels.mpc.arrival_cost`
    one stage per sample    the cost of its noise, its bounds, and its step
    idle stages             the rest, while the window grows

The paper has one stage for the prior, with an input for every state. Several narrower ones keep the inputs as few as
the noise has channels. The last sample's step and the idle ones lead to a point inside the bounds. It is near the
prior's mean, since tolerances are relative to how far the states travel.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_types import Array
from mpcsolve._base.lazy import cached_property
from mpcsolve._base.options import Options
from mpcsolve._base.status import Status
from mpcsolve.backends.ranks import Ranks
from mpcsolve.estimation.covariance import Covariances
from mpcsolve.estimation.estimation_problem import Formulation
from mpcsolve.estimation.noise import Times
from mpcsolve.estimation.stage_groups import CHUNK
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.mpc.arrival_cost import Arrival, advance_prior, load_prior
from mpcsolve.problems.natural_units import natural_units, usable
from mpcsolve.problems.row_blocks import RowBlock
from mpcsolve.problems.stagewise_qp import StageData, StagewiseQP
from mpcsolve.solvers.solver_contract import Run

STATES, NOISE = 0, 1  # the blocks of rows
_EXPLAINED = 1e-9  # whitened residuals this small are rounding, and say nothing of the noise


class Window(ABC):
    """Room for `capacity` samples. Those of one kind share matrices; see `estimation.stage_groups`.

    The kinds count from `first_kind`. With `ranks`, this is a part of a record, and only the first has the prior.
    """

    qp: StagewiseQP
    run: Run
    can_solve = True
    units: Array | None = None  # of (x, ξ), if they depend on the samples

    def __init__(self, formulation: Formulation, options: Options, capacity: int, ranks: Ranks | None) -> None:
        self.formulation, self.options, self.capacity, self.ranks = formulation, options, capacity, ranks
        self.lead = formulation.lead if ranks is None or ranks.is_first else 0
        self.first_kind, self.stages = self.lead + 1, range(self.lead, self.lead + capacity)
        self.samples = np.zeros((0, formulation.n_columns))
        deviations = formulation.noise.deviations
        self._noise_units = np.where(deviations > 0, deviations, 1.0)
        self._idle_noise = np.clip(0.0, *inside(formulation.noise_limits, self._noise_units))

    def define(self, family: int, first: int, times: Times, observed: NDArray[np.bool_]) -> None:
        """Give the kinds of MEASUREMENT or of MOTION, from `first` on, the matrices of these samples."""
        for start in range(0, len(times), CHUNK):
            chosen = slice(start, min(start + CHUNK, len(times)))
            self._define(family, slice(first + chosen.start, first + chosen.stop), times[chosen], observed[chosen])

    @abstractmethod
    def load(self, prior: Array, samples: Array, kinds: Sequence[Times]) -> None:
        """Pose the problem, to be solved from no particular start. `kinds` has those of each family."""

    @abstractmethod
    def start_from(self, point: Array, multipliers: Array, has_moved: bool) -> None:
        """Start from the solution of the window before, which had one sample less or one earlier."""

    @abstractmethod
    def solve(self) -> Status: ...

    @abstractmethod
    def advance(self, prior: Array) -> None:
        """At a solution: turn the prior of the first sample into that of the second."""

    def restore(self, point: Array) -> None:
        """Put back a solution of the problem that has just been loaded."""
        self.qp.iterate.point[:] = point

    def prepare_covariances(self) -> None:
        """Allocate and compile for them now."""
        self._covariances  # noqa: B018

    def release_solver(self) -> None:
        """Free the memory of its factors."""
        del self.run
        self.can_solve = False

    def covariances(self) -> Array:
        """At a solution: those of the samples' states, as if there were no bounds."""
        return self._covariances.compute(self.ranks)[self.lead :][: len(self.samples)]

    def prior_cost(self) -> float:
        inputs = self.qp.iterate.point[: self.lead * self.formulation.width]
        return 0.5 * float(self._arrival.stages.diagonal[: len(inputs)] @ inputs**2)

    @abstractmethod
    def _define(self, family: int, kinds: slice, times: Times, observed: NDArray[np.bool_]) -> None: ...

    @cached_property
    def _covariances(self) -> Covariances:
        return Covariances(self.qp.stages)

    def _idle_data(self, noise_pattern: Array, **noise_options: Any) -> StageData:
        """A problem without samples. Each lead stage has its own matrices, and after them come the idle ones."""
        formulation, lead, count = self.formulation, self.lead, self.first_kind
        nx, width = formulation.model.n_states, formulation.width
        dynamics = np.zeros((count, nx, width))
        dynamics[:lead] = np.eye(nx, width)
        hessians = np.broadcast_to(np.diag(1.0 * (np.arange(width) >= nx)), (count, width, width))
        at = np.minimum(np.arange(self.stages.stop + 1), lead)
        blocks = [
            RowBlock(matrix, self.stages, lower, upper, np.zeros(len(matrix)), np.full(len(matrix), np.inf), **options)
            for matrix, (lower, upper), options in (
                (np.eye(nx, width), formulation.state_limits, {}),
                (noise_pattern, formulation.noise_limits, noise_options if formulation.n_noise_rows else {}),
            )
        ]
        return StageData(dynamics, hessians, at, blocks, 0.0, at[:-1].copy())

    def _connect(self, costs: Stages) -> None:
        """`costs` are the stages whose Hessians the prior is to be written to."""
        qp, nx, width = self.qp, self.qp.n_states, self.formulation.width
        self.states, self.noises = (part[self.lead :] for part in qp.split(qp.iterate.point)[:2])
        numbers = [qp.table.numbers(block) for block in (STATES, NOISE)]
        qp.program.rows.unit[numbers[NOISE]] = self._noise_units[qp.table.blocks[NOISE].kept]
        self._first_noise_row = numbers[STATES].size
        self._arrival = arrival = Arrival(
            program=qp.program,
            iterate=qp.iterate,
            stages=costs,
            lead=self.lead,
            loaded=np.full((nx, nx), np.nan),
            oldest_rows=np.concatenate([each[0] for each in numbers]),
            pull=operand((self.lead + 1) * width),
            updated=operand(nx + 1, nx),
            spread=operand(nx, width),
            **vectors(nx, "seen", "gain"),
        )
        self._load_prior = load_prior.bind(arrival) if self.lead else lambda prior: False
        self._advance_prior = advance_prior.bind(arrival)


def inside(limits: Array, unit: Array) -> tuple[Array, Array]:
    """These lower and upper limits, each moved inwards by a unit where there is room."""
    margin = np.minimum(unit, (limits[1] - limits[0]) / 2)
    return limits[0] + margin, limits[1] - margin


def units_of(dynamics: Array, sensors: Array) -> tuple[Array, Array]:
    """`natural_units` for stacks of the dynamics over (x, ξ), and of the Jacobians of W v."""
    nx, width = dynamics.shape[1:]
    weights = np.append((sensors**2).sum(axis=1).mean(axis=0), np.ones(width - nx))
    return natural_units(dynamics, weights, np.zeros(nx), max(nx, 10))


def spread_of(prior: Array, dynamics: Array, sensors: Array, residuals: Array) -> Array:
    """About how far each state is from the point with these whitened residuals, whatever the units and the origin.

    That is its standard deviation, by the prior and the noise or else by the sensors, times the residuals' size.
    """
    nx = dynamics.shape[1]
    variance, gain = (prior[1:] ** 2).sum(axis=0), np.mean(dynamics**2, axis=0)
    for _ in range(nx):
        driven = usable(gain @ np.append(variance, np.ones(gain.shape[1] - nx)))
        variance = np.where(variance > 0, variance, driven)
    is_seen = sensors.any(axis=(0, 1))
    deviation = np.minimum(np.sqrt(variance), np.where(is_seen, units_of(dynamics, sensors)[0][:nx], np.inf))
    misfit = np.sqrt(np.mean(residuals**2)) if residuals.size else 0.0
    return deviation * (misfit if misfit > _EXPLAINED else 1.0)
