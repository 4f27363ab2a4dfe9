"""Solutions on the kinks of tables, abs, min, max and norms."""

import pickle

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from mpcsolve import (
    LinearModel,
    MovingHorizonEstimator,
    MPCController,
    NonlinearConstraint,
    NonlinearCost,
    NonlinearModel,
    Status,
)
from mpcsolve.symbolic.kink_smoothing import find_kinks, smooth
from mpcsolve.symbolic.tracing import trace
from tests.outcomes import solved
from tests.properties import kinks
from tests.tiers import quick_first

A, B = np.array([[1, 0.2], [0, 0.95]]), np.array([[0.02], [0.2]])


def fuel_optimum(x, horizon, price):
    """With the input as the difference of two positive parts, the problem is a QP."""
    opti = casadi.Opti()
    push, pull, cost = opti.variable(horizon), opti.variable(horizon), 0
    for k in range(horizon):
        x = A @ x + B @ (push[k] - pull[k])
        cost += casadi.sumsqr(x) / 2 + 0.05 * (push[k] - pull[k]) ** 2 + price * (push[k] + pull[k])
    opti.minimize(cost)
    opti.subject_to([opti.bounded(0, push, 1), opti.bounded(0, pull, 1)])
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0})
    found = opti.solve()
    return found.value(cost), found.value(push - pull)


def fuel_controller(fuel=np.abs, **options):
    costs = [NonlinearCost(lambda x, u: 0.5 * fuel(u[0]))]
    return MPCController(15, 1, 0.1, u_min=-1, u_max=1, costs=costs, **options).fit(LinearModel(A, B, dt=0.2))


SPELLINGS = {
    "abs": np.abs,
    "maximum": lambda s: np.maximum(s, -s),
    "minimum": lambda s: s - 2 * np.minimum(s, 0),
    "where": lambda s: np.where(s < 0, -s, s),
    "sign": lambda s: s * np.sign(s),
    "comparison": lambda s: s * (s > 0) - s * (s < 0),
    "clip": lambda s: 2 * np.clip(s, 0, 5) - s,
    "table": lambda s: np.interp(s, [-2, -0.5, 0, 2], [2, 0.5, 0, 2]),
    "root": lambda s: np.sqrt(s**2),
    "norm": lambda s: np.linalg.norm([0.6 * s, 0.8 * s]),
    "hypot": lambda s: np.hypot(0.6 * s, 0.8 * s),
}


@pytest.mark.parametrize("spelling", quick_first(3, SPELLINGS))
def test_a_price_on_fuel_makes_the_plan_coast(spelling):
    cost, u = fuel_optimum(np.array([1.5, 0]), 15, 0.5)
    plan = solved(fuel_controller(SPELLINGS[spelling]).solve([1.5, 0]))
    assert (np.abs(u) < 1e-7).sum() >= 5
    assert plan.cost == pytest.approx(cost, rel=2e-6)
    assert_allclose(plan.u[:, 0], u, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    quick_first(
        1,
        [
            {},
            {"solver": "interior_point"},
            {"hessian": "gauss_newton"},
            {"backend": "sparse_lu"},
            {"warm_start": False},
            {"time_limit": 60},
        ],
    ),
    ids=str,
)
def test_every_step_of_a_loop_on_kinks_is_optimal(options):
    mpc, x = fuel_controller(**options), np.array([1.5, 0])
    for step in range(30):
        u = mpc.step(x)
        if step % 6 == 0:
            assert solved(mpc.solution_).cost == pytest.approx(fuel_optimum(x, 15, 0.5)[0], rel=2e-6)
        if step == 10:
            mpc = pickle.loads(pickle.dumps(mpc))
        x = A @ x + B @ u


def test_a_loop_comes_to_rest_on_the_knee_of_a_table():
    """Beyond the knee, the pump gives too little for what it costs."""
    tank = NonlinearModel(lambda x, u: [np.interp(u[0], [0, 3, 8], [0, 6, 6.5]) - 0.5 * x[0]], 1, 1, dt=0.5)
    loop = MPCController(12, 1, 0.5, u_min=0, u_max=8, x_ref=14).fit(tank).simulate([11], 60)
    assert_allclose(loop.u, 3, atol=1e-4)
    assert loop.x[-1, 0] == pytest.approx(12, abs=1e-3)


def test_kinks_follow_an_update():
    mpc = fuel_controller()
    mpc.update(Q=30, u_max=0.1)
    mpc.step([1.5, 0])
    mpc.update(Q=1, u_max=1)
    assert solved(mpc.solve([-1, 0.2])).cost == pytest.approx(fuel_optimum(np.array([-1, 0.2]), 15, 0.5)[0], rel=2e-6)


