"""Seeded stage-wise problems on which Newton-step methods are known to go wrong."""

from dataclasses import dataclass

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.problems.row_blocks import RowBlock
from mpcsolve.problems.stagewise_qp import StagewiseQP


@dataclass(frozen=True)
class Plant:
    """`radius` is the spectral radius of A. A rank is at most the size of its matrix."""

    n_states: int = 3
    n_inputs: int = 2
    radius: float = 0.95
    rank_A: int = 3
    rank_B: int = 3
    rank_Q: int = 3
    rank_R: int = 3
    n_uncontrollable: int = 0
    varies: bool = False


PLANTS = {
    "time-varying, with cross terms": Plant(varies=True),
    "unstable A": Plant(radius=1.5),
    "singular A": Plant(rank_A=1),
    "rank-deficient B": Plant(rank_B=1),
    "one input for five states": Plant(n_states=5, n_inputs=1, radius=1.05, rank_A=5, rank_Q=5),
    "more inputs than states": Plant(n_states=2, n_inputs=3),
    "an uncontrollable state": Plant(n_uncontrollable=1),
    "singular Q": Plant(rank_Q=1),
    "unstable A with only a terminal weight": Plant(radius=1.5, rank_Q=0),
    "zero R": Plant(rank_R=0),
}
# No input has a cost or an effect.
SINGULAR = Plant(rank_B=0, rank_R=0)


def sample_problem(plant: Plant, horizon: int, rng: np.random.Generator) -> StagewiseQP:
    """A problem with bounds on every input and on a state, a row over (x, u), and a terminal row."""
    nx, nu, width = plant.n_states, plant.n_inputs, plant.n_states + plant.n_inputs

    def of_rank(rows: int, columns: int, rank: int) -> Array:
        left, _, right = np.linalg.svd(rng.normal(size=(rows, columns)), full_matrices=False)
        return (left * rng.uniform(0.5, 1.5, len(right)))[:, :rank] @ right[:rank]

    def weight(size: int, rank: int) -> Array:
        root = of_rank(size, size, rank)
        return root @ root.T

    dynamics = np.zeros((horizon if plant.varies else 1, nx, width))
    for F in dynamics:
        F[:, :nx], F[:, nx:] = of_rank(nx, nx, plant.rank_A), of_rank(nx, nu, plant.rank_B)
        F[: plant.n_uncontrollable, plant.n_uncontrollable :] = 0.0
        F[:, :nx] *= plant.radius / np.abs(np.linalg.eigvals(F[:, :nx])).max()
    hessians = np.zeros((len(dynamics) + 1, width, width))
    for H in hessians[:-1]:
        H[:nx, :nx], H[nx:, nx:] = weight(nx, plant.rank_Q), weight(nu, plant.rank_R)
        H += weight(width, 2 * plant.varies)
    hessians[-1, :nx, :nx] = weight(nx, nx)

    def rows(matrix: Array, stages: range) -> RowBlock:
        ones = np.ones(len(matrix))
        return RowBlock(matrix, stages, -ones, ones, 0 * ones, np.inf * ones)

    blocks = [
        rows(np.eye(width)[nx:], range(horizon)),
        rows(np.eye(width)[nx - 1 : nx], range(1, horizon + 1)),
        rows(rng.normal(size=(1, width)), range(horizon)),
        rows(np.pad(rng.normal(size=(1, nx)), ((0, 0), (0, nu))), range(horizon, horizon + 1)),
    ]
    return StagewiseQP(dynamics, hessians, np.append(np.arange(horizon) % len(dynamics), len(dynamics)), blocks)
