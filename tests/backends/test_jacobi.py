"""The Jacobi backend against IPOPT, against dense matrices, and against the Riccati backend."""

import pickle
from dataclasses import replace
from functools import cache

import casadi
import numpy as np
import pytest
from scipy import sparse

from mpcsolve import (
    InfeasibleError,
    L1Cost,
    LeastSquaresCost,
    LinearConstraint,
    MovingHorizonEstimator,
    MPCController,
    NonlinearCost,
    NonlinearModel,
    SolverError,
    Status,
    compare,
    plants,
    solve_qp,
)
from mpcsolve.backends import Jacobi
from mpcsolve.solvers import RTI, ActiveSet, NonlinearInteriorPoint
from tests.memory import traced
from tests.oracles.nlp_oracle import Case
from tests.outcomes import solved
from tests.reformulation import test_nonlinear_features as features
from tests.tiers import quick_first

heat_plate = cache(plants.heat_plate)
METHODS = "jacobi", "forward", "backward", "symmetric", "sor"


def plate_case(grid):
    """The plate, node by node, as section 6.5 of the thesis gives it."""
    lines = np.linspace(0, grid - 1, 4).round()
    nodes = [(i, j) for j in range(grid) for i in range(grid)]
    inputs = [node for node in nodes if node[0] in lines and node[1] in lines]
    states = [node for node in nodes if node not in inputs]

    def f(x, u, p, m):
        T = {node: x[k] for k, node in enumerate(states)} | {node: u[k] for k, node in enumerate(inputs)}
        rates = []
        for i, j in states:
            w = T[i, j]
            bend = sum(T.get(near, w) - w for near in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1))) * grid**2
            lost = 2 * (w - 300) + 2 * 0.5 * 5.670373e-8 * (w**4 - 300**4)
            rates.append((400 * 0.01 * bend - lost) / (8960 * 386 * 0.01))
        return rates

    x_ref, u_ref = ([300 + 300 * j / (grid - 1) for _, j in each] for each in (states, inputs))
    settings = {"Q": 1, "R": 0.1, "u_min": 300, "u_max": 700, "x_ref": x_ref, "u_ref": u_ref}
    return Case(f, np.full(len(states), 300.0), 16, 5.0, 20, settings, "reverse_euler")


def string_case(integrator, n=8, dt=0.05):
    def f(x, u, p, m):
        w = [0, *(x[i] for i in range(n)), 0]
        force = {1: u[0], n - 2: u[1]}
        pulls = [50 * (w[i] - 2 * w[i + 1] + w[i + 2]) - 5 * w[i + 1] ** 3 + 4 * force.get(i, 0) for i in range(n)]
        return [x[n + i] for i in range(n)] + [pull - 0.2 * x[n + i] for i, pull in enumerate(pulls)]

    settings = {"Q": [10] * n + [1] * n, "R": 0.5, "u_min": -1, "u_max": 1}
    return Case(f, np.append(np.sin(np.arange(n)), np.zeros(n)), 2, dt, 12, settings, integrator)


def rod(n, dt=0.2):
    L = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    B = sparse.csr_array(([1.0, 1.0], ([0, n - 1], [0, 1])), (n, 2))
    return NonlinearModel(lambda x, u: L @ x + B @ u - 0.1 * x**2, n, 2, dt=dt, integrator="reverse_euler"), L


@pytest.mark.thorough
def test_the_plate_has_ipopts_solution():
    cost, x, u = plate_case(13).ipopt.solve(heat_plate().x0)
    solution = heat_plate().controller(tol=1e-10).solve(heat_plate().x0)
    assert (heat_plate().model.n_states, solution.status) == (153, Status.SOLVED)
    assert solution.cost == pytest.approx(cost, rel=1e-10)
    assert max(abs(solution.u - u).max(), abs(solution.x - x).max()) < 1e-4


@pytest.mark.thorough
def test_the_scenario_of_the_plate():
    plate = pickle.loads(pickle.dumps(heat_plate()))
    loop = plate.run()
    fields = plate.temperatures(loop.x_ref, loop.u_ref)
    slope, valley = np.linspace(300, 600, 13)[:, None], np.array([600, 525, 450, 375, *[300] * 5, 375, 450, 525, 600])
    expected = np.tile(slope, 13)
    for step, field in enumerate(fields, 1):
        np.testing.assert_allclose(field, expected)
        expected = expected + np.clip((step - 100) / 10, 0, 1) * (valley - expected)
    assert set(loop.status) == {Status.SOLVED} and loop.t[-1] == 1000 and loop.iterations.mean() < 20
    assert abs(plate.temperatures(loop.x[100], loop.u[99]) - slope).mean() < 15


