"""After a jump, real-time iteration gives the input of a converged solve, or warns. Warnings are errors here."""

import copy
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from mpcsolve import (
    LeastSquaresCost,
    MovingHorizonEstimator,
    MPCController,
    NonlinearConstraint,
    NonlinearModel,
    Status,
)
from mpcsolve.solvers import RTI
from mpcsolve.solvers.deadline import OutOfTime
from mpcsolve.solvers.nonlinear.sqp import _SQPRun
from tests.outcomes import approximate

DOUBT = "far from its linearisation"
# The units of the state and of the input, the factor on the cost, and the origin of the state.
FRAMES = [(1, 1, 1, 0), (1e-6, 1e3, 1, 0), (1e6, 1e-4, 1, 0), (1, 1, 1e-8, 0), (1, 1, 1e8, 0), (1, 1, 1, 1e5)]


def arm(x, u):
    return [x[1], u[0] - 6 * np.sin(x[0]) - 0.2 * x[1]]


def balancing(integrator="rk4", delay=0.0, **options):
    """Nothing in the problem tells one turn of the arm from the next."""
    upright = LeastSquaresCost(lambda x: [np.sin(x[0]), 1 + np.cos(x[0]), x[1]], weight=[10, 10, 0.1])
    model = NonlinearModel(arm, 2, 1, dt=0.05, integrator=integrator, delay=delay)
    return MPCController(20, R=0.1, u_min=-8, u_max=8, costs=upright, **{"solver": "rti"} | options).fit(model)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sample_time": 0.01},
        {"integrator": "reverse_euler"},
        {"R_delta": 0.1, "delay": 0.1},
        {"solver": RTI(polish_first=False)},
        {"backend": "sparse_lu"},
    ],
    ids=str,
)
@pytest.mark.parametrize("turns", [-1, 3])
def test_a_wrapped_angle_changes_no_input(turns, options):
    mpc = balancing(**options)
    for angle in 3.0, 3.03, 3.06:
        mpc.step([angle, 0.6])
    twin = copy.deepcopy(mpc)
    for angle in 3.09, 3.12, 3.15:
        assert mpc.step([angle + 2 * np.pi * turns, 0.6]) == pytest.approx(twin.step([angle, 0.6]), abs=5e-3)
        assert "further iterations" not in mpc.solution_.message


def valve(x, u, p):
    return 0.8 * x + 0.2 * p[0] * (u + u**3)


def best_input(x, x_ref, p):
    def cost(inputs):
        state, total = x, 0.01 * inputs @ inputs
        for u in inputs:
            state = valve(state, u, [p])
            total += (state - x_ref) ** 2
        return total

    return minimize(cost, np.zeros(8), method="BFGS", tol=1e-10).x[0]


@pytest.mark.parametrize(("unit", "input_unit", "price", "origin"), FRAMES)
def test_a_jump_of_any_signal_gives_the_best_input_in_any_units(unit, input_unit, price, origin):
    def f(x, u, p):
        return origin + unit * valve((x - origin) / unit, u / input_unit, p)

    model = NonlinearModel(f, 1, 1, dt=1, n_params=1, integrator="discrete")
    mpc = MPCController(8, price / unit**2, 0.01 * price / input_unit**2, solver="rti").fit(model)
    for jump in (-4, 0.3, 1), (0.3, 6, 1), (0.3, -2, 1), (0.3, 0.3, -3), (0.3, 0.3, 0.3), (0.3, 0.3, 8):
        mpc.reset()
        for x, x_ref, p in (0.3, 0.3, 1), (0.3, 0.3, 1), jump:
            (u,) = mpc.step(origin + unit * x, x_ref=origin + unit * x_ref, p=p) / input_unit
        assert u == pytest.approx(best_input(*jump), rel=0.05)
        assert mpc.solution_.status is Status.APPROXIMATE


def valve_controller(**options):
    model = NonlinearModel(valve, 1, 1, dt=1, n_params=1, integrator="discrete")
    return MPCController(8, 1, 0.01, p=1, solver="rti", **options).fit(model)


def test_a_wrapped_angle_that_only_the_cost_reads_changes_no_input():
    model = NonlinearModel(lambda x, u: u, 1, 1, dt=0.1)
    mpc = MPCController(10, R=0.1, costs=LeastSquaresCost(lambda x: [np.sin(x[0]), 1 + np.cos(x[0])]), solver="rti")
    mpc.fit(model).step(2.9)
    expected = approximate(mpc.solve(2.95)).u[0]
    assert mpc.step(2.95 - 2 * np.pi) == pytest.approx(expected, rel=0.01)


