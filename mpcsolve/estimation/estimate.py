"""The result of one solve of an estimator, and how it is read from a window."""

from dataclasses import dataclass, field
from time import perf_counter
from typing import NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.conflicts import Conflict, listed, name_stages
from mpcsolve._base.status import MESSAGES, SUCCESSES, Status
from mpcsolve.estimation.stage_groups import CHUNK
from mpcsolve.estimation.window import NOISE, STATES, Window
from mpcsolve.models.linear import LinearModel
from mpcsolve.problems.plain_certificates import plainest_certificate, strongest_multipliers
from mpcsolve.solvers.solver_contract import LENIENCE

_SECONDS_TO_EXPLAIN = 1.0
_NOT_SMOOTH = (
    "The method stopped making progress. The model and its derivatives must be finite and smooth within x_min and "
    "x_max, and as far beyond them as the integrator looks ahead in one step. Tighten those bounds, or round off "
    "a root, as x / (x**2 + 1e-4)**0.25 does. reset(x0, P0) starts afresh."
)
_ADVICE = {
    Status.MAX_ITER: "The method ran out of iterations. Raise max_iter, or improve x0 and P0.",
    Status.NUMERICAL_ERROR: (
        "The method stopped making progress. The bounds may barely admit these measurements, or the covariances may "
        "differ by more than double precision holds."
    ),
}


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimated states and noises of a window or a record, with one row per sample.

    It is an estimator's `solution_`, and what its `solve` returns. Unless `status` is SOLVED or APPROXIMATE, the arrays
    are merely where the solver stopped.

    Attributes
    ----------
    status : Status
        How the solve ended.
    x : ndarray of shape (n_samples, n_states)
        The states, oldest first.
    w : ndarray of shape (n_samples, n_channels)
        The process noise of the step after each sample.
    v : ndarray of shape (n_samples, n_outputs)
        The measurement noise. It is NaN where the measurement is missing.
    cost : float
        The objective: the arrival cost, and half the weighted squares of the noises.
    primal_residual, dual_residual, gap : float
        The relative errors in the optimality conditions, which were compared with `tol`.
    iterations : int
        The solver's iterations.
    solve_time : float
        The seconds that it took.
    method : str
        The method that ended the solve.
    message : str
        A sentence on the status, and after a failure what to try.
    conflict : tuple
        If the status is INFEASIBLE, the bounds that cannot all hold. Each has a `limit` such as "v_max", a `side`, the
        signal's number as `row`, and as `stages` the samples, counted from the first of all.

    Examples
    --------
    >>> from mpcsolve import LinearModel, MovingHorizonEstimator
    >>> constant = MovingHorizonEstimator(5, 0, 1, x0=2, P0=1).fit(LinearModel(1, None))
    >>> estimate = constant.solve([1, 3])
    >>> estimate.status
    <Status.SOLVED: 'solved'>
    >>> estimate.x.round(3).ravel(), estimate.v.round(3).ravel()
    (array([2., 2.]), array([-1.,  1.]))
    """

    status: Status
    x: Array = field(repr=False)
    w: Array = field(repr=False)
    v: Array = field(repr=False)
    cost: float
    primal_residual: float
    dual_residual: float
    gap: float
    iterations: int
    solve_time: float
    method: str
    message: str
    conflict: tuple[Conflict, ...] = field(default=(), repr=False)


class Outcome(NamedTuple):
    """What an `Estimate` has beside the solution."""

    status: Status
    primal_residual: float
    dual_residual: float
    gap: float
    iterations: int
    solve_time: float
    method: str
    remark: str


def outcome_of(window: Window, status: Status, start: float) -> Outcome:
    """Of the solve that began at time `start` and has just ended."""
    iterate = window.qp.iterate.memory
    run = window.run
    errors = iterate.primal_error, iterate.dual_error, iterate.gap_error
    return Outcome(status, *errors, run.iterations, perf_counter() - start, run.method, run.remark)


def read_estimate(window: Window, outcome: Outcome, first: int = 0, first_named: int = 0) -> Estimate:
    """The window's first sample is entry `first` of the time-varying arrays, and `first + first_named` in a message."""
    problem = window.problem
    samples = window.samples
    status = outcome.status
    x = window.states[: len(samples)]
    cost = window.prior_cost()
    w, v = (np.empty((len(x), size)) for size in (problem.noise.n_channels, problem.model.n_outputs))
    with np.errstate(all="ignore"):
        for start in range(0, len(x), CHUNK):
            rows = slice(start, min(start + CHUNK, len(x)))
            v[rows] = samples[rows, problem.y] - problem.outputs(x[rows], samples[rows, problem.p], first + start)
            observed = ~np.isnan(samples[rows, problem.y])
            xi = window.noises[rows, :, None]
            times = first + np.arange(start, rows.stop)
            known = np.where(observed, v[rows], 0.0)[:, :, None]
            W, J, L, _ = problem.noise.factors(times, observed)
            w[rows] = (J @ known + L @ xi)[:, :, 0]
            cost += 0.5 * float(np.sum((W @ known) ** 2) + np.sum(xi**2))
    cost = float(window.ranks.total([cost])[0]) if window.ranks else cost

    conflict, worst = _conflict(window, first + first_named) if status is Status.INFEASIBLE else ((), 0)
    message = MESSAGES.get(status) or _ADVICE.get(status) or _explain(window, conflict, worst)
    if status is Status.NUMERICAL_ERROR and not isinstance(problem.model, LinearModel):
        message = _NOT_SMOOTH
    if window.run.method == "active_set" and status in _ADVICE:
        message = window.run.advice
    x = problem.clip(x) if status in SUCCESSES else x.copy()
    return Estimate(status, x, w, v, cost, *outcome[1:-1], message + outcome.remark, conflict)


