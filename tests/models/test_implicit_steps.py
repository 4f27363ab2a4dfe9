"""Reverse integrators find the root that is connected to the state, in `advance` and in every plan."""

import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from mpcsolve import MovingHorizonEstimator, MPCController, NonlinearModel, Status
from tests.outcomes import solved

REVERSE = ["reverse_euler", "reverse_heun", "reverse_rk4"]


def logistic(x, u):
    return (10 - u[0]) * x - 10 * x**2


def logistic_step(x, u, h):
    """Backward Euler's quadratic has a positive root, which is the connected one, and a negative one."""
    b = 1 - h * (10 - u)
    return (np.sqrt(b**2 + 40 * h * x) - b) / (20 * h)


def switch(x, u):
    """It falls quickly into the nearer of two wells."""
    return [50 * (x[0] - x[0] ** 3) + u[0]]


def switch_step(x, u, h):
    return brentq(lambda y: y - h * switch([y], [u])[0] - x, *sorted(np.sign(x) * np.array([0.6, 3.0])), xtol=1e-14)


def relaxation(x, u):
    return [x[1], 300 * (1 - x[0] ** 2) * x[1] - x[0] + u[0]]


@pytest.mark.parametrize("substeps", [1, 2, 5])
@pytest.mark.parametrize("x", [[0.01], [1e-9], [0.02, 0.005], [3.0, 0.01, 0.0]])
def test_a_small_population_grows_and_does_not_turn_negative(x, substeps):
    model = NonlinearModel(logistic, len(x), 1, dt=2, integrator="reverse_euler", substeps=substeps)
    expected = np.array(x)
    for _ in range(substeps):
        expected = logistic_step(expected, 1, 2 / substeps) * (expected > 0)
    with warnings.catch_warnings(action="ignore"):  # an extinct species is an unstable mode
        assert_allclose(model.advance(x, 1), expected, rtol=1e-10, atol=1e-20)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-12, 0), (1e9, 0), (1, 1e7), (1e-9, 1e-3)])
@pytest.mark.parametrize("integrator", REVERSE)
def test_stiff_substeps_follow_the_slow_branch_in_any_units(integrator, unit, origin):
    scale, shift = np.array([unit, 1 / unit]), np.array([origin, 0])
    model = NonlinearModel(
        lambda x, u: scale * np.hstack(relaxation((x - shift) / scale, u)),
        2,
        1,
        dt=1,
        integrator=integrator,
        substeps=6,
    )
    exact = solve_ivp(lambda _, x: relaxation(x, [0.5]), (0, 1), [1.8, 0], "Radau", rtol=1e-10, atol=1e-12).y[:, -1]
    assert_allclose((model.advance(shift + scale * [1.8, 0], 0.5) - shift) / scale, exact, rtol=2e-5)


def test_a_relaxation_oscillator_jumps_where_its_branch_ends():
    model, x = NonlinearModel(relaxation, 2, 1, dt=1, integrator="reverse_euler"), np.array([1.05, -0.03])
    with warnings.catch_warnings(action="ignore"):
        for _ in range(10):
            x, before = model.advance(x, 0), x
            assert_allclose(x - before, relaxation(x, [0]), atol=1e-8)
    assert x[0] < -0.9


def test_a_tank_drains_to_nothing_and_fills_from_nothing():
    model, level = NonlinearModel(lambda x, u: u - np.sqrt(x), 1, 1, dt=1, integrator="reverse_euler"), 1.0
    for _ in range(12):
        expected = (2 * level / (1 + math.sqrt(1 + 4 * level))) ** 2
        (level,) = model.advance(level, 0)
        assert level >= 0 and level == pytest.approx(expected, rel=1e-9, abs=1e-100)
    assert model.advance(0, 2) == pytest.approx(1)


def test_rounding_inside_the_function_does_not_defeat_the_search():
    model = NonlinearModel(lambda x, u: u - 100 * (np.exp(x) - 1), 1, 1, dt=1, integrator="reverse_euler")
    for x in 1e-6, 1e-11, 3e-15:
        assert model.advance(x, 0) == pytest.approx(x / 101, rel=1e-6, abs=1e-15)


