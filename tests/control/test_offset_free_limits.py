"""The steady-state targets of `offset_free` under limits, weights and costs that vary."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpcsolve import InfeasibleError, LinearConstraint, LinearModel, MPCController, NonlinearModel
from tests.tiers import thorough

A, B, C = np.array([[0.8, 0.1], [0.0, 0.7]]), np.array([[0.0, 0.2], [1.0, 0.0]]), np.array([[1.0, 0.0]])
GAIN = (C @ np.linalg.solve(np.eye(2) - A, B))[0]
N = 8
INF = np.inf


def model_of(kind, delay=0):
    if kind == "linear":
        return LinearModel(A, B, C, dt=1.0, delay=delay)
    return NonlinearModel(
        lambda x, u: A @ x + B @ u, 2, 2, dt=1.0, integrator="discrete", output=lambda x: C @ x, delay=delay
    )


def controller(model, shared=9, **changes):
    supply = LinearConstraint(D=[1, 1], upper=shared, name="supply")
    params = {"Qy": 1, "R": 0.1, "y_ref": 5, "u_min": -9, "u_max": 9, "y_max": 9, "soft": 100, "constraints": supply}
    return MPCController(N, offset_free=True, **params | changes).fit(model)


def targets(mpc):
    """Of each row of the step data: (x, u)."""
    return mpc._session.loader.offset_free.table[:, :4].copy()


@pytest.mark.parametrize(("kind", "delay"), [("linear", 0), ("linear", 2), thorough("nonlinear", 0)])
@pytest.mark.parametrize(
    "moved",
    [
        {"u_max": [1, 2]},
        {"u_max": [[INF, 0.5], [1, 1], [0.5, INF], [1, 1]]},
        {"u_min": [1, -9], "u_max": [1, 9]},
        {"y_max": [9, 9, 9, 4, 3]},
        {"shared": 1.5},
    ],
    ids=["moved", "lifted", "equal", "output", "constraint"],
)
def test_a_steps_limits_act_as_the_constructors_do(kind, delay, moved):
    model = model_of(kind, delay)
    built, given, plain = controller(model, **moved), controller(model), controller(model)
    step = {"limits": {"supply": (None, moved["shared"])}} if "shared" in moved else moved
    x = np.zeros(2)
    for k in range(8):
        past = {} if k else {"u_prev": [1, 0]}
        u = built.step(x, **past)
        assert_allclose(given.step(x, **step, **past), u, atol=1e-5)
        assert_allclose(targets(given), targets(built), atol=1e-6)
        x = A @ x + B @ u + [0.05, 0]
    plain.step(x)
    given.reset().step(x)
    assert_allclose(targets(given), targets(plain), atol=1e-6)
    assert np.abs(targets(built) - targets(plain)).max() > 0.1


@pytest.mark.parametrize(("kind", "delay"), [("linear", 0), ("linear", 2), ("nonlinear", 0)])
def test_each_stage_aims_at_the_best_steady_state_within_its_own_limits(kind, delay):
    most = np.array([9, 8, 0.5, 1, 1, 7, 6, 0.2])
    mpc = controller(model_of(kind, delay))
    mpc.step([0, 0], u_max=np.column_stack([most, most]))
    found = targets(mpc)[delay:]
    assert_allclose(found[:, 0], np.minimum(5, GAIN.sum() * most), atol=1e-6)
    assert_allclose(found[0], np.concatenate(mpc.target_))
    ceiling = np.array([9, 8, 2, 3, 3, 7, 6, 1])
    mpc.reset().step([0, 0], y_max=ceiling)
    assert_allclose(targets(mpc)[:N, 0], np.minimum(5, ceiling), atol=1e-6)


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_each_stage_has_its_own_piece_of_a_constraint(kind):
    factors = np.array([0.1, 1, 2, 0.5])
    mpc = controller(model_of(kind), constraints=LinearConstraint(factors[:, None, None] * C, upper=2, soft=9))
    mpc.step([0, 0])
    assert_allclose(targets(mpc)[:, 0], [5, 2, 1, 4, 4, 4, 4, 4], atol=1e-6)


def test_an_output_that_is_weighted_at_some_stages_keeps_its_setpoint():
    mpc = controller(model_of("linear"), Qy=np.reshape([1, 1, 1, 0], (-1, 1, 1)))
    loop = mpc.simulate([0, 0], 150, plant=LinearModel(A, B, C, offset=[0.2, -0.1], dt=1.0))
    assert loop.y[-1, 0] == pytest.approx(5, abs=1e-6)


def test_a_price_pulls_the_plant_as_if_the_model_were_right():
    plant = LinearModel(A, B, C, offset=[0.2, -0.1], dt=1.0)
    wrong, right = (controller(model, u_cost=[0.3, 0.1]) for model in (model_of("linear"), plant))
    ends = [mpc.simulate([0, 0], 150, plant=plant).y[-1, 0] for mpc in (wrong, right)]
    assert ends[0] == pytest.approx(ends[1], abs=1e-6) and ends[0] < 4.95
    right.step([0, 0])
    assert right.target_[0][0] == pytest.approx(5)


def test_the_advice_goes_by_the_steps_bounds():
    mpc = MPCController(5, 1, 1, x_ref=100, u_min=-1, u_max=1, x_max=500, offset_free=1).fit(1, 1)
    mpc.step(100)
    mpc.step(101)
    with pytest.raises(InfeasibleError, match="disturbance estimate"):
        mpc.step(102, x_max=100.5)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("placeholder", [1e-3, 1, 1e9])
def test_the_constructors_bounds_leave_no_trace_in_the_target(unit, placeholder):
    model = LinearModel(A, B / unit, C)
    mpc = MPCController(N, Qy=1, R=0.1 / unit**2, y_ref=5, u_min=0, u_max=placeholder, offset_free=True).fit(model)
    for most in [1, 2], [0.5, 1], [3, 0], [1, 2]:
        mpc.reset().step([0, 0], u_max=unit * np.array(most, float))
        state, u = mpc.target_
        assert state[0] == pytest.approx(min(5, GAIN @ most), rel=1e-7)
        assert (u / unit <= np.add(most, 1e-7)).all()


@pytest.mark.parametrize("changes", [{}, {"integer_inputs": [1]}])
def test_without_weights_the_estimate_keeps_the_plant_at_its_bound(changes):
    mpc = MPCController(N, u_cost=[1, 5], u_min=0, u_max=9, y_min=0, soft_l1=100, offset_free=True, **changes)
    plant = LinearModel(A, B, C, offset=[-0.2, 0], dt=1.0)
    loop = mpc.fit(model_of("linear")).simulate([0, 0], 200, plant=plant, y_min=[1] * 100 + [2])
    assert_allclose(loop.y[[85, 200], 0], [1, 2], atol=1e-5)


def test_the_targets_follow_an_update_and_then_a_step():
    mpc = controller(model_of("linear"))
    mpc.step([0, 0], u_max=[1, 1])
    for changes, step, most in ({"u_max": [[0.5, 2], [1, 1]]}, {}, [0.5, 2]), ({"R": 3}, {"u_max": 0.3}, [0.3, 0.3]):
        mpc.update(**changes).reset().step([0, 0], **step)
        assert_allclose(mpc.target_[1], most, atol=1e-7)