@pytest.mark.thorough
@pytest.mark.parametrize(
    "solver", ["auto", NonlinearInteriorPoint(barrier=100, final_barrier=100)], ids=["auto", "barrier"]
)
def test_the_closed_loop_is_that_of_newtons_method(solver):
    plate, thesis = heat_plate(7), Jacobi(regularization=0.1, state_iterations=2, input_iterations=2, sweeps=1)
    newton = plate.run(115, solver=solver, backend="riccati")
    for backend in "jacobi", thesis:
        loop = plate.run(115, solver=solver, backend=backend)
        assert max(abs(loop.x - newton.x).max(), abs(loop.u - newton.u).max()) < 0.01


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"accelerate": False}, {"sweeps": 1}, {"sweeps": 3}], ids=str)
def test_every_upper_layer_converges(method, options):
    plate = heat_plate(7)
    expected = solved(plate.controller(backend="riccati", horizon=8, tol=1e-9).solve(plate.x0))
    backend = Jacobi(method, omega=0.9 if method == "sor" else 1, **options)
    solution = plate.controller(backend=backend, horizon=8, tol=1e-8).solve(plate.x0)
    assert solution.status is Status.SOLVED
    np.testing.assert_allclose(solution.u, expected.u, atol=1e-3)


@pytest.mark.parametrize("integrator", quick_first(1, ["reverse_euler", "reverse_heun", "euler", "rk4"]))
@pytest.mark.parametrize("hessian", ["exact", "gauss_newton"])
def test_second_order_dynamics_have_ipopts_solution_and_the_forward_costates(integrator, hessian):
    case = string_case(integrator, dt=0.03)
    cost, _, u = case.ipopt.solve(case.x0)
    mpc = case.controller(backend="jacobi", hessian=hessian, tol=1e-9)
    dense = solved(case.controller(hessian=hessian, tol=1e-9).solve(case.x0))
    mpc.step(case.x0)
    for solution in solved(mpc.solve(case.x0)), mpc.solution_:
        assert solution.cost == pytest.approx(cost, rel=1e-8)
        np.testing.assert_allclose(solution.u, u, atol=1e-5)
        np.testing.assert_allclose(solution.costates, dense.costates, atol=1e-4)


