"""The workspace of the two backends that reduce a horizon to a shorter one; see `kernels.kkt.segments`."""

from typing import Any

import numpy as np

from mpcsolve._base.memory_limit import Size
from mpcsolve.backends.partition import ParallelBackend, Partition
from mpcsolve.backends.threads import task_queue_for
from mpcsolve.backends.workspaces import chain_of, curvature, no_rows, scratch
from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.kernels.kkt.segments import SCRATCH_SIZE, Tree
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.linalg.tiles import operand, vectors


def tree_for(problem: Any, partition: Partition) -> Tree:
    tree = tree_over(problem.stages, problem.program.rows, partition)
    np.fill_diagonal(tree.provisional, curvature(problem)[: problem.n_states])
    return tree


def tree_over(stages: Stages, rows: Rows, partition: Partition, ends_horizon: bool = True) -> Tree:
    """The provisional cost is yet to be set."""
    _, nx, width = stages.dynamics.shape
    count = len(partition.first)
    is_last = np.isin(np.arange(count), np.cumsum(partition.level_sizes) - 1).astype(np.int64) * ends_horizon
    return Tree(
        queue=task_queue_for(partition.level_sizes),
        given=chain_of(stages, rows),
        reduced=chain_of(reduced_stages(count, nx), no_rows()),
        **vectors((3 * count + 2) * nx, "reduced_rhs", "reduced_out"),
        n_leaves=partition.level_sizes[0],
        first=partition.first,
        end=partition.stop - is_last,
        is_last=is_last,
        affects_from=partition.stop - is_last,
        provisional=operand(nx, nx),
        scratch=scratch(SCRATCH_SIZE * partition.threads, max(2 * nx, width)),
    )


def tree_memory(backend: ParallelBackend, size: Size) -> float:
    """The bytes of a tree, beyond those of the serial recursion."""
    segments = backend._most_segments(size.horizon, size.width) * (14 * (size.n_states + 3) ** 2 + 20)
    squares = SCRATCH_SIZE * backend._threads(size.horizon, size.width)
    return 8.0 * (segments + squares * (max(2 * size.n_states, size.width) + 3) ** 2)


def reduced_stages(count: int, nx: int) -> Stages:
    hessian = operand(count + 1, 2 * nx, 2 * nx)
    hessian[:, nx:, nx:] = np.eye(nx)
    return Stages(
        dynamics=operand(count, nx, 2 * nx),
        dynamics_transposed=operand(count, 2 * nx, nx),
        dynamics_at=np.arange(count),
        hessian=hessian,
        hessian_at=np.arange(count + 1),
        is_dense=np.full(count + 1, 1),
        **vectors((2 * count + 1) * nx, "diagonal", "deviation"),
    )
