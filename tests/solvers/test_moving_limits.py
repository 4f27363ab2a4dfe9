"""Every solver and backend follows data that vary by stage and by step."""

import pickle

import numpy as np
import pytest

from mpcsolve import (
    InfeasibleError,
    L1Cost,
    LinearConstraint,
    LinearModel,
    MPCController,
    NetworkModel,
    NonlinearCost,
    NonlinearModel,
    Status,
)
from mpcsolve.solvers import AIHS, IHS, RTI, Auto
from tests.generators.moving_plants import Reactor, Vehicle
from tests.generators.varying_data import joined
from tests.oracles.linear_oracle import Oracle
from tests.oracles.nlp_oracle import ByStage
from tests.outcomes import approximate, ended, solved
from tests.properties import linear_varying, nonlinear_varying
from tests.tiers import quick_first, thorough

N_CHOICES = len(linear_varying.CHAINS + linear_varying.TREES)


@pytest.mark.parametrize("seed", quick_first(N_CHOICES, range(6 * N_CHOICES)))
def test_linear_plans_are_clarabels(seed):
    assert not linear_varying.judge(seed)[1]


@pytest.mark.parametrize("seed", quick_first(9, [*range(0, 36, 4), *range(37, 109, 2)]))
def test_nonlinear_plans_leave_ipopt_nothing_better(seed):
    assert nonlinear_varying.judge(seed) == ("SOLVED", "")


@pytest.mark.parametrize(
    ("seed", "features"),
    [
        (1082, ["no weights", "units", "blocks"]),
        thorough(1035, ["no weights", "units", "blocks"]),
        *(thorough(seed, ["no weights", "jumps", "soft", "units"]) for seed in range(1, 40, 3)),
    ],
    ids=str,
)
def test_units_follow_the_prices_and_not_a_dummy(seed, features):
    assert nonlinear_varying.judge(seed, features, {}) == ("SOLVED", "")


@pytest.mark.parametrize("seed", quick_first(1, range(6)))
@pytest.mark.parametrize("solver", [RTI(), RTI(Auto(), polish_first=False)], ids=["polished", "auto"])
@pytest.mark.filterwarnings("ignore:The real-time iteration")
def test_repeated_real_time_iterations_reach_the_optimum(seed, solver):
    loop = nonlinear_varying.Loop(seed, ["prices", "ring", "rule", "units"])
    mpc = loop.controller(solver=solver, sample_time=0.01)
    first, last = loop.samples(2)
    for sample in first, *[last] * 30:
        mpc.step(**loop.arguments(*sample))
    assert not loop.fault(approximate(mpc.solution_), *last)


def closed_loop(plant, count, **options):
    """Yield the controller after each step, with the state and the arguments of that step."""
    mpc = MPCController(**plant.params | options).fit(plant.model)
    x = plant.x0
    for k in range(count):
        mpc.step(x, **plant.step(k))
        yield mpc, x, plant.step(k)
        x = mpc.solution_.x[1]


@pytest.mark.parametrize(
    ("plant", "options"),
    [
        (Reactor, {}),
        (Vehicle, {}),
        *(
            thorough(plant, options)
            for plant in (Reactor, Vehicle)
            for options in (
                {"solver": "interior_point"},
                {"backend": "lagged_riccati"},
                {"backend": "jacobi"},
                {"control_horizon": [1, 1, 2, 4, 4]},
            )
        ),
    ],
    ids=str,
)
def test_a_loop_whose_limits_come_and_go_has_the_plans_of_fresh_controllers(plant, options):
    plant, n_binding = plant(), 0
    for k, (mpc, x, step) in enumerate(closed_loop(plant, 28, **options)):
        plan = solved(mpc.solution_)
        n_binding += bool(plan.x_multipliers.any() or any(each.any() for each in plan.constraint_multipliers))
        if k % 9 == 0:
            params = joined(plant.params | options, step)
            assert plan.cost == pytest.approx(solved(MPCController(**params).fit(plant.model).solve(x)).cost, rel=1e-5)
            oracle = ByStage(plant.case, params, x, plant.u_prev)
            cost, violation = oracle.evaluate(plan.x, plan.u)
            assert violation < 1e-3 and cost == pytest.approx(plan.cost, rel=1e-6)
            assert oracle.least_cost_near(plan.x, plan.u, radius=10.0) == pytest.approx(cost, rel=1e-5)
    assert n_binding > 14


@pytest.mark.parametrize("plant", [thorough(Reactor), Vehicle])
def test_real_time_iteration_follows_that_loop(plant):
    exact, quick = (
        [mpc.solution_.cost for mpc, *_ in closed_loop(plant(), 28, solver=solver)] for solver in ("auto", "rti")
    )
    assert sum(quick) == pytest.approx(sum(exact), rel=2e-3)


