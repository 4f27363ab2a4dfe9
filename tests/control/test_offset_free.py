import copy
import pickle

import numpy as np
import pytest

from mpcsolve import LinearModel, MPCController, NonlinearConstraint, NonlinearModel, SolverError, Status
from tests.conftest import A, B
from tests.generators.random_plants import Case
from tests.tiers import quick_first

LAG = np.array([[-1, 1], [0, -2]]), np.array([0, 2.0]), np.array([1, 0])


def wrong_plant(gain, load, delay=0.0):
    sampled = LinearModel.from_continuous(LAG[0], gain * LAG[1], dt=0.1, E=[0, 1])
    return LinearModel(sampled.A, sampled.B, offset=load * sampled.E[:, 0], dt=0.1, delay=delay)


@pytest.mark.parametrize("gain", quick_first(1, [0.4, 1.7]))
@pytest.mark.parametrize("delay", [0, 0.4])
@pytest.mark.parametrize(
    "extra", [{}, {"Q": 1}, {"R_delta": 1, "control_horizon": 3}, {"Qf": "dare", "solver": "aihs"}], ids=str
)
def test_a_wrong_gain_and_a_load_leave_no_offset(gain, delay, extra):
    model, plant = LinearModel.from_continuous(*LAG, dt=0.1, delay=delay), wrong_plant(gain, 0.5, delay)
    mpc = MPCController(20, R=0.1, Qy=1, u_min=-8, u_max=8, y_ref=2, **extra).fit(model)
    assert abs(mpc.simulate([0, 0], 400, plant=plant).y[-1, 0] - 2) > 0.05
    assert mpc.update(offset_free=True).simulate([0, 0], 400, plant=plant).y[-1, 0] == pytest.approx(2, abs=1e-7)


def test_a_state_reference_serves_as_the_setpoint(integrator):
    mpc, x = integrator(Q=[10, 1], offset_free=True), np.zeros(2)
    for _ in range(300):
        x = A @ x + B @ (0.6 * mpc.step(x, x_ref=[1, 0]) - 0.3)
    np.testing.assert_allclose(x, [1, 0], atol=1e-8)
    np.testing.assert_allclose(mpc.disturbance_, -0.5 * np.ravel(B), atol=1e-8)
    np.testing.assert_allclose(np.concatenate(mpc.target_), [1, 0, 0.5], atol=1e-8)
    assert not mpc.reset().disturbance_.any() and not hasattr(integrator(), "disturbance_")


def test_the_estimate_closes_its_error_by_the_gain_and_only_a_step_moves_it(integrator):
    mpc, x = integrator(offset_free=0.25, model=LinearModel(A, B, E=[1, 1], offset=[0.1, 0])), np.zeros(2)
    for k in range(5):
        mpc.solve(x + 1)
        x = A @ x + B @ mpc.step(x, p=0.01 * k) + 0.01 * k + [0.1, 0.03]
        np.testing.assert_allclose(mpc.disturbance_, [0, 0.03 * (1 - 0.75**k)], atol=1e-14)
    assert copy.deepcopy(mpc).step(x) == mpc.step(x)


def test_a_spare_input_takes_over_where_the_other_saturates():
    model, plant = LinearModel(0.9, [0.1, 0.1]), LinearModel(0.9, [0.08, 0.05], offset=-0.02)
    mpc = MPCController(10, Qy=1, R=[0.1, 1], u_min=0, u_max=[0.5, 5], y_ref=1, offset_free=True).fit(model)
    loop = mpc.simulate(0, 500, plant=plant)
    np.testing.assert_allclose([*loop.x[-1], *loop.u[-1]], [1, 0.5, 1.6], atol=1e-4)


def test_an_unreachable_setpoint_winds_nothing_up():
    mpc = MPCController(20, R=0.1, Qy=1, u_min=-1, u_max=1, offset_free=True).fit(
        LinearModel.from_continuous(*LAG, dt=0.1)
    )
    loop = mpc.simulate([0, 0], 560, plant=wrong_plant(0.8, 0.2), y_ref=lambda t: 50 if t < 50 else 0.2)
    assert loop.u[499] == pytest.approx(1) and loop.u[500] < 0.5 and loop.y[-1] == pytest.approx(0.2, abs=1e-3)