def test_eliminating_the_positions_copes_with_steps_beyond_the_explicit_limit():
    """Jacobi iterations on single states would have the factor 2·dt·√50, which is about 3."""
    case = string_case("reverse_euler", dt=0.2)
    solution = solved(case.controller(backend=Jacobi(accelerate=False)).solve(case.x0))
    assert solution.cost == pytest.approx(case.ipopt.solve(case.x0)[0], rel=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("name", features.SETTINGS)
@pytest.mark.parametrize(("integrator", "delay"), [("heun", 0.0), ("reverse_heun", 0.25)])
def test_the_features_of_a_real_plant(name, integrator, delay):
    params = {"Q": [2, 0.5], "R": [0.1, 0.2], "u_min": -1.2, "u_max": 1.2, "tol": 1e-9} | features.SETTINGS[name]
    model = features.model_of(integrator, delay)
    found, expected = (
        MPCController(features.N, backend=backend, **params).fit(model).solve([0.2, 0.1], **features.STEP)
        for backend in ("jacobi", "riccati")
    )
    assert found.status is expected.status is Status.SOLVED
    assert found.cost == pytest.approx(expected.cost, rel=1e-7)
    for part in "x", "u", "u_multipliers", "du_multipliers", "y_multipliers":
        np.testing.assert_allclose(getattr(found, part), getattr(expected, part), atol=1e-4)


N = 40
ON_A_ROD = {
    "sparse weights": {"Q": -rod(N)[1], "Qf": sparse.eye_array(N) * 3, "R": sparse.csr_matrix([[2, 1], [1, 2]])},
    "singular sparse weights": {"Qy": sparse.csr_array(np.kron(np.eye(N // 2), [[1, -1], [-1, 1]])), "y_ref": range(N)},
    "hard states": {"x_max": 0.7},
    "soft states": {"x_max": 0.6, "soft": 50, "soft_l1": 1},
    "long row": {"constraints": LinearConstraint(sparse.csr_array(np.ones((2, N))), upper=[21, 30])},
    "long equality": {"constraints": LinearConstraint(np.ones(N), lower=19, upper=19, terminal=True)},
    "long residual": {"costs": LeastSquaresCost(lambda x: [np.mean(x**2) - 0.3, x[0] * x[1]], [100, 1])},
    "concave cost": {"costs": NonlinearCost(lambda x, u: 0.3 * np.sum(np.cos(2 * x)) + 0.1 * u[0] * x[0])},
    "l1": {"costs": L1Cost(D=1, weight=0.5)},
    "interior point": {"solver": "interior_point", "du_max": 0.4},
    "rti": {"solver": "rti", "x_max": 0.8},
    "rti by its QP": {"solver": RTI(polish_first=False), "x_max": 0.8, "R_delta": 1},
    "dare": {"Qf": "dare"},
    "offset-free": {"offset_free": True, "x_ref": 0},
}


@pytest.mark.parametrize("name", quick_first(3, ON_A_ROD))
def test_closed_loops_on_a_rod(name):
    params = {"Q": 1, "R": 0.1, "u_min": -2, "u_max": 2, "x_ref": 1, "tol": 1e-9} | ON_A_ROD[name]
    found, expected = (
        MPCController(8, backend=backend, **params).fit(rod(N)[0]).simulate(np.full(N, 0.5), 4)
        for backend in ("jacobi", "riccati")
    )
    assert found.status == expected.status and found.cost == pytest.approx(expected.cost, rel=1e-6)
    np.testing.assert_allclose(found.u, expected.u, atol=1e-4)


def test_a_linear_model():
    chain = plants.mass_chain(3)
    np.testing.assert_allclose(chain.run(5, backend="jacobi", tol=1e-9).u, chain.run(5).u, atol=1e-6)


def test_a_count_may_be_a_small_numpy_integer():
    chain = plants.mass_chain(3)
    found, expected = (chain.run(1, backend=Jacobi(sweeps=count)).u for count in (np.int8(20), 20))
    np.testing.assert_array_equal(found, expected)


def dense_blocks(case, solution, gamma):
    """D, L and U of (6.5) without bounds, with D as (6.15) has it, but for the curvature of f."""
    nx, nu, size = len(case.x0), case.n_inputs, 2 * len(case.x0) + case.n_inputs
    x, u = casadi.SX.sym("x", nx), casadi.SX.sym("u", nu)
    slopes = casadi.Function(
        "J", [x, u], [casadi.jacobian(casadi.vertcat(*case.f(x, u, (), casadi)), casadi.vertcat(x, u))]
    )
    D, L = np.zeros((2, case.horizon * size, case.horizon * size))
    for i in range(case.horizon):
        F = case.dt * slopes(solution.x[i + 1], solution.u[i]).full() - np.eye(nx, nx + nu)
        H = np.diag(np.append(np.broadcast_to(case.settings["Q"], nx), np.full(nu, case.settings["R"] + gamma)))
        D[i * size : (i + 1) * size, i * size : (i + 1) * size] = np.block([[H, F.T], [F, np.zeros((nx, nx))]])
        if i:
            L[(i + 1) * size - nx : (i + 1) * size, (i - 1) * size : (i - 1) * size + nx] = np.eye(nx)
    return D, L, L.T


@pytest.mark.parametrize("case", [plate_case(6), string_case("reverse_euler")], ids=["plate", "string"])
def test_the_convergence_factors_are_those_of_the_dense_matrices_and_obey_theorem_6_4(case):
    case = replace(case, horizon=6, settings=case.settings | {"u_min": None, "u_max": None})
    mpc, gamma, omega = case.controller(backend="jacobi", hessian="gauss_newton"), 0.05, 0.8
    D, L, U = dense_blocks(case, solved(mpc.solve(case.x0)), gamma)
    solve, found = np.linalg.solve, {}
    matrices = {
        "jacobi": solve(D, L + U),
        "forward": solve(D + L, U),
        "backward": solve(D + U, L),
        "symmetric": solve(D + L, U @ solve(D + U, L)),
        "sor": solve(D + omega * L, omega * U + (omega - 1) * D),
    }
    for method, matrix in matrices.items():
        exact = {"regularization": gamma, "state_iterations": 15, "input_iterations": 10}
        backend = Jacobi(method, omega=omega if method == "sor" else 1, **exact)
        found[method] = mpc.convergence_factor(backend, fixed_reference=True)
        assert found[method] == pytest.approx(abs(np.linalg.eigvals(matrix)).max(), rel=0.01)
    assert [found["forward"], found["backward"]] == pytest.approx([found["jacobi"] ** 2] * 2, rel=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"accelerate": False}, {"sweeps": 1}], ids=str)
def test_divergence_is_answered_with_more_regularisation(options):
    plate, backend = heat_plate(9), Jacobi(regularization=0, state_iterations=4, **options)
    mpc = plate.controller(backend=backend, R=0.01, horizon=30)
    x = plate.settings["x_ref"] + 1
    u = mpc.step(x)
    assert mpc.convergence_factor(backend) > 1 > mpc.convergence_factor()
    np.testing.assert_allclose(u, plate.controller(backend="riccati", R=0.01, horizon=30).step(x), atol=0.01)


@pytest.mark.parametrize("dt", [10, 50])
def test_a_stiff_plant_takes_few_sweeps(dt):
    found, expected = (
        solved(
            MPCController(20, 1, 0.1, u_min=0, u_max=2, x_ref=1, backend=backend).fit(rod(N, dt)[0]).solve(np.zeros(N))
        )
        for backend in ("jacobi", "riccati")
    )
    assert found.iterations < 300
    assert found.cost == pytest.approx(expected.cost, rel=1e-5)


def test_a_plant_that_is_too_stiff_fails_at_once():
    model = NonlinearModel(
        lambda x, u: 1e4 * (np.roll(x, 1) + np.roll(x, -1) - 2 * x) + u, 8, 1, dt=1, integrator="reverse_euler"
    )
    solution = MPCController(5, 1, 1, backend="jacobi").fit(model).solve(np.arange(8))
    assert solution.status is Status.NUMERICAL_ERROR
    assert solution.iterations == 0 and "too slowly" in solution.message


@pytest.mark.parametrize("backend", ["jacobi", "sparse_lu"])
def test_a_saddle_is_noticed_without_the_inertia(backend):
    model = NonlinearModel(lambda x, u: u**2 - x, 1, 1, dt=0.2)
    mpc = MPCController(10, Q=1, R=0.01, x_ref=1, backend=backend).fit(model)
    assert solved(mpc.solve([0])).cost < 0.1  # 5 at u = 0


def test_a_concave_cost_ends_at_the_bounds():
    concave = NonlinearCost(lambda x, u: -(u[0] ** 2))
    mpc = MPCController(10, 0.01, 0.1, u_min=-1, u_max=1, costs=concave, backend="jacobi").fit(rod(N)[0])
    np.testing.assert_allclose(abs(solved(mpc.solve(np.zeros(N))).u[:, 0]), 1, atol=1e-6)


@pytest.mark.thorough
def test_a_large_dense_plant_is_refused_before_its_weights_are_built():
    model = NonlinearModel(lambda x, u: -x, 2000, 1, dt=1)

    def refuse():
        with pytest.raises(ValueError, match='backend="jacobi"'):
            MPCController(10, 1, 1, memory_limit=1e8).fit(model)

    assert traced(refuse)[1] < 1e6


def test_a_lower_layer_that_diverges_says_what_to_change():
    spin = np.array([[0.0, 30, 20], [-30, 0, 40], [-20, -40, 0]])
    model = NonlinearModel(lambda x, u: spin @ x + u, 3, 1, dt=1.0, integrator="reverse_euler")
    with pytest.raises(SolverError, match=r"lower layer.*Shorten dt") as failure:
        MPCController(30, 1, 1, backend=Jacobi(accelerate=False)).fit(model).step([1, 0, 0])
    assert failure.value.solution.status is Status.NUMERICAL_ERROR


def test_an_upper_layer_that_diverges_says_what_to_change():
    model = NonlinearModel(lambda x, u: 3 * x + u, 1, 1, dt=1.0, integrator="discrete")
    solution = MPCController(30, 1, 1, backend=Jacobi(accelerate=False)).fit(model).solve([1])
    assert solution.status is Status.NUMERICAL_ERROR and "Shorten the horizon" in solution.message


def test_limits_and_failures_leave_no_trace():
    plate = heat_plate(7)
    solution = plate.controller(max_iter=5).solve(plate.x0)
    assert (solution.status, solution.iterations) == (Status.MAX_ITER, 5) and "max_iter" in solution.message
    assert plate.controller(time_limit=1e-5).solve(plate.x0).status is Status.TIME_LIMIT
    mpc = plate.controller(x_max=500, horizon=3)
    with pytest.raises(InfeasibleError, match="x_max"):
        mpc.step(plate.x0 + 350)
    np.testing.assert_array_equal(mpc.step(plate.x0), plate.controller(x_max=500, horizon=3).step(plate.x0))


def test_pickling_updating_and_changing_the_backend():
    plate = heat_plate(7)
    mpc = plate.controller(tol=1e-9, R_delta=0.1)
    mpc.step(plate.x0)
    twin, x = pickle.loads(pickle.dumps(mpc)), mpc.solution_.x[1]
    np.testing.assert_allclose(twin.step(x), mpc.step(x), atol=1e-6)
    for changes in {"backend": "riccati"}, {"backend": "jacobi", "Q": 3}, {"u_max": 500}:
        twin.update(**changes)
        mpc.update(**changes | {"backend": "riccati"})
        np.testing.assert_allclose(twin.step(x), mpc.step(x), atol=1e-4)
    np.testing.assert_array_equal(twin.Qf_, 3 * np.eye(len(x)))


@pytest.mark.thorough
def test_nothing_is_states_by_states_and_the_memory_estimate_holds():
    n = 2800
    MPCController(2, 1, 1, backend="jacobi", x_max=2).fit(rod(N)[0]).step(np.ones(N))
    params = {"R": 1, "Qy": 1, "x_max": 2, "du_max": 1, "constraints": LinearConstraint(np.ones(n), upper=n)}

    def run():
        model, L = rod(n)
        loop = MPCController(2, -L, backend="jacobi", **params).fit(model).simulate(np.ones(n), 2)
        assert loop.status == [Status.SOLVED] * 2
        with pytest.raises(ValueError, match="memory_limit"):
            MPCController(10**7, -L, backend="jacobi", **params).fit(model)

    assert traced(run)[1] < 8 * n**2


def test_a_sparse_matrix_multiplies_a_traced_array_from_either_side():
    A, x = sparse.csr_matrix([[1, 2, 0], [0, 3, 4], [0, 0, 5]]), np.array([1.0, -2.0, 0.5])

    def f(x, u):
        return A @ x**2 + x @ sparse.coo_array(A) + A.dot(np.array([u[0], x[0], 1.0])) + (A @ np.outer(x, x))[0]

    np.testing.assert_allclose(NonlinearModel(f, 3, 1, dt=1, integrator="discrete").advance(x, [2]), f(x, [2]))


def test_compare_takes_a_sparse_controller():
    plate = heat_plate(5)
    table = compare(plate.controller(horizon=5, u_max=400), plate.x0, 2, ["ipopt"])
    assert all(row.solved.all() and row.errors.max() < 0.01 for row in table.values())


def test_the_plot_of_the_plate(tmp_path):
    plate = heat_plate(5)
    loop = plate.run(4)
    figure = plate.plot(loop, tmp_path / "plate.png", times=[5, 20])
    np.testing.assert_array_equal(figure.axes[1].images[0].get_array(), plate.temperatures(loop.x[4], loop.u[3]))
    with pytest.raises(ValueError, match="times"):
        plate.plot(loop, times=[21])


@pytest.mark.parametrize(
    ("make", "match"),
    [
        (lambda: Jacobi("sgs"), "method"),
        (lambda: Jacobi("sor", omega=2), "omega"),
        (lambda: Jacobi(omega=1.2), "only"),
        (lambda: Jacobi(regularization=-1), "regularization"),
        (lambda: Jacobi(state_iterations=0), "state_iterations"),
        (lambda: Jacobi(input_iterations=None), "input_iterations"),
        (lambda: Jacobi(sweeps=1.5), "sweeps"),
        (lambda: plants.heat_plate(4), "grid"),
        (lambda: heat_plate(5).controller(Q=-1), "Q must be positive semidefinite"),
        (lambda: heat_plate(5).controller(Q=rod(9)[1] + 3 * sparse.eye_array(9)), "Q must be positive semidefinite"),
        (lambda: heat_plate(5).controller(Q=sparse.triu(rod(9)[1])), "Q must be symmetric"),
        (lambda: heat_plate(5).controller(Q=sparse.eye_array(8)), "Q must be a matrix with 9 rows"),
        (lambda: heat_plate(5).controller(Q=sparse.eye_array(9) * np.nan), "Q must be finite"),
        (lambda: heat_plate(5).controller(solver="aihs"), "linear problem"),
        (lambda: heat_plate(5).controller(solver=RTI(ActiveSet())), "qp_solver"),
        (lambda: heat_plate(5).controller().convergence_factor(), "step or a solve"),
        (lambda: plants.aircraft().controller().convergence_factor(), "jacobi"),
        (lambda: solve_qp(np.eye(2), np.ones(2), backend="jacobi"), "chain of stages"),
        (lambda: MovingHorizonEstimator(3, 1, 1, x0=np.zeros(N), P0=1, backend="jacobi").fit(rod(N)[0]), "controllers"),
    ],
)
def test_misuse_is_named(make, match):
    with pytest.raises(ValueError, match=match):
        make()
