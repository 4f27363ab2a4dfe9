"""Estimate sample by sample, on a window that grows to the horizon and then moves.

When it moves, its oldest sample is folded into the prior of the next: the arrival cost. That is a step of the Kalman
filter, linearised at the window's solution, with the multipliers of that sample's active bounds as a linear cost;
see `kernels.mpc.arrival_cost`. Without bounds the estimate is the Kalman filter's.
"""

from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.options import Options
from mpcsolve._base.status import SUCCESSES, failure
from mpcsolve.estimation.estimate import Estimate, Outcome, outcome_of, read_estimate
from mpcsolve.estimation.estimation_problem import EstimationProblem
from mpcsolve.estimation.estimator_options import check_window_memory
from mpcsolve.estimation.linear_window import LinearWindow
from mpcsolve.estimation.nonlinear_window import NonlinearWindow
from mpcsolve.estimation.sample_rows import as_sample
from mpcsolve.estimation.stage_groups import RecentGroups
from mpcsolve.models.linear import LinearModel

# Stage groups that stay defined after their samples have left the window.
_SPARE_GROUPS = 16


class Progress(NamedTuple):
    """All that the next step depends on. No step changes these arrays."""

    count: int  # type: ignore[assignment]  # the samples so far
    samples: Array  # those of the last window
    prior: Array  # of its first sample
    next_prior: Array  # of the next window's
    sent: Array  # under a delay: the last inputs, newest first, of which the oldest stands for all before it
    point: Array | None = None  # the last solution
    multipliers: Array | None = None
    units: Array | None = None
    outcome: Outcome | None = None


class Filter:
    """Only `progress` lasts from step to step, and only a step that returns an estimate replaces it."""

    def __init__(self, problem: EstimationProblem, options: Options) -> None:
        capacity = problem.horizon + 1
        n_groups = capacity + _SPARE_GROUPS, capacity + _SPARE_GROUPS
        check_window_memory(problem, options, capacity, n_groups, "Shorten the horizon")
        self.problem = problem
        self.options = options
        window_type = LinearWindow if isinstance(problem.model, LinearModel) else NonlinearWindow
        self._window = window = window_type(problem, options, capacity, n_groups)
        window.prepare_covariances()
        self._groups = RecentGroups(window.define, window.first_group, n_groups[0], bool(problem.lengths))
        self.reset()
        self._groups.of(0, np.zeros((1, problem.model.n_outputs), bool))

    def reset(self, sent: Array | None = None, prior: Array | None = None) -> None:
        problem = self.problem
        sent = np.zeros((1, problem.model.n_inputs)) if sent is None else sent
        prior = problem.prior if prior is None else prior
        self.progress = Progress(0, np.zeros((0, problem.n_columns)), prior, prior, sent)

    def step(self, y: Any, u: Any, p: Any) -> Progress:
        """The progress after this sample. The caller is to keep it."""
        start = perf_counter()
        problem = self.problem
        past = self.progress
        given = as_sample(problem, y, u, p)
        lag = problem.model._lag
        if problem.lengths:
            problem.check_length(past.count + 1)
        ny, nu = problem.y.stop, problem.model.n_inputs
        applied = given[ny : ny + nu]
        given[ny : ny + nu] = [0.0] * (lag.n_acting * nu)

        kept = past.samples[-problem.horizon :]
        samples = np.empty((len(kept) + 1, problem.n_columns))
        samples[:-1] = kept
        samples[-1] = [*given, 1.0]
        sent = past.sent
        if lag.depth and (past.count or u is not None):
            sent = np.vstack([applied, sent[: lag.depth * bool(past.count)]])
            applied = sent[np.minimum(np.arange(lag.whole, lag.depth + 1), len(sent) - 1)].ravel().tolist()
        if past.count:
            samples[-2, problem.u] = applied
        return self.estimate(samples, sent, start)

    def estimate(self, samples: Array, sent: Array, start: float) -> Progress:
        """Solve the window that follows the last one, and has these samples."""
        window = self._window
        past = self.progress
        iterate = window.qp.iterate
        count = past.count + 1
        prior = past.next_prior
        self._load(prior, samples, count, past.units)
        if past.point is not None and past.multipliers is not None:
            window.start_from(past.point, past.multipliers, len(past.samples) == window.capacity)
        status = window.solve()
        if status not in SUCCESSES and past.point is not None and isinstance(window, NonlinearWindow):
            # A failure keeps the last solution, so one that is to blame would stay for good.
            spent = window.run.iterations
            self._load(prior, samples, count, past.units)
            status = window.solve()
            window.run.iterations += spent
        if status not in SUCCESSES:
            raise failure(read_estimate(window, outcome_of(window, status, start), count - len(samples)))
        following = prior
        if len(samples) == window.capacity:
            window.advance(following := prior.copy())
        solution = iterate.point.copy(), iterate.multipliers.copy(), window.units
        return Progress(count, samples, prior, following, sent, *solution, outcome_of(window, status, start))

    def states(self) -> Array:
        """Those of the window that has just been solved, until the next call of any method."""
        return self._window.states[: len(self._window.samples)]

    def last_estimate(self) -> Estimate:
        outcome = self._restore()
        progress = self.progress
        return read_estimate(self._window, outcome, progress.count - len(progress.samples))

    def last_covariance(self) -> Array:
        self._restore()
        return self._window.covariances()[-1].copy()

    def _restore(self) -> Outcome:
        """Put the last step's problem and solution back in the window, which a failed step may have used since."""
        progress = self.progress
        window = self._window
        if progress.point is None or progress.outcome is None:
            raise AttributeError("solution_ and covariance_ are set by step, and this estimator has not taken one")
        self._load(progress.prior, progress.samples, progress.count, progress.units)
        window.restore(progress.point)
        return progress.outcome

    def _load(self, prior: Array, samples: Array, count: int, units: Array | None) -> None:
        """Pose the window that ends with sample number `count` − 1."""
        groups = self._groups.of(count - len(samples), np.isnan(samples[:, self.problem.y]))
        self._window.units = units
        self._window.load(prior, samples, groups)
