"""IHS and AIHS."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks.splitting import setups
from mpcsolve import LinearConstraint, MPCController, SolverError, Status, plants
from mpcsolve.backends import NewtonStepBackend, NewtonSystem, Riccati
from mpcsolve.kernels.linalg.tiles import operand
from mpcsolve.solvers import AIHS, IHS
from mpcsolve.solvers.registry import EXACT_BACKENDS
from mpcsolve.solvers.splitting.second_order import fixed_hessians
from mpcsolve.solvers.splitting.subproblems import Subproblem, segment_sweeps, split, stage_sweeps
from tests.conftest import A, B
from tests.generators.random_problems import random_problem
from tests.generators.stagewise_problems import random_stagewise
from tests.memory import traced
from tests.oracles import thesis_aihs
from tests.oracles.linear_oracle import Oracle
from tests.outcomes import approximate, solved
from tests.solvers.test_random_problems import assert_optimal
from tests.tiers import quick_first


@pytest.mark.parametrize("iterations", [1, 2, 9])
@pytest.mark.parametrize(("alpha", "beta", "gamma", "delta"), [(0.9, 0.7, 0.7, 0), (0.7, 1, 1, 0.25), (1, 0.5, 0.3, 2)])
def test_the_iterates_are_those_of_algorithm_3_3_in_reverse_time(alpha, beta, gamma, delta, iterations):
    rng = np.random.default_rng(0)
    forward, Q, R = (
        (np.eye(3) + 0.2 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2))),
        np.diag([3.0, 1, 2]),
        np.eye(2),
    )
    G = np.vstack([np.eye(5)[[0, 3, 4]], -np.eye(5)[[0, 3, 4]], [0, 0, 0, -1, -1]])
    options = {"alpha": alpha, "beta": beta, "gamma": gamma, "delta": delta, "rho": 1.0, "rho_min": 0.01}
    x0, b = np.array([1.0, -2, 2]), np.array([1.5, 1, 1, 1.5, 1, 1, 0.8])
    expected = thesis_aihs.aihs(forward, Q, R, G, b, x0, 8, iterations, **options)
    limits = {"u_min": -1, "u_max": 1, "x_min": [-1.5, None, None], "x_max": [1.5, None, None]}
    mpc = MPCController(8, Q, R, **limits, constraints=LinearConstraint(D=[1, 1], upper=0.8), max_iter=iterations)
    solution = mpc.set_params(solver=AIHS(**options, polish=False)).fit(*forward).solve(x0)
    np.testing.assert_allclose(np.hstack([solution.x[1:], solution.u]), expected, atol=1e-10)


@pytest.mark.parametrize(("horizon", "nx", "nu"), [(1, 1, 1), (6, 3, 2), (5, 2, 5), (9, 7, 3)])
def test_the_kernel_equals_subproblems_on_the_backend_and_one_segment_is_newtons_step(horizon, nx, nu):
    problem, H, E, G = random_stagewise(0, horizon, nx, nu)
    rng, n = np.random.default_rng(0), len(H)
    hessians = fixed_hessians(problem, Riccati(), np.full(len(G), 0.1), 0.6)
    weights, rhs = rng.uniform(0, 9, len(G)), rng.normal(size=n + len(E))
    rhs[problem.parameter] = 0.0

    def step_of(sweep, alpha):
        step = operand(len(rhs))
        assert sweep(weights, rhs, step, alpha)
        return step

    def on_backend(length):
        return segment_sweeps([Subproblem(each, Riccati()) for each in split(problem, length, hessians)])

    compiled, general = step_of(stage_sweeps(problem, hessians), 0.8), step_of(on_backend(1), 0.8)
    np.testing.assert_allclose(compiled[:-nx], general[:-nx], atol=1e-9)  # λ_N agrees only once the steps vanish
    K = np.block([[H + G.T * weights @ G, E.T], [E, np.zeros((len(E), len(E)))]])
    np.testing.assert_allclose(step_of(on_backend(horizon), 1.0), np.linalg.solve(K, rhs), atol=1e-9)
    # With the weights that the fixed Hessians were computed for, any length of segment gives Newton's step.
    hessians[:] = fixed_hessians(problem, Riccati(), weights, 1.0)
    np.testing.assert_allclose(step_of(on_backend(2), 1.0)[:n], np.linalg.solve(K, rhs)[:n], atol=1e-9)


@pytest.mark.parametrize(
    ("setup", "median"), [(setups.AIRCRAFT, 20), (setups.QUADROTOR, 26)], ids=["aircraft", "quadrotor"]
)
def test_the_thesis_problems_before_and_after_polishing(setup, median):
    rough, polished = (setup.case.controller(solver=replace(setup.solver, polish=each)) for each in (False, True))
    oracle, iterations = Oracle(rough.model_, rough.get_params()), []
    for x, x_ref in setup.samples(40):
        cost, before, after = (
            oracle.solve(x, x_ref=x_ref).cost,
            rough.solve(x, x_ref=x_ref),
            polished.solve(x, x_ref=x_ref),
        )
        assert (before.status, after.status, after.method) == (Status.APPROXIMATE, Status.SOLVED, "aihs")
        assert before.cost == pytest.approx(cost, rel=1e-2) and after.cost == pytest.approx(cost, rel=1e-6)
        assert 1e-6 < max(before.primal_residual, before.dual_residual, before.gap) < 1
        iterations.append(before.iterations)
    assert np.median(iterations) <= median


@pytest.mark.parametrize("solver", [setups.AIRCRAFT.solver, replace(setups.AIRCRAFT.solver, segment=3), IHS(segment=7)])
def test_the_thesis_polishing_converges_to_the_solution(solver):
    aircraft, x_ref = plants.aircraft(), [0, 2, 0, 2]
    exact = solved(aircraft.controller().solve(aircraft.x0, x_ref=x_ref))
    variants = (replace(solver, polish=False, polish_iterations=count) for count in (0, 1, 5, 40))
    found = [approximate(aircraft.controller(solver=each).solve(aircraft.x0, x_ref=x_ref)) for each in variants]
    errors = [np.linalg.norm(each.u - exact.u) for each in found]
    assert errors[0] > errors[1] > errors[2] and errors[3] < 1e-4 * errors[0]
    np.testing.assert_allclose(found[-1].x_multipliers, exact.x_multipliers, atol=1e-3)
    np.testing.assert_allclose(found[-1].costates, exact.costates, atol=1e-2)


def test_ihs_descends_at_every_iteration():
    """Theorem 3.6, with the value function found by SciPy."""
    a, rho, x0 = 1.1, 0.05, 3.0

    def cost(inputs):
        states = list(itertools.accumulate(inputs, lambda x, u: a * x + u, initial=x0))[1:]
        return 0.5 * np.sum(np.square(states) + np.square(inputs)) - rho * np.log(1 - np.square(inputs)).sum()

    def best(first):
        return minimize(lambda rest: cost([*first, *np.tanh(rest)]), np.zeros(4 - len(first)), tol=1e-12).fun

    solver = IHS(beta=0.5, gamma=0.4, rho=rho, rho_min=rho, epsilon=1e-9, polish=False)
    mpc = MPCController(4, 1, 1, u_min=-1, u_max=1, solver=solver)
    costs = [best(mpc.set_params(max_iter=k).fit(a, 1).solve(x0).u[0]) for k in range(1, 13)]
    assert (np.diff(costs) < 0).all() and costs[-1] == pytest.approx(best([]), rel=1e-4)


def test_ihs_refuses_a_long_horizon_and_points_to_aihs(integrator):
    with pytest.raises(ValueError, match=r'exponential.*solver="aihs".*segment=4'):
        integrator(solver="ihs")
    solution = solved(integrator(solver=IHS(segment=7)).solve([3, 0]))
    assert solution.method == "ihs"
    np.testing.assert_allclose(solution.u, solved(integrator().solve([3, 0])).u, atol=1e-8)


def test_the_work_of_ihs_is_bounded(integrator, monkeypatch):
    monkeypatch.setattr("mpcsolve.solvers.splitting.ihs._WORK", 50)
    solution = integrator(horizon=6, solver=IHS(polish=False)).solve([3, 0])
    assert solution.status is Status.MAX_ITER and "50 subproblems" in solution.message


# The seeds on which AIHS alone diverges. It must solve the others.
DIVERGENT = {0, 4, 9, 11, 12, 13, 15, 18, 24, 36, 37, 43, 44, 45, 50, 55, 57, 58, 59}


@pytest.mark.parametrize("seed", quick_first(6, range(60)))
def test_random_problems_are_solved_or_reported(seed):
    model, params, x0 = random_problem(seed)
    oracle, horizon = Oracle(model, params), params["horizon"]
    answer = oracle.solve(x0)
    for solver in "aihs", IHS(segment=-(-horizon // 2)):
        assert_optimal(MPCController(**params, solver=solver).fit(model).solve(x0), oracle, x0, answer)
    alone = MPCController(**params, solver=AIHS(rescue=False, segment=1 + seed % 3)).fit(model).solve(x0)
    if seed not in DIVERGENT or alone.status is Status.SOLVED:
        assert_optimal(alone, oracle, x0, answer)
    else:
        assert alone.status in (Status.NUMERICAL_ERROR, Status.MAX_ITER) and "lower alpha" in alone.message


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        ([[0, 1], [0, 0]], {}),
        ([[0, 0], [0, 0]], {"x_ref": [1, 1]}),
        (A, {"u_min": 0.2, "u_max": 0.7}),
        (A, {"x_min": [None, -0.5], "x_ref": [-3, -2]}),
        (A, {"constraints": LinearConstraint(C=[0, 0.5], D=[1], lower=0.1)}),
        (A, {"constraints": LinearConstraint(C=[0, 1], lower=0, upper=0, terminal=True)}),
        (A, {"x_min": [None, -0.5], "soft_l1": 3}),
        (A, {"u_min": None, "u_max": None}),
        (
            A,
            {
                "u_min": None,
                "u_max": None,
                "R": 1e-3,
                "u_ref": 5,
                "constraints": LinearConstraint(D=[[1], [-1]], upper=1),
            },
        ),
        (A, {"R": 0, "Q": [1, 1]}),
    ],
)
def test_it_needs_neither_an_invertible_plant_nor_an_interior_start(integrator, matrix, options):
    expected = solved(integrator(**options).fit(matrix, B).solve([2, 0]))
    rough, exact = (
        integrator(**options, solver=AIHS(polish=p, rescue=False)).fit(matrix, B).solve([2, 0]) for p in (False, True)
    )
    assert rough.status is Status.APPROXIMATE and rough.cost == pytest.approx(expected.cost, rel=1e-2)
    np.testing.assert_allclose(solved(exact).u, expected.u, atol=1e-7)


@pytest.mark.parametrize("solver", [AIHS(polish=False), IHS(polish=False, segment=10)], ids=["AIHS", "IHS"])
def test_a_large_state_elsewhere_does_not_raise_the_barrier(integrator, solver):
    for x in [300, 1], [300, 0]:
        assert integrator(Q=[0, 1], solver=solver).step(x) == pytest.approx(integrator(Q=[0, 1]).step(x), abs=0.02)
    solution = integrator(horizon=5, solver=solver).fit(np.eye(2), np.eye(2)).solve([1000, 1])
    assert approximate(solution).u[0, 1] == pytest.approx(-0.618, abs=0.15)


@pytest.mark.parametrize("setup", [setups.AIRCRAFT, setups.QUADROTOR], ids=["aircraft", "quadrotor"])
def test_a_plant_at_rest_stays_there(setup):
    rest = np.zeros(setup.case.n_states)
    for solver in setup.solver, AIHS(polish=False), AIHS(rescue=False):
        assert np.abs(setup.case.controller(solver=solver).step(rest, x_ref=rest)).max() < 0.01


def test_heavy_damping_is_not_mistaken_for_convergence(integrator):
    for epsilon in None, 1e-2:
        solution = integrator(solver=AIHS(polish=False, alpha=1e-4, epsilon=epsilon)).solve([3, 0])
        assert solution.status in (Status.MAX_ITER, Status.NUMERICAL_ERROR)


def test_divergence_is_reported_with_and_without_a_rescue(integrator):
    problem = {"horizon": 30, "Q": [10, 1], "x_max": [1, None], "x_ref": [2, 0]}
    for solver in AIHS(polish=False), AIHS(rescue=False):
        with pytest.raises(SolverError, match=r"AIHS diverged.*segment") as error:
            integrator(**problem, solver=solver).step([0, 0])
        assert (error.value.solution.status, error.value.solution.method) == (Status.NUMERICAL_ERROR, "aihs")
    mpc = integrator(**problem, solver="aihs")
    assert mpc.step([0, 0]) == pytest.approx(integrator(**problem).step([0, 0]))
    assert mpc.solution_.method == "interior_point" and "took over, because AIHS diverged" in mpc.solution_.message
    mpc.step([0, 0], x_ref=[0.1, 0])
    assert (mpc.solution_.method, mpc.solution_.message) == ("aihs", "The optimality conditions hold.")
    assert integrator(**problem, solver=AIHS(polish=False, segment=30)).solve([0, 0]).status is Status.APPROXIMATE


def test_divergence_is_noticed_whatever_the_rounding(integrator):
    """The iterates are chaotic, so each copy takes a path of its own."""
    mpc = integrator(horizon=30, Q=[10, 1], x_max=[1, None], x_ref=[2, 0], solver=AIHS(polish=False))
    for start in np.random.default_rng(0).normal(size=(60, 2)) * np.logspace(-14, -3, 60)[:, None]:
        solution = mpc.solve(start)
        assert solution.status is Status.NUMERICAL_ERROR and solution.iterations < 250


@pytest.mark.parametrize("kind", [IHS, AIHS])
def test_an_infeasible_problem_is_never_approximate(integrator, kind):
    for x in [2, 0], [1.02, 0], [0.9, 1]:
        assert integrator(horizon=3, x_max=[1, None], solver=kind()).solve(x).status is Status.INFEASIBLE
        status = integrator(horizon=3, x_max=[1, None], solver=kind(polish=False)).solve(x).status
        assert status in (Status.INFEASIBLE, Status.NUMERICAL_ERROR, Status.MAX_ITER)


def test_an_approximate_controller_steps_simulates_and_is_stored():
    aircraft = plants.aircraft()
    loop = aircraft.run(solver=AIHS(polish=False))
    assert set(loop.status) == {Status.APPROXIMATE} and loop.cost == pytest.approx(aircraft.run().cost, rel=1e-2)
    mpc = aircraft.controller(solver=AIHS(polish=False))
    u, twin = mpc.step(aircraft.x0), pickle.loads(pickle.dumps(mpc))
    assert twin.solution_.status is Status.APPROXIMATE and np.array_equal(twin.step(aircraft.x0), u)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_the_default_iterates_do_not_depend_on_the_scale_of_the_cost(integrator, factor):
    plain, scaled = (
        approximate(integrator(Q=each, R=each, solver=AIHS(polish=False)).solve([3, 0])) for each in (1, factor)
    )
    assert plain.iterations == scaled.iterations
    np.testing.assert_allclose(scaled.u, plain.u, atol=1e-8)


@pytest.mark.parametrize("backend", EXACT_BACKENDS)
@pytest.mark.parametrize(
    "solver", [AIHS(), AIHS(segment=6, polish_iterations=1), IHS(segment=10)], ids=["1", "6", "IHS"]
)
def test_every_backend_serves(backend, solver):
    aircraft = plants.aircraft()
    solution = solved(aircraft.controller(solver=solver, backend=backend).solve(aircraft.x0))
    assert solution.method != "interior_point"
    np.testing.assert_allclose(solution.u, solved(aircraft.controller().solve(aircraft.x0)).u, atol=1e-5)


class Recording(NewtonStepBackend, NewtonSystem):
    """Notes the horizon of every system that is factored."""

    def __init__(self, factored, problem=None):
        self.factored, self.problem, self.inner = factored, problem, problem and Riccati().prepare(problem)

    def prepare(self, problem):
        return Recording(self.factored, problem)

    def factor(self, weights, regularization):
        self.factored.append(self.problem.horizon)
        return self.inner.factor(weights, regularization)

    def solve(self, rhs, out):
        self.inner.solve(rhs, out)


@pytest.mark.parametrize(
    ("solver", "in_a_step"), [(AIHS(polish=False), set()), (AIHS(), {20}), (AIHS(polish=False, segment=8), {8, 4})]
)
def test_what_the_backend_is_asked_to_factor(integrator, solver, in_a_step):
    factored = []
    mpc = integrator(solver=solver, backend=Recording(factored))
    assert factored == [1] * 20
    mpc.step([3, 0])
    assert set(factored[20:]) == in_a_step


def test_a_backend_that_fails_in_fit_is_reported(integrator, monkeypatch):
    monkeypatch.setattr(Recording, "factor", lambda *_: False)
    solution = integrator(solver=AIHS(polish=False), backend=Recording([])).solve([3, 0])
    assert solution.status is Status.NUMERICAL_ERROR and "backend" in solution.message


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [AIHS(), AIHS(segment=2), AIHS(polish_iterations=1), IHS(segment=50)], ids=range(4))
@pytest.mark.parametrize("plant", [plants.aircraft(), plants.mass_chain(10)], ids=["aircraft", "chain"])
def test_the_memory_limit_is_an_upper_bound(plant, solver):
    plant.controller(horizon=2, solver=solver)
    peak = traced(lambda: plant.controller(horizon=100, solver=solver))[1]
    with pytest.raises(ValueError, match="memory_limit"):
        plant.controller(horizon=100, solver=solver, memory_limit=peak)
    plant.controller(horizon=100, solver=solver, memory_limit=4 * peak)


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0},
        {"beta": 1.5},
        {"gamma": np.nan},
        {"delta": -1},
        {"rho": 0},
        {"rho_min": 2, "rho": 1},
        {"rho_divisor": 0.5},
        {"rho_min": 1e-6, "rho_divisor": 1},
        {"epsilon": "small"},
        {"segment": 1.5},
        {"polish_iterations": -1},
        {"polish": 5},
        {"rescue": None},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must"):
        AIHS(**options)
