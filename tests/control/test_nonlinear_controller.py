"""What a controller promises, on nonlinear problems."""

import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from sklearn.base import clone

from mpcsolve import (
    LeastSquaresCost,
    LinearModel,
    MPCController,
    NonlinearConstraint,
    NonlinearCost,
    NonlinearModel,
    SolverError,
    compare,
    plants,
)
from mpcsolve.backends import LaggedRiccati
from mpcsolve.solvers import RTI, SQP, NonlinearInteriorPoint
from tests.generators.textbook_plants import BASE, FEATURES
from tests.memory import traced
from tests.oracles.nlp_oracle import Case
from tests.outcomes import solved
from tests.tiers import quick_first

SOLVERS = ["auto", "interior_point", "rti"]
SPRING = NonlinearModel(lambda x, u, p: [x[1], u[0] - p[0] * np.sin(x[0])], 2, 1, dt=0.1, n_params=1)


def drive(controller, x, steps):
    inputs = []
    for _ in range(steps):
        inputs.append(controller.step(x))
        x = 0.9 * x + 0.02
    return np.array(inputs)


@pytest.mark.parametrize("sample_time", [None, 0.01])
@pytest.mark.parametrize("solver", SOLVERS)
def test_calls_that_fail_or_only_solve_leave_no_trace(solver, sample_time):
    plain, disturbed = (BASE.controller(solver=solver, x_max=[1.5, None], sample_time=sample_time) for _ in range(2))
    x = np.array(BASE.x0)
    for _ in range(4):
        disturbed.solve(-x, x_ref=[1, 0])
        with pytest.raises(SolverError):
            disturbed.step([5, 5])
        with pytest.raises(ValueError, match="x must be finite"):
            disturbed.step([np.nan, 0])
        assert disturbed.step(x) == plain.step(x)
        x = 0.9 * x


@pytest.mark.parametrize("solver", quick_first(2, SOLVERS))
def test_copies_continue_alike_though_their_functions_are_lambdas(solver, tmp_path):
    case = replace(FEATURES["parameters per stage"], integrator="reverse_heun")
    controller, x = case.controller(solver=solver), np.array([0.5, 0.2])
    drive(controller, x, 3)
    (tmp_path / "stored").write_bytes(pickle.dumps(controller))
    copies = copy.deepcopy(controller), pickle.loads((tmp_path / "stored").read_bytes())
    controller.simulate(-x / 2, 2)
    expected = drive(controller, x, 3)
    for each in copies:
        np.testing.assert_allclose(drive(each, x, 3), expected, atol=1e-5)
    fresh = clone(copies[1]).fit(copies[1].model_)
    assert controller.reset().step(x) == fresh.step(x)
    if solver == "rti":
        program = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).step([0.5, 0.2])[0])"
        said = subprocess.run([sys.executable, "-c", program, tmp_path / "stored"], capture_output=True, check=True)
        assert float(said.stdout) == pytest.approx(expected[0, 0], abs=1e-5)


def test_a_warm_start_saves_iterations_and_changes_no_answer():
    warm, cold = (BASE.controller(warm_start=each).simulate(BASE.x0, 30) for each in (True, False))
    np.testing.assert_allclose(warm.u, cold.u, atol=1e-5)
    assert warm.iterations.sum() < cold.iterations.sum()


def test_parameters_in_any_form_give_the_same_input_and_apply_to_one_step():
    settings = {"Q": 1, "R": 0.1, "sample_time": 0.01, "tol": 1e-9}
    expected = {p: MPCController(10, p=p, **settings).fit(SPRING).step([1, 0]) for p in (2, 5)}
    controller = MPCController(10, p=2, **settings).fit(SPRING)
    for p in 5, [5], np.full((3, 1), 5, np.float32), np.full((40, 1), 5.0):
        assert controller.step([1, 0], p=p) == pytest.approx(expected[5])
        assert controller.step([1, 0]) == pytest.approx(expected[2])
    assert abs(expected[5] - expected[2]) > 0.1


