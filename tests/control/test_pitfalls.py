"""Kinds of input on which MPC tools are known to fail, on a controller that uses every reformulation at once.

`test_controller`, `test_arguments` and `test_lifetime` have the same for the plain controller.
"""

import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mpcsolve import InfeasibleError, LinearConstraint, LinearModel, MPCController, Status
from tests.conftest import A, B
from tests.control.test_arguments import FORMS
from tests.generators.random_plants import random_case
from tests.memory import traced
from tests.outcomes import solved

STATES = np.random.default_rng(0).uniform(-0.3, 0.3, (40, 2))


def full(**changes):
    model = LinearModel.from_continuous([[0, 1], [0, 0]], [0, 1], [1, 0.1], E=[0, 1], dt=0.1, delay=0.15)
    settings = {"Q": 1, "R": 1, "Qy": 1, "R_delta": 1, "u_min": -1, "u_max": 1, "du_min": -0.5, "du_max": 0.5}
    return MPCController(20, control_horizon=10, **settings | changes).fit(model)


@pytest.mark.parametrize("solver", ["auto", "active_set", "interior_point", "aihs", "rti"])
def test_a_rate_bound_ramps_the_input(integrator, solver):
    mpc = integrator(du_min=-0.1, du_max=0.1, x_ref=[100, 0], solver=solver)
    u = mpc.simulate([0, 0], 12).u[:, 0]
    np.testing.assert_allclose(u, np.minimum(0.1 * np.arange(1, 13), 1), atol=1e-9)
    assert u.max() <= 1 and (u[1:] <= u[:-1] + 0.1).all()


def test_the_first_previous_input_is_zero_clipped_into_the_bounds(integrator):
    assert integrator(u_min=0.5, du_max=0.1, x_ref=[100, 0]).step([0, 0]) == pytest.approx(0.6)


@pytest.mark.parametrize("seed", range(60))
def test_the_plan_does_not_depend_on_units_over_twelve_orders_of_magnitude(seed):
    case, rng = random_case(seed, may_mix_soft=False), np.random.default_rng(seed)
    case.params["R"] = 0.3
    if seed % 4 == 0:
        case.params["Q"], case.params["Qf"] = 1.0, "dare"
    model, solver = case.model, ("auto", "interior_point")[seed % 2]
    x, u, y, cost = (10.0 ** rng.choice([-6, 0, 6], n) for n in (model.n_states, model.n_inputs, model.n_outputs, ()))
    expected, scaled = solved(case.controller().solve(case.x0, **case.step)), case.in_units(x, u, y, cost)
    found = scaled.controller(solver=solver).solve(scaled.x0, **scaled.step)
    assert found.status is Status.SOLVED and found.cost / cost == pytest.approx(expected.cost, rel=2e-6)
    np.testing.assert_allclose(found.u / u, expected.u, atol=1e-4)


@pytest.mark.parametrize("solver", ["auto", "interior_point"])
@pytest.mark.parametrize(
    ("tight", "u"),
    [
        ({"du_min": 0, "du_max": 0}, 0.25),
        ({"du_min": -1e-13, "du_max": 1e-13}, 0.25),
        ({"u_min": 0.75, "u_max": 0.75}, 0.75),
        ({"u_min": 0.75}, 0.75),
        ({"constraints": [LinearConstraint(D=[[1], [2], [-1]], lower=[0.3, 0.6, -0.3])] * 2}, 0.3),
    ],
    ids=str,
)
def test_limits_that_leave_one_input_give_it(solver, tight, u):
    assert full(**tight, solver=solver).step([1, 0], u_prev=0.25) == pytest.approx(u, abs=1e-9)


def test_failures_and_bad_states_leave_no_trace():
    mpc, twin = (full(x_max=[1, None], offset_free=0.01) for _ in range(2))
    assert mpc.step([1.02, -1]) == twin.step([1.02, -1])
    for x in [2, 0], [0.9, 0.9], [2, 0]:
        with pytest.raises(InfeasibleError, match=r"x_max of state 0 at stage.*soft") as error:
            mpc.step(x, u_prev=0.1, p=0.1)
        assert np.isfinite(error.value.solution.u).all()
    for x in [np.nan, 0], np.array([np.inf, 0]):
        with pytest.raises(ValueError, match="x must be finite"):
            mpc.step(x)
    assert mpc.step([0.5, 0]) == twin.step([0.5, 0])


@pytest.mark.parametrize("size", [1e-24, 1e24])
def test_a_soft_bound_stays_soft_in_any_units(integrator, size):
    plans = (solved(integrator(Q=each, R=each, x_max=1, soft=100 * each).solve([1.5, 0])).u for each in (1, size))
    np.testing.assert_allclose(*plans, atol=1e-8)


@pytest.mark.parametrize("missing", [np.inf, 1e9, 1e20])
def test_all_ways_to_leave_out_a_bound_agree(missing):
    found = solved(full(du_min=-missing, du_max=missing, y_min=-missing, y_max=missing).solve([3, 0]))
    np.testing.assert_allclose(found.u, solved(full(du_min=None, du_max=None).solve([3, 0])).u, atol=1e-8)


