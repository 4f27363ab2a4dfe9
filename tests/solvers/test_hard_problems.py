"""Problems on which a check that is relative to the whole plan would pass a wrong answer, or fail a right one."""

import numpy as np
import pytest

from mpcsolve import LinearConstraint, LinearModel, MPCController, Status, plants
from tests.conftest import A, B
from tests.oracles.linear_oracle import Oracle
from tests.outcomes import solved

both_solvers = pytest.mark.parametrize("solver", ["auto", "interior_point"])


@both_solvers
@pytest.mark.parametrize("horizon", [100, 130, 150, 200, 500])
def test_an_unstable_plant_that_only_its_bounds_hold_back(solver, horizon):
    aircraft = plants.aircraft()
    mpc = aircraft.controller(Q=0, horizon=horizon, solver=solver)
    mpc.step(aircraft.x0)
    assert mpc.solution_.cost == pytest.approx(Oracle(mpc.model_, mpc.get_params()).solve(aircraft.x0).cost, rel=1e-6)


@both_solvers
@pytest.mark.parametrize("soft", [None, 1000])
def test_the_least_effort_that_stabilises_a_scalar_plant(solver, soft):
    mpc = MPCController(100, 0, 1, u_min=-1, u_max=1, x_min=-10, x_max=10, soft=soft, solver=solver).fit(1.5, 1)
    assert mpc.step(1)[0] == pytest.approx(-(1.5**2 - 1) / 1.5)


@both_solvers
@pytest.mark.parametrize(("soft", "far"), [(1e4, 5), (1e6, 500), (1e8, 50), (1e8, 500)])
def test_a_huge_cost_elsewhere_does_not_hide_a_wrong_input(solver, soft, far):
    cart = MPCController(30, [10, 1], 0.1, u_min=-1, u_max=1, x_min=[None, -0.8]).fit(A, B)
    limits = {"x_min": [None, -0.8, None], "x_max": [None, None, 1], "soft": [0, 0, soft]}
    both = MPCController(30, [10, 1, 1], 0.1, u_min=-1, u_max=1, solver=solver, **limits)
    both.fit([[1, 0.1, 0], [0, 1, 0], [0, 0, 1]], [[0.005, 0], [0.1, 0], [0, 0.01]]).step([2, 0, far])
    np.testing.assert_allclose(both.solution_.u[:, :1], solved(cart.solve([2, 0])).u, atol=1e-4)


def test_moving_the_origin_leaves_the_input(integrator):
    def first_input(origin):
        mpc = integrator(horizon=30, Q=[10, 1], R=0.1, x_max=[origin + 1, None], x_ref=[origin + 3, 0])
        return mpc.step([origin + 0.9795, 0.1847])

    assert first_input(1e6) == pytest.approx(first_input(0), abs=1e-5)


@both_solvers
def test_a_loop_comes_to_rest_on_a_bound(integrator, solver):
    loop = integrator(horizon=30, Q=[10, 1], R=0.1, x_min=[0, None], solver=solver).simulate([1, 0], 1000)
    assert np.abs(loop.x[-1]).max() < 1e-50


@both_solvers
def test_rest_on_many_soft_bounds_with_a_cost_of_nearly_zero(solver):
    model = LinearModel.from_continuous(np.eye(5, k=1), [[0, -1]] * 4 + [[1, -1]], dt=0.1)
    limits = {"x_min": [0, 0, None, 0, 0], "x_max": [2, None, None, 2, 2], "soft": 1e5, "soft_l1": 1e3}
    mpc = MPCController(20, [0, 0.0125, 0.11, 16, 2.2], [2, 8], u_min=-1, u_max=1, solver=solver, **limits).fit(model)
    solution = mpc.solve([2 - 1.7e-11, 2.5e-12, 9.6e-12, 3e-12, 0])
    assert solution.status is Status.SOLVED and np.abs(solution.u).max() < 1e-8


def test_rounding_is_not_charged_at_the_price_of_a_violation(integrator):
    hard, soft = (solved(integrator(x_min=[None, -0.8], soft_l1=price).solve([2, 0])) for price in (None, 1e12))
    assert soft.cost == pytest.approx(hard.cost, rel=1e-9)


@pytest.mark.parametrize("A", [1.1 * np.eye(3), [[0.5, 0, 0], [0, 0.6, 0.8], [0, -0.8, 0.6]]])
@pytest.mark.parametrize("B", [[1, 0, 0], [1, 1e-20, 0]])
def test_no_infinite_horizon_cost_is_made_up_for_a_plant_that_cannot_be_stabilised(A, B):
    with pytest.raises(ValueError, match="stabilise"):
        MPCController(5, 1, 1, Qf="dare").fit(A, B)
    with pytest.raises(ValueError, match="stabilise"):
        MPCController(5, 1, 1, Qf="dare").fit(1.1 * np.eye(2), [1, 1])


def test_senseless_input_is_named():
    with pytest.raises(ValueError, match="lower, upper or both"):
        LinearConstraint(C=[1, 0])
    with pytest.raises(ValueError, match="A and B"):
        MPCController(5, 1, 1).fit(1e200, 1)
    assert MPCController(1, 1, 1, memory_limit=np.inf).fit(1, 1).step(1) == pytest.approx(-0.5)
