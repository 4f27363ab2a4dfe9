"""Estimate sample by sample, on a window that grows to the horizon and then moves.

When it moves, its oldest sample is folded into the prior of the next: the arrival cost. That is a step of the Kalman
filter, linearised at the window's solution, in which the sample's active bounds go on pushing with their multipliers;
see `kernels.mpc.arrival_cost`. Without bounds the estimate is the Kalman filter's.
"""

from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.options import Options
from mpcsolve._base.status import SUCCESSES, failure
from mpcsolve.estimation.estimate import Estimate, Outcome, outcome_of, read_estimate
from mpcsolve.estimation.estimation_problem import Formulation
from mpcsolve.estimation.estimator_options import check_window_memory
from mpcsolve.estimation.linear_window import LinearWindow
from mpcsolve.estimation.nonlinear_window import NonlinearWindow
from mpcsolve.estimation.sample_rows import as_sample
from mpcsolve.estimation.stage_groups import RecentKinds
from mpcsolve.models.linear import LinearModel

# Kinds of samples that stay defined after they have left the window.
_SPARE_KINDS = 16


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

    def __init__(self, formulation: Formulation, options: Options) -> None:
        capacity = formulation.horizon + 1
        n_kinds = capacity + _SPARE_KINDS, capacity + _SPARE_KINDS
        check_window_memory(formulation, options, capacity, n_kinds, "Shorten the horizon")
        self.formulation, self.options = formulation, options
        kind = LinearWindow if isinstance(formulation.model, LinearModel) else NonlinearWindow
        self._window = window = kind(formulation, options, capacity, n_kinds)
        window.prepare_covariances()
        self._kinds = RecentKinds(window.define, window.first_kind, n_kinds[0], bool(formulation.lengths))
        self.reset()
        self._kinds.of(0, np.zeros((1, formulation.model.n_outputs), bool))

    def reset(self, sent: Array | None = None, prior: Array | None = None) -> None:
        formulation = self.formulation
        sent = np.zeros((1, formulation.model.n_inputs)) if sent is None else sent
        prior = formulation.prior if prior is None else prior
        self.progress = Progress(0, np.zeros((0, formulation.n_columns)), prior, prior, sent)

    def step(self, y: Any, u: Any, p: Any) -> Progress:
        """The progress after this sample. The caller is to keep it."""
        start, formulation, past = perf_counter(), self.formulation, self.progress
        given, lag = as_sample(formulation, y, u, p), formulation.model._lag
        if formulation.lengths:
            formulation.check_length(past.count + 1)
        ny, nu = formulation.y.stop, formulation.model.n_inputs
        applied, given[ny : ny + nu] = given[ny : ny + nu], [0.0] * (lag.n_acting * nu)

        kept = past.samples[-formulation.horizon :]
        samples = np.empty((len(kept) + 1, formulation.n_columns))
        samples[:-1], samples[-1], sent = kept, [*given, 1.0], past.sent
        if lag.depth and (past.count or u is not None):
            sent = np.vstack([applied, sent[: lag.depth * bool(past.count)]])
            applied = sent[np.minimum(np.arange(lag.whole, lag.depth + 1), len(sent) - 1)].ravel().tolist()
        if past.count:
            samples[-2, formulation.u] = applied
        return self.estimate(samples, sent, start)

    def estimate(self, samples: Array, sent: Array, start: float) -> Progress:
        """Solve the window that follows the last one, and has these samples."""
        window, past, iterate = self._window, self.progress, self._window.qp.iterate
        count, prior = past.count + 1, past.next_prior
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
        outcome, progress = self._restore(), self.progress
        return read_estimate(self._window, outcome, progress.count - len(progress.samples))

    def last_covariance(self) -> Array:
        self._restore()
        return self._window.covariances()[-1].copy()

    def _restore(self) -> Outcome:
        """Put the last step's problem and solution back in the window, which a failed step may have used since."""
        progress, window = self.progress, self._window
        if progress.point is None or progress.outcome is None:
            raise AttributeError("solution_ and covariance_ are set by step, and this estimator has not taken one")
        self._load(progress.prior, progress.samples, progress.count, progress.units)
        window.restore(progress.point)
        return progress.outcome

    def _load(self, prior: Array, samples: Array, count: int, units: Array | None) -> None:
        """Pose the window that ends with sample number `count` − 1."""
        kinds = self._kinds.of(count - len(samples), np.isnan(samples[:, self.formulation.y]))
        self._window.units = units
        self._window.load(prior, samples, kinds)
