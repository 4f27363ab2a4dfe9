"""The parts of a workspace that the compiled stage-wise backends have in common."""

from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.kernels.kkt.riccati_recursion import VECTORS, Chain, RiccatiWork
from mpcsolve.kernels.kkt.stage_hessians import Blocks
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.linalg.tiles import LANES, operand, vectors


def blocks_of(stages: Stages, rows: Rows) -> Blocks:
    used = np.flatnonzero(np.diff(rows.start))
    group = 2 * (rows.column[rows.start[used]] // stages.dynamics.shape[2]) + (used >= rows.n_bounds)
    order = np.argsort(group, kind="stable")
    start = np.searchsorted(group[order], np.arange(2 * len(stages.hessian_at) + 1))
    return Blocks(stages=stages, rows=rows, order=used[order], start=start)


def chain_of(stages: Stages, rows: Rows) -> Chain:
    horizon = len(stages.dynamics_at)
    _, nx, width = stages.dynamics.shape
    return Chain(
        blocks=blocks_of(stages, rows),
        cost_to_go=operand(horizon + 1, nx, nx),
        backward=operand(horizon, width - nx, width),
        forward=operand(horizon, width, width - nx),
        factor_at=np.arange(horizon + 1),
    )


def riccati_work(stages: Stages, rows: Rows) -> RiccatiWork:
    return RiccatiWork(chain=chain_of(stages, rows), scratch=scratch(VECTORS + 1, stages.dynamics.shape[2]))


def no_rows() -> Rows:
    nothing = vectors(0, "coefficient", "lower", "upper", "soft", "soft_l1", "unit", "offset")
    return Rows(start=np.full(1, 0), column=np.full(0, 0), n_bounds=0, **nothing)


def scratch(count: int, width: int) -> Array:
    """Square matrices, each with at least four rows to serve as vectors."""
    return operand(count, max(width, 4), width)


def padded_size(rows: int, columns: int) -> int:
    """The entries of an `operand`, whose rows are padded to whole SIMD vectors."""
    return rows * -(-columns // LANES) * LANES


def curvature(problem: Any) -> Array:
    """About how strongly the cost depends on each signal of (x, u). It says what "small" means for a Hessian."""
    return problem.program.inverse_unit[: problem.n_states + problem.n_inputs] ** 2
