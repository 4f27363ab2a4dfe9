"""Estimate all states of a record at once, in one process or with a part of it on each MPI rank."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_arguments import as_reference
from mpcsolve._base.array_types import Array
from mpcsolve._base.options import Options
from mpcsolve._base.scalar_arguments import as_flag
from mpcsolve._base.status import SUCCESSES, SolverError, failure
from mpcsolve.backends.ranks import Ranks, world
from mpcsolve.backends.riccati import Riccati
from mpcsolve.estimation.estimate import Estimate, Outcome, outcome_of, read_estimate
from mpcsolve.estimation.estimation_problem import EstimationProblem
from mpcsolve.estimation.estimator_options import check_window_memory
from mpcsolve.estimation.filtering import Filter
from mpcsolve.estimation.linear_window import LinearWindow
from mpcsolve.estimation.nonlinear_window import NonlinearWindow
from mpcsolve.estimation.sample_rows import Record, as_record
from mpcsolve.estimation.stage_groups import group_record
from mpcsolve.estimation.window import Window
from mpcsolve.kernels.linalg.tiles import on_demand
from mpcsolve.models.linear import LinearModel
from mpcsolve.solvers import SQP, Auto

# A window of up to so many bytes is kept for the next record of its length.
_WORTH_KEEPING = 1e8


class Smoother:
    def __init__(self, problem: EstimationProblem, options: Options) -> None:
        # On a long record each active row would cost the active-set method as much as a whole Newton step.
        solver = options.solver.interior_point if isinstance(options.solver, Auto) else options.solver
        self._problem = problem
        self._options = options._replace(solver=solver)
        self._is_linear = isinstance(problem.model, LinearModel)
        self._kept: dict[tuple[int, bool], tuple[Window, tuple[int, int]]] = {}

    @contextmanager
    def solved(self, record: Record, x_guess: Any, in_parts: bool) -> Iterator["Smoothed"]:
        start = perf_counter()
        problem = self._problem
        samples, share = self._share_out(record, in_parts)
        count = share.edges[-1] if share.edges else len(samples)
        guess = None if x_guess is None else _as_guess(problem, x_guess, count)
        is_missing = np.isnan(samples[:, problem.y])
        families = group_record(problem, is_missing)
        with self._window(len(samples), (len(families[0][0]), len(families[1][0])), share) as window:
            for family, (typical, _) in enumerate(families):
                window.define(family, window.first_group, share.first + typical, ~is_missing[typical])
            window.load(problem.prior, samples, [window.first_group + groups for _, groups in families])
            del families, is_missing
            if isinstance(window, NonlinearWindow):
                window.start_at(_filtered_guess(problem, self._options, samples) if guess is None else guess)
            yield Smoothed(window, outcome_of(window, window.solve(), start), share)

    def _share_out(self, record: Record, in_parts: bool) -> tuple[Array, "_Share"]:
        """The samples that this process is to have in its window."""
        in_parts = as_flag("in_parts", in_parts)
        ranks = world() if self._options.backend._capabilities.spans_ranks else None
        can_share = ranks is not None and self._options.solver._capabilities.is_interior_point
        if in_parts and not can_share:
            raise ValueError('in_parts needs backend="mpi", a linear model, and solver="auto" or "interior_point"')
        samples = as_record(self._problem, record, ranks if in_parts else None)
        if ranks and self._is_linear and not _are_alike(ranks, self._problem.shared_arrays(in_parts)):
            differing = "bounds or delays" if in_parts else "models, covariances or bounds"
            raise ValueError(f"the estimators of the MPI ranks have different {differing}")
        if ranks and in_parts:
            return samples, _Share(ranks, before=sum(ranks.collect(len(samples))[: ranks.rank]))
        if ranks and not _are_alike(ranks, [samples]):
            raise ValueError("the MPI ranks were given different records. If each has a part, pass in_parts=True.")
        if not (ranks and can_share) or len(samples) < ranks.size:
            return samples, _Share()
        edges = (np.arange(ranks.size + 1) * len(samples) // ranks.size).tolist()
        return samples[edges[ranks.rank] : edges[ranks.rank + 1]].copy(), _Share(ranks, edges[ranks.rank], edges=edges)

    @contextmanager
    def _window(self, count: int, n_groups: tuple[int, int], share: "_Share") -> Iterator[Window]:
        """A kept window is taken out while it is in use, so threads can smooth side by side."""
        problem = self._problem
        options = self._options
        ranks = share.ranks
        remedy = "Use more ranks" if ranks else "Shorten the record" + ', use backend="mpi",' * self._is_linear
        passing = share.edges[-1] if share.edges else 0
        needed = check_window_memory(problem, options, count, n_groups, remedy, passing=passing, is_on_demand=True)
        window, room = self._kept.pop((count, bool(ranks)), (None, n_groups))
        if window is None or n_groups[0] > room[0] or n_groups[1] > room[1]:
            arguments = (problem, options, count, n_groups)
            room = n_groups
            with on_demand():
                window = LinearWindow(*arguments, ranks) if self._is_linear else NonlinearWindow(*arguments)
        yield window
        if needed <= _WORTH_KEEPING and window.can_solve and self._is_linear:
            self._kept = {(count, bool(ranks)): (window, room)}


class _Share(NamedTuple):
    """Which samples of a record a window has."""

    ranks: Ranks | None = None  # if other windows have the rest
    first: int = 0  # among those that this rank was given
    before: int = 0  # the samples that earlier ranks were given
    edges: list[int] | None = None  # of all ranks' windows, if each rank was given the whole record


class Smoothed:
    """The results for the rows that this process was given."""

    def __init__(self, window: Window, outcome: Outcome, share: _Share) -> None:
        self._window = window
        self._outcome = outcome
        self._share = share

    def estimate(self) -> Estimate:
        own = read_estimate(self._window, self._outcome, self._share.first, self._share.before)
        return replace(own, x=self._joined(own.x), w=self._joined(own.w), v=self._joined(own.v))

    def states(self) -> Array:
        """Raises unless the record was solved."""
        if self._outcome.status not in SUCCESSES:
            raise failure(self.estimate())
        return self._joined(self._window.problem.clip(self._window.states[:-1]))

    def covariances(self) -> Array:
        self._window.release_solver()
        with on_demand():
            return self._joined(self._window.covariances())

    def _joined(self, own: Array) -> Array:
        ranks, first, _, edges = self._share
        if ranks is None or edges is None:
            return own
        whole = np.empty((edges[-1], *own.shape[1:]))
        whole[first : first + len(own)] = own
        ranks.complete(whole, edges)
        return whole


def _as_guess(problem: EstimationProblem, x_guess: Any, count: int) -> Array:
    guess = as_reference("x_guess", x_guess, problem.model.n_states)
    if len(guess) not in (1, count):
        raise ValueError(f"x_guess must be one state, or one for each of the {count} rows of Y, got {len(guess)}")
    return guess


def _are_alike(ranks: Ranks, arrays: list[Array]) -> bool:
    checksum = 0
    for array in arrays:
        plain = np.ravel(array) + 0.0  # zero and NaN each have several bit patterns
        plain[np.isnan(plain)] = np.nan
        checksum = zlib.crc32(plain.data, checksum)
    return not ranks.largest([checksum, -checksum]).sum()


def _filtered_guess(problem: EstimationProblem, options: Options, samples: Array) -> Array:
    """A start for a nonlinear record: the moving window's last estimate of each state. It restarts where it fails."""
    moving = Filter(problem, options._replace(solver=SQP(), backend=Riccati(), tol=1e-4, max_iter=None))
    states = np.tile(problem.prior[0], (len(samples), 1))
    progress = initial = moving.progress
    for end in range(1, len(samples) + 1):
        first = end - 1 - min(len(progress.samples), problem.horizon)
        try:
            progress = moving.estimate(progress, samples[first:end], initial.sent, 0.0)
            states[first:end] = moving.states()
        except SolverError:
            states[end - 1] = states[max(end - 2, 0)]
            progress = initial._replace(count=end, next_prior=np.vstack([states[end - 1], initial.prior[1:]]))
    return states
