"""The nonlinear solvers against IPOPT, and against closed forms."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from scipy.sparse import block_array, diags_array

from mpcsolve import (
    InfeasibleError,
    LinearConstraint,
    LinearModel,
    MPCController,
    NewtonStepBackend,
    NonlinearConstraint,
    NonlinearCost,
    NonlinearModel,
    SolverError,
    Status,
    plants,
)
from mpcsolve.backends import NewtonSystem
from mpcsolve.solvers import RTI, SQP, ActiveSet, Auto, InteriorPoint, NonlinearInteriorPoint
from mpcsolve.solvers.registry import EXACT_BACKENDS
from tests.generators.textbook_plants import BASE, FEATURES, MULTIMODAL, TEXTBOOK, four_tanks
from tests.oracles.nlp_oracle import Case, Cost, Ipopt, Rows
from tests.outcomes import solved
from tests.tiers import quick_except, quick_first

CASES = TEXTBOOK | FEATURES
METHODS = {
    "auto": "auto",
    "filter": NonlinearInteriorPoint(polish=False),
    "merit": NonlinearInteriorPoint(line_search="merit", polish=False),
}


@cache
def optimum(name):
    return CASES[name].ipopt.solve(CASES[name].x0)


def assert_optimal(name, **overrides):
    case, (cost, x, u) = CASES[name], optimum(name)
    solution = case.controller(**overrides).solve(case.x0)
    assert solution.status is Status.SOLVED
    assert solution.cost == pytest.approx(cost, rel=1e-5)
    assert np.array_equal(solution.x[0], case.x0)
    assert (np.abs(solution.x - x).max(axis=0) <= 5e-3 * np.abs(x).max(axis=0)).all()
    assert (np.abs(solution.u - u).max(axis=0) <= 1e-2 * np.abs(u).max(axis=0)).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", quick_except(TEXTBOOK, CASES))
def test_a_cold_start_finds_the_optimum_of_ipopt(name, method):
    assert_optimal(name, solver=METHODS[method])


@pytest.mark.parametrize(
    "name", ["stirred tank", "badly scaled: levitation", "least squares", "general costs", "reverse_rk4"]
)
def test_gauss_newton_finds_it_too(name):
    assert_optimal(name, hessian="gauss_newton")


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", MULTIMODAL)
def test_among_many_minima_one_is_found_that_ipopt_keeps(name, method):
    case = MULTIMODAL[name]
    solution = case.controller(solver=METHODS[method]).solve(case.x0)
    assert solution.status is Status.SOLVED and np.abs(solution.u).max() > 0.1
    kept = Ipopt(case, is_warm=True).solve(case.x0, start=(solution.x, solution.u))[0]
    assert solution.cost == pytest.approx(kept, rel=1e-5)


def test_the_first_barrier_parameter_does_not_grow_from_sample_to_sample():
    """One-sided rows let the central path run away from the solution."""
    model = NonlinearModel(lambda x, u: [x[2:], u], 4, 2, dt=0.1)
    rows = [NonlinearConstraint(lambda x, u: u @ u, upper=4)]
    rows += [NonlinearConstraint(lambda x, c=c: np.sum((x[:2] - c) ** 2), 0.8) for c in ([2, 0.2], [4, -0.5])]
    settings = {"x_ref": [6, 0, 0, 0], "constraints": rows, "solver": "interior_point"}
    controller, rng = MPCController(40, [1, 1, 0.1, 0.1], 0.1, **settings).fit(model), np.random.default_rng(0)
    loop = controller.simulate(np.zeros(4), 12, plant=lambda x, u: model.advance(x, u) + 0.003 * rng.normal(size=4))
    assert loop.iterations.max() < 60


def test_a_guarded_root_has_a_slope_of_zero_where_it_is_flat():
    def solve(f):
        return solved(MPCController(10, 1, 1, x_ref=0.5).fit(NonlinearModel(f, 1, 1, dt=0.1)).solve(0.3))

    guarded = solve(lambda x, u: u - np.sqrt(19.6 * np.maximum(x - 1, 0)) - np.clip(x - 2, 0, 1) ** 1.5)
    assert guarded.status is Status.SOLVED and guarded.cost == pytest.approx(solve(lambda x, u: u).cost)


@pytest.mark.parametrize(
    "radicand", [lambda x, u: np.maximum(x[1], 1) * u[0], lambda x, u: np.maximum(-x[1], 0) + u[0]]
)
def test_a_root_that_is_steep_is_not_taken_for_flat(radicand):
    model = NonlinearModel(lambda x, u: [np.sqrt(radicand(x, u)) - 0.1 * x[0], -x[1]], 2, 1, dt=0.1)
    assert MPCController(10, [1, 0], 0.1, x_ref=[1, 0], u_min=0, u_max=1).fit(model).step([0, 0.5]) == pytest.approx(1)


@pytest.mark.parametrize("backend", EXACT_BACKENDS)
def test_a_stationary_start_at_a_maximum_is_not_taken_for_the_solution(backend):
    model = NonlinearModel(lambda x, u: u, 1, 1, dt=1, integrator="discrete")
    assert (
        abs(
            MPCController(3, u_min=-2, u_max=2, backend=backend, costs=NonlinearCost(lambda x, u: -(u[0] ** 2)))
            .fit(model)
            .step(0)
        )
        == 2
    )


class Dense(NewtonStepBackend):
    """Like any backend that knows nothing of nonlinear problems, it reads the matrices once."""

    def prepare(self, problem):
        H, E, G = problem.matrices()

        class System(NewtonSystem):
            def factor(self, weights, regularization):
                top = H + G.T @ diags_array(weights) @ G + diags_array(regularization)
                self.matrix = block_array([[top, E.T], [E, None]]).toarray()
                return True

            def solve(self, rhs, out):
                out[:] = np.linalg.solve(self.matrix, rhs)

        return System()


@pytest.mark.parametrize(
    "backend", [*EXACT_BACKENDS, Dense()], ids=lambda each: each if isinstance(each, str) else "own"
)
@pytest.mark.parametrize("name", ["pendulum swing-up", "badly scaled: levitation", "mixed rows", "state equality"])
def test_every_exact_backend_serves(name, backend):
    assert_optimal(name, solver="interior_point", backend=backend)


@pytest.mark.parametrize("name", ["rk4", "reverse_rk4", "least squares", "parameters per stage"])
def test_the_exact_hessian_converges_quadratically(name):
    case = replace(CASES[name], rows=[], settings={"Q": 1, "R": 0.1})
    solutions = [case.controller(solver=SQP(fallback=None), tol=1e-14, max_iter=k).solve(case.x0) for k in range(1, 6)]
    errors = [max(each.primal_residual, each.dual_residual) for each in solutions]
    pairs = [(before, after) for before, after in pairwise(errors) if 1e-7 < before < 0.1]
    assert pairs and all(after < 10 * before**2 for before, after in pairs)


@pytest.mark.parametrize("seed", quick_first(3, range(25)))
def test_random_problems_end_at_a_local_minimum_that_ipopt_keeps(seed):
    rng = np.random.default_rng(seed)
    A, B, C = 0.7 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(3, 3))
    scale, centre = 10 ** rng.uniform(-3, 3, 3), rng.normal(size=2)

    def f(x, u, p, m):
        y = [x[i] / scale[i] for i in range(3)]
        mixed = [sum(A[i, j] * y[j] + C[i, j] * m.sin(y[j]) for j in range(3)) for i in range(3)]
        return [scale[i] * (mixed[i] + B[i, 0] * u[0] + B[i, 1] * u[1] * m.cos(y[i])) for i in range(3)]

    def distance(x, u, p, m):
        return (x[0] / scale[0] - centre[0]) ** 2 + (x[1] / scale[1] - centre[1]) ** 2

    factor = 10 ** rng.uniform(-3, 3)
    settings = {"Q": factor / scale**2, "R": factor * 10 ** rng.uniform(-2, 0), "u_min": -2, "u_max": 1.5}
    rows = [Rows(distance, lower=0.5, **{["soft", "soft_l1"][seed % 2]: 30 * factor})]
    integrator = ["rk4", "reverse_euler", "heun"][seed % 3]
    case = Case(f, scale * rng.normal(size=3), 2, 0.15, int(rng.integers(2, 15)), settings, integrator, rows=rows)
    solution = case.controller().solve(case.x0)
    assert solution.status is Status.SOLVED
    assert solution.cost == pytest.approx(case.ipopt.solve(case.x0, start=(solution.x, solution.u))[0], rel=1e-5)


def test_multipliers_are_the_prices_of_limits_and_of_the_state():
    def solve(limit=0.9, shift=0.0):
        case = replace(
            BASE, rows=[Rows(lambda x, u, p, m: x[0] ** 2 + 2 * x[1] ** 2, lower=limit)], integrator="reverse_heun"
        )
        return solved(case.controller(tol=1e-10).solve(np.add(case.x0, [shift, 0])))

    solution = solve()
    assert (solve(0.9001).cost - solve(0.8999).cost) / 2e-4 == pytest.approx(
        -solution.constraint_multipliers[0].sum(), rel=1e-5
    )
    assert (solve(shift=1e-4).cost - solve(shift=-1e-4).cost) / 2e-4 == pytest.approx(solution.costates[0, 0], rel=1e-5)


@pytest.mark.parametrize("solver", METHODS.values(), ids=METHODS)
def test_a_step_into_nan_is_taken_back(solver):
    """The cost u − log u has its minimum at 1, and Newton's step from 10 ends at −80."""
    model = NonlinearModel(lambda x, u: u, 1, 1, dt=1, integrator="discrete")
    cost = NonlinearCost(lambda x, u: u[0] - np.log(u[0]))
    assert MPCController(3, costs=cost, u_guess=10, solver=solver).fit(model).step(0) == pytest.approx(1, rel=1e-6)


