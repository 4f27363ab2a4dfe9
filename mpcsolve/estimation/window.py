"""A window of samples as a stage-wise problem: section 2 of Nielsen and Axehill, "An O(log N) Parallel Algorithm for
Newton Step Computations with Applications to Moving Horizon Estimation".

The measurement noise is eliminated, and the process noise takes the place of the inputs, as ξ of `estimation.noise`.

    `n_prior_stages`        the arrival cost: from the prior's mean to the first sample's state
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
from mpcsolve.estimation.estimation_problem import EstimationProblem
from mpcsolve.estimation.noise import Times
from mpcsolve.estimation.stage_groups import CHUNK
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.mpc.arrival_cost import ArrivalCost, advance_prior, load_prior
from mpcsolve.problems.natural_units import natural_units, usable
from mpcsolve.problems.row_blocks import RowBlock
from mpcsolve.problems.stagewise_qp import StageData, StagewiseQP
from mpcsolve.solvers.solver_contract import Run

STATES, NOISE = 0, 1  # the blocks of rows
_ROUNDING = 1e-9  # whitened residuals this small are rounding, and say nothing of the noise


class Window(ABC):
    """Room for `capacity` samples. Those of one stage group share matrices; see `estimation.stage_groups`.

    The groups count from `first_group`. With `ranks`, this is a part of a record, and only the first has the prior.
    """

    qp: StagewiseQP
    run: Run
    can_solve = True
    units: Array | None = None  # of (x, ξ), if they depend on the samples

    def __init__(self, problem: EstimationProblem, options: Options, capacity: int, ranks: Ranks | None) -> None:
        self.problem = problem
        self.options = options
        self.capacity = capacity
        self.ranks = ranks
        self.n_prior_stages = problem.n_prior_stages if ranks is None or ranks.is_first else 0
        self.first_group = self.n_prior_stages + 1
        self.stages = range(self.n_prior_stages, self.n_prior_stages + capacity)
        self.samples = np.zeros((0, problem.n_columns))
        deviations = problem.noise.deviations
        self._noise_units = np.where(deviations > 0, deviations, 1.0)
        self._idle_noise = np.clip(0.0, *inside(problem.noise_limits, self._noise_units))

    def define(self, family: int, first: int, times: Times, observed: NDArray[np.bool_]) -> None:
        """Give the groups of MEASUREMENT or of DYNAMICS, from `first` on, the matrices of these samples."""
        for start in range(0, len(times), CHUNK):
            chosen = slice(start, min(start + CHUNK, len(times)))
            self._define(family, slice(first + chosen.start, first + chosen.stop), times[chosen], observed[chosen])

    @abstractmethod
    def load(self, prior: Array, samples: Array, groups: Sequence[Times]) -> None:
        """Pose the problem, to be solved from no particular start. `groups` has those of each family."""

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
        """Allocate and compile now what `covariances` needs."""
        self._covariances  # noqa: B018

    def release_solver(self) -> None:
        """Free the memory of its factors."""
        del self.run
        self.can_solve = False

    def covariances(self) -> Array:
        """At a solution: those of the samples' states, as if there were no bounds."""
        return self._covariances.compute(self.ranks)[self.n_prior_stages :][: len(self.samples)]

    def prior_cost(self) -> float:
        inputs = self.qp.iterate.point[: self.n_prior_stages * self.problem.width]
        return 0.5 * float(self._arrival.stages.diagonal[: len(inputs)] @ inputs**2)

    @abstractmethod
    def _define(self, family: int, groups: slice, times: Times, observed: NDArray[np.bool_]) -> None: ...

    @cached_property
    def _covariances(self) -> Covariances:
        return Covariances(self.qp.stages)

    def _idle_data(self, noise_pattern: Array, **noise_options: Any) -> StageData:
        """A problem without samples. Each stage of the prior has its own matrices, and the idle ones follow."""
        problem = self.problem
        n_prior_stages = self.n_prior_stages
        count = self.first_group
        nx = problem.model.n_states
        width = problem.width
        dynamics = np.zeros((count, nx, width))
        dynamics[:n_prior_stages] = np.eye(nx, width)
        hessians = np.broadcast_to(np.diag(1.0 * (np.arange(width) >= nx)), (count, width, width))
        at = np.minimum(np.arange(self.stages.stop + 1), n_prior_stages)
        blocks = [
            RowBlock(matrix, self.stages, lower, upper, np.zeros(len(matrix)), np.full(len(matrix), np.inf), **options)
            for matrix, (lower, upper), options in (
                (np.eye(nx, width), problem.state_limits, {}),
                (noise_pattern, problem.noise_limits, noise_options if problem.n_noise_rows else {}),
            )
        ]
        return StageData(dynamics, hessians, at, blocks, 0.0, at[:-1].copy())

    def _connect(self, costs: Stages) -> None:
        """`costs` are the stages whose Hessians the prior is to be written to."""
        qp = self.qp
        nx = self.qp.n_states
        width = self.problem.width
        self.states, self.noises = (part[self.n_prior_stages :] for part in qp.split(qp.iterate.point)[:2])
        numbers = [qp.table.numbers(block) for block in (STATES, NOISE)]
        qp.program.rows.unit[numbers[NOISE]] = self._noise_units[qp.table.blocks[NOISE].kept]
        self._first_noise_row = numbers[STATES].size
        self._arrival = arrival = ArrivalCost(
            program=qp.program,
            iterate=qp.iterate,
            stages=costs,
            n_prior_stages=self.n_prior_stages,
            loaded=np.full((nx, nx), np.nan),
            oldest_rows=np.concatenate([each[0] for each in numbers]),
            rhs=operand((self.n_prior_stages + 1) * width),
            posterior=operand(nx + 1, nx),
            wide_root=operand(nx, width),
            **vectors(nx, "projection", "gain"),
        )
        self._load_prior = load_prior.bind(arrival) if self.n_prior_stages else lambda prior: False
        self._advance_prior = advance_prior.bind(arrival)


def inside(limits: Array, unit: Array) -> tuple[Array, Array]:
    """These lower and upper limits, each moved inwards by a unit where there is room."""
    margin = np.minimum(unit, (limits[1] - limits[0]) / 2)
    return limits[0] + margin, limits[1] - margin


def units_of(dynamics: Array, jacobians: Array) -> tuple[Array, Array]:
    """`natural_units` for stacks of the dynamics over (x, ξ), and of the Jacobians of W v."""
    nx, width = dynamics.shape[1:]
    weights = np.append((jacobians**2).sum(axis=1).mean(axis=0), np.ones(width - nx))
    return natural_units(dynamics, weights, np.zeros(nx), max(nx, 10))


def expected_distance(prior: Array, dynamics: Array, jacobians: Array, residuals: Array) -> Array:
    """About how far each state is from the point with these whitened residuals, whatever the units and the origin.

    That is its standard deviation, by the prior and the noise or else by the measurements, times the residuals' size.
    """
    nx = dynamics.shape[1]
    variance = (prior[1:] ** 2).sum(axis=0)
    gain = np.mean(dynamics**2, axis=0)
    for _ in range(nx):
        driven = usable(gain @ np.append(variance, np.ones(gain.shape[1] - nx)))
        variance = np.where(variance > 0, variance, driven)
    is_seen = jacobians.any(axis=(0, 1))
    deviation = np.minimum(np.sqrt(variance), np.where(is_seen, units_of(dynamics, jacobians)[0][:nx], np.inf))
    rms_residual = np.sqrt(np.mean(residuals**2)) if residuals.size else 0.0
    return deviation * (rms_residual if rms_residual > _ROUNDING else 1.0)
