"""Linear costs, down to linear programs, against HiGHS, Clarabel and closed forms."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from mpcsolve import (
    InfeasibleError,
    L1Cost,
    LinearModel,
    MPCController,
    NetworkModel,
    ScenarioTree,
    SolverError,
    Status,
)
from mpcsolve.solvers import ActiveSet, InteriorPoint
from mpcsolve.solvers.registry import EXACT_BACKENDS
from tests.generators.priced_problems import KINDS, priced_case
from tests.oracles.linear_oracle import Oracle, solve_tree
from tests.outcomes import ended, solved
from tests.properties.prices import COSTS, SOLVERS, fault_of, judge, restated, stepped
from tests.tiers import quick_first

every_solver = pytest.mark.parametrize("solver", SOLVERS)
STORE = LinearModel(1, 1)
HOUSE = LinearModel([[0.9, 0.08], [0.03, 0.965]], [[0.35], [0.02]], [[1, 0]], offset=[0.1, 0.025])
HEATING = {"horizon": 24, "u_cost": 0, "u_min": 0, "u_max": 5, "y_min": 18, "y_max": 26, "soft_l1": 10}
PRICES = (0.25 + 0.1 * np.sin(np.arange(100) / 4) + 0.03 * np.cos(np.arange(100) ** 2))[:, None]


def assert_optimal(case, plan):
    assert fault_of(case, solved(plan).status, plan.x, plan.u) == ""


@pytest.mark.parametrize("seed", quick_first(24, range(160)))
def test_the_answer_depends_on_no_unit_origin_or_scale_of_prices(seed):
    assert judge(seed)[1] == ""


@pytest.mark.parametrize("backend", sorted(EXACT_BACKENDS.keys() - {"riccati"}))
@pytest.mark.parametrize("seed", quick_first(3, range(2080, 2092)))
def test_every_exact_backend_solves_them(seed, backend):
    assert judge(seed, backend=backend)[1] == ""


@pytest.mark.parametrize("seed", range(8))
def test_the_interior_point_method_needs_no_polishing(seed):
    assert (
        judge(
            seed,
            solver=InteriorPoint(
                polish=False,
            ),
            tol=1e-7,
        )[1]
        == ""
    )


@every_solver
def test_a_closed_loop_pays_the_least_at_each_step(solver):
    mpc = MPCController(**HEATING, solver=solver).fit(HOUSE)
    x = np.array([15.0, 16.0])
    for k in range(12):
        prices = PRICES[k : k + 24] * [1, 1e-3, 30, -1][k % 4]
        mpc.step(x, u_cost=prices)
        assert mpc.solution_.cost == pytest.approx(Oracle(HOUSE, HEATING | {"u_cost": prices}).solve(x).cost, rel=1e-7)
        assert mpc.solution_.method == solver.replace("auto", "active_set")
        x = mpc.solution_.x[1]


@every_solver
@pytest.mark.parametrize("R", [None, 1e-12, 1e-3])
def test_one_controller_follows_prices_of_any_scale(solver, R):
    """Each input is at the bound that its price favours, unless R holds it back."""
    mpc = MPCController(6, R=R, u_cost=0, u_min=-1, u_max=2, solver=solver).fit(STORE)
    pattern = np.array([[1.0], [-1], [0.3], [-2], [1e-3], [-0.5]])
    for scale in 1e9, 1e-9, 1, -1e6, 1e-4, 1e3:
        mpc.step(0.0, u_cost=scale * pattern)
        best = np.clip(-scale * pattern / (R or 1e-300 * abs(scale)), -1, 2)
        np.testing.assert_allclose(solved(mpc.solution_).u, best, rtol=1e-6, atol=1e-9)


@every_solver
@pytest.mark.parametrize("penalty", [1e4, 1e7, 1e10])
def test_a_large_penalty_that_must_be_paid_does_not_hide_the_prices(solver, penalty):
    params = HEATING | {"u_cost": PRICES[:24]}
    best = Oracle(HOUSE, params | {"soft_l1": 1e3}).solve([10.0, 10.0])
    plan = solved(MPCController(**params | {"soft_l1": penalty}, solver=solver).fit(HOUSE).solve([10.0, 10.0]))
    assert plan.x[1, 0] < 18
    np.testing.assert_allclose(plan.u, best.u, atol=1e-4)


@every_solver
@pytest.mark.parametrize("none", [1e6, 1e12])
@pytest.mark.parametrize("seed", [7, 31, 39, 71])
def test_a_huge_limit_may_stand_for_none(solver, seed, none):
    case = priced_case(seed, "inventory")
    assert_optimal(case, case.controller(solver=solver, u_max=none, x_max=none).solve(case.x0))


@every_solver
@pytest.mark.parametrize("none", [1e9, 1e18])
@pytest.mark.parametrize("penalties", [{"soft": 100.0, "soft_l1": None}, {}])
def test_a_huge_upper_limit_does_not_blur_the_lower_one(solver, penalties, none):
    params = HEATING | penalties | {"u_cost": PRICES[:24]}
    plan = solved(MPCController(**params | {"y_max": none}, solver=solver).fit(HOUSE).solve([17.0, 17.0]))
    assert plan.cost == pytest.approx(Oracle(HOUSE, params | {"y_max": None}).solve([17.0, 17.0]).cost, rel=1e-7)


@every_solver
@pytest.mark.parametrize("none", [1e6, 2**31, 3e15])
@pytest.mark.parametrize(("cheap_most", "unit"), [(1, 1), (None, 1), (1, 1e-9)])
def test_a_dear_supply_with_a_huge_bound_serves_only_what_the_cheap_one_cannot(solver, cheap_most, unit, none):
    model = LinearModel(0.9, [[1, 1]])
    params = {"horizon": 24, "u_cost": PRICES[:24] * [1, 1.2], "u_min": 0, "u_max": [cheap_most, None], "x_min": 18}
    stated = {"u_max": unit * np.array([cheap_most or none, none]), "x_min": unit * 18, "x_max": unit * none}
    plan = solved(MPCController(**params | stated, solver=solver).fit(model).solve(unit * 19))
    assert plan.cost / unit == pytest.approx(Oracle(model, params).solve([19.0]).cost, rel=1e-6)


@every_solver
@pytest.mark.parametrize("seed", [39, 63, 71])
def test_a_few_prohibitive_prices_leave_the_others_resolved(solver, seed):
    case = priced_case(seed, "inventory")
    prices = case.params["u_cost"]
    prices = prices * np.where(np.random.default_rng([seed, 5]).random(prices.shape) < 0.1, 1e4, 1)
    case = replace(case, params=case.params | {"u_cost": prices})
    plan = solved(case.controller(solver=solver).solve(case.x0))
    assert plan.cost == pytest.approx(case.oracle.solve(case.x0).cost, rel=1e-6, abs=1e-7)


@every_solver
@pytest.mark.parametrize("price", [0.0, 1.08])
def test_an_empty_store_without_losses_has_nothing_to_gain_from_flat_prices(solver, price):
    limits = {"u_min": 0, "u_max": 1, "du_min": -0.5, "du_max": 0.5, "x_min": 0, "x_max": 4}
    mpc = MPCController(24, u_cost=0, **limits, solver=solver).fit(LinearModel(0.999, [[1, -1]]))
    plan = solved(mpc.solve(0.0, u_cost=[price, -price]))
    assert plan.cost == pytest.approx(0, abs=1e-9) and plan.x.min() > -1e-9


def test_the_choice_among_many_optima_depends_on_no_earlier_solve():
    mpc = MPCController(12, u_cost=0, u_min=-1, u_max=1, x_min=0, x_max=4).fit(STORE)
    first = solved(mpc.solve(2.0, u_cost=1.0)).u
    solved(mpc.solve(0.5, u_cost=1e7 * PRICES[:12]))
    np.testing.assert_array_equal(solved(mpc.solve(2.0, u_cost=1.0)).u, first)
    np.testing.assert_array_equal(solved(pickle.loads(pickle.dumps(mpc)).solve(2.0, u_cost=1.0)).u, first)


@every_solver
def test_an_l1_cost_is_paid_only_where_a_price_exceeds_it(solver):
    mpc = MPCController(4, u_cost=0, u_min=-1, u_max=1, costs=[L1Cost(D=1, weight=2)], solver=solver).fit(STORE)
    plan = solved(mpc.solve(0.0, u_cost=[[1], [3], [-1.9], [-2.1]]))
    np.testing.assert_allclose(plan.u.ravel(), [0, -1, 0, 1], atol=1e-9)


@every_solver
def test_updates_change_a_linear_program_as_a_new_fit_would(solver):
    mpc = MPCController(**HEATING, solver=solver).fit(HOUSE)
    params = dict(HEATING)
    for changes in {"u_max": 3}, {"R": 1e-9}, {"R": 0.1}, {"soft_l1": 0.01}, {"R": None}, {"u_max": 3e4}:
        params |= changes
        mpc.update(**changes).step([17.0, 17.0], u_cost=PRICES[:24])
        best = Oracle(HOUSE, params | {"u_cost": PRICES[:24]}).solve([17.0, 17.0])
        assert solved(mpc.solution_).cost == pytest.approx(best.cost, rel=1e-7)


def test_a_small_cache_holds_the_active_rows():
    params = HEATING | {"u_cost": PRICES[:24]}
    plan = MPCController(**params, solver=ActiveSet(cache_bytes=8 * 48 * 40)).fit(HOUSE).solve([19.0, 19.0])
    assert solved(plan).cost == pytest.approx(Oracle(HOUSE, params).solve([19.0, 19.0]).cost, rel=1e-7)


@every_solver
def test_a_bound_lifted_for_one_step_is_named(solver):
    model = LinearModel(np.eye(2), np.eye(2), input_names=["buy", "sell"])
    mpc = MPCController(6, u_cost=[1, -1], u_min=0, u_max=1, solver=solver).fit(model)
    upper = np.ones((6, 2))
    upper[3, 1] = np.inf
    with pytest.raises(SolverError, match=r"unbounded.* input 1 \(sell\) rises at stage 3\. Give u_max") as caught:
        mpc.step([0, 0], u_max=upper)
    assert ended(caught.value.solution, Status.UNBOUNDED).u.min() >= 0
    np.testing.assert_allclose(mpc.step([0, 0]), [0, 1], atol=1e-9)


@every_solver
@pytest.mark.parametrize("price", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("beside", [{}, {"Q": [1, 0]}, {"x_cost": [1, 0]}], ids=["alone", "weights", "prices"])
def test_any_price_on_an_input_without_a_limit_is_unbounded(solver, price, beside):
    mpc = MPCController(5, u_cost=0, u_min=[-1, None], u_max=1, **beside, solver=solver)
    mpc.fit(LinearModel(0.9 * np.eye(2), np.eye(2)))
    assert "input 1 falls" in ended(mpc.solve([3, 1], u_cost=[0, price]), Status.UNBOUNDED).message
    solved(mpc.solve([3, 1], u_cost=[0, -price]))


@every_solver
def test_a_penalty_holds_only_against_smaller_prices(solver):
    mpc = MPCController(3, x_cost=0, x_max=1, soft_l1=2, solver=solver).fit(STORE)
    np.testing.assert_allclose(solved(mpc.solve(0.0, x_cost=-1.99)).x[1:], 1, atol=1e-9)
    assert "soft_l1" in ended(mpc.solve(0.0, x_cost=-2.01), Status.UNBOUNDED).message


@every_solver
@pytest.mark.parametrize("R", [1e-12, 1e-6])
def test_a_tiny_weight_bounds_the_cost_however_far_away(solver, R):
    plan = MPCController(4, R=R, u_cost=-3, u_min=0, solver=solver).fit(STORE).solve(0.0)
    np.testing.assert_allclose(solved(plan).u, 3 / R, rtol=1e-6)


@every_solver
def test_a_problem_without_a_plan_is_infeasible_although_it_has_a_ray(solver):
    mpc = MPCController(5, u_cost=[0, 1], u_min=[-1, None], u_max=1, x_max=[1, None], solver=solver)
    with pytest.raises(InfeasibleError) as caught:
        mpc.fit(LinearModel(np.eye(2), np.eye(2))).step([3, 0])
    assert {each.limit for each in caught.value.solution.conflict} == {"x_max", "u_min"}


@every_solver
@pytest.mark.parametrize("seed", quick_first(3, range(12)))
def test_a_scenario_tree_pays_the_least_expected_price(solver, seed):
    rng = np.random.default_rng(seed)
    case = priced_case(seed, KINDS[5 + seed % 3])
    plant, params = case.plant, case.params
    models = [
        LinearModel(**plant | {"offset": np.atleast_2d(plant["offset"])[0] * share, "B": plant["B"] * share})
        for share in (0.9, 1, 1.2)
    ]
    tree = ScenarioTree(models, rng.dirichlet(np.ones(3)), robust_horizon=1 + seed % 2)
    scale = 10.0 ** rng.choice([-9, 0, 9])
    scaled = {
        name: scale * value for name, value in params.items() if name.endswith("_cost") or name.startswith("soft")
    }
    plan = solved(MPCController(**params | scaled, solver=solver).fit(tree).solve(case.x0, **case.step))
    assert plan.cost / scale == pytest.approx(solve_tree(tree, params, case.x0, **case.given).cost, rel=2e-6, abs=1e-6)


@every_solver
def test_a_network_of_stores_pays_the_least(solver):
    count = 5
    network = NetworkModel([LinearModel(0.9, 1)] * count, {(i, i - 1): 0.1 for i in range(1, count)})
    prices = np.random.default_rng(0).normal(size=(8, count))
    params = {"horizon": 8, "u_cost": prices, "u_min": -1, "u_max": 1, "x_min": 0, "x_max": 3}
    whole = LinearModel(0.9 * np.eye(count) + 0.1 * np.eye(count, k=-1), np.eye(count))
    mpc = MPCController(**params, solver=solver, backend="clique_tree").fit(network)
    best = Oracle(whole, params).solve(np.ones(count)).cost
    for scale in 1e-9, 1e9:
        assert solved(mpc.solve(np.ones(count), u_cost=scale * prices)).cost / scale == pytest.approx(best, rel=1e-7)
    lifted = {"u_max": np.inf, "x_max": np.inf, "u_cost": -1}
    assert "rises" in ended(mpc.solve(np.ones(count), **lifted), Status.UNBOUNDED).message


@every_solver
@pytest.mark.parametrize("R", [None, [1e8, 1e-10]])
def test_the_bounds_of_a_step_set_the_sizes_of_the_inputs(solver, R):
    """The constructor's are the same for both, and each is a million times off."""
    sizes = np.array([1e-5, 1e4])
    mpc = MPCController(8, R=R, u_cost=0, u_min=-7, u_max=7, solver=solver).fit(LinearModel(0.5, [1 / sizes]))
    prices = np.cos(np.arange(16.0)).reshape(8, 2) / sizes
    plan = solved(mpc.solve(0.0, u_cost=prices, u_min=-sizes, u_max=sizes))
    best = np.clip(-prices / R, -sizes, sizes) if R else -np.sign(prices) * sizes
    np.testing.assert_allclose(plan.u / sizes, best / sizes, atol=1e-7)