def test_a_load_beyond_the_inputs_is_resisted_as_far_as_possible(integrator):
    loop = integrator(offset_free=True).simulate([0, 0], 100, plant=LinearModel(A, B, offset=np.ravel(B) * 1.5))
    assert loop.u[-1] == pytest.approx(-1)


@pytest.mark.parametrize(
    "weights", [{"Qy": 1, "R_delta": 1}, {"Qy": 1, "R": 1, "Qf": "dare"}, {"Q": [0, 1], "R": 0.1}], ids=str
)
def test_an_integrator_that_no_weight_sees_runs_on(weights):
    motor, weak = (LinearModel.from_continuous([[0, 1], [0, -1]], [0, gain], [0, 1], dt=0.1) for gain in (1, 0.7))
    mpc = MPCController(20, **weights, y_ref=2, x_ref=[0, 2], x_max=1e6, offset_free=True).fit(motor)
    assert mpc.simulate([0, 0], 400, plant=weak).y[-1] == pytest.approx(2)


def test_so_do_a_chain_of_them_and_one_in_other_coordinates():
    chain = [[0, 1, 0], [0, 0, 1], [0, 0, -1]], [0, 0, 1], [0, 0, 1]
    shaft = [[0, 0, 1, 0], [0, 0, 0, 1], [-4, 4, -1, 0], [4, -4, 0, -1]], [0, 0, 1, 0], [0, 0, 0, 1]
    for a, b, c in chain, shaft:
        model, weak = (LinearModel.from_continuous(a, gain * np.array(b), dt=0.1, C=c) for gain in (1, 0.8))
        mpc = MPCController(30, Qy=1, R=0.1, y_ref=2, offset_free=True).fit(model)
        assert mpc.simulate(np.zeros(len(b)), 500, plant=weak).y[-1] == pytest.approx(2, abs=1e-4)


def test_a_nonlinear_cruise_control_holds_its_speed():
    car, uphill = (
        NonlinearModel(lambda x, u, s=s: [x[1], u[0] - 0.01 * x[1] ** 2 - s], 2, 1, dt=0.2, output=lambda x: [x[1]])
        for s in (0, 0.5)
    )
    mpc = MPCController(15, Qy=1, R=1, y_ref=10, offset_free=True).fit(car)
    assert mpc.simulate([0, 5], 150, plant=uphill).y[-1] == pytest.approx(10, abs=1e-3)


@pytest.mark.parametrize(
    "limit",
    [{"x_max": [0.5, None], **penalty} for penalty in ({}, {"soft": 1e4}, {"soft_l1": 1e4})]
    + [{"constraints": NonlinearConstraint(lambda x: [x[0] ** 3 - 5], upper=0.125 - 5)}],
    ids=["hard", "soft", "l1", "nonlinear"],
)
def test_the_target_keeps_to_every_kind_of_limit(limit):
    mpc = MPCController(20, Qy=1, R=1, y_ref=2, offset_free=True, **limit).fit(
        LinearModel(0.8 * np.eye(2), 0.2 * np.eye(2), [1, 1])
    )
    np.testing.assert_allclose(mpc.simulate([0, 0], 150).x[-1], [0.5, 1.5], atol=1e-4)


def chain_of_lags(n, dt):
    return LinearModel.from_continuous(np.eye(n, k=-1) - np.eye(n), np.eye(n)[0], np.eye(n)[-1], dt=dt)