def test_a_start_where_derivatives_are_infinite_is_left():
    case = replace(TEXTBOOK["four tanks"], f=four_tanks, x0=[5, 5, 0, 0], integrator="euler")
    solution = case.controller(x_min=0).solve(case.x0)
    assert solution.status is Status.SOLVED
    assert solution.x[-1, :2] == pytest.approx([12.4, 12.7], abs=0.1)


def test_a_model_that_is_nowhere_finite_fails_with_advice():
    model = NonlinearModel(lambda x, u: np.sqrt(-1 - x**2) + u, 1, 1, dt=0.1)
    for solver in "auto", "interior_point", "rti":
        with pytest.raises(SolverError, match="not finite at the starting point") as caught:
            MPCController(5, 1, 1, solver=solver).fit(model).step(1)
        assert caught.value.solution.status is Status.NUMERICAL_ERROR


@pytest.mark.parametrize("solver", ["auto", "interior_point", "rti"])
def test_limits_that_cannot_hold_are_named(solver):
    controller = BASE.controller(x_max=[0.2, None], solver=solver)
    with pytest.raises(InfeasibleError, match=r"x_max of state 0 at stage.*soft"):
        controller.step(BASE.x0)
    assert controller.step([0.1, 0]) == BASE.controller(x_max=[0.2, None], solver=solver).step([0.1, 0])