@pytest.mark.parametrize("name", ["y_ref", "p", "u_ref"])
def test_all_ways_to_give_a_reference_agree_and_last_one_step(name):
    mpc, expected = full(), solved(full(**{name: 0.2}).solve([0, 0])).u
    for given in 0.2, [0.2], np.full(7, 0.2), np.full((50, 1), 0.2), np.append(np.full(20, 0.2), 9)[:, None]:
        np.testing.assert_allclose(solved(mpc.solve([0, 0], **{name: given})).u, expected)
        assert expected.any() and not solved(mpc.solve([0, 0])).u.any()


def plan_from(form):
    model = LinearModel(A, np.eye(2), form([[1, 0], [1, 1]]), E=form([[1, 0], [2, 1]]), delay=np.int8(1))
    limits = {"du_min": form([-1, -2]), "y_max": form([9, 8]), "soft": form([5, 7])}
    mpc = MPCController(5, Qy=form([[2, 1], [1, 3]]), R_delta=form([1, 2]), control_horizon=3.0, **limits).fit(model)
    return solved(
        mpc.update(du_max=form([1, 3])).solve(form([1, -2]), y_ref=form([4, 0]), p=form([1, 0]), u_prev=form([1, -1]))
    ).u


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_of_an_array_give_the_same_plan(form):
    np.testing.assert_array_equal(plan_from(FORMS[form]), plan_from(lambda values: np.array(values, float)))


def test_the_callers_arrays_are_neither_changed_nor_kept():
    mpc, twin, given = full(), full(), {name: np.array([0.2]) for name in ("y_ref", "p", "u_prev")}
    u = mpc.step([0.1, 0], **given)
    assert u == twin.step([0.1, 0], **dict.fromkeys(given, 0.2)) and all(array == 0.2 for array in given.values())
    for array in u, *given.values():
        array[:] = 77
    assert mpc.solution_.cost == twin.solution_.cost
    mpc.solution_.u[:] = 77
    assert mpc.step([0.1, 0]) == twin.step([0.1, 0])


def continuation(mpc):
    return [mpc.step(x).item() for x in STATES]


@pytest.mark.thorough
def test_copies_continue_alike_on_threads_and_in_another_process():
    mpc = full(offset_free=True)
    continuation(mpc)
    program = "import pickle, sys; mpc, X = pickle.load(sys.stdin.buffer); print([mpc.step(x).item() for x in X])"
    result = subprocess.run([sys.executable, "-c", program], input=pickle.dumps((mpc, STATES)), capture_output=True)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(continuation, [copy.deepcopy(mpc) for _ in range(4)]))
    assert found == [expected := continuation(mpc)] * 4 and result.stdout.decode().strip() == str(expected)


def test_threads_that_share_a_controller_take_turns_with_updates(integrator):
    mpc = integrator(R_delta=1)
    expected = [mpc.step(x, u_prev=0.1) for x in STATES]

    def work(k):
        if k % 5 == 0:
            mpc.update(u_max=1 + k, horizon=20, solver=("auto", "active_set")[k % 20 == 0])
        return mpc.step(STATES[k], u_prev=0.1)

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(work, range(40))), expected, atol=1e-9)


@pytest.mark.thorough
def test_memory_is_flat_over_steps_updates_and_refits():
    mpc, small = full(), MPCController(2, 1, 1, R_delta=1).fit(A, B)

    def run():
        for k in range(20_000):
            mpc.step(STATES[k % 40], y_ref=STATES[k % 7, :1])

    def refit(count):
        for k in range(count):
            small.update(Q=1 + k) if k % 2 else small.fit(A, B)

    assert traced(run)[1] < 20_000
    assert traced(lambda: refit(100))[0] < traced(lambda: refit(4))[0] + 50_000


@pytest.mark.thorough
def test_no_step_compiles():
    program = """
import numpy as np
from numba.core import event
from mpcsolve import *
models = LinearModel(0.9, 1, E=1, delay=2), NonlinearModel(lambda x, u, p: u - x**3, 1, 1, dt=1, n_params=1, delay=1)
for model in models:
    mpc = MPCController(9, 1, 1, Qy=1, u_max=0.01, du_max=1, p=0, offset_free=True, time_limit=60).fit(model)
    with event.install_recorder("numba:compiler_lock") as recorder:
        mpc.step(0.1, y_ref=1, p=0.01, u_prev=0)
        print(mpc.solution_.status.name, len(recorder.buffer))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert result.stdout.splitlines() == ["SOLVED 0"] * 2


@pytest.mark.thorough
@pytest.mark.parametrize("delay", [3.5, 3000.5])
def test_the_memory_limit_is_an_upper_bound(delay):
    model = LinearModel.from_continuous(-np.eye(12) + 0.05, np.eye(12, 4), E=np.eye(12), dt=0.1, delay=0.1 * delay)
    mpc = MPCController(200, 1, 1, Qy=1, R_delta=1, Qf="dare", du_max=1, y_max=9, control_horizon=50, offset_free=True)
    peak = traced(lambda: mpc.fit(model).step(np.ones(12)))[1]
    with pytest.raises(ValueError, match="memory_limit"):
        mpc.set_params(memory_limit=peak).fit(model)
    mpc.set_params(memory_limit=3 * peak).fit(model)