@every_solver
@pytest.mark.parametrize("horizon", [30, 150])
def test_an_unstable_state_that_nothing_limits_is_left_to_grow(solver, horizon):
    prices = np.random.default_rng(1).normal(size=(horizon, 1))
    mpc = MPCController(horizon, u_cost=prices, u_min=-1, u_max=1, solver=solver).fit(LinearModel(1.3, 1))
    np.testing.assert_allclose(solved(mpc.solve(0.5)).u, -np.sign(prices), atol=1e-7)


@pytest.mark.parametrize("penalty", [1e5, 1e8])
@pytest.mark.parametrize("seed", quick_first(2, range(8)))
def test_the_interior_point_method_finishes_a_long_store_with_steep_penalties(seed, penalty):
    """Near the end its weights dwarf the proximal term, and the factorisation loses a pivot."""
    rng = np.random.default_rng(seed)
    prices = np.outer(np.where(rng.random(200) < 0.03, 300, 0.03 + 0.003 * rng.normal(size=200)), [1, -1])
    params = {"horizon": 200, "u_cost": prices, "u_min": 0, "x_max": 1, "soft_l1": penalty}
    params |= {"u_max": rng.choice([0, 1, 1, 1], (50, 2)).repeat(4, axis=0), "x_min": rng.random((200, 1)) < 0.04}
    store = LinearModel(0.9, [[0.24, -0.26]])
    plan = solved(MPCController(**params, solver="interior_point").fit(store).solve([0.5]))
    _, _, q, blocks, equal_to, at_most = Oracle(store, params).pose([0.5])
    rows, count = sparse.bmat(blocks, format="csr"), len(equal_to)
    best = linprog(q, rows[count:], at_most, rows[:count], equal_to, bounds=(None, None))
    assert best.success and plan.cost == pytest.approx(best.fun, rel=1e-6)


