"""The parallel Riccati recursion across MPI ranks: Algorithms 5 and 6 of Nielsen and Axehill, "An O(log N) Parallel
Algorithm for Newton Step Computations with Applications to Moving Horizon Estimation".

Each rank reduces its part of the horizon to one stage, as in `kernels.kkt.segments`. Pairs of such stages are reduced
again, up a binary tree, by the rank that has the earlier one. With nx states, the messages on an edge of that tree are:

    factor, up:     the stage's Hessian, Â and B̂                3 nx² numbers
    solve, up:      its gradient and its offset                 2 nx
    solve, down:    its first state, and λ̂ after it             2 nx

A pair needs no provisional cost of its own, since its later stage has that of the last part in it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.backends.backend_contract import Capabilities, NewtonStepBackend, NewtonSystem
from mpcsolve.backends.partition import Partition
from mpcsolve.backends.ranks import Ranks, world
from mpcsolve.backends.reduction_tree import reduced_stages, tree_over
from mpcsolve.backends.workspaces import curvature, no_rows
from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.kernels.kkt.parallel_riccati_tasks import run_parallel_riccati
from mpcsolve.kernels.kkt.segments import STIFF
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.runtime.task_queue import DOWN, FACTOR, UP


@dataclass(frozen=True)
class MPIRiccati(NewtonStepBackend):
    """The Riccati recursion with a part of the horizon on each rank of `MPI.COMM_WORLD`.

    It is for records that are too long for one machine, and needs the `mpi` extra. Every rank must make the same
    calls in the same order, from one thread. An exception on one rank is raised on all. A controller with this
    backend cannot have a `time_limit`. Its name is "mpi".

    Examples
    --------
    Run this with ``mpiexec -n 4 python program.py``. Each rank passes its own rows, and gets their states.

    >>> import numpy as np
    >>> from mpcsolve import LinearModel, MovingHorizonEstimator
    >>> from mpcsolve.backends import MPIRiccati
    >>> smoother = MovingHorizonEstimator(10, 0.1, 1, x0=0, P0=1, backend=MPIRiccati())
    >>> smoother.fit(LinearModel(0.9, None)).smooth(np.ones(1000), in_parts=True).shape  # doctest: +SKIP
    (1000, 1)
    """

    _capabilities = Capabilities(needs_stages=True, spans_ranks=True)

    def prepare(self, problem: Any) -> NewtonSystem:
        return (_WholeSystem if problem.consensus.is_alone else _PartSystem)(problem, world())


class _Segment:
    """The first `length` of these stages, and if they are the last of the horizon, the terminal cost after them."""

    def __init__(self, stages: Stages, rows: Rows, length: int, is_last: bool) -> None:
        partition = Partition(1, [1], np.array([0]), np.array([length + is_last]))
        self._tree = tree = tree_over(stages, rows, partition, is_last)
        self._run = run_parallel_riccati.bind(tree, 0)
        self._nx = stages.dynamics.shape[1]

    def factor(self, provisional: Array | float, weights: Array, regularization: Array, block: Array) -> bool:
        """`block` gets the rows of the reduced stage's Hessian, of Âᵀ and of B̂ᵀ."""
        tree = self._tree
        nx = self._nx
        stage = self._tree.reduced.blocks.stages
        np.fill_diagonal(tree.provisional, provisional)
        self._run(FACTOR, FACTOR + 1, weights, regularization)
        block[:nx] = stage.hessian[0, :nx, :nx]
        block[nx:] = stage.dynamics_transposed[0]
        return not tree.queue.has_failed

    def solve_up(self, rhs: Array, out: Array, summary: Array) -> None:
        """`summary` gets the reduced stage's right-hand side: that of its state, and that of its dynamics."""
        self._run(UP, UP + 1, rhs, out)
        summary[:] = self._tree.reduced_rhs[: self._nx], self._tree.reduced_rhs[-self._nx :]

    def solve_down(self, rhs: Array, out: Array, ends: Array) -> None:
        """`ends` has the first state and λ̂."""
        self._tree.reduced_out[: self._nx], self._tree.reduced_out[-self._nx :] = ends
        self._run(DOWN, DOWN + 1, rhs, out)


class _Pair:
    """Two reduced stages: this rank's, and after it that of rank `child`. Each method passes on its argument."""

    def __init__(self, ranks: Ranks, child: int, nx: int, is_last: bool) -> None:
        self._ranks = ranks
        self._child = child
        self._nx = nx
        self._stages = reduced_stages(2, nx)
        self._segment = _Segment(self._stages, no_rows(), 2 - is_last, is_last)
        self._block, self._summary, self._nothing = np.zeros((3 * nx, nx)), np.zeros((2, nx)), np.zeros(5 * nx)
        # The rows of these are x₀, û₀, x₁, û₁, x₂, λ₀, λ₁, λ₂.
        self._rhs, self._out = (operand(8 * nx).reshape(8, nx) for _ in range(2))

    def factor(self, block: Array) -> bool:
        self._ranks.receive(self._block, self._child)
        stages, nx = self._stages, self._nx
        for k, each in enumerate((block, self._block)):
            stages.hessian[k, :nx, :nx] = each[:nx]
            stages.dynamics_transposed[k] = each[nx:]
            stages.dynamics[k] = each[nx:].T
        return self._segment.factor(0.0, self._nothing[:0], self._nothing, block)

    def solve_up(self, summary: Array) -> None:
        self._ranks.receive(self._summary, self._child)
        self._rhs[[0, 6]] = summary
        self._rhs[[2, 7]] = self._summary
        self._segment.solve_up(self._rhs.ravel(), self._out.ravel(), summary)

    def solve_down(self, ends: Array) -> None:
        self._segment.solve_down(self._rhs.ravel(), self._out.ravel(), ends)
        self._ranks.send(np.array([self._out[2], ends[1]]), self._child)
        ends[1] = self._out[6]


