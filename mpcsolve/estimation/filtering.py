"""Estimate sample by sample, on a window that grows to the horizon and then moves.

When it moves, its oldest sample is folded into the prior of the next: the arrival cost. That is a step of the Kalman
filter, linearised at the window's solution, with the multipliers of that sample's active bounds as a linear cost;
see `kernels.mpc.arrival_cost`. Without bounds the estimate is the Kalman filter's.
"""

from time import perf_counter
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.notices import warn
from mpcsolve._base.options import Options
from mpcsolve._base.status import SUCCESSES, SolverError, failure
from mpcsolve.estimation import outliers
from mpcsolve.estimation.estimate import Estimate, Outcome, outcome_of, read_estimate
from mpcsolve.estimation.estimation_problem import EstimationProblem
from mpcsolve.estimation.estimator_options import check_window_memory
from mpcsolve.estimation.filter_progress import Checkpoint, Progress, Step
from mpcsolve.estimation.linear_window import LinearWindow
from mpcsolve.estimation.nonlinear_window import NonlinearWindow
from mpcsolve.estimation.sample_rows import as_sample
from mpcsolve.estimation.stage_groups import RecentGroups
from mpcsolve.models.linear import LinearModel

# Stage groups that stay defined after their samples have left the window.
_SPARE_GROUPS = 16
# An outlier can be taken back for at least so many steps after it has left the window.
_AFTERMATH = 50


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
        self._checkpoint_interval = capacity + _AFTERMATH if window_type is NonlinearWindow else 0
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
        step = Step(as_sample(self.problem, y, u, p), u is not None)
        if self.problem.lengths:
            self.problem.check_length(self.progress.count + 1)
        try:
            return self._take(self.progress, step, start)
        except SolverError:
            if (progress := self._take_without_outliers(step, start)) is None:
                raise
        return progress

    def estimate(
        self, past: Progress, samples: Array, sent: Array, start: float, checkpoints: tuple[Checkpoint, ...] = ()
    ) -> Progress:
        """Solve the window that follows that of `past`, and has these samples."""
        window = self._window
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
        outcome = outcome_of(window, status, start)
        return Progress(count, samples, prior, following, sent, *solution, outcome, checkpoints)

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

    def _take(self, past: Progress, step: Step, start: float) -> Progress:
        """The input of a step belongs to the sample before it, or under a delay to later ones."""
        problem = self.problem
        lag = problem.lag
        ny, nu = problem.y.stop, problem.model.n_inputs
        row = [*step.values, 1.0]
        applied = row[ny : ny + nu]
        row[ny : ny + nu] = [0.0] * (lag.n_acting * nu)

        kept = past.samples[-problem.horizon :]
        samples = np.empty((len(kept) + 1, problem.n_columns))
        samples[:-1] = kept
        samples[-1] = row
        sent = past.sent
        if lag.depth and (past.count or step.has_input):
            sent = np.vstack([applied, sent[: lag.depth * bool(past.count)]])
            applied = sent[np.minimum(np.arange(lag.whole, lag.depth + 1), len(sent) - 1)].ravel().tolist()
        if past.count:
            samples[-2, problem.u] = applied
        checkpoints = past.checkpoints_after(step, self._checkpoint_interval) if self._checkpoint_interval else ()
        return self.estimate(past, samples, sent, start, checkpoints)

    def _take_without_outliers(self, step: Step, start: float) -> Progress | None:
        """After this step has failed. None, if there are no earlier outliers or it fails without them too."""
        if not (checkpoints := self.progress.checkpoints):
            return None
        progress = checkpoints[0].progress
        recent = [each for checkpoint in checkpoints for each in checkpoint.steps]
        steps, faulty = outliers.without_outliers(self.problem, progress, [*recent, step])
        if not faulty:
            return None
        try:
            for each in steps:
                progress = self._take(progress, each, start)
        except SolverError:
            return None
        warn(outliers.describe(faulty))
        return progress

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