@pytest.mark.parametrize(("n", "dt"), [(7, 1e-2), (5, 1e-3), (3, 1e-4), (2, 1e-6)])
def test_a_finely_sampled_plant_has_the_steady_states_of_a_coarse_one(n, dt):
    mpc = MPCController(20, Qy=1, R=1, y_ref=1, Qf="dare").fit(chain_of_lags(n, dt))
    assert mpc.step(np.full(n, 0.5)) == pytest.approx(0.5, abs=1e-5)
    mpc.update(offset_free=True).step(np.zeros(n))
    np.testing.assert_allclose(np.concatenate(mpc.target_), 1, atol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("offset_free", [False, True])
def test_a_loop_with_a_large_terminal_weight_comes_to_rest(offset_free):
    shaft = [[0, 1, 0, 0], [-1, -0.1, 1, 0.1], [0, 0, 0, 1], [1, 0.1, -1, -0.1]]
    drive = LinearModel.from_continuous(shaft, [0, 1, 0, 0], [0, 0, 0, 1], dt=0.01)
    for model, y in (chain_of_lags(4, 0.01), 1 if offset_free else 0.5), (drive, 1):
        mpc = MPCController(20, Qy=1, R=1, y_ref=1, Qf="dare", offset_free=offset_free).fit(model)
        assert mpc.simulate(np.zeros(4), 10_000).y[-1] == pytest.approx(y)


def test_a_soft_limit_that_cannot_be_met_leaves_the_hard_ones_in_force():
    model = LinearModel(0.9 * np.eye(3), [[0.1, 0], [0.1, 0.1], [0, 0]], [0, 1, 0], offset=[0, 0, 0.3])
    mpc = MPCController(
        10, Qy=1, R=1, y_ref=1.5, u_min=0, u_max=[0.2, 2], x_max=[None, None, 2], soft=1, offset_free=True
    )
    assert mpc.fit(model).simulate([0, 0, 0], 300).y[-1] == pytest.approx(1.5)


def test_a_buffer_rests_where_the_setpoint_lets_it():
    model = LinearModel([[1, 0], [0, 0.9]], [[0.1, -0.1], [0.1, 0]], [0, 1])
    loop = (
        MPCController(20, Qy=1, R=0.1, y_ref=1, x_max=[5, None], soft=100, offset_free=True)
        .fit(model)
        .simulate([0, 0], 300)
    )
    np.testing.assert_allclose([*loop.y[-1], *loop.u[-1]], 1, atol=1e-6)


@pytest.mark.parametrize("gain", [1e-2, 1e-5])
def test_a_weak_input_is_used_in_full_before_the_setpoint_is_given_up(gain):
    mpc = MPCController(20, Qy=1, R=1, y_ref=1, u_max=[0.5, None], offset_free=True).fit(0.9, [0.1, gain])
    assert mpc.simulate(0, 300).y[-1] == pytest.approx(1)


@pytest.mark.thorough
def test_the_target_is_found_on_a_curved_limit_and_at_a_peak():
    ellipse = NonlinearConstraint(lambda x, u: u[0] ** 2 + 4 * u[1] ** 2, upper=1)
    mpc = MPCController(10, 1, 0.01, x_ref=[1, 2], offset_free=True, constraints=ellipse).fit(
        0.9 * np.eye(2), 0.1 * np.eye(2)
    )
    angles = np.linspace(0, np.pi / 2, 10_000)
    rim = np.stack([np.cos(angles), np.sin(angles) / 2], axis=1)
    mpc.step([0, 0]), mpc.step([0, 0] + mpc.solution_.x[1])
    np.testing.assert_allclose(mpc.target_[0], rim[np.linalg.norm(rim - [1, 2], axis=1).argmin()], atol=2e-3)

    reactor = NonlinearModel(
        lambda x, u: [u[0] * (1 - x[0]) - x[0], x[0] - x[1] - u[0] * x[1]], 2, 1, dt=0.2, output=lambda x: [x[1]]
    )
    mpc = MPCController(10, Qy=1, R=0.01, y_ref=0.26, u_min=0, u_max=5, offset_free=True).fit(reactor)
    assert mpc.simulate([0.2, 0.1], 30, u_prev=0.3).y[-1] == pytest.approx(0.25, abs=1e-3)


def test_a_terminal_weight_alone_sets_the_target():
    assert MPCController(5, R=1, Qf=10, x_ref=4, offset_free=True).fit(0.8, 0.2).simulate(0, 200).x[
        -1
    ] == pytest.approx(4)


def test_the_estimate_outlasts_a_model_with_other_disturbances():
    mpc = MPCController(5, 1, 1, offset_free=1).fit(0.5, 1)
    mpc.step(0), mpc.step(1)
    assert mpc.update(model=LinearModel(0.5, 1, E=1)).disturbance_ == 1


def test_the_loop_does_not_depend_on_units():
    rng = np.random.default_rng(0)
    plant = {"A": np.diag([0.9, 0.8, 0.5]) + 0.05, "B": rng.normal(size=(3, 2)), "C": rng.normal(size=(1, 3))}
    case = Case(
        plant, {"horizon": 10, "Qy": 1, "Q": 0.1, "R": 1, "y_ref": 1, "u_max": 0.05, "constraints": []}, np.ones(3), {}
    )
    inputs = []
    for x, u, y in (
        (np.ones(3), np.ones(2), np.ones(1)),
        (10.0 ** np.array([6, -6, 0]), np.array([1e-6, 1e6]), np.array([1e5])),
    ):
        scaled = case.in_units(x, u, y, y[0])
        wrong = LinearModel(scaled.plant["A"], 1.2 * scaled.plant["B"], offset=0.02 * x)
        inputs.append(scaled.controller(offset_free=True).simulate(scaled.x0, 50, plant=wrong).u / u)
    np.testing.assert_allclose(*inputs, atol=1e-6)


def tanks(gain, leak, **options):
    def levels(h, q):
        return [gain * (q[0] + q[1]) - np.sqrt(h[0]), np.sqrt(h[0]) - (1 + leak) * np.sqrt(h[1])]

    return NonlinearModel(levels, 2, 2, output=lambda h: [h[1] ** 2], **{"dt": 0.5} | options)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({}, {}),
        ({}, {"u_max": [0.5, 5], "solver": "rti"}),
        ({"integrator": "reverse_euler", "delay": 1.2}, {"R_delta": 0.1, "Qf": "dare", "x_ref": 1}),
        ({"delay": 1.0}, {}),
        ({}, {"sample_time": 0.25}),
    ],
    ids=str,
)
def test_a_nonlinear_plant_settles_on_its_setpoint(options, settings):
    mpc = MPCController(15, R=1, Qy=1, u_min=0, x_min=0.01, y_ref=4, offset_free=True, **settings).fit(
        tanks(1, 0, **options)
    )
    plant = tanks(0.8, 0.2, dt=settings.get("sample_time", 0.5), delay=options.get("delay", 0))
    assert mpc.simulate([1, 1], 300, plant=plant).y[-1, 0] == pytest.approx(4, abs=2e-4)


