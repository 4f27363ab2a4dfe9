"""The parallel method of chapters 4 and 5 of Deng's thesis."""

import numpy as np
import pytest

from mpcsolve import Status, check_backend, plants
from mpcsolve.backends import LaggedRiccati
from mpcsolve.solvers import NonlinearInteriorPoint
from tests.generators.textbook_plants import FEATURES, TEXTBOOK
from tests.outcomes import solved

CASES = TEXTBOOK | FEATURES


@pytest.mark.parametrize("name", ["cart-pole swing-up", "reverse_heun", "mixed rows"])
def test_degree_one_gives_the_iterates_of_newton(name):
    """Theorem 4.1."""
    case = CASES[name]
    for count in 1, 2, 5, 8:
        newton, lagged = (
            case.controller(solver="interior_point", backend=backend, max_iter=count).solve(case.x0)
            for backend in ("riccati", LaggedRiccati(degree=1))
        )
        assert lagged.status is newton.status in (Status.MAX_ITER, Status.SOLVED) and np.isfinite(newton.x).all()
        for part in "x", "u", "costates", "u_multipliers":
            np.testing.assert_allclose(getattr(lagged, part), getattr(newton, part), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("degree", [2, 4, 15])
def test_a_step_is_that_of_algorithm_5_2_with_dense_matrices(degree):
    """Each segment is an LQ problem that ends at the last iteration's sensitivity W, plus its own state's weights."""
    mpc = CASES["hard state bound"].controller()
    mpc.solve(CASES["hard state bound"].x0)
    qp, rng = mpc._session.qp, np.random.default_rng(0)
    system, (A, B), nx = LaggedRiccati(degree, threads=2).prepare(qp), qp.dynamics(), qp.n_states
    cuts, lagged, regularization = set(np.arange(degree) * 15 // degree), {}, np.full(qp.n_variables, 3.0)
    for _ in range(3):
        weights, rhs = rng.uniform(0, 20, qp.n_rows), rng.normal(size=qp.n_variables + qp.n_equalities)
        (H, P), bare = qp.stage_hessians(weights, regularization), qp.stage_hessians(0 * weights, regularization)[0]
        (q, r, defect), previous, laws = qp.split(rhs), dict(lagged), []
        p = q[-1]
        for k in reversed(range(15)):
            F = np.hstack([A[k], B[k]])
            M, h = H[k] + F.T @ P @ F, np.append(q[k], r[k]) + F.T @ (p + P @ defect[k + 1])
            K, feedforward = -np.linalg.solve(M[nx:, nx:], M[nx:, :nx]), np.linalg.solve(M[nx:, nx:], h[nx:])
            P, p = M[:nx, :nx] + M[:nx, nx:] @ K, h[:nx] + K.T @ h[nx:]
            laws.insert(0, (K, feedforward, P, p))
            if k in cuts:
                own = (H[k] - bare[k])[:nx, :nx]
                lagged[k] = P - own
                P = previous.get(k, lagged[k]) + own
        step, x = np.zeros_like(rhs), -defect[0]
        assert system.factor(weights, regularization)
        system.solve(rhs, step)
        for k, (K, feedforward, P, p) in enumerate(laws):
            u = K @ x + feedforward
            np.testing.assert_allclose(
                np.concatenate([part[k] for part in qp.split(step)]), [*x, *u, *(P @ x - p)], atol=1e-9
            )
            x = A[k] @ x + B[k] @ u - defect[k + 1]


@pytest.mark.thorough
@pytest.mark.parametrize("solver", ["auto", "interior_point"])
@pytest.mark.parametrize(
    "name", ["stirred tank", "stiff: Robertson", "unicycle and obstacle", "least squares", "horizon 1"]
)
def test_any_degree_finds_the_same_solution_on_any_number_of_threads(name, solver):
    case = CASES[name]
    expected = solved(case.controller().solve(case.x0)).cost
    for degree in 3, case.horizon:
        one, several = (
            solved(case.controller(solver=solver, backend=LaggedRiccati(degree, n)).solve(case.x0)) for n in (1, 3)
        )
        assert one.cost == pytest.approx(expected, rel=1e-6)
        assert np.array_equal(one.u, several.u)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", [NonlinearInteriorPoint(), NonlinearInteriorPoint(barrier=1e-3, final_barrier=1e-3)])
@pytest.mark.parametrize(
    ("plant", "steps"), [(plants.quadrotor, 300), (plants.helicopter, 1000), (plants.manipulator, 500)]
)
def test_full_parallelism_takes_at_most_a_fifth_more_iterations(plant, steps, solver):
    benchmark, settings = plant(), {"solver": solver, "tol": solver.final_barrier or 1e-6}
    serial, parallel = (benchmark.run(steps, backend=LaggedRiccati(degree, 1), **settings) for degree in (1, 24))
    assert parallel.iterations.sum() <= 1.2 * serial.iterations.sum()
    assert parallel.cost == pytest.approx(serial.cost, rel=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", ["auto", "interior_point"])
@pytest.mark.parametrize(
    ("plant", "steps"), [(plants.quadrotor, 100), (plants.helicopter, 300), (plants.manipulator, 200)]
)
def test_the_approximate_inverse_changes_the_iterations_and_not_the_solutions(plant, steps, solver):
    benchmark = plant()
    exact, rough = (benchmark.run(steps, solver=solver, backend=LaggedRiccati(2, 1, each)) for each in (False, True))
    assert set(rough.status) == {Status.SOLVED} and rough.iterations.sum() > exact.iterations.sum()
    np.testing.assert_allclose(rough.u, exact.u, atol=2e-3)


def test_it_takes_a_linear_model_but_is_no_exact_backend():
    benchmark = plants.aircraft()
    np.testing.assert_allclose(benchmark.run(30, backend="lagged_riccati").u, benchmark.run(30).u, atol=1e-4)
    with pytest.raises((ValueError, AssertionError), match="not an exact backend"):
        check_backend(LaggedRiccati())
