import numpy as np
import pytest
import qpsolvers
from scipy.linalg import solve_discrete_are
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from mpcsolve import InfeasibleError, LinearConstraint, LinearModel, MPCController, SolverError, Status, plants
from mpcsolve.backends import Riccati
from mpcsolve.solvers import ActiveSet, Auto, InteriorPoint
from tests.conftest import A, B
from tests.generators.random_problems import random_problem
from tests.oracles.linear_oracle import Oracle
from tests.outcomes import solved

every_solver = pytest.mark.parametrize("solver", ["auto", "active_set", "interior_point"])


@every_solver
@pytest.mark.parametrize(("horizon", "u"), [(1, -0.5), (2, -0.6)])
def test_a_scalar_plant_gives_the_closed_form(solver, horizon, u):
    assert MPCController(horizon, 1, 1, solver=solver).fit(1, 1).step(1) == pytest.approx([u])


@pytest.mark.parametrize("horizon", [1, 7, 200])
def test_the_dare_weight_gives_the_lqr_at_any_horizon(horizon):
    model, Q, R = plants.aircraft().model, np.diag([0.01, 10, 0.01, 1]), 0.01 * np.eye(2)
    P, x = solve_discrete_are(model.A, model.B, Q, R), np.array([1.0, -0.5, 2.0, 0.3])
    mpc = MPCController(horizon, Q, R, Qf="dare").fit(model)
    np.testing.assert_allclose(mpc.step(x), -np.linalg.solve(R + model.B.T @ P @ model.B, model.B.T @ P @ model.A @ x))
    np.testing.assert_allclose(mpc.Qf_, P, rtol=1e-8)
    assert mpc.solution_.cost == pytest.approx(0.5 * x @ (P - Q) @ x)


def test_zero_order_hold_gives_the_double_integrator():
    model = LinearModel.from_continuous([[0, 1], [0, 0]], [0, 1], dt=0.1)
    np.testing.assert_allclose(np.hstack([model.A, model.B]), np.hstack([A, B]), atol=1e-15)


@every_solver
def test_bounds_do_not_apply_to_the_measured_state(integrator, solver):
    mpc = integrator(x_max=[1, None], solver=solver)
    mpc.step([1.02, -1])
    assert mpc.solution_.x[0, 0] == 1.02 and mpc.solution_.x[1:, 0].max() <= 1


@every_solver
def test_an_infeasible_step_names_its_cause_and_leaves_no_trace(integrator, solver):
    mpc, fresh = (integrator(x_max=[1, None], solver=solver) for _ in range(2))
    for _ in range(3):
        with pytest.raises(InfeasibleError, match=r"x_max of state 0 at stages? 1\b.*soft") as error:
            mpc.step([2, 0])
        assert error.value.solution.status is Status.INFEASIBLE
        assert error.value.solution.x[0] == pytest.approx([2, 0])
        assert not hasattr(mpc, "solution_")
    np.testing.assert_array_equal(mpc.step([0.5, 0]), fresh.step([0.5, 0]))


@every_solver
def test_repeated_and_impossible_rows(integrator, solver):
    row = LinearConstraint([1, 1], upper=0.8)
    once, twice = (integrator(constraints=rows, x_ref=[5, 0], solver=solver) for rows in ([row], [row, row]))
    np.testing.assert_allclose(solved(twice.solve([0.5, 0])).u, solved(once.solve([0.5, 0])).u, atol=1e-8)
    with pytest.raises(InfeasibleError, match="never"):
        integrator(constraints=[LinearConstraint([0, 0], upper=-1, name="never")], solver=solver).step([0, 0])


@every_solver
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_a_common_factor_of_the_weights_changes_nothing(integrator, solver, factor):
    scaled = solved(integrator(Q=factor, R=factor, solver=solver).solve([3, 0]))
    np.testing.assert_allclose(scaled.u, solved(integrator().solve([3, 0])).u, atol=1e-8)


