"""Nonlinear controllers in any units and origin, after any past, and from starts that defeat a plain Newton method."""

import numpy as np
import pytest

from benchmarks.general import classic
from mpcsolve import (
    LinearConstraint,
    LinearModel,
    MPCController,
    NonlinearConstraint,
    NonlinearCost,
    NonlinearModel,
    Status,
)
from mpcsolve.plants import heat_plate
from tests.outcomes import solved
from tests.properties import nonlinear
from tests.tiers import quick_first


@pytest.mark.parametrize("plant", quick_first(1, range(len(nonlinear.PLANTS))), ids=list(nonlinear.PLANTS))
def test_random_plans_do_not_depend_on_units_origin_or_past(plant):
    seeds = range(plant, 2 * len(nonlinear.PLANTS) * len(nonlinear.FRAMES), len(nonlinear.PLANTS))
    assert not {seed: fault for seed in seeds if (fault := nonlinear.judge(seed)[1])}


@pytest.mark.parametrize("seed", [101, 143, 159, 285, 311, 376, 437, 4155])
def test_units_from_a_vanishing_derivative_or_an_extreme_past_are_replaced(seed):
    assert nonlinear.judge(seed) == ("SOLVED", "")


@pytest.mark.parametrize(
    "seed", quick_first(2, [100166, 104116, 100250, 101083, 101251, 301802, 305833, 308907, 309907])
)
def test_the_plan_for_an_extreme_sample_leads_to_no_absurd_solution(seed):
    """From it the solver reached a local minimum whole turns away, or units that excused any error."""
    assert nonlinear.judge(seed) == ("SOLVED", "")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "start"), [("stirred_tank", 9), ("fed_batch_reactor", 0), ("parking", 0), ("zermelo", 1), ("rayleigh", 0)]
)
def test_hard_starts_of_classic_problems_reach_the_best_known_cost(name, start):
    program = classic.program_of(name)
    result = classic.attempt(program, "mpcsolve", program.starts(10)[start], classic.PROBLEMS[name][1])
    assert result.status == "SOLVED"
    assert result.cost == pytest.approx(classic.PROBLEMS[name][1], rel=2e-2)


@pytest.mark.parametrize("centre", [(0, 0), (4.5e5, 5.4e6), (-1e7, 1e7)])
def test_a_boat_rounds_a_buoy_dead_ahead_wherever_the_map_has_it(centre):
    model = NonlinearModel(lambda x, u: [2 * np.cos(x[2]), 2 * np.sin(x[2]), u[0]], 3, 1, dt=0.25)
    buoy = NonlinearConstraint(lambda x, u: (x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2, lower=1)
    mpc = MPCController(20, [0, 1, 1], 0.1, u_min=-1.5, u_max=1.5, constraints=buoy).fit(model)
    plan = solved(mpc.solve([centre[0] - 4, centre[1], 0], x_ref=[*centre, 0]))
    x = plan.x[:, :2] - centre
    assert np.hypot(*x.T).min() == pytest.approx(1, abs=1e-5) and x[-1, 0] > 4


def test_an_invariant_of_the_dynamics_may_be_stated_as_an_equality():
    def exchange(x, u):
        flow = u[0] * (1 + 0.3 * np.tanh(x[0]))
        return [-flow, flow - np.sin(x[1] - x[2]), np.sin(x[1] - x[2])]

    model, options = NonlinearModel(exchange, 3, 1, dt=0.2), {"Q": [0, 0, 1], "R": 0.1, "u_min": -1, "u_max": 1}
    total = LinearConstraint([[1, 1, 1]], lower=3, upper=3)
    plain, stated = (MPCController(15, **options, constraints=each).fit(model) for each in ([], total))
    plans = [solved(each.solve([2, 0.5, 0.5], x_ref=[0, 0, 1.2])) for each in (plain, stated)]
    np.testing.assert_allclose(plans[0].u, plans[1].u, atol=1e-4)


@pytest.mark.parametrize("length", [1e-6, 1, 1e6])
def test_the_least_time_of_a_double_integrator_is_the_closed_form(length):
    model = NonlinearModel(lambda x, u: [x[2] * x[1], x[2] * u[0], u[1]], 3, 2, dt=0.05)
    arrive = LinearConstraint(np.eye(3)[:2], lower=[length, 0], upper=[length, 0], terminal=True)
    pace = {"u_min": [-length, -20], "u_max": [length, 20], "x_min": [None, None, 0.1]}
    time = NonlinearCost(lambda x, u: 0.05 * x[2] + 0.025 * 0.05 * u[1])
    plan = solved(MPCController(20, costs=time, constraints=arrive, **pace).fit(model).solve([0, 0, 2]))
    assert plan.cost == pytest.approx(2, rel=1e-4)


def test_a_state_far_beyond_its_hard_limit_is_infeasible():
    plate = heat_plate(5)
    assert plate.controller(x_max=500, horizon=3, backend="riccati").solve(plate.x0 + 350).status is Status.INFEASIBLE


@pytest.mark.parametrize("distance", [2e3, 1e5])
def test_a_small_terminal_set_is_reached_from_afar(distance):
    berth = NonlinearConstraint(lambda x: (x[0] / 3) ** 2 + (x[1] / 4) ** 2, upper=1, terminal=True)
    price = NonlinearCost(lambda x: x[0] + x[1], terminal=True)
    mpc = MPCController(6, u_min=-distance, u_max=distance, costs=price, constraints=berth)
    plan = solved(mpc.fit(LinearModel(np.eye(2), np.eye(2))).solve([distance, -distance / 2]))
    assert plan.x[-1] == pytest.approx([-9 / 5, -16 / 5], abs=1e-3)
