"""Run a closed loop, and then give its problems to other solvers."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve.backends.contract import Array
from mpcsolve.comparison.exact import Exact
from mpcsolve.comparison.forms import CondensedForm, SparseForm
from mpcsolve.comparison.nonlinear import FOOTER as NLP_FOOTER
from mpcsolve.comparison.nonlinear import NlpTrial, exact_inputs, nlp_solver_names
from mpcsolve.comparison.peers import Peer, find_peers
from mpcsolve.comparison.table import Comparison, Row
from mpcsolve.comparison.trial import Trial
from mpcsolve.control.closed_loop import ClosedLoop
from mpcsolve.control.controller import MPCController
from mpcsolve.control.formulation import Model
from mpcsolve.control.simulation import Schedule, reference_schedule
from mpcsolve.models.arrays import as_count, as_vector
from mpcsolve.models.linear import LinearModel

# A solver takes up to this many problems in a row, so that it finds the processor's caches as it left them.
_BATCH, _BATCH_BYTES = 50, 1e8
_QP_FOOTER = "qpsolvers sets each problem up afresh; benchmarks/ in the repository drives the native interfaces."

_References = Callable[[int], tuple[Array | None, Array | None, Array | None]]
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
    p: Schedule = None,
    preview: bool = False,
    progress: bool | None = None,
) -> Comparison:
    """Time a fitted controller in closed loop, and other solvers on the same problems at the same tolerance.

    `solvers` names installed solvers of qpsolvers; the default is "osqp" and "qpoases". A nonlinear problem goes to
    "ipopt" and "fatrop" instead. The other arguments are those of `MPCController.simulate`. Each error is that of the
    first input against a separate, tighter solve. A solver that fails is reported in its row, but a failure of the
    controller raises `SolverError`. The controller is unchanged.
    """
    if not isinstance(controller, MPCController):
        raise ValueError(f"controller must be a fitted MPCController, got {type(controller).__name__}")
    session, model = controller._fitted(), controller.model_
    params, steps, is_nonlinear = session.params, as_count("steps", steps), not session.formulation.is_linear
    peers: Any = nlp_solver_names(solvers) if is_nonlinear else find_peers(solvers, float(params["tol"]))
    x0, x_ref, u_ref, p = as_vector("x0", x0, model.n_states), _repeatable(x_ref), _repeatable(u_ref), _repeatable(p)
    references = reference_schedule(session, x_ref, u_ref, p, preview)

    # One copy warms the code up and another is timed, so that no factor from an earlier solve shortens a step.
    MPCController(**params).fit(model)._fitted().step(x0, *references(0))
    timed = MPCController(**params).fit(model)
    loop = timed.simulate(x0, steps, plant=plant, x_ref=x_ref, u_ref=u_ref, p=p, preview=preview, progress=progress)
    with _progress_bar(steps * (len(peers) + 1), progress) as bar:
        optimum, notes, others = (_replay_nlps if is_nonlinear else _replay_qps)(timed, loop, references, peers, bar)

    def row(label: str, times: Array, inputs: Array, note: str) -> Row:
        errors, solved = np.abs(inputs - optimum).max(axis=1), ~np.isnan(inputs[:, 0])
        return Row(label, times, errors, solved, note, _baseline=float(loop.solve_time.mean()))

    rows = {
        name: row(*result)
        for name, result in ({"mpcsolve": ("mpcsolve", loop.solve_time, loop.u, "")} | others).items()
    }
    return Comparison(rows, loop, float(params["tol"]), notes)


def _replay_nlps(
    timed: MPCController, loop: ClosedLoop, references: _References, names: list[str], bar: Any
) -> _Replay:
    session, steps, others = timed._fitted(), len(loop.u), {}
    optimum, notes = exact_inputs(timed, loop.x[:-1], references)
    bar.update(steps)
    for name in names:
        trial = NlpTrial(name, session.formulation, float(session.params["tol"]), steps)
        for k in range(steps):
            trial.step(k, loop.x[k], references(k))
            bar.update()
        others[name] = trial.label, trial.times, trial.inputs, trial.note
    return optimum, [*notes, NLP_FOOTER], others


def _replay_qps(
    timed: MPCController, loop: ClosedLoop, references: _References, peers: Mapping[str, Peer], bar: Any
) -> _Replay:
    session, model, steps = timed._fitted(), timed.model_, len(loop.u)
    assert isinstance(model, LinearModel)
    first = session.to_qp(loop.x[0], *references(0)[:2])
    trials, reason_to_skip = _start_trials(
        peers, first, model, session.formulation.horizon, steps, session.params["memory_limit"]
    )
    exact, optimum = Exact(session.params, model), np.empty_like(loop.u)
    batch = _batch_size(first)
    for start in range(0, steps, batch):
        problems = {}
        for k in range(start, min(start + batch, steps)):
            x_rows, u_rows, _ = references(k)
            problems[k] = session.to_qp(loop.x[k], x_rows, u_rows)
            optimum[k] = exact.first_input(loop.x[k], x_rows, u_rows)
            bar.update()
        for trial in trials.values():
            for k, qp in problems.items():
                trial.step(k, qp)
                bar.update()
    others = {}
    for name, peer in peers.items():
        if name in trials:
            others[name] = peer.label, trials[name].times, trials[name].inputs, trials[name].note
        else:
            others[name] = peer.label, np.full(steps, np.nan), np.full_like(loop.u, np.nan), reason_to_skip
    return optimum, [*exact.notes(), _QP_FOOTER], others


def _start_trials(
    peers: Mapping[str, Peer], qp: Any, model: LinearModel, horizon: int, steps: int, memory_limit: float
) -> tuple[dict[str, Trial], str]:
    """A warmed-up trial for each solver whose problem fits in memory, and what to say of the others."""
    needed = CondensedForm.memory_needed(qp, model, horizon)
    condensed = cache(lambda: CondensedForm(qp, model, horizon))
    trials = {}
    for name, peer in peers.items():
        if not peer.is_dense or needed <= memory_limit:
            trials[name] = Trial(peer, condensed() if peer.is_dense else SparseForm(), model, horizon, steps)
            trials[name].warm_up(qp)
    return trials, (
        f"was skipped: the dense problem needs about {needed / 1e9:.3g} GB, "
        f"above the memory_limit of {memory_limit / 1e9:.3g} GB"
    )


def _batch_size(qp: Any) -> int:
    entries = sum(part.size for part in qp.unpack() if part is not None)
    return int(np.clip(_BATCH_BYTES / (12 * entries), 1, _BATCH))


def _repeatable(reference: Schedule) -> Schedule:
    """A function of time may be noisy or read from a stream, and every solver must see the same values."""
    return cache(lambda t: copy.deepcopy(reference(t))) if callable(reference) else reference


def _progress_bar(total: int, progress: bool | None) -> Any:
    from tqdm import tqdm

    if progress is None:
        return tqdm(total=total, desc="compare", unit="solve", delay=2.0, leave=False, disable=None)
    return tqdm(total=total, desc="compare", unit="solve", disable=not progress)