@every_solver
def test_very_unequal_weights(integrator, solver):
    mpc = integrator(Q=[1e10, 1], solver=solver)
    expected = Oracle(mpc.model_, mpc.get_params() | {"Q": [1, 1e-10], "R": 1e-10}).solve([0.3, 0])
    assert solved(mpc.solve([0.3, 0])).cost == pytest.approx(1e10 * expected.cost, rel=1e-6)


@every_solver
def test_a_nearly_free_input_gives_the_dense_solution(solver):
    model, params = LinearModel(A, [[0.005, 0.1], [0.1, 0]]), {"horizon": 20, "Q": np.ones((2, 2)), "R": [1, 1e-7]}
    oracle = Oracle(model, params)
    K = np.block([[oracle.H.toarray(), oracle.E.T.toarray()], [oracle.E.toarray(), np.zeros((42, 42))]])
    expected = np.linalg.solve(K, np.r_[np.zeros(oracle.n), 1, -2, np.zeros(40)])[42 : oracle.n]
    found = solved(MPCController(**params, solver=solver).fit(model).solve([1, -2]))
    np.testing.assert_allclose(found.u.ravel(), expected, atol=1e-7)


@every_solver
@pytest.mark.parametrize("missing", [np.inf, 1e9, 1e20])
def test_all_ways_to_leave_out_a_bound_agree(integrator, solver, missing):
    expected = solved(integrator(x_min=[None, -0.5]).solve([3, 0])).u
    found = solved(integrator(x_min=[-missing, -0.5], x_max=missing, solver=solver).solve([3, 0])).u
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_all_ways_to_give_a_reference_agree_and_last_one_step(integrator):
    mpc, expected = integrator(), integrator(x_ref=[0.5, 0], u_ref=0.1).step([0, 0])
    assert 0 < expected[0] < 1
    for x_ref in [0.5, 0], [[0.5, 0]], np.tile([0.5, 0], (7, 1)), np.tile([0.5, 0], (50, 1)):
        np.testing.assert_allclose(mpc.step([0, 0], x_ref=x_ref, u_ref=[0.1]), expected)
        assert mpc.step([0, 0]) == 0


def test_row_zero_of_a_preview_is_for_the_next_state_and_the_last_row_is_held():
    plan = solved(MPCController(4, Q=1).fit(0, 1).solve(9, x_ref=[[1], [2], [3]]))
    np.testing.assert_allclose(plan.x.ravel(), [9, 1, 2, 3, 3])


@pytest.mark.parametrize(
    ("penalty", "u"),
    [({"soft": 3}, 1.25), ({"soft_l1": 0.5}, 1.5), ({"soft_l1": 2}, 1), ({"soft": 1, "soft_l1": 0.5}, 1.25)],
)
@every_solver
def test_soft_bounds_give_the_closed_form(solver, penalty, u):
    assert MPCController(1, Q=1, x_ref=2, x_max=1, solver=solver, **penalty).fit(0, 1).step(0) == pytest.approx([u])


@every_solver
def test_multipliers_are_what_a_unit_of_relief_saves(integrator, solver):
    def solve(u_relief=0.0, x_relief=0.0):
        return solved(integrator(u_min=-1 - u_relief, x_min=[None, -0.55 - x_relief], solver=solver).solve([3, 0]))

    plan = solve()
    assert plan.u_multipliers.sum() == pytest.approx((solve(u_relief=1e-6).cost - plan.cost) / 1e-6, rel=1e-3)
    assert plan.x_multipliers.sum() == pytest.approx((solve(x_relief=1e-6).cost - plan.cost) / 1e-6, rel=1e-3)


def test_polishing_puts_the_solution_exactly_on_its_bounds(integrator):
    exact = solved(integrator(solver=ActiveSet()).solve([3, 0]))
    rough, polished = (
        solved(integrator(solver=InteriorPoint(polish=on), tol=1e-3).solve([3, 0])) for on in (False, True)
    )
    assert np.abs(rough.u - exact.u).max() > 1e-6
    np.testing.assert_allclose(polished.u, exact.u, atol=1e-8)
    np.testing.assert_array_equal(polished.u_multipliers == 0, exact.u_multipliers == 0)