def test_a_nonlinear_row_that_cannot_hold_is_named():
    far = NonlinearConstraint(lambda x: (x[0] - 9) ** 2 + x[1] ** 2, upper=1, terminal=True, name="target")
    with pytest.raises(InfeasibleError, match=r"locally infeasible.*upper limit of target, row 0, at stage 15"):
        BASE.controller(constraints=far).step(BASE.x0)


def test_the_example_of_waechter_and_biegler_does_not_jam():
    """Minimise a with a² − b = 1, a − c = ½ and b, c >= 0. Line-search barrier methods stall from this start."""
    model = NonlinearModel(lambda x, u: x, 1, 3, dt=1, integrator="discrete")
    rows = NonlinearConstraint(lambda x, u: [u[0] ** 2 - u[1], u[0] - u[2]], [1, 0.5], [1, 0.5])
    settings = {"u_min": [None, 0, 0], "constraints": rows, "costs": NonlinearCost(lambda x, u: u[0])}
    controller = MPCController(1, **settings, u_guess=[-0.5, 3, 1], solver="interior_point").fit(model)
    assert controller.step(0) == pytest.approx([1, 0, 0.5], abs=1e-5)


def test_a_cost_without_a_floor_is_not_solved():
    model = NonlinearModel(lambda x, u: u, 1, 1, dt=1, integrator="discrete")
    controller = MPCController(3, costs=NonlinearCost(lambda x, u: u[0] - u[0] ** 2)).fit(model)
    assert controller.solve(0).status is Status.UNBOUNDED


def test_the_iteration_limit_is_reported():
    solution = TEXTBOOK["cart-pole swing-up"].controller(max_iter=3).solve(TEXTBOOK["cart-pole swing-up"].x0)
    assert solution.status is Status.MAX_ITER and "max_iter" in solution.message


@pytest.mark.parametrize("solver", ["auto", "interior_point"])
def test_a_loop_comes_to_rest_in_the_rounding_of_its_model(solver):
    model = NonlinearModel(lambda x, u: [x[1], np.exp(x[0]) - 1 - np.sin(x[0] + np.pi) + u[0]], 2, 1, dt=0.2)
    loop = MPCController(10, 1, 0.1, u_min=-5, u_max=5, solver=solver).fit(model).simulate([0.5, 0], 400)
    assert set(loop.status) == {Status.SOLVED} and np.abs(loop.x[-1]).max() < 1e-12


