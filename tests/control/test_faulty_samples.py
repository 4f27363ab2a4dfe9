"""After one faulty sample, the ordinary ones are solved as if it had never come."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mpcsolve import InfeasibleError, MovingHorizonEstimator, MPCController, NonlinearCost, NonlinearModel, Status


def tanks(x, u):
    return [u[0] - 0.5 * np.sqrt(x[0]), 0.5 * np.sqrt(x[0]) - 0.4 * np.sqrt(x[1])]


def filling(**options):
    limits = {"u_min": 0, "u_max": 1, "x_min": 0.01}
    model = NonlinearModel(tanks, 2, 1, dt=0.3)
    return MPCController(15, Q=[0, 1], R=0.01, x_ref=[0, 1], solver="rti", **limits | options).fit(model)


def misled(mpc, error):
    """Give it a few true levels and a false one, and return the next true one."""
    x = np.array([0.3, 0.2])
    with warnings.catch_warnings(action="ignore"):
        for k in range(6):
            x = mpc.model_.advance(x, mpc.step(x + np.array([0, error * (k == 5)])))
    return x


@pytest.mark.parametrize("options", [{}, {"on_failure": "fallback"}, {"time_limit": 60}])
@pytest.mark.parametrize("error", [1e6, 1e9])
def test_real_time_iteration_leaves_the_plan_of_a_false_reading(error, options):
    mpc = filling(**options)
    x = misled(mpc, error)
    fresh, again = filling(**options).solve(x), mpc.solve(x)
    assert fresh.status is again.status is Status.APPROXIMATE
    assert_allclose(again.u, fresh.u, atol=1e-9)
    assert again.iterations > fresh.iterations
    assert_allclose(mpc.step(x), fresh.u[0], atol=1e-9)
    for _ in range(5):
        x = mpc.model_.advance(x, mpc.step(x))
        assert mpc.status_ is Status.APPROXIMATE


def test_a_step_that_fails_from_both_starts_changes_nothing():
    tried, spared = filling(x_max=2), filling(x_max=2)
    x = misled(tried, 0)
    misled(spared, 0)
    with pytest.raises(InfeasibleError, match="x_max"):
        tried.step([50, 50])
    for _ in range(3):
        assert_array_equal(u := tried.step(x), spared.step(x))
        assert tried.solution_.iterations == spared.solution_.iterations
        x = tried.model_.advance(x, u)


def test_the_smoothing_of_a_false_price_does_not_outlast_it():
    battery = NonlinearModel(lambda x, u, p: [u[0] - 0.1 * np.abs(u[0]), u[0] ** 2 - x[1]], 2, 1, dt=0.25, n_params=1)
    bill = NonlinearCost(lambda x, u, p: p[0] * u[0] + 0.05 * np.abs(u[0]))
    limits = {"u_min": -1, "u_max": 1, "x_min": [0, None], "x_max": [1, 0.6], "soft_l1": 100}
    mpc, fresh = (MPCController(16, costs=[bill], p=1, **limits).fit(battery) for _ in range(2))
    x = np.array([0.5, 0.1])
    for k in range(9):
        prices = 1 + 0.6 * np.sin(0.5 * (k + np.arange(16)))[:, None]
        prices[2] *= 1e15 if k == 5 else 1
        u = mpc.step(x, p=prices)
        if k > 5:
            expected = fresh.solve(x, p=prices)
            assert mpc.status_ is expected.status is Status.SOLVED
            assert_allclose(mpc.solution_.cost, expected.cost, rtol=1e-5)
        x = battery.advance(x, u, [1])


def dragged():
    return NonlinearModel(lambda x: [x[1], -x[0] - 0.3 * x[1] * np.abs(x[1])], 2, 0, dt=0.2, output=lambda x: [x[0]])


@pytest.mark.parametrize("outlier", [999, -2000, 9999, -20000])
def test_an_estimator_outlives_an_outlier_that_makes_its_integrator_unstable(outlier):
    plant, variance, x = dragged(), 4e-4, np.array([1.0, 0.0])
    mhe = MovingHorizonEstimator(8, variance, variance, x0=0, P0=1).fit(dragged())
    with pytest.warns(RuntimeWarning, match="stability limit") as caught:
        for k in range(60):
            error = mhe.step(outlier if k == 15 else x[0]) - x
            assert mhe.solution_.cost < 1.01 * outlier**2 / (2 * variance)  # that of the true states
            x = plant.advance(x, [])
    assert len(caught) == 1
    assert_allclose(error, 0, atol=0.01)


def test_an_estimator_starts_from_its_prior_if_it_fails_from_its_last_solution():
    mhe, spared = (MovingHorizonEstimator(8, 4e-4, 4e-4, x0=0, P0=1).fit(dragged()) for _ in range(2))
    for y in 1.0, 0.98, 0.92:
        mhe.step(y)
        spared.step(y)
    mhe._fit.filter.progress.point[:] = 1e200
    assert_allclose(mhe.step(0.83), spared.step(0.83), atol=1e-5)


def test_kinks_that_overflow_fail_without_warnings_from_numpy():
    mhe = MovingHorizonEstimator(8, 4e-4, 4e-4, x0=[0, 1e69], P0=1).fit(dragged())
    assert mhe.solve([1.0, 1.0, 1.0], x_guess=[0, 1e69]).status is Status.NUMERICAL_ERROR