def test_a_simulation_feeds_its_parameters_to_the_plant_and_counts_the_nonlinear_costs():
    costs = [LeastSquaresCost(lambda x, u, p: x[0] - p[0], 4), NonlinearCost(lambda x, u: (u[0] * x[1]) ** 2)]
    controller = MPCController(10, R=0.2, costs=[*costs, NonlinearCost(lambda x: x[1] ** 2, terminal=True)]).fit(SPRING)
    loop = controller.simulate([1, 0], 12, p=lambda t: 1 + t)
    p = 1 + loop.t[:-1]
    for k in range(12):
        assert np.array_equal(loop.x[k + 1], SPRING.advance(loop.x[k], loop.u[k], p[k]))
    u = loop.u[:, 0]
    np.testing.assert_allclose(loop.stage_cost, 0.1 * u**2 + 2 * (loop.x[1:, 0] - p) ** 2 + (u * loop.x[:-1, 1]) ** 2)


def test_a_sample_time_sets_the_clock_and_the_stride_of_a_preview():
    controller = MPCController(8, 1, 0.1, p=1, sample_time=0.025).fit(SPRING)

    def reference(t):
        return [np.sin(3 * t), 0]

    rows = [reference(0.025 * (k + 1)) for k in range(60)]
    by_function, by_rows = (
        controller.simulate([0, 0], 9, x_ref=reference, preview=True),
        controller.simulate([0, 0], 9, x_ref=rows),
    )
    assert by_function.t[-1] == pytest.approx(0.225)
    np.testing.assert_allclose(by_function.u, by_rows.u, atol=1e-9)
    assert by_rows.u[0] == pytest.approx(controller.step([0, 0], x_ref=[reference(0.1 * k) for k in range(1, 9)]))
    plant = NonlinearModel(SPRING.f, 2, 1, dt=0.025, n_params=1)
    assert np.array_equal(by_rows.x[1], plant.advance([0, 0], by_rows.u[0], 1))
    with pytest.raises(ValueError, match=r"sample_time of 0\.025"):
        controller.simulate([0, 0], 2, plant=SPRING)


def test_guesses_choose_between_local_minima():
    model = LinearModel(np.eye(2), 0.2 * np.eye(2))
    obstacle = NonlinearConstraint(lambda x: x @ x, lower=1)
    for side in -1, 1:
        controller = MPCController(20, 1, 1, x_ref=[3, 0], constraints=obstacle, x_guess=[0, 2 * side]).fit(model)
        assert (side * solved(controller.solve([-3, 0])).x[:, 1]).max() > 0.9


@pytest.mark.parametrize("integrator", ["euler", "reverse_euler"])
def test_dare_is_that_of_the_linearisation_at_the_reference(integrator):
    model = NonlinearModel(SPRING.f, 2, 1, dt=0.1, n_params=1, integrator=integrator)
    A, B = np.array([[0, 0.1], [0.3, 0]]), np.array([[0], [0.1]])
    A, B = (
        (np.eye(2) + A, B)
        if integrator == "euler"
        else (np.linalg.inv(np.eye(2) - A), np.linalg.solve(np.eye(2) - A, B))
    )
    controller = MPCController(5, 1, 2, Qf="dare", x_ref=[np.pi, 0], p=3).fit(model)
    np.testing.assert_allclose(controller.Qf_, solve_discrete_are(A, B, np.eye(2), 2), rtol=1e-8)


