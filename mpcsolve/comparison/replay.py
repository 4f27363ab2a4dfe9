"""Run a closed loop, and then give its problems to other solvers."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve._base.array_arguments import as_reference, as_vector
from mpcsolve._base.array_types import Array
from mpcsolve._base.console import progress_bar
from mpcsolve._base.memory_limit import excess
from mpcsolve._base.scalar_arguments import as_count
from mpcsolve.comparison.exact_solution import Exact
from mpcsolve.comparison.nonlinear_peers import FOOTER as NLP_FOOTER
from mpcsolve.comparison.nonlinear_peers import NlpTrial, exact_inputs, nlp_solver_names
from mpcsolve.comparison.optimal_set import OptimalSet
from mpcsolve.comparison.peer_forms import CondensedForm, SparseForm
from mpcsolve.comparison.peers import Peer, find_peers
from mpcsolve.comparison.recorded_steps import Recording
from mpcsolve.comparison.table import Comparison, Row
from mpcsolve.comparison.trial import Trial
from mpcsolve.control.controller import MPCController
from mpcsolve.control.fitted import Fitted
from mpcsolve.control.qp_export import load_step
from mpcsolve.models.any_model import Model
from mpcsolve.problems.qpsolvers_form import QpsolversForm, Sides
from mpcsolve.problems.stagewise_qp import StagewiseQP
from mpcsolve.simulation.schedule import Schedule, Schedules
from mpcsolve.simulation.simulate import simulate

# A solver takes up to this many problems in a row, so that it finds the processor's caches as it left them.
_BATCH = 50
_BATCH_BYTES = 1e8
_QP_FOOTER = "qpsolvers sets each problem up afresh; benchmarks/ in the repository drives the native interfaces."

_NOT_UNIQUE = "Where several first inputs are optimal, an error is the distance from the nearest."


class _Result(NamedTuple):
    """A solver's time, first input and error at each step. The input is NaN where it failed."""

    label: str
    times: Array
    inputs: Array
    errors: Array
    note: str = ""


# The steps without an exact solution, the notes under the table, and the others' results. Ours gets its errors.
_Replay = tuple[int, list[str], dict[str, _Result]]


def compare(
    controller: MPCController,
    x0: ArrayLike,
    steps: int,
    solvers: Sequence[str] | str | None = None,
    *,
    plant: Model | Callable[[Array, Array], ArrayLike] | None = None,
    x_ref: Schedule = None,
    u_ref: Schedule = None,
    y_ref: Schedule = None,
    p: Schedule = None,
    u_prev: ArrayLike | None = None,
    preview: bool = False,
    progress: bool | None = None,
    **varying: Any,
) -> Comparison:
    """Time a controller in closed loop, and other solvers on the same problems at the same tolerance.

    Each error is that of the first input against a separate, tighter solve. Where several are optimal, as in
    a linear program, it is the distance from the nearest. A solver that fails is reported in its row.

    Parameters
    ----------
    controller : MPCController
        A fitted controller. It is left as it was.
    x0 : array_like of shape (n_states,)
        The plant's first state.
    steps : int
        The number of samples.
    solvers : str or sequence of str, default=None
        Names of installed solvers of qpsolvers. None is "osqp" and "qpoases". A nonlinear problem goes to "ipopt" and
        "fatrop" instead.
    plant : model, system or callable, default=None
        As for `MPCController.simulate`.
    x_ref, u_ref, y_ref, p, u_prev : array_like or callable, default=None
        As for `MPCController.simulate`.
    preview, progress : bool, default=False and None
        As for `MPCController.simulate`.
    **varying : dict
        Bounds, linear costs and `limits`, as for `MPCController.simulate`.

    Returns
    -------
    Comparison
        The times and errors of each solver. It prints as a table.

    Raises
    ------
    SolverError
        If the controller itself fails, unless its `on_failure` is "fallback".

    Examples
    --------
    >>> from mpcsolve import MPCController, compare
    >>> mpc = MPCController(10, Q=1, R=1, u_min=-1, u_max=1).fit([[1, 0.1], [0, 1]], [0.005, 0.1])
    >>> result = compare(mpc, [5, 0], steps=20, solvers="osqp")
    >>> list(result)
    ['mpcsolve', 'osqp']
    """
    if not isinstance(controller, MPCController):
        raise ValueError(f"controller must be a fitted MPCController, got {type(controller).__name__}")
    params = controller._fit_for_use().params
    model = controller.model_
    formulation = controller._session.formulation
    if formulation.integer_inputs:
        raise ValueError("compare needs a controller without integer_inputs, which the other solvers would ignore")
    steps = as_count("steps", steps)
    tol = controller._session.options.tol
    x0 = as_vector("x0", x0, model.n_states)
    peers: Any = find_peers(solvers, tol) if formulation.is_linear else nlp_solver_names(solvers)
    u_prev = None if u_prev is None else as_reference("u_prev", u_prev, model.n_inputs)
    schedules = Schedules(formulation, (x_ref, u_ref, y_ref, p), varying, preview, _repeatable)
    schedules.check_order(steps)

    # One copy warms the code up and another is timed, so that no factor from an earlier solve shortens a step.
    Fitted(params, model).session.solve(x0, (*schedules.signals(0), u_prev), schedules.varying(0))
    timed = Fitted(params, model)
    loop = simulate(timed, x0, steps, plant, schedules, u_prev, progress)
    recording = Recording(timed.session, loop, schedules, u_prev)
    inputs = np.where(loop._has_failed[:, None], np.nan, loop.u)
    ours = _Result("mpcsolve", loop.solve_time, inputs, np.full(steps, np.nan))
    replay = _replay_qps if formulation.is_linear else _replay_nlps
    with progress_bar("compare", "solve", steps * (len(peers) + 1), progress) as bar:
        missing, notes, others = replay(timed, recording, ours, peers, bar)
    if missing:
        notes.insert(-1, f"The errors leave out {missing} steps at which no exact solution was found.")

    def row(result: _Result) -> Row:
        solved = ~np.isnan(result.inputs[:, 0])
        return Row(result.label, result.times, result.errors, solved, result.note, _baseline=float(ours.times.mean()))

    return Comparison({name: row(result) for name, result in ({"mpcsolve": ours} | others).items()}, loop, tol, notes)


