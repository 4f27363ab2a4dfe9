"""Limits that stand for none, and real ones of the same size, against HiGHS and Clarabel."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from mpcsolve import LinearModel, MPCController, ScenarioTree, Status
from tests.generators.priced_problems import KINDS, priced_case
from tests.oracles.linear_oracle import Oracle, solve_tree
from tests.outcomes import ended, solved
from tests.properties.prices import SOLVERS, best_plan, fault_of, restated, steepest_ray, stepped
from tests.solvers.test_linear_programs import PRICES, STORE, every_solver
from tests.tiers import quick_first

ROOM = LinearModel(0.9, 1)
HEATING = {"horizon": 24, "u_cost": PRICES[:24], "u_min": 0, "x_min": 18}


def with_stand_ins(seed):
    """A case, perhaps without its upper limits, and the same with huge numbers for all that are missing."""
    rng = np.random.default_rng([seed, 5])
    case = priced_case(seed, KINDS[seed % len(KINDS)])
    huge, mode = 10 ** rng.uniform(3, 17), rng.integers(3)
    params = dict(case.params)
    for name in params if mode else ():
        if name.endswith("_max") and (mode == 2 or rng.random() < 0.5) and name[:-2] + "in" in params:
            params[name] = np.full_like(params[name], np.inf)
    case = replace(case, params=dict(params))
    for name in [name for name in params if name.endswith(("_min", "_max"))]:
        none = huge * 10.0 ** rng.choice([0, 0, -2, 1])
        params[name] = np.clip(params[name], -none, none)
        params.setdefault(name[:-2] + "ax", np.full_like(params[name], none))
    return case, replace(case, params=params), rng


@pytest.mark.parametrize("seed", quick_first(4, [16, 234, 37, 266, 70, 127, 303, 304]))
def test_huge_limits_change_nothing_in_any_units(seed):
    """The barrier leads some of these far out among equal plans, and the fast path is offered others."""
    case, stated, rng = with_stand_ins(seed)
    stated, way_back = restated(stated, rng)
    x, u = way_back(solved(stepped(stated, rng, solver=SOLVERS[seed % len(SOLVERS)])))
    assert steepest_ray(case) > -1e-9 and fault_of(case, Status.SOLVED, x, u) == ""
    cost, violation = case.oracle.evaluate(case.x0, x, u, **case.given)
    assert violation < 1e-6
    assert cost == pytest.approx(case.oracle.evaluate(case.x0, *best_plan(case), **case.given)[0], rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("solver", [*SOLVERS, "aihs"])
@pytest.mark.parametrize(("unit", "none"), [(1e-9, 3e4), (1e-12, 700), (1, 7e15)])
def test_every_band_may_be_far_wider_than_the_plan(solver, unit, none):
    params = HEATING | {"x_min": 18 * unit, "u_max": none, "x_max": none}
    plan = solved(MPCController(**params, solver=solver).fit(ROOM).solve(19 * unit))
    assert plan.cost / unit == pytest.approx(Oracle(ROOM, HEATING).solve([19.0]).cost, rel=1e-7)


@every_solver
def test_wide_bands_hide_no_conflict(solver):
    mpc = MPCController(6, u_cost=1, u_min=0, u_max=1e3, x_min=-1e3, x_max=1e-13, solver=solver).fit(STORE)
    ended(mpc.solve(2e-13), Status.INFEASIBLE)


@every_solver
def test_nor_one_that_the_inputs_in_transit_cause(solver):
    mpc = MPCController(**HEATING, u_max=5, x_max=1e16, solver=solver).fit(LinearModel(0.9, 1, delay=1))
    ended(mpc.solve(19.0), Status.INFEASIBLE)
    case, stated, rng = with_stand_ins(5172)
    assert case.oracle.least_widening(case.x0, **case.given) > 0.1
    ended(stepped(restated(stated, rng)[0], rng, solver=solver), Status.INFEASIBLE)


@every_solver
def test_a_store_that_was_emptied_may_be_a_rounding_error_below_empty(solver):
    mpc = MPCController(6, u_cost=-PRICES[:6], u_min=0, u_max=3, x_min=0, x_max=10, solver=solver)
    mpc.fit(LinearModel(1, -1)).step(5.0)
    for x in -4e-16, 1e-13, 0.0, -1e-14:
        assert mpc.step(x) == pytest.approx(0, abs=1e-9)


@every_solver
@pytest.mark.parametrize(("power", "energy"), [(1e6, 7.2e9), (1e9, 1e13)])
def test_a_battery_in_watts_is_solved_like_one_in_megawatts(solver, power, energy):
    def plan_in(watt, joule):
        model = LinearModel(1, np.array([[0.95, -1 / 0.95]]) * 900 * joule / watt)
        limits = {"u_min": 0, "u_max": power * watt, "x_min": 0, "x_max": energy * joule}
        params = {"horizon": 48, "u_cost": PRICES[:48] * [1, -1] / (power * watt), **limits}
        plan = solved(MPCController(**params, solver=solver).fit(model).solve(0.3 * energy * joule))
        return plan, Oracle(model, params)

    plan, (small, oracle) = plan_in(1, 1)[0], plan_in(2.0**-20 * 1e6 / power, 2.0**-32 * 7.2e9 / energy)
    assert plan.cost == pytest.approx(oracle.solve(small.x[0]).cost, rel=1e-7)
    assert plan.iterations == small.iterations


@every_solver
@pytest.mark.parametrize("unit", [1e-9, 1e4])
def test_separate_plants_wake_and_rest_in_a_closed_loop(solver, unit):
    """A room with stand-ins, beside a battery with real limits that is idle at times."""
    model = LinearModel(np.diag([0.9, 1]), block_diag(1, [[0.9, -1.1]]))
    params = {"horizon": 12, "u_min": 0, "u_max": np.array([np.inf, 1, 1]), "x_min": np.array([18, 0])}
    params["x_max"] = np.array([np.inf, 4])
    stated = {name: unit * np.minimum(params[name], 3e13) for name in ("u_max", "x_min", "x_max")}
    mpc = MPCController(**params | stated, u_cost=0, solver=solver).fit(model)
    x = np.array([19.0, 0.0])
    for k in range(8):
        tariff = np.where(np.arange(12) % 2, 3.0, 1.0)[:, None] if k % 4 > 1 else np.ones((12, 1))
        prices = np.hstack([PRICES[k : k + 12], tariff * [1, -1]])
        mpc.step(unit * x, u_cost=prices)
        best = Oracle(model, params | {"u_cost": prices}).solve(x)
        assert solved(mpc.solution_).cost / unit == pytest.approx(best.cost, rel=1e-6)
        x = np.array([mpc.solution_.x[1, 0] / unit, 0.0])


@every_solver
def test_a_huge_limit_binds_once_a_price_leads_to_it(solver):
    mpc = MPCController(**HEATING, u_max=1e13, x_max=1e15, solver=solver).fit(ROOM)
    least = Oracle(ROOM, HEATING).solve([19.0]).cost
    for sign in 1, -1, 1:
        mpc.step(19.0, u_cost=sign * PRICES[:24])
        assert mpc.solution_.cost == pytest.approx(least if sign > 0 else -1e13 * PRICES[:24].sum(), rel=1e-7)


@every_solver
def test_a_scenario_tree_may_have_stand_ins(solver):
    tree = ScenarioTree([LinearModel(0.9, gain) for gain in (0.8, 1.1)], [0.3, 0.7], robust_horizon=2)
    plan = solved(
        MPCController(**HEATING | {"x_min": 18e-9}, u_max=1e5, x_max=1e5, solver=solver).fit(tree).solve(19e-9)
    )
    assert plan.cost * 1e9 == pytest.approx(solve_tree(tree, HEATING, np.array([19.0])).cost, rel=1e-6)


@pytest.mark.parametrize("none", [1e6, 3e9, 1e15])
def test_a_whole_input_may_stand_beside_one_with_a_huge_limit(none):
    model = LinearModel(0.9, [[2.5, 1]])
    params = {"horizon": 6, "u_cost": PRICES[:6] * [2.5, 1.3], "u_min": 0, "x_min": 18}
    plan = solved(MPCController(**params, u_max=[1, none], x_max=none, integer_inputs=[0]).fit(model).solve(19.0))
    least = np.inf
    for whole in np.ndindex(*6 * [2]):
        fixed = np.c_[whole, np.zeros(6)]
        limits = {"u_min": fixed, "u_max": fixed + np.array([0, np.inf])}
        least = min(least, Oracle(model, params | limits).solve([19.0]).cost)
    assert plan.cost == pytest.approx(least, rel=1e-6) and plan.x.min() > 18 - 1e-6


@pytest.mark.parametrize("solver", ["auto", "interior_point"])
@pytest.mark.parametrize("size", [1e-9, 1e7, 1e12])
def test_no_price_is_lost_to_the_constructors_lone_limits(solver, size):
    """Two stores that nothing links are paid 1 each to fill up, in units that only the step reveals."""
    stores = LinearModel(np.eye(2), np.eye(2))
    prices = [-1 / size, -1]
    mpc = MPCController(2, u_cost=0, u_min=0, u_max=1, x_max=1, solver=solver).fit(stores)
    assert solved(mpc.solve([0, 0], u_cost=-1 / size, u_max=[[size, None], [0, 0]], x_max=size)).cost == pytest.approx(
        -2
    )
    mpc.update(u_max=None)
    for _ in range(2):
        assert solved(mpc.solve([0, 0], u_cost=prices, x_max=[size, 1])).cost == pytest.approx(-2)
        assert solved(mpc.solve([0, 0], u_cost=-1)).cost == pytest.approx(-2)
    mpc.update(u_min=None, u_max=1, x_max=None)
    assert solved(mpc.solve([0, 0], u_cost=prices, u_max=[size, 1])).cost == pytest.approx(-4)


@pytest.mark.parametrize("far", [1e9, 1e14, 1e15, 1e18])
def test_a_far_limit_excuses_no_violation_within_the_delay_of_whole_inputs(far):
    mpc = MPCController(4, u_cost=1, u_min=0, u_max=1, x_min=0.5, x_max=far, integer_inputs=[0])
    assert mpc.fit(LinearModel(1, 1, delay=1)).solve(0).status is Status.INFEASIBLE
