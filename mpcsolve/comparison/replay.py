"""Run a closed loop, and then give its problems to other solvers."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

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
from mpcsolve.comparison.peer_forms import CondensedForm, SparseForm
from mpcsolve.comparison.peers import Peer, find_peers
from mpcsolve.comparison.recorded_steps import Recording
from mpcsolve.comparison.table import Comparison, Row
from mpcsolve.comparison.trial import Trial
from mpcsolve.control.controller import MPCController
from mpcsolve.control.fitted import Fitted
from mpcsolve.models.any_model import Model
from mpcsolve.problems.qpsolvers_form import to_qpsolvers
from mpcsolve.problems.stagewise_qp import StagewiseQP
from mpcsolve.simulation.schedule import Schedule, reference_schedule
from mpcsolve.simulation.simulate import simulate

# A solver takes up to this many problems in a row, so that it finds the processor's caches as it left them.
_BATCH = 50
_BATCH_BYTES = 1e8
_QP_FOOTER = "qpsolvers sets each problem up afresh; benchmarks/ in the repository drives the native interfaces."

# The exact inputs, the notes under the table, and each solver's label, times, inputs and note.
_Replay = tuple[Array, list[str], dict[str, tuple[str, Array, Array, str]]]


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
) -> Comparison:
    """Time a controller in closed loop, and other solvers on the same problems at the same tolerance.

    Each error is that of the first input against a separate, tighter solve. A solver that fails is reported in its row.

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
    steps = as_count("steps", steps)
    tol = controller._session.options.tol
    x0 = as_vector("x0", x0, model.n_states)
    peers: Any = find_peers(solvers, tol) if formulation.is_linear else nlp_solver_names(solvers)
    u_prev = None if u_prev is None else as_reference("u_prev", u_prev, model.n_inputs)
    references = reference_schedule(formulation, [_repeatable(each) for each in (x_ref, u_ref, y_ref, p)], preview)

    # One copy warms the code up and another is timed, so that no factor from an earlier solve shortens a step.
    Fitted(params, model).session.solve(x0, (*references(0), u_prev), {})
    timed = Fitted(params, model)
    loop = simulate(timed, x0, steps, plant, references, u_prev, progress)
    recording = Recording(timed.session, loop, references, u_prev)
    with progress_bar("compare", "solve", steps * (len(peers) + 1), progress) as bar:
        optimum, notes, others = (_replay_qps if formulation.is_linear else _replay_nlps)(timed, recording, peers, bar)
    if missing := int(np.isnan(optimum[:, 0]).sum()):
        notes.insert(-1, f"The errors leave out {missing} steps at which no exact solution was found.")

    def row(label: str, times: Array, inputs: Array, note: str) -> Row:
        errors = np.abs(inputs - optimum).max(axis=1)
        solved = ~np.isnan(inputs[:, 0])
        return Row(label, times, errors, solved, note, _baseline=float(loop.solve_time.mean()))

    ours = "mpcsolve", loop.solve_time, np.where(loop._has_failed[:, None], np.nan, loop.u), ""
    return Comparison({name: row(*result) for name, result in ({"mpcsolve": ours} | others).items()}, loop, tol, notes)


def _replay_nlps(timed: Fitted, recording: Recording, names: list[str], bar: Any) -> _Replay:
    session = timed.session
    optimum = exact_inputs(timed, recording)
    others = {}
    bar.update(len(recording))
    for name in names:
        trial = NlpTrial(name, session, len(recording))
        for k in range(len(recording)):
            session.load(*recording.recall(session, k))
            trial.step(k)
            bar.update()
        others[name] = trial.label, trial.times, trial.inputs, trial.note
    return optimum, [NLP_FOOTER], others


def _replay_qps(timed: Fitted, recording: Recording, peers: Mapping[str, Peer], bar: Any) -> _Replay:
    session = timed.session
    steps = len(recording)

    def problem_at(k: int) -> Any:
        session.load(*recording.recall(session, k))
        return to_qpsolvers(session.qp)

    first = problem_at(0)
    trials, reason_to_skip = _start_trials(peers, first, session.qp, steps, timed.params["memory_limit"])
    exact = Exact(timed)
    optimum = np.empty((steps, session.qp.n_inputs))
    batch = _batch_size(first)
    for start in range(0, steps, batch):
        problems = {}
        for k in range(start, min(start + batch, steps)):
            problems[k] = problem_at(k)
            optimum[k] = exact.first_input(recording, k)
            bar.update(1 + len(peers) - len(trials))
        for trial in trials.values():
            for k, qp in problems.items():
                trial.step(k, qp)
                bar.update()
    others = {}
    for name, peer in peers.items():
        if name in trials:
            others[name] = peer.label, trials[name].times, trials[name].inputs, trials[name].note
        else:
            others[name] = peer.label, np.full(steps, np.nan), np.full_like(optimum, np.nan), reason_to_skip
    return optimum, [*exact.notes(), _QP_FOOTER], others


def _start_trials(
    peers: Mapping[str, Peer], qp: Any, stages: StagewiseQP, steps: int, memory_limit: float
) -> tuple[dict[str, Trial], str]:
    """A warmed-up trial for each solver whose problem fits in memory, and what to say of the others."""
    needed = CondensedForm.memory_needed(qp, stages)
    condensed = cache(lambda: CondensedForm(qp, stages))
    trials = {}
    for name, peer in peers.items():
        if not peer.is_dense or needed <= memory_limit:
            trials[name] = Trial(peer, condensed() if peer.is_dense else SparseForm(), stages, steps)
            trials[name].warm_up(qp)
    return trials, f"was skipped: the dense problem needs about {excess(needed, memory_limit)}"


def _batch_size(qp: Any) -> int:
    entries = sum(part.size for part in qp.unpack() if part is not None)
    return int(np.clip(_BATCH_BYTES / (12 * entries), 1, _BATCH))


def _repeatable(reference: Schedule) -> Schedule:
    """A function of time may be noisy or read from a stream, and every solver must see the same values."""
    return cache(lambda t: copy.deepcopy(reference(t))) if callable(reference) else reference