def _conflict(window: Window, first: int) -> tuple[tuple[Conflict, ...], int]:
    """The bounds that cannot all hold, and the sample that has most to do with it."""
    qp = window.qp
    nw = window.problem.noise.n_channels
    if window.ranks or window.run.method == "rti":
        weights = qp.certificate.multipliers
    elif isinstance(window.problem.model, LinearModel):
        weights = plainest_certificate(qp, LENIENCE * window.options.tol, perf_counter() + _SECONDS_TO_EXPLAIN)
    else:
        weights = strongest_multipliers(qp)
    blocks = qp.table.unpack(weights)
    found = dict[tuple[str, str, int], list[int]]()
    limits = [
        (f"{signal}_{ending}", side, row, (first + np.flatnonzero(sign * each[:, row] > 0)).tolist())
        for signal, each in (("v", blocks[NOISE][:, nw:]), ("w", blocks[NOISE][:, :nw]), ("x", blocks[STATES]))
        for side, ending, sign in (("upper", "max", 1), ("lower", "min", -1))
        for row in range(each.shape[1])
    ]
    sample_weights = np.hstack(qp.table.unpack(np.abs(weights) * qp.program.rows.unit)).sum(axis=1)
    own = sample_weights.max(), first + int(sample_weights.argmax()), limits
    everyone = window.ranks.collect(own) if window.ranks else [own]
    for _, _, their_limits in everyone:
        for name, side, row, samples in their_limits:
            found.setdefault((name, side, row), []).extend(samples)
    return tuple(Conflict(*key, tuple(samples)) for key, samples in found.items() if samples), max(everyone)[1]


def _explain(window: Window, conflict: tuple[Conflict, ...], worst: int) -> str:
    if not conflict:
        return window.run.advice
    nouns = {"x": "state", "w": "channel", "v": "output"}
    phrases = [
        f"{each.limit} of {nouns[each.limit[0]]} {each.row} at {name_stages(each.stages, 'sample')}"
        for each in conflict
    ]
    where = "" if isinstance(window.problem.model, LinearModel) else " near the best one found"
    return (
        f"No trajectory{where} explains the measurements within these bounds: {listed(phrases)}. "
        f"The conflict is strongest at sample {worst}. Widen a bound, check x0 and P0, or give an outlier as NaN."
    )
