"""`stored/` has controllers in each format, with the inputs that they went on to give."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

from mpcsolve import LinearConstraint, LinearModel, MPCController, NonlinearModel
from tests.conftest import A, B
from tests.generators.random_plants import FEATURES, random_case
from tests.generators.varying_data import by_step, varying_case
from tests.tiers import quick_first


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[1] / "stored").glob("*.pickle")), ids=lambda path: path.stem
)
def test_every_format_opens_and_continues(path):
    for stored, expected in pickle.loads(path.read_bytes()):
        for mpc in pickle.loads(stored), pickle.loads(pickle.dumps(pickle.loads(stored))):
            assert mpc.solution_.x[0, 0] == 0.99 and mpc.get_params()["on_failure"] == "raise"
            np.testing.assert_allclose([mpc.step(x) for x in ([0.05, -0.1], [0.04, -0.1])], expected, atol=1e-6)


def test_the_first_format_yields_the_last_input():
    stored = pickle.loads(((Path(__file__).parents[1] / "stored") / "format_1.pickle").read_bytes())[0][0]
    mpc = pickle.loads(stored)
    last = mpc.solution_.u[0]
    assert mpc.update(du_max=0.01).step([-5, 0]) == pytest.approx(last + 0.01)


@pytest.mark.parametrize("seed", range(10))
def test_a_controller_with_every_feature_continues(seed):
    case = random_case(seed, set(FEATURES) - {"varying", "constraints"})
    mpc, states = (
        case.controller(soft=10, offset_free=True),
        np.random.default_rng(seed).normal(size=(12, len(case.x0))),
    )
    mpc.step(case.x0, **case.step)
    for x in states[:6]:
        mpc.step(x)
    stored = pickle.dumps(mpc)
    twin = pickle.loads(stored)
    np.testing.assert_allclose([twin.step(x) for x in states[6:]], [mpc.step(x) for x in states[6:]], atol=1e-7)
    assert b"kernels" not in stored and b"reformulation" not in stored and b"Session" not in stored


@pytest.mark.parametrize("number", [1, 2, 3])
def test_an_earlier_format_has_none_of_the_later_parameters_and_can_be_given_them(number):
    for stored, _ in pickle.loads((Path(__file__).parents[1] / "stored" / f"format_{number}.pickle").read_bytes()):
        mpc = pickle.loads(stored)
        assert mpc.x_cost is mpc.u_cost is mpc.integer_inputs is None and "u_cost" not in repr(mpc)
        assert clone(mpc).get_params().keys() == MPCController(1).get_params().keys()
        u = mpc.update(u_cost=0, u_min=-9, u_max=9, du_min=None, du_max=None).step([0, 0], u_min=0.01, u_cost=1)
        assert u.min() >= 0.01


@pytest.mark.parametrize("seed", quick_first(4, range(12)))
def test_a_copy_after_a_step_with_its_own_limits_continues(seed):
    case = varying_case(seed)
    given = by_step(case)
    mpc = given.controller()
    mpc.step(case.x0, **given.step)
    for twin in pickle.loads(pickle.dumps(mpc)), copy.deepcopy(mpc):
        for name in "x", "u", "cost", "u_multipliers", "x_multipliers":
            np.testing.assert_array_equal(getattr(twin.solution_, name), getattr(mpc.solution_, name))
        for arguments in {}, given.step:
            found, expected = (each.solve(case.x0, **arguments) for each in (twin, mpc))
            assert found.status is expected.status
            if found.status.name == "SOLVED":
                np.testing.assert_allclose(found.u, expected.u, atol=1e-6)


@pytest.mark.filterwarnings("ignore:step falls back")
@pytest.mark.parametrize(
    "changes",
    [{"solver": "rti"}, {"offset_free": True}, {"integer_inputs": [0]}, {"Q": None, "R": None}, {"solver": "aihs"}],
    ids=["rti", "offset_free", "integer", "lp", "aihs"],
)
@pytest.mark.parametrize("last", [2, 3])
def test_a_copy_continues_under_moving_limits_and_after_a_fallback(changes, last):
    model = NonlinearModel(lambda x, u: [x[1], u[0] - 0.1 * np.sin(x[0])], 2, 1, dt=0.1)
    params = {"Q": 10, "R": 0.1, "u_min": -3, "u_max": 3, "x_max": [None, 5], "x_cost": [-1, 0], "u_cost": 0}
    mpc = MPCController(6, on_failure="fallback", **params | changes)
    mpc.fit(model if changes == {"solver": "rti"} else LinearModel(A, B))

    def step(each, k):
        speed = -50 if k == 3 else np.inf if k % 2 else 0.45
        return each.step([-2 + 0.1 * k, 0.2], u_max=[[2 + k], [1]], x_max=[None, speed], u_cost=0.1 * np.cos(k))

    for k in range(last + 1):
        step(mpc, k)
    twin = pickle.loads(pickle.dumps(mpc))
    found, expected = ([step(each, k) for k in range(last + 1, 7)] + [each.step([-1, 0])] for each in (twin, mpc))
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_parameters_of_varying_data_are_kept_as_given():
    params = {"Q": np.array([np.eye(2), 2 * np.eye(2)]), "u_min": -2, "u_max": [[1], [None]], "u_cost": [1, 2]}
    params |= {"control_horizon": [1, 2], "integer_inputs": [0]}
    mpc = MPCController(4, R=1, constraints=[LinearConstraint([1, 0], upper=[[3], [4]])], **params).fit(A, B)
    expected = mpc.step([-3, 0])
    mpc.step([-3, 0], u_max=0, u_cost=9)
    assert all(mpc.get_params()[name] is value for name, value in params.items())
    assert "u_max=[[1], [None]], " in repr(mpc) and repr(mpc).endswith("u_cost=[1, 2], integer_inputs=[0])")
    assert clone(mpc).fit(A, B).step([-3, 0]) == expected


def test_a_model_from_a_newer_release_is_refused():
    with pytest.raises(ValueError, match="Upgrade mpcsolve"):
        LinearModel(1, 1).__setstate__(LinearModel(1, 1).__getstate__() | {"version": 99})


def test_a_loaded_controller_ignores_arrays_that_the_caller_has_reused():
    most, least = np.array([2.0]), np.array([0.0])
    mpc = MPCController(3, u_cost=-1, u_min=least, u_max=most).fit(1, 1)
    most[:] = 7
    least[:] = 1
    loaded = pickle.loads(pickle.dumps(mpc.set_params(u_min=least)))
    assert loaded.update(u_cost=-2).step(0) == pytest.approx(2)
    assert loaded.step(0, u_cost=1) == pytest.approx(1)  # this one was set, and so was pending