def test_a_first_step_far_from_the_cold_start_is_mended_and_says_so():
    plan = approximate(valve_controller().solve(0, x_ref=6))
    assert plan.u[0, 0] == pytest.approx(best_input(0, 6, 1), rel=0.02)
    assert "further iterations" in plan.message


@pytest.mark.parametrize("target", [3, 10, 30])
def test_an_overshoot_up_an_exponential_is_not_taken_for_convergence(target):
    model = NonlinearModel(lambda x, u: np.exp(u) - 1, 1, 1, dt=1, integrator="discrete")
    mpc = MPCController(3, 1, 1e-4, solver="rti").fit(model)
    mpc.step(0)
    assert mpc.step(0, x_ref=target) == pytest.approx(np.log(1 + target), rel=0.02)


def test_ordinary_steps_are_one_qp():
    loop = balancing().simulate([3.0, 0], 60)
    assert loop.iterations.max() == 1


def test_solve_leaves_the_next_step_as_it_was():
    mpc, twin = balancing(), balancing()
    for each in mpc, twin:
        each.step([3.0, 0])
    mpc.solve([3.0 - 2 * np.pi, 0])
    assert_allclose(mpc.step([3.02, 0.1]), twin.step([3.02, 0.1]), rtol=1e-9)


def test_a_curved_limit_that_the_qp_overshoots_is_kept():
    model = NonlinearModel(lambda x, u: u, 1, 1, dt=1, integrator="discrete")
    power = NonlinearConstraint(lambda x, u: u[0] ** 2, upper=1)
    mpc = MPCController(3, 1, 0.01, constraints=power, solver="rti").fit(model)
    mpc.step(0)
    assert mpc.step(0, x_ref=5) == pytest.approx(1, abs=0.02)


def test_an_infeasible_qp_does_not_fail_a_feasible_problem():
    """The tangent at u = 0 sees a tenth of what the valve gives."""
    plan = valve_controller(u_min=-3, u_max=3, x_min=2).solve(0)
    assert plan.status is Status.APPROXIMATE
    assert valve(0, plan.u[0, 0], [1]) == pytest.approx(2, rel=0.02)
    assert valve_controller(u_min=-3, u_max=3, x_min=7).solve(0).status is Status.INFEASIBLE


def test_out_of_time_the_plan_of_the_qp_comes_with_one_warning(monkeypatch):
    def run_out(_):
        raise OutOfTime

    monkeypatch.setattr(_SQPRun, "solve", run_out)
    mpc = valve_controller(time_limit=60)
    for _ in range(2):
        with pytest.raises(RuntimeWarning, match=DOUBT + ".*time_limit"):
            mpc.step(0, x_ref=6)
    with pytest.warns(RuntimeWarning, match=DOUBT):
        (u,) = mpc.step(0, x_ref=6)
    assert u > 2 * best_input(0, 6, 1)
    mpc.step(0, x_ref=6)
    assert DOUBT in mpc.solution_.message


def test_diverging_steps_are_mended_or_doubted():
    """The reference is out of reach, so the curvature that Gauss-Newton leaves out is far above what it keeps."""
    model = NonlinearModel(lambda x, u: np.hstack([np.cos(u), np.sin(u)]), 2, 1, dt=1, integrator="discrete")
    mpc, n_doubted = MPCController(3, 1, 1e-6, solver="rti").fit(model), 0
    with warnings.catch_warnings(record=True, action="always") as caught:
        for bearing in 0.3 + 0.01 * np.arange(100):
            (u,) = mpc.step([1, 0], x_ref=[30 * np.cos(bearing), 30 * np.sin(bearing)])
            is_doubted = "may be far from optimal" in mpc.solution_.message
            assert caught or np.cos(u - bearing) > np.cos(0.15)
            assert is_doubted or abs(np.sin(u - bearing)) < 0.25  # a wild step may land on the maximum by chance
            n_doubted += is_doubted
    assert len(caught) == min(n_doubted, 1)


def test_an_estimator_follows_a_jump_of_its_measurement():
    model = NonlinearModel(lambda x, u: x, 1, 1, dt=1, integrator="discrete", output=lambda x: x + x**3)
    estimator = MovingHorizonEstimator(3, 1, 1e-4, x0=0, P0=1, solver="rti").fit(model)
    for _ in range(5):
        estimator.step(0, 0)
    assert estimator.step(10, 0) == pytest.approx(2, rel=0.02)


def test_a_limit_whose_multiplier_falls_tenfold_stays_in_the_active_set():
    model = NonlinearModel(lambda x, u: x + u, 1, 1, dt=1, integrator="discrete")
    mpc = MPCController(1, 1, 0.01, u_min=-1, solver="rti").fit(model)
    mpc.step(20)
    assert mpc.step(2) == pytest.approx(-1, abs=1e-5)
    assert approximate(mpc.solution_).iterations == 1