def test_a_mass_meets_a_stiff_wall():
    model = NonlinearModel(
        lambda x, u: [x[1], u[0] - 1e6 * np.maximum(x[0], 0)], 2, 1, dt=0.1, integrator="reverse_euler"
    )
    depth = 0.05 / (1 + 1e4)
    assert_allclose(model.advance([-0.05, 1], 0), [depth, (depth + 0.05) / 0.1], rtol=1e-9)


def test_a_large_sparse_population_grows():
    n = 120
    model = NonlinearModel(logistic, n, 1, dt=1, integrator="reverse_euler")
    x = np.linspace(0.01, 0.02, n)
    assert_allclose(model.advance(x, 0), logistic_step(x, 0, 1), rtol=1e-10)


@pytest.mark.parametrize("power", [2, 3])
def test_a_state_that_escapes_has_no_next_one(power):
    with pytest.raises(ValueError, match="found no next state"):
        NonlinearModel(lambda x, u: x**power, 1, 1, dt=1, integrator="reverse_euler").advance(2, 0)


@pytest.mark.parametrize(
    "options", [{}, {"solver": "interior_point"}, {"solver": "rti"}, {"backend": "jacobi"}], ids=str
)
@pytest.mark.parametrize("substeps", [1, 2])
def test_a_plan_lies_on_the_connected_root(substeps, options):
    model = NonlinearModel(logistic, 1, 1, dt=1, integrator="reverse_euler", substeps=substeps)
    plan = MPCController(6, 1, 1, x_ref=0.5, u_min=0, u_max=2, **options).fit(model).solve(0.01)
    assert plan.status is (Status.APPROXIMATE if options.get("solver") == "rti" else Status.SOLVED)
    expected = plan.x[:-1]
    for _ in range(substeps):
        expected = logistic_step(expected, plan.u, 1 / substeps)
    assert_allclose(plan.x[1:], expected, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"R_delta": 1, "control_horizon": 2}], ids=str)
def test_a_plan_leaves_its_well_when_the_state_is_knocked_into_the_other(options):
    mpc = MPCController(5, 1, 1, u_min=-1, u_max=1, x_ref=1, **options)
    mpc.fit(NonlinearModel(switch, 1, 1, dt=1, integrator="reverse_euler"))
    for x in 2.5, 1.0, 1.0, -0.7:
        (u,) = mpc.step(x)
        assert mpc.solution_.x[1, 0] == pytest.approx(switch_step(x, u, 1), rel=1e-5)


def test_a_plan_at_an_unstable_rest_does_not_hold_a_state_that_has_left_it():
    mpc = MPCController(5, 1, 1, u_min=0, u_max=2).fit(NonlinearModel(logistic, 1, 1, dt=1, integrator="reverse_euler"))
    mpc.step(1.2)
    with pytest.warns(RuntimeWarning, match="stability limit"):
        mpc.reset().step(0)
    (u,) = mpc.step(1e-3)
    assert mpc.solution_.x[1, 0] == pytest.approx(logistic_step(1e-3, u, 1), rel=1e-5)


def test_delayed_inputs_act_in_turn_in_the_prediction_and_in_the_plant():
    model = NonlinearModel(logistic, 1, 1, dt=1, integrator="reverse_euler", substeps=2, delay=1.25)
    mpc, sent = MPCController(5, 1, 1, x_ref=0.5, u_min=0, u_max=2).fit(model), [[2.0], [0.5]]
    expected = 0.01
    for u, h in (2.0, 0.125), (2.0, 0.125), (0.5, 0.375), (0.5, 0.375):
        expected = logistic_step(expected, u, h)
    assert solved(mpc.solve(0.01, u_prev=sent)).x[1, 0] == pytest.approx(expected, rel=1e-9)
    assert mpc.simulate(0.01, 1, u_prev=sent).x[1, 0] == pytest.approx(expected, rel=1e-9)


def test_an_estimate_without_measurements_follows_the_connected_root():
    model = NonlinearModel(logistic, 1, 1, dt=1, integrator="reverse_euler")
    estimator, expected = MovingHorizonEstimator(3, 1e-6, 1e-6, x0=0.01, P0=1e-6).fit(model), 0.01
    estimator.step(0.01)
    for _ in range(5):
        expected = logistic_step(expected, 0, 1)
        assert estimator.step(None, 0) == pytest.approx(expected, rel=1e-4)
