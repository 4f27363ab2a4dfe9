"""The parallel method of Deng's thesis, Algorithms 4.2 and 5.2, in the forward-time form of its appendix A.3.

The horizon is cut into segments. Each is linearised and factored at once, ending at the cost-to-go that the next one
had in the iteration before. The step is then not quite Newton's, but the outer loop converges to the same solution.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.memory_limit import Size
from mpcsolve._base.scalar_arguments import as_count, as_flag, check_field, optional
from mpcsolve.backends.backend_contract import Capabilities, NewtonStepBackend, NewtonSystem
from mpcsolve.backends.threads import ThreadedSystem, available_threads, task_queue_of
from mpcsolve.backends.workspaces import chain_of, scratch
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.nlp.expansion import SQUARES
from mpcsolve.kernels.nlp.lagged_riccati_tasks import BACKWARD, CURVE, FORWARD, LINEARISE, SPACING, Lagged, run_lagged

_NOTHING = np.zeros(0)


@dataclass(frozen=True)
class LaggedRiccati(NewtonStepBackend):
    """Evaluate a nonlinear model and factor on segments of the horizon, side by side.

    Each segment ends at the cost-to-go that the next one had in the iteration before. So the step is not quite
    Newton's, but the solver converges to the same solution. It works only under the nonlinear solvers, which a
    controller then uses for a linear model too. Its name is "lagged_riccati".

    Parameters
    ----------
    degree : int, default=None
        The number of segments, from 1, which is Newton's method, up to the horizon. None is one for each thread.
    threads : int, default=None
        How many threads work, the caller's included, and at most one for each segment. None is as many as the process
        may use.
    approximate_inverse : bool, default=False
        Whether to invert the Jacobian of a reverse-time integrator only to first order in dt, in the first iterations
        of a warm step. Those are then cheaper, but more are needed.

    Examples
    --------
    >>> import numpy as np
    >>> from mpcsolve import MPCController, NonlinearModel
    >>> from mpcsolve.backends import LaggedRiccati
    >>> model = NonlinearModel(lambda x, u: np.sin(x) + u, n_states=1, n_inputs=1, dt=0.1)
    >>> mpc = MPCController(40, 1, 1, u_min=-1.5, backend=LaggedRiccati(degree=4, threads=2)).fit(model)
    >>> mpc.step([1]).round(3)
    array([-1.5])
    """

    degree: int | None = None
    threads: int | None = None
    approximate_inverse: bool = False

    _capabilities = Capabilities(needs_stages=True, is_exact=False, proves_definite=True)

    def __post_init__(self) -> None:
        check_field(self, "degree", optional(as_count))
        check_field(self, "threads", optional(as_count))
        check_field(self, "approximate_inverse", as_flag)

    def prepare(self, problem: Any) -> NewtonSystem:
        if not hasattr(problem, "expansion"):
            raise ValueError("LaggedRiccati is not an exact backend, and works only under the nonlinear solvers")
        problem.expansion.has_oversight = bool(self.approximate_inverse) and len(problem.expansion.oversight) > 0
        return LaggedSystem(problem, *self._division(problem.horizon))

    def _division(self, horizon: int) -> tuple[int, int]:
        threads = int(self.threads or available_threads())
        degree = min(int(self.degree or threads), horizon)
        return degree, min(threads, degree)

    def _memory_needed(self, size: Size) -> float:
        degree, threads = self._division(size.horizon)
        entries = 2 * degree * size.n_states * (size.n_states + 3) + threads * (size.width + 3) ** 2
        return super()._memory_needed(size) + 8.0 * entries


class LaggedSystem(ThreadedSystem):
    """`memory` is the lagged cost-to-go. After `restart`, the next factorisation takes the segments in turn."""

    _proves_definite, _holds_units = True, False

    def __init__(self, problem: Any, degree: int, threads: int) -> None:
        nx = problem.n_states
        width = problem.n_states + problem.n_inputs
        rows = problem.program.rows
        start = np.arange(degree + 1) * problem.horizon // degree
        used = np.flatnonzero(np.diff(rows.start))
        stage, last_column = np.divmod(rows.column[rows.start[used + 1] - 1], width)
        owners = list(range(threads))
        self._work = work = Lagged(
            queue=task_queue_of([threads] * 3 + [1] * 2 * threads, owners * 3 + owners[::-1] + owners),
            chain=chain_of(problem.stages, rows),
            expansion=problem.expansion,
            start=start,
            task_start=np.arange(threads + 1) * degree // threads,
            next_stage=np.full(SPACING * threads, 0),
            cut_rows=used[np.isin(stage, start[1:-1]) & (last_column < nx)],
            lagged=operand(degree, nx, nx),
            fresh=operand(degree, nx, nx),
            following=operand(degree, nx, nx),
            no_regularization=operand(problem.n_variables),
            scratch=scratch(SQUARES * threads, width),
            buffers=operand(threads, 2, problem.expansion.buffer_size),
            **vectors(problem.n_rows, "inner_weights", "cut_weights"),
        )
        super().__init__(work.queue, run_lagged.bind(work), threads)
        self.memory = work.lagged
        self._n_segments = threads

    def restart(self) -> None:
        self._work.is_exact = 1

    def factor(self, weights: Array, regularization: Array) -> bool:
        is_factored = super().factor(weights, regularization)
        if not is_factored and not self._work.is_exact:  # only the true cost-to-go can say that H is indefinite
            self.restart()
            is_factored = super().factor(weights, regularization)
        self._work.is_exact = not is_factored
        return is_factored

    def solve(self, rhs: Array, out: Array) -> None:
        self._lead(BACKWARD * self._n_segments, (FORWARD + 1) * self._n_segments, rhs, out)

    def linearise(self) -> None:
        self._lead(LINEARISE * self._n_segments, (LINEARISE + 1) * self._n_segments, _NOTHING, _NOTHING)

    def curve(self) -> None:
        self._lead(CURVE * self._n_segments, (CURVE + 1) * self._n_segments, _NOTHING, _NOTHING)