def test_a_model_without_a_steady_state_says_so():
    model = NonlinearModel(lambda x, u: 1 + u**2 + x**2, 1, 1, dt=0.01)
    with pytest.raises(SolverError, match="no steady state"):
        MPCController(5, 1, 1, offset_free=True).fit(model).step(0.3)
    with pytest.raises(ValueError, match="time-varying"):
        MPCController(2, 1, 1, offset_free=True).fit([[[1]], [[2]]], 1)


def two_tanks(is_linear, **settings):
    """A controller, and its plant as a function, which rests at (0.64, 1) under an input of 0.4."""
    if is_linear:
        model = LinearModel([[0.9, 0], [0.125, 0.92]], [0.16, 0])
    else:
        model = NonlinearModel(
            lambda h, q: [q[0] - 0.5 * np.sqrt(h[0]), 0.5 * np.sqrt(h[0]) - 0.4 * np.sqrt(h[1])], 2, 1, dt=0.3
        )
    mpc = MPCController(10, Qy=[0, 1], R=0.01, y_ref=[0, 1], u_min=0, u_max=1, x_min=0.01, offset_free=True, **settings)
    return mpc.fit(model), (lambda x, u: model.A @ x + model.B @ u) if is_linear else model.advance


def misled(is_linear, **settings):
    mpc, plant = two_tanks(is_linear, **settings)
    mpc.step([0.64, 1])
    return mpc, plant, mpc.step([0.64, 101])


