import numpy as np
import pytest
from scipy.integrate import solve_ivp

from mpcsolve import (
    InfeasibleError,
    LeastSquaresCost,
    LinearConstraint,
    LinearModel,
    MPCController,
    NonlinearConstraint,
    NonlinearModel,
    SolverError,
    Status,
)
from tests.outcomes import solved

PENDULUM = np.array([[0, 1], [4, 0]]), np.array([[0], [1]])


def delayed(delay, dt=0.05):
    return LinearModel.from_continuous(*PENDULUM, dt=dt, delay=delay)


@pytest.mark.parametrize("delay", [0.33, 0.4])
def test_a_plant_that_a_blind_controller_destabilises_is_well_controlled(delay):
    settings = {"horizon": 40, "Q": [10, 1], "R": 0.1, "u_min": -20, "u_max": 20}
    blind = MPCController(**settings).fit(delayed(0))
    assert np.abs(blind.simulate([0.2, 0], 100).x[-1]).max() < 1e-4
    assert np.abs(blind.simulate([0.2, 0], 100, plant=delayed(delay)).x[-1]).max() > 10
    aware = MPCController(**settings).fit(delayed(delay)).simulate([0.2, 0], 100)
    assert np.abs(aware.x[-1]).max() < 1e-4 and np.abs(aware.x[:, 0]).max() < 0.3


@pytest.mark.parametrize("delay", [0.01, 0.05, 0.149, 0.15, 0.37])
def test_the_sampled_model_is_the_differential_equation(delay):
    """The equation is integrated between the moments at which an input arrives or a sample is taken."""
    loop = MPCController(20, 1, 1).fit(delayed(delay)).simulate([0.2, 0], 15, u_prev=0.5)
    moments, x = np.unique(np.round([*loop.t, *(loop.t + delay)], 12)), loop.x[0]
    for start, end in zip(moments, moments[1:][moments[1:] < loop.t[-1] + 1e-9], strict=False):
        sent = int(np.floor(((start + end) / 2 - delay) / 0.05))
        u = loop.u[sent] if sent >= 0 else [0.5]
        x = solve_ivp(lambda t, x, u=u: PENDULUM[0] @ x + PENDULUM[1] @ u, (start, end), x, rtol=1e-11, atol=1e-13).y[
            :, -1
        ]
    np.testing.assert_allclose(loop.x[-1], x, atol=1e-9)


@pytest.mark.parametrize(("samples", "n_states"), [(0, 1), (1, 1), (5000, 1), (0.5, 2), (5000.5, 2)])
def test_the_newton_system_does_not_grow_with_the_delay(samples, n_states):
    model = LinearModel.from_continuous(-0.1, 0.1, dt=0.1, delay=0.1 * samples)
    mpc = MPCController(10, 1, 1e-3, Qf="dare", u_min=-2, u_max=2, x_ref=1, u_ref=1).fit(model)
    assert len(mpc.to_qp(0).q) == 10 * (n_states + 1)
    assert mpc.simulate(0, int(samples) + 150).x[-1] == pytest.approx(1)


def test_a_delay_within_rounding_of_whole_samples_is_whole():
    assert len(MPCController(9, 1, 1).fit(delayed(0.3, dt=0.1)).to_qp([0, 0]).q) == 9 * 3


def test_a_constraint_on_state_and_input_makes_the_state_hold_the_inputs_in_transit():
    mpc = MPCController(9, 1, 1, constraints=LinearConstraint([1, 0], [1], upper=1)).fit(delayed(0.2))
    assert len(mpc.to_qp([0, 0]).q) == 9 * (3 + 4)


def test_a_bound_that_the_inputs_in_transit_break_is_named():
    mpc = MPCController(30, 1, 1, x_max=[0.3, None]).fit(delayed(0.25))
    with pytest.raises(
        InfeasibleError, match=r"inputs in transit .* x_max of state 0 at stages 4 to 5, .*soft"
    ) as error:
        mpc.step([0.2, 0.5])
    assert error.value.solution.conflict == (("x_max", "upper", 0, (4, 5)),)
    assert mpc.update(soft=100).step([0.2, 0.5]) < 0 < mpc.solution_.x_multipliers[4, 0]