def _replay_nlps(timed: Fitted, recording: Recording, ours: _Result, names: list[str], bar: Any) -> _Replay:
    session = timed.session
    optimum = exact_inputs(timed, recording)
    ours.errors[:] = np.abs(ours.inputs - optimum).max(axis=1)
    others = {}
    bar.update(len(recording))
    for name in names:
        trial = NlpTrial(name, session, len(recording))
        for k in range(len(recording)):
            trial.step(k, is_contradictory=bool(session.load(*recording.recall(session, k))))
            bar.update()
        errors = np.abs(trial.inputs - optimum).max(axis=1)
        others[name] = _Result(trial.label, trial.times, trial.inputs, errors, trial.note)
    return int(np.isnan(optimum[:, 0]).sum()), [NLP_FOOTER], others


def _replay_qps(timed: Fitted, recording: Recording, ours: _Result, peers: Mapping[str, Peer], bar: Any) -> _Replay:
    """All steps share one form, so that a solver can keep what it has derived from the matrices."""
    session = timed.session
    steps = len(recording)

    def load(k: int) -> float:
        return load_step(session, *recording.recall(session, k))

    form = QpsolversForm(session.qp, reduce(Sides.union, (Sides.of(session.qp, load(k)) for k in range(steps))))
    first = form.problem(load(0))
    trials, reason_to_skip = _start_trials(peers, form, first, session.qp, steps, timed.params["memory_limit"])
    inputs = {"mpcsolve": ours.inputs} | {name: trial.inputs for name, trial in trials.items()}
    errors = {"mpcsolve": ours.errors} | {name: np.full(steps, np.nan) for name in peers}
    exact = Exact(timed)
    missing = 0
    is_unique = True
    batch = _batch_size(first)
    for start in range(0, steps, batch):
        problems = {k: form.problem(load(k)) for k in range(start, min(start + batch, steps))}
        for trial in trials.values():
            for k, qp in problems.items():
                trial.step(k, qp)
                bar.update()
        for k, qp in problems.items():
            if (plan := exact.plan(recording, k)) is None:
                missing += 1
            else:
                optimal = OptimalSet(qp, plan, session.qp)
                for name, each in inputs.items():
                    errors[name][k] = optimal.distance(each[k])
                is_unique &= not optimal.has_shown_another
            bar.update(1 + len(peers) - len(trials))
    others = {}
    for name, peer in peers.items():
        if trial_of_peer := trials.get(name):
            others[name] = _Result(peer.label, trial_of_peer.times, inputs[name], errors[name], trial_of_peer.note)
        else:
            others[name] = _Result(
                peer.label, np.full(steps, np.nan), np.nan * ours.inputs, errors[name], reason_to_skip
            )
    return missing, [*exact.notes(), *[_NOT_UNIQUE] * (not is_unique), _QP_FOOTER], others


def _start_trials(
    peers: Mapping[str, Peer], form: QpsolversForm, qp: Any, stages: StagewiseQP, steps: int, memory_limit: float
) -> tuple[dict[str, Trial], str]:
    """A warmed-up trial for each solver whose problem fits in memory, and what to say of the others."""
    needed = CondensedForm.memory_needed(qp, stages)
    condensed = cache(lambda: CondensedForm(qp, stages, form.is_bounded))
    trials = {}
    for name, peer in peers.items():
        if not peer.is_dense or needed <= memory_limit:
            trials[name] = Trial(peer, condensed() if peer.is_dense else SparseForm(), stages, steps)
            trials[name].warm_up(qp)
    return trials, f"was skipped: the dense problem needs about {excess(needed, memory_limit)}"


def _batch_size(qp: Any) -> int:
    entries = sum(part.size for part in qp.unpack() if part is not None)
    return int(np.clip(_BATCH_BYTES / (12 * entries), 1, _BATCH))


def _repeatable(function: Callable[[float], Any]) -> Callable[[float], Any]:
    """A function of time may be noisy or read from a stream, and every solver must see the same values."""
    return cache(lambda t: copy.deepcopy(function(t)))