class _Tree(NewtonSystem):
    """This rank's path up the tree of the first `count` ranks, from its own `stages`. A further rank has none."""

    follows_problem = True

    def __init__(self, problem: Any, ranks: Ranks, count: int, stages: Stages, rows: Rows) -> None:
        self._problem = problem
        self._ranks = ranks
        rank = ranks.rank
        nx = problem.n_states
        self._leaf = _Segment(stages, rows, len(stages.dynamics_at), rank == count - 1) if rank < count else None
        self._pairs = []
        stride = 1
        while rank % (2 * stride) == 0 and rank + stride < count:
            self._pairs.append(_Pair(ranks, rank + stride, nx, is_last=rank + 2 * stride >= count))
            stride *= 2
        self._parent = rank & (rank - 1)
        self._block, self._summary, self._ends = np.zeros((3 * nx, nx)), np.zeros((2, nx)), np.zeros((2, nx))

    def factor(self, weights: Array, regularization: Array) -> bool:
        ranks = self._ranks
        block = self._block
        is_factored = True
        is_stiff = False
        provisional = ranks.largest(curvature(self._problem)[: self._problem.n_states])
        with ranks.exchange("factor"):
            if self._leaf:
                is_factored = self._leaf.factor(provisional, weights, regularization, block)
                for pair in self._pairs:
                    is_factored &= pair.factor(block)
                if not ranks.is_first:
                    ranks.send(block, self._parent)
                    is_stiff = bool((block.diagonal() > STIFF * provisional).any())
        has_failed, self.needs_refinement = map(bool, ranks.largest([not is_factored, is_stiff]))
        return not has_failed

    def _solve(self, rhs: Array, out: Array, first_state: Array) -> None:
        """All but the last state and multiplier, which belong to the next rank if there is one."""
        ranks, summary, ends = self._ranks, self._summary, self._ends
        if not self._leaf:
            return
        self._leaf.solve_up(rhs, out, summary)
        for pair in self._pairs:
            pair.solve_up(summary)
        if ranks.is_first:
            ends[0], ends[1] = first_state, 0.0
        else:
            ranks.send(summary, self._parent)
            ranks.receive(ends, self._parent)
        for pair in reversed(self._pairs):
            pair.solve_down(ends)
        self._leaf.solve_down(rhs, out, ends)


class _PartSystem(_Tree):
    """For a rank's part of a problem; see `problems.shared_qp`."""

    def __init__(self, problem: Any, ranks: Ranks) -> None:
        super().__init__(problem, ranks, ranks.size, problem.stages, problem.program.rows)

    def solve(self, rhs: Array, out: Array) -> None:
        n, nx = self._problem.n_variables, self._problem.n_states
        with self._ranks.exchange("solve"):
            self._solve(rhs, out, -rhs[n : n + nx])
            following = self._ranks.pass_along(np.array([out[:nx], out[n : n + nx]]), -1)
        if not self._ranks.is_last:
            out[n - nx : n], out[-nx:] = following


class _WholeSystem(_Tree):
    """For a problem that every rank has. Each factors only its part, and all get the whole step."""

    def __init__(self, problem: Any, ranks: Ranks) -> None:
        horizon, nx, n = problem.horizon, problem.n_states, problem.n_variables
        width = nx + problem.n_inputs
        count = min(ranks.size, horizon)
        edges = np.minimum(np.arange(ranks.size + 1) * horizon // count, horizon)
        first, end = edges[ranks.rank : ranks.rank + 2]
        self._own = slice(first * width, end * width + nx), slice(n + first * nx, n + (end + 1) * nx)
        self._edges = [
            np.where(edges < horizon, edges * size, whole) for size, whole in ((width, n), (nx, problem.n_equalities))
        ]
        stages = problem.stages
        rows = problem.program.rows
        places = {"dynamics_at": stages.dynamics_at[first:end], "hessian_at": stages.hessian_at[first : end + 1]}
        own_stages = _replaced(stages, **places, **vectors((end - first) * width + nx, "diagonal", "deviation"))
        super().__init__(problem, ranks, count, own_stages, _replaced(rows, column=rows.column - first * width))
        self._split = len(own_stages.diagonal)
        self._rhs, self._out = (operand(self._split + (end - first + 1) * nx) for _ in range(2))

    def factor(self, weights: Array, regularization: Array) -> bool:
        return super().factor(weights, regularization[self._own[0]])

    def solve(self, rhs: Array, out: Array) -> None:
        n = self._problem.n_variables
        primal, dual = self._own
        split = self._split
        self._rhs[:split], self._rhs[split:] = rhs[primal], rhs[dual]
        with self._ranks.exchange("solve"):
            self._solve(self._rhs, self._out, -rhs[n : n + self._problem.n_states])
        out[primal], out[dual] = self._out[:split], self._out[split:]
        for part, edges in zip((out[:n], out[n:]), self._edges, strict=True):
            self._ranks.complete(part, edges.tolist())


def _replaced(struct: Any, **changes: Any) -> Any:
    return type(struct)(**{name: getattr(struct, name) for name in struct.layout.fields} | changes)