@pytest.mark.parametrize("limit", [0.0, 1e-6, 1e4])
def test_a_loop_can_ride_on_a_hard_bound(limit):
    model = LinearModel.from_continuous(-1, 1, dt=0.1, delay=0.73)
    loop = MPCController(20, 1, 1e-3, x_max=limit, x_ref=2 * limit + 1).fit(model).simulate(-1, 200)
    assert loop.x[-1] == pytest.approx(limit, rel=1e-9, abs=1e-12)


def test_a_loop_can_ride_on_a_bound_of_zero_in_huge_units():
    model = LinearModel([[1, 0.1], [0, 1]], [0.005e12, 0.1e12], delay=3)
    mpc = MPCController(20, 1e-24, 0.01, x_max=[0, None], x_ref=[1e12, 0], u_min=-1, u_max=1).fit(model)
    assert abs(mpc.simulate([-0.3e12, 0], 100).x[-1, 0]) < 1e3


def test_rows_of_u_prev_stand_for_a_sample_that_was_missed():
    mpc, sent = MPCController(9, 1, 1).fit(LinearModel(1, 1, delay=3)), [1, 2, 4, 8]
    np.testing.assert_allclose(solved(mpc.solve(0, u_prev=sent[:2])).x[:4, 0], [0, 1, 2, 4])
    mpc.step(0, u_prev=5)
    np.testing.assert_allclose(solved(mpc.solve(0, u_prev=sent[:2])).x[:4, 0], [0, 5, 6, 8])
    np.testing.assert_allclose(solved(mpc.solve(0, u_prev=[99] * 7 + sent)).x[:4, 0], [0, 2, 6, 14])
    np.testing.assert_allclose(mpc.simulate(0, 3, u_prev=sent).x[:, 0], [0, 2, 6, 14])


def test_an_idle_constraint_does_not_move_the_infinite_horizon():
    settings, idle = (
        {"horizon": 6, "Q": 1, "R": 1, "Qf": "dare", "x_ref": [2, 1]},
        LinearConstraint([1, 0], [1], upper=1e3),
    )
    inputs = [MPCController(**settings, constraints=each).fit(delayed(0.15)).step([1, 0]) for each in (None, idle)]
    np.testing.assert_allclose(*inputs)


@pytest.mark.parametrize(
    "term",
    [
        {"constraints": NonlinearConstraint(lambda x: np.log(x), lower=-1)},
        {"costs": LeastSquaresCost(lambda x: np.log(x))},
    ],
    ids=["constraint", "cost"],
)
def test_a_function_that_is_not_finite_in_transit_is_a_failure(term):
    solution = MPCController(6, 1, 1, x_ref=1, **term).fit(LinearModel(1, 1, delay=2)).solve(-1.5, u_prev=1.2)
    assert solution.status is Status.NUMERICAL_ERROR and "in transit" in solution.message


def test_a_replaced_delay_is_refused_where_the_sampling_depends_on_it():
    model = delayed(0.12)
    model.delay = 0.14
    with pytest.raises(ValueError, match="from_continuous again"):
        MPCController(9, 1, 1).fit(model)


def test_a_prediction_that_overflows_is_a_failure():
    mpc = MPCController(5, 1, 1, Qf="dare").fit(LinearModel(2, 1, delay=2000))
    with pytest.raises(SolverError, match="not finite by the time") as error:
        mpc.step(1)
    assert np.isfinite(error.value.solution.x).all() and mpc.step(0) == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: delayed(-1), "delay must be a number of seconds"),
        (lambda: delayed(np.nan), "delay must be a number of seconds"),
        (lambda: delayed(1e300), "delay must be at most"),
        (lambda: LinearModel(1, 1, dt=0.1, delay=0.15), "whole number of samples"),
        (lambda: NonlinearModel(np.add, 1, 1, dt=1, delay=0.5, integrator="discrete"), "multiple of dt"),
        (lambda: MPCController(8, 1, 1).fit(delayed(0.4)), "horizon must exceed the delay of 8 samples"),
        (lambda: MPCController(8, 1, 1, Qf="dare").fit(delayed(1e7)), "delay of 200000000 samples.*memory_limit"),
        (
            lambda: MPCController(8, 1, 1, sample_time=0.5).fit(NonlinearModel(np.add, 1, 1, dt=1, delay=1)),
            "with a delay",
        ),
    ],
)
def test_misuse_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