def test_a_fixed_barrier_gives_the_minimum_of_the_barrier_problem():
    barrier = Cost(lambda x, u, p, m: -0.05 * (m.log(2 - u[0]) + m.log(2 + u[0])), "inputs")
    _, _, u = replace(BASE, costs=[barrier]).ipopt.solve(BASE.x0)
    for first in None, 0.05, 3.0:
        solution = BASE.controller(solver=NonlinearInteriorPoint(barrier=first, final_barrier=0.05)).solve(BASE.x0)
        assert solution.status is Status.APPROXIMATE
        np.testing.assert_allclose(solution.u, u, atol=1e-5)


@pytest.mark.thorough
def test_two_phases_cut_the_worst_iteration_count():
    """As in table 5.5 of the thesis: the reference jumps after 3 s."""
    benchmark = plants.quadrotor()

    def worst(barrier):
        controller = benchmark.controller(solver=NonlinearInteriorPoint(barrier=barrier, final_barrier=1e-5), tol=1e-5)
        loop = controller.simulate(benchmark.x0, 400, x_ref=lambda t: np.multiply(controller.x_ref, t < 3))
        return loop.iterations[1:].max()

    assert worst(1.0) < 0.6 * worst(1e-5)


@pytest.mark.parametrize("solver", [SQP(), NonlinearInteriorPoint(), RTI()], ids=lambda each: type(each).__name__)
def test_a_linear_problem_gets_the_answer_of_the_qp_solvers(solver):
    benchmark = plants.linear_quadrotor()
    np.testing.assert_allclose(benchmark.run(40, solver=solver).u, benchmark.run(40).u, atol=1e-4)


def test_a_linear_model_takes_nonlinear_rows():
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    case = replace(
        FEATURES["hard row"], f=lambda x, u, p, m: A @ x + B @ u + np.array([0.0, 0.01]), integrator="discrete"
    )
    case.settings = case.settings | {"x_max": [1.2, None]}
    rows = [LinearConstraint([1, 0], upper=1.2), NonlinearConstraint(lambda x: x[0] ** 2 + 2 * x[1] ** 2, 0.9)]
    controller = MPCController(15, **BASE.settings, constraints=rows).fit(LinearModel(A, B, offset=[0, 0.01]))
    solution = solved(controller.solve(case.x0))
    assert solution.constraint_multipliers[1].min() < -0.1
    assert solution.cost == pytest.approx(case.ipopt.solve(case.x0, start=(solution.x, solution.u))[0], rel=1e-6)


QP_SOLVERS = [RTI(), *(RTI(each, polish_first=False) for each in (InteriorPoint(), ActiveSet(), Auto()))]


@pytest.mark.parametrize("solver", QP_SOLVERS, ids=["polish", "interior_point", "active_set", "auto"])
def test_a_real_time_iteration_is_the_qp_of_the_linearisation(solver):
    def f(x, u):
        return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - np.sin(x[0]))])

    x0, row = np.array([1.0, 0.5]), NonlinearConstraint(lambda x: x[0] * x[1], lower=-0.2)
    model = NonlinearModel(f, 2, 1, dt=0.1, integrator="discrete")
    solution = MPCController(15, **BASE.settings, constraints=row, solver=solver).fit(model).solve(x0)
    A = np.array([[1, 0.1], [-0.1 * np.cos(1), 1]])
    tangent = LinearModel(A, [0, 0.1], offset=f(x0, [0]) - A @ x0)
    expected = solved(
        MPCController(15, **BASE.settings, constraints=LinearConstraint([0.5, 1], lower=0.3)).fit(tangent).solve(x0)
    )
    assert solution.status is Status.APPROXIMATE and solution.primal_residual > 1e-4
    np.testing.assert_allclose(solution.u, expected.u, atol=1e-5)


@pytest.mark.parametrize("solver", QP_SOLVERS, ids=["polish", "interior_point", "active_set", "auto"])
@pytest.mark.parametrize(
    "name", ["hard state bound", "least squares", "general costs", "reverse_euler", "path equality"]
)
def test_real_time_iterations_at_one_state_converge_to_the_optimum(name, solver):
    case = CASES[name]
    controller = case.controller(solver=solver, sample_time=1e-3)
    for _ in range(25):
        controller.step(case.x0)
    assert controller.solution_.cost == pytest.approx(optimum(name)[0], rel=1e-6)


def test_a_real_time_iteration_takes_a_cost_that_curves_downwards():
    model = NonlinearModel(lambda x, u: u, 1, 1, dt=1)
    controller = MPCController(
        5, R=0.1, u_min=-1, u_max=1, costs=NonlinearCost(lambda x: 1 - np.cos(x[0])), solver="rti"
    )
    assert abs(controller.fit(model).simulate([2.5], 15).x[-1, 0]) < 1e-3
