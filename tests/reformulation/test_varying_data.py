"""Bounds, weights, constraints and linear costs that vary by stage and by step, against Clarabel."""

import numpy as np
import pytest

from mpcsolve import MPCController
from tests.generators.varying_data import VARIATIONS, by_step, varying_case
from tests.oracles.linear_oracle import multipliers_of
from tests.outcomes import solved


def check(case, plan):
    solved(plan)
    oracle = case.oracle
    answer = oracle.solve(case.x0, **case.given)
    cost, violation = oracle.evaluate(case.x0, plan.x, plan.u, **case.given)
    size = 1 + np.abs(plan.x).max()
    assert violation < 1e-7 * size
    assert plan.cost == pytest.approx(cost, rel=1e-6, abs=1e-7 * size)
    if answer.status == "Solved":
        assert cost == pytest.approx(answer.cost, rel=1e-5, abs=1e-6 * size)
    assert oracle.optimality_error(case.x0, plan.x, plan.u, multipliers_of(plan), **case.given) < 1e-4


@pytest.mark.parametrize("variation", VARIATIONS)
@pytest.mark.parametrize("seed", range(6))
def test_each_variation_gives_the_optimum(seed, variation):
    case = varying_case(seed, [variation])
    check(case, case.controller().solve(case.x0, **case.step))


@pytest.mark.parametrize("solver", ["auto", "interior_point"])
@pytest.mark.parametrize("seed", range(30))
def test_a_step_takes_what_the_constructor_does(seed, solver):
    case = varying_case(seed)
    given = by_step(case)
    mpc = given.controller(solver=solver)
    mpc.step(case.x0, **given.step)
    check(case, mpc.solution_)


@pytest.mark.parametrize("blocks", [[3], (3,), np.array([3])], ids=repr)
def test_one_block_holds_the_input_to_the_end(blocks):
    plan = solved(MPCController(5, Q=1, R=1, control_horizon=blocks).fit(1, 1).solve(1))
    assert plan.u == pytest.approx(-15 / 60)  # the least of Σ (1 + k u)² + 5 u²
