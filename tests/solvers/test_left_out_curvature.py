"""Gauss-Newton steps leave out curvature. That must neither hide a saddle nor, by default, make a solve fail."""

import numpy as np
import pytest

from mpcsolve import LeastSquaresCost, LinearModel, MovingHorizonEstimator, MPCController, NonlinearModel, Status
from tests.oracles.nlp_oracle import Case
from tests.outcomes import solved


def double_well(unit=1.0, **options):
    """The state is to be ±p, and starts halfway between."""
    model = NonlinearModel(lambda x, u, p: [u[0] - x[0]], 1, 1, dt=0.2, n_params=1)
    wells = LeastSquaresCost(lambda x, u, p: [(x[0] / unit) ** 2 - p[0] ** 2], weight=10)
    return MPCController(10, R=0.1 / unit**2, costs=[wells], p=1, **options).fit(model)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("backend", ["riccati", "sparse_lu", "cyclic_reduction", "jacobi"])
def test_gauss_newton_leaves_the_ridge_between_two_wells(backend, unit):
    best = solved(double_well(hessian="exact", u_guess=1).solve([0])).cost
    plan = solved(double_well(unit, hessian="gauss_newton", backend=backend).solve([0]))
    assert plan.cost == pytest.approx(best, rel=1e-5)
    assert best < 0.2 * 10 * 10 / 2  # staying costs 10 / 2 at each stage


@pytest.mark.parametrize("solver", ["auto", "interior_point", "rti"])
def test_a_loop_at_rest_notices_that_its_minimum_has_become_a_saddle(solver):
    mpc = double_well(hessian="gauss_newton", solver=solver)
    loop = mpc.simulate([0], 60, p=np.repeat([0.0, 1.0], 30)[:, None])
    assert not loop.x[:15].any()
    assert abs(loop.x[-1, 0]) == pytest.approx(1, abs=0.02)


def test_a_saddle_that_the_dynamics_make_is_left():
    """A car at rest cannot move sideways to first order. Driving and steering together, it can."""

    def car(x, u, p, m):
        return [u[0] * m.cos(x[2]), u[0] * m.sin(x[2]), u[1]]

    case = Case(car, [0, 0, 0], 2, 0.2, 15, {"Q": [1, 10, 0.1], "R": 0.1, "x_ref": [0, 1, 0]})
    plan = solved(case.controller(hessian="gauss_newton").solve(case.x0))
    assert plan.cost < 0.5 * 15 * 10 / 2
    assert plan.cost == pytest.approx(case.ipopt.solve(case.x0, start=(plan.x, plan.u))[0], rel=1e-5)


def test_a_saddle_is_left_while_a_soft_limit_is_broken():
    model = NonlinearModel(lambda x, u: [u[0] - x[0], u[1] - x[1]], 2, 2, dt=0.2)
    wells = LeastSquaresCost(lambda x: [x[0] ** 2 - 1], weight=10)
    mpc = MPCController(10, [0, 1], 0.1, x_min=[None, 1], soft=5, costs=[wells], hessian="gauss_newton")
    plan = solved(mpc.fit(model).solve([0, 0]))
    assert plan.x[1:, 1].max() < 1
    assert abs(plan.x[5, 0]) == pytest.approx(1, abs=0.05)


def test_an_estimate_leaves_the_saddle_between_two_roots():
    model = NonlinearModel(lambda x, u: [x[0]], 1, 1, dt=1, integrator="discrete", output=lambda x: [x[0] ** 2])
    estimator = MovingHorizonEstimator(5, 0.01, 0.01, x0=[0], P0=1, hessian="gauss_newton").fit(model)
    assert estimator.step([4], [0])[0] ** 2 == pytest.approx(4 - 0.005)  # the minimum of x² + 100 (x² − 4)²


def test_curvature_that_a_bound_blocks_is_no_saddle():
    far = LeastSquaresCost(lambda x: [x[0] ** 2 - 9])
    mpc = MPCController(5, R=0.01, u_min=-1, u_max=1, u_guess=0.5, costs=[far], hessian="gauss_newton")
    plan = solved(mpc.fit(LinearModel([[0]], [[1]], dt=1)).solve([0]))
    assert np.abs(plan.u) == pytest.approx(1)
    assert "saddle" not in plan.message


@pytest.mark.thorough
def test_the_default_adds_the_curvature_of_a_large_model_when_it_is_needed():
    random = np.random.default_rng(3)
    centres, heights = random.uniform(-1.5, 1.5, (300, 4)), random.normal(size=(3, 300))

    def radial_basis(x, u, p, m):
        signals = [x[0], x[1], x[2], u[0]]
        bumps = [m.exp(-sum((s - c) ** 2 for s, c in zip(signals, centre, strict=True))) for centre in centres]
        return [sum(h * bump for h, bump in zip(row, bumps, strict=True)) for row in heights]

    settings = {"Q": 1, "R": 0.02, "u_min": -1, "u_max": 1}
    case = Case(radial_basis, [0.5, -0.5, 0.3], 1, 0.1, 10, settings, integrator="euler")
    assert case.controller(hessian="gauss_newton", on_failure="fallback").solve(case.x0).status is not Status.SOLVED
    mpc, x = case.controller(), case.x0
    assert mpc.hessian_ == "gauss_newton"
    for _ in range(3):
        mpc.step(x)
        plan = solved(mpc.solution_)
        assert plan.cost == pytest.approx(case.ipopt.solve(x, start=(plan.x, plan.u))[0], rel=1e-5)
        x = plan.x[1]