@every_solver
@pytest.mark.parametrize("horizon", [30, 150])
@pytest.mark.parametrize("structure", ["tree", "network"])
def test_so_it_is_in_a_scenario_tree_and_in_a_network(solver, horizon, structure):
    """The first state is a store, and the second grows."""
    prices = np.random.default_rng(1).normal(size=(horizon, 2))
    params = {"horizon": horizon, "u_cost": prices, "u_min": -1, "u_max": 1, "x_min": [0, None], "x_max": [3, None]}
    if structure == "tree":
        model = ScenarioTree([LinearModel([[1, 0], [0.1, growth]], np.eye(2)) for growth in (1.2, 1.3)], [0.5, 0.5])
    else:
        model = NetworkModel([STORE, LinearModel(1.3, 1)], {(1, 0): 0.1})
    plan = solved(MPCController(**params, solver=solver, backend="clique_tree").fit(model).solve([1, 0.5]))
    store = {"horizon": horizon, "u_cost": prices[:, :1], "u_min": -1, "u_max": 1, "x_min": 0, "x_max": 3}
    assert plan.cost == pytest.approx(Oracle(STORE, store).solve([1.0]).cost - np.abs(prices[:, 1]).sum(), rel=1e-7)


@every_solver
@pytest.mark.parametrize("seed", quick_first(1, [3113, 2173, 8255]))
def test_faint_prices_decide_what_singular_weights_leave_open(solver, seed):
    """The first is at an origin where the weights' rounding is as large as the prices."""
    case = priced_case(seed // 2, "some weights")
    case = replace(case, params=case.params | {name: 1e-9 * case.params[name] for name in COSTS if name in case.params})
    rng = np.random.default_rng([seed, 9])
    rng.integers(4)
    stated, way_back = restated(case, rng)
    assert fault_of(case, Status.SOLVED, *way_back(solved(stepped(stated, rng, solver=solver)))) == ""