@pytest.mark.parametrize(("is_linear", "settings"), [(True, {}), (False, {}), (False, {"solver": "rti"})], ids=str)
def test_right_readings_bring_the_controller_back_after_an_outlier(is_linear, settings):
    (mpc, plant, u), x, failed = misled(is_linear, **settings), np.array([0.64, 1]), []
    for k in range(120):
        x = plant(x, u)
        try:
            u = mpc.step(x)
        except SolverError as error:
            assert "disturbance estimate" in str(error) and "reset()" in str(error)
            failed.append(k)
    assert failed and max(failed) < 25
    np.testing.assert_allclose([*x, *mpc.disturbance_], [0.64, 1, 0, 0], atol=1e-4)


def test_only_failed_steps_count_towards_the_recovery_and_a_copy_shares_it():
    def failures(mpc, meddle):
        for count in range(50):
            mpc = meddle(mpc)
            foreseen = mpc.solve([0.64, 1], u_prev=0.4)
            try:
                assert mpc.step([0.64, 1], u_prev=0.4) == pytest.approx(foreseen.u[0])
                assert foreseen.status is Status.SOLVED
                return count, *mpc.disturbance_
            except SolverError:
                assert mpc.disturbance_[1] == pytest.approx(20)
        pytest.fail("the controller never came back")

    def meddle(mpc):
        with pytest.raises(ValueError, match="finite"):
            mpc.step([0.64, 500], y_ref=np.nan)
        mpc.solve([0.64, 500]), mpc.simulate([0.64, 1], 2)
        return pickle.loads(pickle.dumps(mpc.update(R=0.01)))

    assert failures(misled(True)[0], meddle) == pytest.approx(failures(misled(True)[0], lambda mpc: mpc))


def test_readings_that_were_refused_do_not_reach_a_step_that_can_do_without_them():
    mpc, twin = two_tanks(True)[0], two_tanks(True)[0]
    mpc.step([0.6, 0.9]), twin.step([0.6, 0.9])
    for _ in range(3):
        with pytest.raises(SolverError) as caught:
            mpc.step([0.6, -100])
        assert "reset()" not in str(caught.value)
    assert mpc.step([0.7, 0.9]) == pytest.approx(twin.step([0.7, 0.9]), abs=1e-12)
    np.testing.assert_array_equal(mpc.disturbance_, twin.disturbance_)


def test_the_estimate_recovers_while_steps_run_out_of_time():
    mpc = misled(True)[0].update(time_limit=1e-9)
    for _ in range(80):
        with pytest.raises(SolverError, match="time_limit"):
            mpc.step([0.64, 1], u_prev=0.4)
    np.testing.assert_allclose(mpc.disturbance_, 0, atol=1e-5)


def pendulum():
    return NonlinearModel(lambda x, u: [x[1], u[0] - np.sin(x[0]) - 0.3 * x[1]], 2, 1, dt=0.2)


def test_a_target_at_the_edge_of_what_the_input_can_hold_is_no_start_for_a_leap():
    """At a right angle the torque is flat in the angle, so Newton's step from there is thousands of turns."""
    model = pendulum()
    mpc = MPCController(8, 1, 0.2, offset_free=True, u_min=-1, u_max=1).fit(model)
    mpc.step([-1.8, -0.3])
    mpc.step([-0.2, -0.3])
    x, u = mpc.target_
    np.testing.assert_allclose(model.advance(x, u) + mpc.disturbance_, x, atol=1e-6)
    assert abs(x[0]) < 0.01 and abs(u[0]) < 1


@pytest.mark.parametrize("limits", [{"u_min": -1, "u_max": 1}, {"u_max": 1, "x_max": 0.8}])
@pytest.mark.parametrize("seed", range(2))
def test_jumping_readings_leave_the_target_within_half_a_turn(limits, seed):
    """Every steady state has copies whole turns away. The speed at rest may be past its limit in all of them."""
    model, rng = pendulum(), np.random.default_rng(seed)
    mpc = MPCController(8, 1, 0.2, offset_free=True, **limits).fit(model)
    for first, second in [([0.3, -1.5], [-1, 0]), *rng.uniform(-2, 0.4, (20, 2, 2))]:
        mpc.reset().step(first)
        assert abs(mpc.step(second)[0]) < 10
        x, u = mpc.target_
        np.testing.assert_allclose(model.advance(x, u) + mpc.disturbance_, x, atol=1e-3)
        assert abs(x[0]) < np.pi