def test_auto_hands_over_when_the_active_rows_do_not_fit(integrator):
    small, expected = ActiveSet(cache_bytes=600), solved(integrator().solve([30, 0]))
    assert integrator(solver=small).solve([30, 0]).status is Status.MAX_ITER
    found = solved(integrator(solver=Auto(small)).solve([30, 0]))
    assert (expected.method, found.method) == ("active_set", "interior_point")
    np.testing.assert_allclose(found.u, expected.u, atol=1e-8)


def test_a_warm_start_saves_iterations():
    warm, cold = (plants.linear_quadrotor().run(warm_start=on) for on in (True, False))
    assert 2 * warm.iterations.sum() < cold.iterations.sum()
    np.testing.assert_allclose(warm.u, cold.u, atol=1e-8)


@every_solver
def test_the_iteration_limit_is_a_failure(solver):
    mpc = plants.linear_quadrotor().controller(solver=solver, max_iter=1)
    with pytest.raises(SolverError, match="max_iter") as error:
        mpc.step([2, 0, 2, 0, 2, 0, 0, 0, 0])
    assert error.value.solution.status is Status.MAX_ITER


def test_results_are_the_callers_to_keep(integrator):
    mpc = integrator()
    first, solution = mpc.step([3, 0]), mpc.solution_
    plan = solution.x.copy()
    assert first.shape == (1,) and -1 <= first[0] < -1 + 1e-12
    assert solution.x.shape == (21, 2) and solution.u.shape == (20, 1)
    assert mpc.step([-3, 0])[0] == pytest.approx(1) and first[0] == pytest.approx(-1)
    np.testing.assert_array_equal(solution.x, plan)


def test_solve_and_to_qp_do_not_advance_the_controller(integrator):
    mpc, twin = integrator(), integrator()
    mpc.step([3, 0]), twin.step([3, 0])
    mpc.solve([-5, 1], x_ref=[1, 1]), mpc.to_qp([7, 7], u_ref=2)
    assert mpc.solution_.cost == twin.solution_.cost
    np.testing.assert_array_equal(mpc.step([2.9, -0.1]), twin.step([2.9, -0.1]))
    assert mpc.solution_.iterations == twin.solution_.iterations


@pytest.mark.parametrize("seed", range(30))
def test_the_exported_problem_has_the_same_solution(seed):
    model, params, x0 = random_problem(seed, horizon=5)
    mpc, oracle = MPCController(**params).fit(model), Oracle(model, params)
    z = qpsolvers.solve_problem(mpc.to_qp(x0), "clarabel", tol_gap_rel=1e-11, tol_gap_abs=1e-11).x
    u, x = np.hsplit(z[: 5 * (model.n_states + model.n_inputs)].reshape(5, -1), [model.n_inputs])
    cost, violation = oracle.evaluate(x0, np.vstack([x0, x]), u)
    assert violation < 1e-6 and cost == pytest.approx(solved(mpc.solve(x0)).cost, rel=1e-5, abs=1e-7)


def test_scikit_learn_conventions(integrator):
    weight = [1, 2]
    assert MPCController("nonsense", weight).get_params()["Q"] is weight
    mpc = integrator()
    check_is_fitted(mpc)
    assert isinstance(mpc.solver_, Auto) and isinstance(mpc.backend_, Riccati)
    copy = clone(mpc)
    assert copy.get_params() == mpc.get_params() and not hasattr(copy, "solver_")
    with pytest.raises(NotFittedError):
        check_is_fitted(copy)
    assert solved(copy.set_params(horizon=5).fit(A, B).solve([1, 0])).u.shape == (5, 1)
    assert repr(copy) == "MPCController(horizon=5, Q=1, R=1, u_min=-1, u_max=1)"


def test_reset_forgets_the_steps(integrator):
    mpc = integrator()
    mpc.step([3, 0])
    iterations = mpc.solution_.iterations
    assert not hasattr(mpc.reset(), "solution_")
    assert solved(mpc.solve([3, 0])).iterations == iterations > 0
