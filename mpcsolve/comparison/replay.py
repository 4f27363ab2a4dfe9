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
from mpcsolve.comparison.peers import Peer, find_peers
from mpcsolve.comparison.table import Comparison, Row
from mpcsolve.comparison.trial import Trial
from mpcsolve.control.controller import MPCController
from mpcsolve.control.simulation import Schedule, reference_schedule
from mpcsolve.models.arrays import as_count, as_vector
from mpcsolve.models.linear import LinearModel

# A solver takes up to this many problems in a row, so that it finds the processor's caches as it left them.
_BATCH, _BATCH_BYTES = 50, 1e8


def compare(
    controller: MPCController,
    x0: ArrayLike,
    steps: int,
    solvers: Sequence[str] | str | None = None,
    *,
    plant: LinearModel | Callable[[Array, Array], ArrayLike] | None = None,
    x_ref: Schedule = None,
    u_ref: Schedule = None,
    preview: bool = False,
    progress: bool | None = None,
) -> Comparison:
    """Time a fitted controller in closed loop, and other solvers on the same problems at the same tolerance.

    `solvers` names installed solvers of qpsolvers; the default is "osqp" and "qpoases". The other arguments are those
    of `MPCController.simulate`. Each error is that of the first input against a separate, tighter solve. A solver that
    fails is reported in its row, but a failure of the controller raises `SolverError`. The controller is unchanged.
    """
    if not isinstance(controller, MPCController):
        raise ValueError(f"controller must be a fitted MPCController, got {type(controller).__name__}")
    session, model = controller._fitted(), controller.model_
    params, horizon, steps = session.params, session.formulation.horizon, as_count("steps", steps)
    peers = find_peers(solvers, float(params["tol"]))
    x0, x_ref, u_ref = as_vector("x0", x0, model.n_states), _repeatable(x_ref), _repeatable(u_ref)
    references = reference_schedule(session, x_ref, u_ref, None, preview)
    x_rows, u_rows, _ = references(0)

    # One copy warms the code up and another is timed, so that no factor from an earlier solve shortens a step.
    MPCController(**params).fit(model).step(x0, x_ref=x_rows, u_ref=u_rows)
    timed = MPCController(**params).fit(model)
    loop = timed.simulate(x0, steps, plant=plant, x_ref=x_ref, u_ref=u_ref, preview=preview, progress=progress)

    first = timed.to_qp(x0, x_ref=x_rows, u_ref=u_rows)
    trials, reason_to_skip = _start_trials(peers, first, model, horizon, steps, params["memory_limit"])
    exact, optimum = Exact(params, model), np.empty_like(loop.u)
    batch = _batch_size(first)
    with _progress_bar(steps * (len(trials) + 1), progress) as bar:
        for start in range(0, steps, batch):
            problems = {}
            for k in range(start, min(start + batch, steps)):
                x_rows, u_rows, _ = references(k)
                problems[k] = timed.to_qp(loop.x[k], x_ref=x_rows, u_ref=u_rows)
                optimum[k] = exact.first_input(loop.x[k], x_rows, u_rows)
                bar.update()
            for trial in trials.values():
                for k, qp in problems.items():
                    trial.step(k, qp)
                    bar.update()

    def row(label: str, times: Array, inputs: Array, note: str) -> Row:
        errors, solved = np.abs(inputs - optimum).max(axis=1), ~np.isnan(inputs[:, 0])
        return Row(label, times, errors, solved, note, _baseline=float(loop.solve_time.mean()))

    rows = {"mpcsolve": row("mpcsolve", loop.solve_time, loop.u, "")}
    for name, peer in peers.items():
        if name in trials:
            rows[name] = row(peer.label, trials[name].times, trials[name].inputs, trials[name].note)
        else:
            rows[name] = row(peer.label, np.full(steps, np.nan), np.full_like(loop.u, np.nan), reason_to_skip)
    return Comparison(rows, loop, float(params["tol"]), exact.notes())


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