@pytest.mark.thorough
def test_a_table_of_many_knots_takes_few_iterations_in_closed_loop():
    """The flow is concave in the input, so with a variable below all of its segments the problem is a QP."""
    knots = np.linspace(0, 2, 41)
    flows = np.sqrt(knots)
    model = NonlinearModel(lambda x, u: [np.interp(u[0], knots, flows) - x[0]], 1, 1, dt=0.2, integrator="euler")
    mpc = MPCController(15, 1, 1, u_min=0, u_max=2, x_ref=2).fit(model)

    opti, x, cost = casadi.Opti(), 0, 0
    for _ in range(15):
        u, flow = opti.variable(), opti.variable()
        opti.subject_to([opti.bounded(0, u, 2), flow <= flows[1:] + np.diff(flows) / 0.05 * (u - knots[1:])])
        x += 0.2 * (flow - x)
        cost += ((x - 2) ** 2 + u**2) / 2
    opti.minimize(cost)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    assert solved(mpc.solve([0])).cost == pytest.approx(opti.solve().value(cost), rel=2e-6)
    assert np.median(mpc.simulate([0], 20).iterations) < 60


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize("valve", [lambda u: np.where(u > 0, u, 0), lambda u: np.where(u < 0, -u, 0), np.abs])
def test_a_start_on_the_flat_side_of_a_kink_is_left(valve, unit):
    """The derivative at u = 0 is that of the closed valve. Once it is open, the plant is linear."""

    def cost(flow):
        model = NonlinearModel(lambda x, u: [flow(u[0]) - x[0]], 1, 1, dt=0.2)
        return solved(MPCController(10, unit**-2, 0.1 * unit**-2, x_ref=unit).fit(model).solve([0])).cost

    assert cost(valve) == pytest.approx(cost(lambda u: u), rel=1e-6)


def test_a_plan_ends_in_the_corner_of_a_constraint():
    model = LinearModel([[0.5]], [[1, 0.2]], dt=1)
    diamond = NonlinearConstraint(lambda x, u: np.abs(u).sum(), upper=1)
    plan = solved(MPCController(6, 1, 0.01, x_ref=5, constraints=[diamond]).fit(model).solve([0]))
    assert_allclose(plan.u, [[1, 0]] * 6, atol=1e-5)


def test_a_concave_kink_is_no_solution():
    """The slope of −|u| is taken as zero at the start, where it has a peak."""
    reward = NonlinearCost(lambda x, u: -np.abs(u[0]))
    plan = solved(MPCController(5, 0, 2, costs=[reward]).fit(LinearModel([[0.5]], [[1]], dt=1)).solve([0]))
    assert_allclose(np.abs(plan.u), 0.5, atol=1e-6)


def test_a_jump_does_not_pass_for_a_steep_slope():
    """The cost falls towards u = 1 from either side, and jumps up at that point, so no plan is the best."""
    charge = NonlinearCost(lambda x, u: np.where(u[0] >= 1, 10.0 - 9 / u[0], 0.0) - 3 * np.minimum(u[0], 1))
    mpc = MPCController(3, 0, 1, u_guess=0.5, u_min=0.1, u_max=2, costs=[charge], on_failure="fallback")
    assert mpc.fit(LinearModel([[0.5]], [[1]], dt=1)).solve([0]).status in (Status.NUMERICAL_ERROR, Status.MAX_ITER)


def test_an_infeasible_problem_with_kinks_is_still_called_so():
    model = NonlinearModel(lambda x, u: [np.clip(u[0], -1, 1) + 0.1 * u[0]], 1, 1, dt=0.1)
    mpc = MPCController(5, 1, 1, u_min=-2, u_max=2, x_min=1, on_failure="fallback").fit(model)
    assert mpc.solve([0]).status is Status.INFEASIBLE


def test_an_estimate_rests_on_the_knee_of_a_sensor():
    def sensor(x):
        return [np.interp(x[0], [-5, 1, 5], [-5, 1, 1.4])]

    model = NonlinearModel(lambda x, u: [x[0]], 1, 1, dt=1, integrator="discrete", output=sensor)
    estimator = MovingHorizonEstimator(8, 0.01, 1.0, x0=[0], P0=1.0).fit(model)
    estimator.step([1.5], [0])
    estimator.step([1.9], [0])
    x = estimator.step([1.7], [0])

    def cost(z):
        misses = [1.5, 1.9, 1.7] - np.interp(z, [-5, 1, 5], [-5, 1, 1.4])
        return z[0] ** 2 + (np.diff(z) ** 2).sum() / 0.01 + misses @ misses

    best = minimize(cost, np.zeros(3), method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-14, "maxiter": 5000})
    assert np.abs(best.x - 1).min() < 1e-6
    assert x[0] == pytest.approx(best.x[-1], abs=1e-4)


@pytest.mark.parametrize("seed", quick_first(2, range(12)))
def test_random_problems_with_kinks(seed):
    assert kinks.judge(seed) == ("SOLVED", "")


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_smoothed_functions_have_no_kinks_and_are_exact_without_a_width(spelling):
    smoothed = smooth(trace("f", lambda x: [SPELLINGS[spelling](x[0])], (1, 0, 0)))
    s, n_entries = np.linspace(-1, 1, 2001), len(smoothed.owner)

    def values(width):
        tuning = np.append(np.full(n_entries, 0.2), np.full(smoothed.n_kinks, width))
        return smoothed.function.function(s[None], [], [], tuning).full().ravel()

    assert_allclose(values(0.0), np.abs(s), atol=1e-15)
    assert np.abs(np.diff(values(0.3), 2)).max() < 1e-5  # the kink itself gives 2e-3


@pytest.mark.parametrize(
    "function",
    [
        lambda x: [np.logaddexp(x[0], x[1])],
        lambda x: np.linalg.solve(np.block([[x[0], 1], [2, x[1]]]), x),
        lambda x: [np.sqrt(1 + x[0] ** 2)],
    ],
)
def test_the_choices_inside_smooth_functions_are_no_kinks(function):
    assert not find_kinks(trace("f", function, (2, 0, 0)))