PENDULUM = NonlinearModel(lambda x, u: [x[1], u[0] - 2 * np.sin(x[0])], 2, 1, dt=0.1)
CART = LinearModel([[1, 0.1], [-0.2, 1]], [0.005, 0.1])
PARAMS = {"horizon": 10, "Q": [5, 1], "R": 0.1, "u_min": -2, "u_max": 2, "x_min": [None, -3], "u_cost": 0.1}


def moving(k):
    """At some stages the speed is free, and the input has one value."""
    t = k + np.arange(10)
    speed = np.where(t % 4 == 0, -np.inf, -0.5 - 0.05 * (t % 3))
    return {"x_min": np.column_stack([np.full(10, -np.inf), speed]), "u_min": np.where(t % 7 == 6, 2.0, -2.0)}


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (PENDULUM, {}),
        (PENDULUM, {"solver": "interior_point"}),
        (PENDULUM, {"solver": "rti"}),
        (CART, {"solver": "aihs"}),
        (CART, {"solver": AIHS(segment=2, polish_iterations=1), "Q": None, "R": None}),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_step_that_fails_under_other_limits_and_prices_leaves_no_trace(model, options):
    calm, troubled = (MPCController(**PARAMS | options).fit(model) for _ in range(2))
    x = np.array([1.0, 0.0])
    for k in range(6):
        with pytest.raises(InfeasibleError):
            troubled.step(x, x_min=[-np.inf, 5], u_min=[2, -np.inf, -1], u_cost=1e6 * (k % 2))
        np.testing.assert_allclose(troubled.step(x, **moving(k)), calm.step(x, **moving(k)), rtol=0, atol=1e-12)
        assert troubled.solution_.iterations == calm.solution_.iterations
        x = calm.solution_.x[1]


@pytest.mark.parametrize("solver", ["auto", "interior_point"])
@pytest.mark.parametrize("sample_time", [0.02, 0.1, 0.2])
def test_a_plan_that_rests_on_lifted_limits_is_a_good_start(solver, sample_time):
    mpc = MPCController(**PARAMS | {"u_cost": None}, solver=solver, sample_time=sample_time).fit(PENDULUM)
    free = {"x_min": -np.inf, "u_min": -np.inf}
    expected = solved(mpc.solve([1, 0], **free))
    mpc.step([1, 0], **moving(0))
    assert mpc.solution_.x_multipliers.any()
    for each in pickle.loads(pickle.dumps(mpc)), mpc:
        np.testing.assert_allclose(each.step([1, 0], **free), expected.u[0], atol=1e-5)
        assert each.solution_.method == expected.method


@pytest.mark.parametrize("solver", ["interior_point", "rti"])
def test_an_update_after_moved_limits_has_the_constructors_again(solver):
    mpc = MPCController(**PARAMS, solver=solver).fit(PENDULUM)
    mpc.step([1, 0], **moving(0))
    mpc.update(R=0.2, u_min=-1).reset()
    expected = MPCController(**PARAMS | {"R": 0.2, "u_min": -1}, solver=solver).fit(PENDULUM).step([1, 0])
    np.testing.assert_allclose(mpc.step([1, 0]), expected, atol=1e-9)


@pytest.mark.parametrize("solver", [AIHS(rescue=False), IHS(segment=5, rescue=False)], ids=["aihs", "ihs"])
def test_the_splitting_methods_need_no_rescue_when_limits_move(solver):
    mpc = MPCController(**PARAMS, solver=solver).fit(CART)
    x = np.array([1.0, 0.0])
    for k in range(8):
        step = {"u_min": moving(k)["u_min"], "u_max": 2 + k % 2, "u_cost": np.sin(k + np.arange(10))}
        mpc.step(x, **step)
        assert mpc.solution_.cost == pytest.approx(Oracle(CART, PARAMS | step).solve(x).cost, rel=1e-6)
        x = mpc.solution_.x[1]


@pytest.mark.parametrize("delay", [0, 0.25])
def test_the_infinite_horizon_of_a_nonlinear_model_continues_the_last_weights(delay):
    """Near rest the plant is its linearisation, and a long horizon is the infinite one."""
    model = NonlinearModel(lambda x, u: [x[1], u[0] - 2 * np.sin(x[0])], 2, 1, dt=0.1, delay=delay)
    weights = {name: np.multiply.outer([3, 0.1, 2, 1], np.eye(size)) for name, size in (("Q", 2), ("R", 1))}
    weights |= {"Qy": np.multiply.outer([0, 4], np.diag([1, 0])), "R_delta": [[[5.0]], [[0.5]]]}
    short, long = MPCController(8, Qf="dare", **weights).fit(model), MPCController(150, **weights).fit(model)
    np.testing.assert_allclose(solved(short.solve([1e-3, 0])).u, solved(long.solve([1e-3, 0])).u[:8], atol=1e-8)


