"""A linear controller with any past, however extreme, answers as a fresh one does.

The past has steps from far away and from nearly at rest, failures, refused arguments, updates that are taken back, and
pickling. The fresh controller solves with the direct check, so the fast path is compared with something else.
"""

import contextlib
import pickle
import warnings
from dataclasses import replace

import numpy as np

from mpcsolve import SolverError, Status
from mpcsolve.solvers import AIHS, ActiveSet, Auto
from tests.properties.linear_units import EDGE, at_price, cost_norm, problem

SOLVERS = "auto", "auto", "auto", "active_set", "interior_point", Auto(ActiveSet(cache_bytes=4000)), AIHS()
ACCURACY = 1e-5
VERDICTS = Status.SOLVED, Status.INFEASIBLE


def posed(seed):
    """A case without an observer, whose memory of the past is meant. One in three has a huge exact penalty."""
    rng, case = np.random.default_rng([seed, 21]), problem(seed)
    case = replace(case, params={name: value for name, value in case.params.items() if name != "offset_free"})
    return at_price(case, 10 ** rng.uniform(8, 17)) if seed % 3 == 0 else case


def _extreme(rng):
    return 10 ** rng.choice([rng.uniform(-1, 1), rng.uniform(1, 6), rng.uniform(6, 16), rng.uniform(-300, 300)])


def _step_nearby(mpc, case, rng):
    mpc.step(case.x0 + rng.normal(size=len(case.x0)), **case.step)


def _step_from_afar(mpc, case, rng):
    mpc.step(_extreme(rng) * rng.normal(size=len(case.x0)), **case.step)


def _far_signals(case, rng):
    name = rng.choice(["x_ref", "u_ref", *case.step])
    shape = np.shape(case.step.get(name, case.x0 if name == "x_ref" else case.step["u_prev"]))
    return case.step | {name: _extreme(rng) * rng.normal(size=shape)}


def _step_with_a_far_signal(mpc, case, rng):
    mpc.step(case.x0, **_far_signals(case, rng))


def _solve_with_a_far_signal(mpc, case, rng):
    mpc.solve(case.x0, **_far_signals(case, rng))


def _step_with_a_bad_state(mpc, case, rng):
    mpc.step(np.full(len(case.x0), rng.choice([np.nan, np.inf])), **_far_signals(case, rng))


def _step_under_other_parameters(mpc, case, rng):
    names = [name for name in ("Q", "R", "Qy", "R_delta", "soft", "soft_l1", "u_max", "x_max") if name in case.params]
    name = rng.choice([name for name in names if case.params[name] is not None])
    try:
        mpc.update(**{name: case.params[name] * _extreme(rng)})
        _step_nearby(mpc, case, rng)
    finally:
        mpc.update(**{name: case.params[name]})


def _read_the_plan(mpc, case, rng):
    getattr(mpc, "solution_", None)


EVENTS = (
    *[_step_nearby, _step_from_afar, _step_with_a_far_signal] * 2,
    _solve_with_a_far_signal,
    _step_with_a_bad_state,
    _step_under_other_parameters,
    _read_the_plan,
)


def with_a_past(mpc, case, rng):
    for _ in range(rng.integers(1, 7)):
        with contextlib.suppress(SolverError, ValueError), warnings.catch_warnings(action="ignore"):
            mpc = pickle.loads(pickle.dumps(mpc)) if rng.random() < 0.05 else mpc
            EVENTS[rng.integers(len(EVENTS))](mpc, case, rng)
    return mpc


def judge(seed, **choices):
    """Return the status, and what is wrong with it if anything."""
    rng, case = np.random.default_rng([seed, 22]), posed(seed)
    choices = {"solver": SOLVERS[seed % len(SOLVERS)], "on_failure": rng.choice(["raise", "fallback"])} | choices
    try:
        mpc = case.controller(**choices)
    except ValueError as refusal:
        assert "stabilise" in str(refusal)
        return "REFUSED", ""
    # One row for each input in transit, since those are a part of the problem.
    in_transit = int(np.ceil(case.model.delay / (case.model.dt or 1) - 1e-6))
    step = case.step | {"u_prev": np.tile(case.step["u_prev"], (max(in_transit, 1), 1))}
    fresh, mpc = mpc.solve(case.x0, **step), with_a_past(case.controller(**choices), case, rng)
    try:
        with warnings.catch_warnings(action="ignore"):
            u = mpc.step(case.x0, **step)
        claimed, found = mpc.status_, mpc.solution_
    except SolverError as error:
        claimed, found = error.solution.status, error.solution
    name = claimed.name
    oracle = replace(case, params=case.params | ({"Qf": None} if isinstance(case.params.get("Qf"), str) else {})).oracle
    if claimed is not found.status or (claimed is Status.SOLVED and not np.array_equal(u, found.u[0])):
        return name, f"wrong: the input is not that of a solved plan, but {found.status.name}"
    if claimed is not fresh.status:
        if abs(oracle.least_widening(case.x0, **case.given)) <= EDGE or fresh.status not in VERDICTS:
            return name, ""
        if claimed in VERDICTS:
            return name, f"wrong: {fresh.status.name} when fresh"
        # The active-set method alone may fail where rows are nearly dependent, and that hangs on rounding.
        return name, "" if choices["solver"] == "active_set" else f"{fresh.status.name} when fresh"
    if claimed is not Status.SOLVED:
        return name, ""
    size = 1 + cost_norm(oracle, fresh.x, fresh.u)
    distance = cost_norm(oracle, found.x - fresh.x, found.u - fresh.u) / size
    return name, "" if distance <= ACCURACY else f"wrong: the plan has moved by {distance:.1e}"
