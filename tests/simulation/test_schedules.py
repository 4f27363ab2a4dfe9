"""Limits and linear costs that move in a simulation, against loops written out with `step`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mpcsolve import (
    LinearConstraint,
    LinearModel,
    MovingHorizonEstimator,
    MPCController,
    NonlinearConstraint,
    NonlinearModel,
    Status,
)
from tests.conftest import A, B

N, STEPS, DT = 6, 14, 0.1
CART = LinearModel(A, B, [1, 0], dt=DT)
RULES = [
    LinearConstraint([0, 1], [0.5], -5, 5, name="motor"),
    LinearConstraint([1, 1], upper=5, soft=20, soft_l1=1, name="ahead"),
    LinearConstraint([0, 1], lower=-5, upper=5, terminal=True, soft=50, name="end"),
]
# A function of time for each keyword or constraint, and how many samples its first row is ahead of the step.
WAVES = {
    "u_min": (lambda t: -0.3 - t, 0),
    "u_max": (lambda t: 0.8 + 0.5 * np.cos(7 * t), 0),
    "du_max": (lambda t: 0.2 + t, 0),
    "x_max": (lambda t: [np.inf, np.inf if 0.55 < t < 0.75 else 0.1 + 0.1 * t], 1),
    "y_min": (lambda t: 2 * t, 1),
    "x_cost": (lambda t: [9 * np.sin(5 * t), t], 1),
    "u_cost": (lambda t: 3 * np.cos(5 * t), 0),
    "motor": (lambda t: 0.4 + 0.2 * t, 0),
    "ahead": (lambda t: 0.1 + 0.2 * t, 1),
    "end": (lambda t: 0.1 * t, N),
}


def controller(model=CART, **changes):
    bounds = {"u_min": -2, "u_max": 2, "du_max": 3, "x_max": [None, 9], "y_min": -9, "soft": 30, "soft_l1": 2}
    params = bounds | {"x_ref": [1, 0], "x_cost": 0, "u_cost": 0, "constraints": RULES} | changes
    return MPCController(N, [10, 1], 0.1, **params).fit(model)


def keyword(name, value):
    return {"limits": {name: (None, value)}} if name in ("motor", "ahead", "end") else {name: value}


def by_hand(arguments_at):
    mpc, x, u = controller(), [np.zeros(2)], []
    for k in range(STEPS):
        u.append(mpc.step(x[-1], **arguments_at(k)))
        x.append(CART.A @ x[-1] + CART.B @ u[-1])
    return np.array(u)


@pytest.mark.parametrize("name", WAVES)
def test_each_form_gives_the_steps_their_rows(name):
    wave, lead = WAVES[name]
    rows = np.array([wave((k + lead) * DT) for k in range(STEPS + N)])
    mpc = controller()
    plain = mpc.simulate([0, 0], STEPS).u
    seen = by_hand(lambda k: keyword(name, rows[k : k + N]))
    assert np.abs(seen - plain).max() > 1e-2
    for given, preview in (rows, False), (rows.tolist(), True), (wave, True):
        loop = mpc.simulate([0, 0], STEPS, preview=preview, **keyword(name, given))
        assert_allclose(loop.u, seen, atol=1e-7)
        recorded = loop.limits[name][1] if name in loop.limits else getattr(loop, name)
        assert_allclose(recorded, rows[:STEPS].reshape(STEPS, -1))
    unseen = by_hand(lambda k: keyword(name, wave(k * DT)))
    assert_allclose(mpc.simulate([0, 0], STEPS, **keyword(name, wave)).u, unseen, atol=1e-7)
    fixed = by_hand(lambda k: keyword(name, rows[3]))
    assert_allclose(mpc.simulate([0, 0], STEPS, **keyword(name, rows[3])).u, fixed, atol=1e-7)
    assert_allclose(mpc.simulate([0, 0], STEPS).u, plain, atol=1e-9)


@pytest.mark.parametrize("preview", [False, True])
def test_a_pair_or_all_limits_may_be_one_function(preview):
    wave = WAVES["motor"][0]
    forms = {"motor": (-1, wave)}, {"motor": lambda t: (-1, wave(t))}, lambda t: {"motor": (-1, wave(t))}
    first, *others = (controller().simulate([0, 0], STEPS, limits=each, preview=preview) for each in forms)
    for other in others:
        assert_allclose(other.u, first.u, atol=1e-9)
        assert_array_equal(other.limits["ahead"][1], 5)


@pytest.mark.parametrize("preview", [False, True])
def test_a_function_that_returns_none_leaves_the_constructors(preview):
    loop = controller().simulate([0, 0], 6, u_max=lambda t: 0.1 if t < 0.25 else None, preview=preview)
    assert_array_equal(loop.u_max[:, 0], [0.1, 0.1, 0.1, 2, 2, 2])
    assert loop.u[2] == pytest.approx(0.1) and loop.u[3] > 0.2


def test_the_cost_has_the_prices_and_the_penalties_of_each_sample():
    def penalty(excess, soft, soft_l1):
        return 0.5 * soft * excess.clip(0) ** 2 + soft_l1 * excess.clip(0)

    rng = np.random.default_rng(0)
    x_cost, u_cost = rng.normal(size=(STEPS, 2)), rng.normal(size=STEPS)
    floor, ceiling = rng.uniform(0, 0.5, (2, STEPS))
    limits = {"ahead": (None, ceiling), "end": (3, None)}
    loop = controller().simulate([0, 0], STEPS, x_cost=x_cost, u_cost=u_cost, y_min=floor, limits=limits)
    x, u = loop.x[1:], loop.u[:, 0]
    penalties = penalty(floor - x[:, 0], 30, 2), penalty(x.sum(axis=1) - ceiling, 20, 1)
    assert min(each.max() for each in penalties) > 0.1
    squares = 0.5 * (x - [1, 0]) ** 2 @ [10, 1] + 0.05 * u**2
    assert_allclose(loop.stage_cost, squares + (x_cost * x).sum(axis=1) + u_cost * u + sum(penalties))


def test_the_record_has_the_constructors_first_stage_and_none_for_what_it_lacks():
    loop = MPCController(N, 1, 1, u_max=[[1], [2]], u_cost=[[3], [4]]).fit(CART).simulate([1, 0], 3)
    for each in loop, pickle.loads(pickle.dumps(loop)):
        assert each.u_max.tolist() == [[1]] * 3 and each.u_cost.tolist() == [[3]] * 3
        assert each.u_min is each.x_max is each.x_cost is None and each.limits == {}


def test_stages_that_last_several_samples():
    model = NonlinearModel(lambda x, u: u - x**3, 1, 1, dt=0.3)
    cap = NonlinearConstraint(lambda x: x**2, upper=9, soft=100, name="cap")
    mpc = MPCController(4, 1, 0.1, x_ref=1, u_max=9, constraints=cap, sample_time=0.1).fit(model)
    ceiling, most = 0.1 + 0.02 * np.arange(30), 2 - 0.05 * np.arange(30)  # at the times 0, 0.1, …
    loop = mpc.simulate([0], 8, u_max=most, limits={"cap": (None, ceiling[1:])})
    same = mpc.simulate([0], 8, u_max=lambda t: 2 - t / 2, limits={"cap": (None, lambda t: 0.1 + t / 5)}, preview=True)
    for k in range(8):
        u = mpc.step(loop.x[k], u_max=most[k::3], limits={"cap": (None, ceiling[k + 3 :: 3])})
        assert_allclose([loop.u[k], same.u[k]], [u, u], atol=1e-5)
    assert_allclose([each.limits["cap"][1][:, 0] for each in (loop, same)], [ceiling[1:9]] * 2)
    assert_allclose(same.stage_cost, loop.stage_cost, atol=1e-5)


def with_flaw(flaw, base=1.0):
    return [base] * 9 + [flaw] + [base] * 9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"u_max": with_flaw(np.nan)}, "u_max must not be NaN.*sample 9"),
        ({"u_cost": with_flaw(np.inf)}, "u_cost must be finite.*sample 9"),
        ({"u_max": with_flaw(-3)}, "constructor's u_min must not exceed u_max, got -2 > -3.*sample 9"),
        ({"u_min": with_flaw(1.5), "u_max": 1.2}, "u_min must not exceed u_max.*sample 9"),
        ({"x_max": with_flaw([1, 1], [None, 1])}, "x_max is finite at index 0 of sample 9.*constructor"),
        ({"x_min": 0}, "x_min is finite.*constructor"),
        ({"x_max": np.ones((5, 3))}, "x_max must be a vector of length 2, or one such row per sample"),
        ({"limits": {"motor": (with_flaw(6), None)}}, r"limits\['motor'\]'s lower must not exceed.*sample 9"),
        ({"limits": {"pump": (0, 1)}}, "limits names 'pump'"),
        ({"limits": {"motor": 1}}, "must be a pair"),
        ({"limits": [0, 1]}, "limits must map"),
    ],
)
def test_arrays_are_checked_before_the_run(arguments, message):
    with pytest.raises(ValueError, match=message):
        controller().simulate([0, 0], STEPS, plant=lambda x, u: pytest.fail("it has begun"), **arguments)


def test_a_schedule_is_checked_against_each_of_the_constructors_stages():
    mpc = controller(u_min=[[-2], [-2], [0], [-2]])
    with pytest.raises(ValueError, match="0 > -1 at index 0 of sample 9"):
        mpc.simulate([0, 0], 8, u_max=with_flaw(-1))
    assert mpc.simulate([0, 0], 7, u_max=with_flaw(-1)).status == [Status.SOLVED] * 7


@pytest.mark.parametrize("preview", [False, True])
@pytest.mark.parametrize(
    ("flaw", "message"), [(np.nan, r"u_max\(t\) at t = 0.9 \(sample 9\)"), (-3, "u_min must not exceed u_max.*sample")]
)
def test_a_function_is_checked_as_it_is_called(flaw, message, preview):
    mpc = controller()
    with pytest.raises(ValueError, match=message):
        mpc.simulate([0, 0], STEPS, u_max=lambda t: flaw if t > 0.85 else 1, preview=preview)
    assert_allclose(mpc.step([0, 0]), controller().step([0, 0]))


def test_other_keywords_are_refused():
    with pytest.raises(TypeError, match="u_mx"):
        controller().simulate([0, 0], 2, u_mx=1)
    with pytest.raises(ValueError, match="such as u_cost=0"):
        controller(u_cost=None).simulate([0, 0], 2, u_cost=1)


def test_output_feedback_rests_on_a_bound_that_has_moved():
    model = LinearModel([[0.8, 0.1], [0, 0.7]], [0, 1], [1, 0])
    plant = LinearModel(model.A, model.B, model.C, offset=[0, 0.3])
    mpc = MPCController(15, Qy=1, R=0.1, y_ref=5, y_max=9, soft_l1=100, offset_free=True).fit(model)
    mhe = MovingHorizonEstimator(5, 0.1, 0.1, x0=0, P0=1).fit(model)
    loop = mpc.simulate([0, 0], 400, plant=plant, estimator=mhe, y_max=[9] * 200 + [3])
    assert_allclose(loop.y[[180, 400], 0], [5, 3], atol=1e-5)


@pytest.mark.thorough
def test_python_control_moves_the_limits():
    import control

    mpc = controller()
    system = mpc.to_iosystem(["u_min", "u_max", "x_max", "u_cost", "motor.upper"])
    assert system.input_labels[2:] == ["u_min[0]", "u_max[0]", "x_max[1]", "u_cost[0]", "motor_upper[0]"]
    plant = control.ss(A, B, np.eye(2), 0, DT, inputs=system.output_labels, outputs=system.input_labels[:2])
    joined = control.interconnect([plant, system], inputs=system.input_labels[2:], outputs=system.output_labels)
    t = DT * np.arange(STEPS)
    signals = np.array([0.05 + 0 * t, 1 - t / 2, 0.2 + t / 5, np.sin(5 * t), 0.4 + t / 5])
    response = control.input_output_response(joined, t, signals)

    def arguments_at(k):
        low, high, speed, price, motor = signals[:, k]
        return {"u_min": low, "u_max": high, "x_max": [None, speed], "u_cost": price} | keyword("motor", motor)

    assert_allclose(response.outputs.ravel(), by_hand(arguments_at)[:, 0], atol=1e-7)
    with pytest.raises(ValueError, match=r"signals must list some of .*'du_max'"):
        mpc.to_iosystem("du_min")