@pytest.mark.thorough
def test_a_solver_that_a_kink_has_called_for_follows_them_too():
    """It is built in some step, under that step's limits."""
    params = PARAMS | {"u_cost": None, "costs": [NonlinearCost(lambda x, u: 2 * abs(u[0]))]}
    mpc = MPCController(**params).fit(PENDULUM)
    same = MPCController(**params | {"costs": [L1Cost(D=1, weight=2)]}).fit(PENDULUM)
    x = np.array([0.6, 0.0])
    for k in range(8):
        mpc.step(x, **moving(k))
        assert mpc.solution_.cost == pytest.approx(solved(same.solve(x, **moving(k))).cost, rel=1e-5)
        assert np.abs(mpc.solution_.u).min() < 1e-5
        x = mpc.solution_.x[1]


def test_a_limit_that_a_step_puts_on_a_predicted_state_counts():
    model = NonlinearModel(lambda x, u: [x[1], u[0] - 2 * np.sin(x[0])], 2, 1, dt=0.1, delay=0.3)
    mpc = MPCController(**PARAMS).fit(model)
    x_min = np.full((10, 2), -np.inf)
    x_min[1, 1] = -0.1
    conflict = ended(mpc.solve([1, 0], x_min=x_min), Status.INFEASIBLE).conflict
    assert [(each.limit, each.row, list(each.stages)) for each in conflict] == [("x_min", 1, [2])]
    assert solved(mpc.solve([1, 0], x_min=6 * np.roll(x_min, 6, axis=0))).x[8, 1] == pytest.approx(-0.6)


def test_a_sparse_stack_of_output_weights_is_one_function():
    def controller(horizon, **options):
        Qy = [[[1 + k, k % 2], [k % 2, 2 * (k % 3 > 0) + k % 2]] for k in range(horizon)]
        return MPCController(horizon, Qy=Qy, R=0.1, y_ref=[0.5, 0], **options).fit(PENDULUM)

    sparse = controller(30, backend="jacobi")
    assert len(sparse._session.ocp.problem.functions.terms) == 1
    assert solved(sparse.solve([1, 0])).cost == pytest.approx(solved(controller(30).solve([1, 0])).cost, rel=1e-6)


@pytest.mark.parametrize("origin", [0.0, 1e4])
def test_a_price_that_nothing_bounds_is_unbounded(origin):
    model = NonlinearModel(lambda x, u: [np.tanh(u[0]) - (x[0] - origin)], 1, 1, dt=0.1)
    mpc = MPCController(8, u_cost=1, u_min=-1, u_max=1).fit(model)
    ended(mpc.solve(origin, u_min=-np.inf), Status.UNBOUNDED)
    np.testing.assert_allclose(solved(mpc.solve(origin)).u, -1, atol=1e-6)


@pytest.mark.parametrize("backend", ["clique_tree", "sparse_lu", "riccati", "jacobi"])
@pytest.mark.parametrize("solver", ["auto", "interior_point"])
def test_a_network_takes_them_too(solver, backend):
    rng = np.random.default_rng(3)
    network = NetworkModel([CART] * 4, {(i, i + 1): 0.05 * np.eye(2) for i in range(3)})
    rule = LinearConstraint(rng.normal(size=(6, 1, 8)), rng.normal(size=(3, 1, 4)), upper=9, soft=20, name="rule")
    params = {"horizon": 6, "Q": rng.random((6, 8, 1)) * np.eye(8), "R_delta": rng.random((2, 4, 1)) * np.eye(4)}
    params |= {"u_min": -1, "u_max": 1, "x_cost": 0, "control_horizon": [1, 2, 3], "constraints": [rule]}
    mpc = MPCController(**params, solver=solver, backend=backend).fit(network)
    for _ in range(3):
        x, u_prev = rng.normal(size=8), rng.normal(size=4)
        step = {"u_max": np.where(rng.random((6, 4)) < 0.3, np.inf, rng.random((6, 4)))}
        step |= {"x_cost": rng.normal(size=(6, 8)), "limits": {"rule": (None, rng.normal(size=(6, 1)))}}
        mpc.step(x, u_prev=u_prev, **step)
        answer = Oracle(network.nominal, joined(params, step)).solve(x, past=u_prev)
        assert mpc.solution_.cost == pytest.approx(answer.cost, rel=1e-5)
