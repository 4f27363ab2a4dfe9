"""What the units of a stage-wise problem with prices need to know of its matrices and limits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array, Integers
from mpcsolve.backends.indices import norms_of, owners_of
from mpcsolve.problems.natural_units import natural_units, seen_signals, signal_ranges
from mpcsolve.problems.row_blocks import RowBlock
from mpcsolve.solvers.price_units import Bands, PriceUnits, Sizes


def price_units_of(problem: Any) -> PriceUnits:
    """For a `StagewiseQP` that has just been given the units of its weights."""
    table = problem.table
    band_of, widths = np.zeros(problem.n_rows, np.int64), np.zeros(0)
    for index, block in enumerate(table.blocks):
        band_of[table.numbers(index)] = len(widths) + np.arange(len(block.kept))
        widths = np.append(widths, (block.upper - block.lower)[block.kept])
    stages = problem.stages
    part_of_band, part_of = _parts(stages.dynamics, table.blocks)
    bands = Bands(band_of, widths, _StageSizes(problem, widths), part_of_band, np.resize(part_of, problem.n_variables))
    prices = PriceUnits(problem, bands, _convexity(problem), has_weights=bool(stages.hessian.any()))
    # A state that reaches no weight or limit is free to grow, and a proximal term on it would drag the inputs.
    is_held = seen_signals(stages.dynamics, np.diagonal(stages.hessian, axis1=1, axis2=2).max(axis=0), table.blocks)
    is_held[problem.n_states :] = True
    prices.is_held = np.resize(is_held, problem.n_variables)
    if not problem.is_definite:  # nor does its size say anything of the rounding of the others
        problem.program.is_seen[:] = np.append(prices.is_held, prices.is_held[problem.defines])
    return prices


def _parts(dynamics: Array, blocks: Sequence[RowBlock]) -> tuple[Integers, Integers]:
    """For each band, and for each signal of (x, u): the first signal that a chain of links leads to."""
    _, nx, width = dynamics.shape
    moves = dynamics.any(axis=0) | np.eye(nx, width, dtype=bool)
    links = np.vstack([moves, *(block.matrix[block.kept] != 0 for block in blocks)])
    first = np.arange(width)
    while True:
        of_links = np.where(links, first, width - 1).min(axis=1)
        reached = np.minimum(first, np.where(links, of_links[:, None], width).min(axis=0))
        if np.array_equal(reached, first):
            return of_links[nx:], first
        first = reached[reached]


class _StageSizes:
    """Finds the `Sizes` for other widths of the blocks' rows."""

    def __init__(self, problem: Any, widths: Array) -> None:
        self._stages = problem.stages
        self._rows = problem.program.rows
        self._blocks = problem.table.blocks
        self._widths = widths
        self._units = problem.program.unit[: problem.n_variables].copy(), self._rows.unit.copy()
        self._is_definite = problem.is_definite

    def __call__(self, widths: Array) -> Sizes:
        stages = self._stages
        horizon, nx = len(stages.dynamics_at), stages.dynamics.shape[1]
        is_other = widths != self._widths
        blocks, first = list(self._blocks), 0
        for index, block in enumerate(blocks if is_other.any() else ()):
            own = np.flatnonzero(is_other[first : first + len(block.kept)])
            lower, upper = block.lower.astype(float), block.upper.astype(float)
            lower[block.kept[own]], upper[block.kept[own]] = 0.0, widths[first + own]
            blocks[index] = replace(block, lower=lower, upper=upper)
            first += len(block.kept)
        size = signal_ranges(stages.dynamics, horizon, blocks)
        units = self._units
        if is_other.any() and stages.hessian.any() and not self._is_definite:  # limits place what has no weight
            diagonal = np.diagonal(stages.hessian, axis1=1, axis2=2)
            weights = diagonal[stages.hessian_at[:-1]].mean(axis=0), diagonal[stages.hessian_at[-1], :nx]
            units = self._spread(*natural_units(stages.dynamics, *weights, horizon, blocks))
        return Sizes(*self._spread(size, size), *units)

    def _spread(self, of_signals: Array, within_rows: Array) -> tuple[Array, Array]:
        """To each variable, and to each row."""
        rows = self._rows
        terms = rows.coefficient * within_rows[rows.column % len(within_rows)]
        of_rows = norms_of(owners_of(rows.start), terms, len(rows.unit))
        return np.resize(of_signals, len(self._units[0])), np.where(of_rows > 0, of_rows, 1.0)


def _convexity(problem: Any) -> float:
    """The least eigenvalue of R + BᵀQB in units, without Q where a weight links x and u."""
    stages = problem.stages
    nx = problem.n_states
    if not problem.is_definite:
        return 0.0
    at = stages.hessian_at
    curvature = stages.hessian[np.unique(at[:-1]), nx:, nx:]
    if not stages.hessian[:, nx:, :nx].any():
        own, moving, following = np.unique([at[:-1], stages.dynamics_at, at[1:]], axis=1)
        B = stages.dynamics[moving, :, nx:]
        curvature = stages.hessian[own, nx:, nx:] + B.mT @ stages.hessian[following, :nx, :nx] @ B
    unit = problem.program.unit[nx : nx + problem.n_inputs]
    return float(np.linalg.eigvalsh(curvature * np.outer(unit, unit)).min())