def test_the_fitted_attributes_show_what_was_chosen():
    assert (BASE.controller().solver_, BASE.controller().hessian_) == (SQP(), "exact")
    assert BASE.controller(solver="interior_point").solver_ == NonlinearInteriorPoint()
    assert BASE.controller(solver="active_set").solver_ == SQP(fallback=None)
    assert (BASE.controller(solver="rti").solver_, BASE.controller(solver="rti").hessian_) == (RTI(), "gauss_newton")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: BASE.controller(solver="aihs"), "AIHS needs a linear problem"),
        (lambda: BASE.controller(solver="rti", backend="lagged_riccati"), "exact backend"),
        (lambda: BASE.controller(solver="rti", hessian="exact"), "convex QP"),
        (lambda: BASE.controller(hessian="bfgs"), "hessian must be"),
        (lambda: BASE.controller(p=1), "no parameters"),
        (lambda: BASE.controller().step([0, 0], p=1), "no parameters"),
        (lambda: plants.aircraft().controller().step(np.zeros(4), p=1), "no parameters"),
        (lambda: MPCController(5, 1, 1).fit(SPRING).step([0, 0]), "p must be given"),
        (lambda: MPCController(5, 1, 1).fit(SPRING).step([0, 0], p=[[1, 2]]), "p must be a vector of length 1"),
        (lambda: MPCController(5, 1, 1).fit(SPRING).step([0, 0], p=np.nan), "p must be finite"),
        (lambda: MPCController(5, 1, 1, Qf="dare").fit(SPRING), "needs p"),
        (lambda: MPCController(10**9, 1, 1).fit(SPRING), "memory_limit"),
        (lambda: BASE.controller(sample_time=0), "sample_time"),
        (lambda: plants.aircraft().controller(sample_time=0.01), "discrete time"),
        (lambda: BASE.controller(x_guess=[1, 2, 3]), "x_guess"),
        (lambda: BASE.controller(costs=[lambda x, u: 1]), "LeastSquaresCost"),
        (lambda: BASE.controller(costs=NonlinearCost(lambda x: x)), r"costs\[0\] must return one number"),
        (lambda: BASE.controller(costs=LeastSquaresCost(lambda x: x, -1)), r"costs\[0\].weight"),
        (lambda: BASE.controller(costs=NonlinearCost(lambda x, u: u, terminal=True)), "must not use u"),
        (lambda: BASE.controller(constraints=NonlinearConstraint(lambda x: x, [1, 2, 3])), r"constraints\[0\].lower"),
        (
            lambda: BASE.controller(constraints=NonlinearConstraint(lambda x: max(x), 0, name="top")),
            "top cannot be traced",
        ),
        (lambda: BASE.controller(constraints=NonlinearConstraint(lambda x: [], 0)), "at least one value"),
        (lambda: BASE.controller().to_qp([0, 0]), "linear problem"),
        (lambda: NonlinearConstraint(lambda x: x), "lower, upper or both"),
        (lambda: NonlinearCost(3), "must be a function"),
        (lambda: NonlinearInteriorPoint(line_search="armijo"), "line_search"),
        (lambda: NonlinearInteriorPoint(decay=1), "decay"),
        (lambda: NonlinearInteriorPoint(barrier=1e-3, final_barrier=1), "must not exceed"),
        (lambda: SQP(fallback="interior_point"), "fallback"),
        (lambda: RTI(qp_solver=SQP()), "qp_solver"),
        (lambda: LaggedRiccati(degree=0), "degree"),
        (lambda: compare(BASE.controller(), BASE.x0, 2, "osqp"), "ipopt, fatrop"),
    ],
)
def test_misuse_is_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_threads_can_each_trace_compile_and_run_a_controller():
    def run(damping):
        case = Case(lambda x, u, p, m: [x[1], u[0] - damping * m.tanh(x[1])], [1, 0], 1, 0.1, 10, BASE.settings)
        return case.controller().simulate(case.x0, 20).u

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(run, np.linspace(0.11, 0.9, 8)))
    assert np.array_equal(together, [run(damping) for damping in np.linspace(0.11, 0.9, 8)])


@pytest.mark.thorough
def test_steps_do_not_grow_memory():
    controller, x = BASE.controller(), np.array(BASE.x0)
    drive(controller, x, 20)

    def run():
        for _ in range(50):
            drive(controller, x, 20)

    assert traced(run)[0] < 20_000


@pytest.mark.parametrize(
    "name", ["reverse_heun", "soft state bound", "l1 row", "least squares", "parameters per stage"]
)
def test_compare_gives_ipopt_and_fatrop_the_same_problems(name):
    case = FEATURES[name]
    table = compare(case.controller(tol=1e-8), case.x0, 3)
    assert list(table) == ["mpcsolve", "ipopt", "fatrop"]
    assert all(row.failures == 0 and row.error < 1e-3 for row in table.values()), table
