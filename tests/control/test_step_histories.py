"""After any past of moving and lifted limits and prices, a step agrees with a fresh controller and with Clarabel."""

from dataclasses import replace

import numpy as np
import pytest

from mpcsolve import InfeasibleError, Status
from tests.generators.random_plants import Case
from tests.generators.varying_data import BOUNDS, varying_case
from tests.outcomes import ended
from tests.reformulation.test_varying_data import check


def moved(rng, rows, outwards, may_lift):
    """Mostly wider, so that there is mostly a plan."""
    rows = rows + outwards * rng.choice([0, 0.3]) * (rng.exponential(1, rows.shape) - 0.03)
    return np.where(may_lift & (rng.random(rows.shape) < rng.choice([0, 0.3, 1])), outwards * np.inf, rows)


def next_step(rng, case):
    """Some arguments for a step, and the case whose constructor has those."""
    params, step = dict(case.params), {"limits": {}}
    has_costs = bool({"x_cost", "u_cost"} & params.keys())
    for name in [name for name in BOUNDS if name in params and rng.random() < 0.6]:
        may_lift = not (has_costs and name.startswith("u"))
        params[name] = step[name] = moved(rng, params[name], 1 if name.endswith("max") else -1, may_lift)
    for name in [name for name in ("x_cost", "u_cost") if name in params and rng.random() < 0.6]:
        params[name] = step[name] = params[name] * rng.choice([0, 1e-3, 1, 30]) * rng.normal(size=params[name].shape)
    params["constraints"] = list(params["constraints"])
    for index, each in enumerate(params["constraints"]):
        if rng.random() < 0.6:
            lower, upper = step["limits"][each.name] = moved(rng, each.lower, -1, True), moved(rng, each.upper, 1, True)
            params["constraints"][index] = replace(each, lower=lower, upper=upper)
    return step, Case(case.plant, params, case.x0, case.step)


def follow(seed, steps):
    rng, case = np.random.default_rng(seed), varying_case(seed)
    mpc = case.controller()
    n_solved = 0
    for _ in range(steps):
        step, posed = next_step(rng, case)
        try:
            fresh = posed.controller().solve(case.x0, **case.step)
        except ValueError:  # the limits cross, or contradict each other in a block
            with pytest.raises((ValueError, InfeasibleError)):
                mpc.step(case.x0, **case.step, **step)
            continue
        if fresh.status is Status.INFEASIBLE:
            ended(mpc.solve(case.x0, **case.step, **step), Status.INFEASIBLE)
            continue
        mpc.step(case.x0, **case.step, **step)
        if rng.random() < 0.3:
            mpc.solve(-case.x0, **case.step)
        check(posed, mpc.solution_)
        assert mpc.solution_.cost == pytest.approx(fresh.cost, rel=1e-5, abs=1e-6)
        n_solved += 1
    assert n_solved > steps // 4


@pytest.mark.parametrize("seed", range(8))
def test_short_histories(seed):
    follow(seed, 8)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(8, 28))
def test_long_histories(seed):
    follow(seed, 40)
