"""`solve_qp` and `solve_nlp`, against known optima, qpsolvers' residuals and the definitions of their certificates."""

import numpy as np
import pytest
import qpsolvers
from scipy import sparse

from benchmarks.general import qp_sets
from benchmarks.general.hock_schittkowski import CASES, rosenbrock
from mpcsolve import Status, solve_nlp, solve_qp
from mpcsolve.backends import CliqueTree
from tests.generators.random_qps import random_qp, spoilt_qp
from tests.outcomes import solved
from tests.tiers import quick_first

SMALL = {"P": np.diag([2.0, 1.0]), "q": [-4, -4], "G": [[1, 1]], "h": [3], "A": [[1, -1]], "b": [-0.5], "lb": 0}


@pytest.mark.parametrize("first", quick_first(1, range(1000, 1120, 40)))
def test_degenerate_and_badly_scaled_programs_reach_their_known_cost(first):
    for seed in range(first, first + 40):
        qp, cost = random_qp(seed)
        solution = solve_qp(problem := qpsolvers.Problem(**qp), tol=1e-6)
        assert solution.status is Status.SOLVED and qp_sets.largest_error(problem, solution) <= 1e-6
        assert solution.cost == pytest.approx(cost, rel=1e-6, abs=1e-5) and (solution.z >= 0).all()


def test_infeasible_programs_come_with_a_certificate():
    for seed in range(40):
        qp = qpsolvers.Problem(**spoilt_qp(seed, "infeasible"))
        found = solve_qp(qp)
        A, b = (np.zeros((0, len(qp.q))), []) if qp.A is None else (qp.A, qp.b)
        terms, box = np.abs(qp.G.T) @ found.z + np.abs(A.T) @ np.abs(found.y), found.z_box
        assert found.status is Status.INFEASIBLE and (found.z >= 0).all()
        assert (np.abs(qp.G.T @ found.z + A.T @ found.y + box) <= 1e-9 * terms).all()
        assert qp.h @ found.z + b @ found.y + np.where(box > 0, qp.ub, np.where(box < 0, qp.lb, 0)) @ box < 0


def test_unbounded_programs_come_with_a_point_and_a_ray():
    for seed in range(15):
        qp = spoilt_qp(seed, "unbounded")
        found = solve_qp(**qp)
        assert found.status is Status.UNBOUNDED and found.primal_residual <= 1e-6 and qp["q"] @ found.ray < 0
        for M in qp["G"], qp["A"], -qp["A"], qp["P"], -qp["P"]:
            assert (M @ found.ray <= 1e-8 * np.abs(M) @ np.abs(found.ray)).all()
        assert (found.ray[np.isfinite(qp["lb"])] >= 0).all() and (found.ray[np.isfinite(qp["ub"])] <= 0).all()


@pytest.mark.parametrize(
    ("qp", "status"),
    [
        ({"P": 1, "q": 1, "lb": 1, "ub": 0}, Status.INFEASIBLE),
        ({"P": 1, "q": 1, "G": 0, "h": -1}, Status.INFEASIBLE),
        ({"P": 1, "q": 1, "G": 0, "h": -3e-17}, Status.SOLVED),
        ({"P": None, "q": [-1, 0], "A": [[0, 1], [0, 1]], "b": [0, 1]}, Status.INFEASIBLE),  # although there is a ray
        ({"P": None, "q": [1e-9]}, Status.UNBOUNDED),
        ({"P": np.diag([1, 1e-12]), "q": [0, -1e-6]}, Status.SOLVED),
        ({"P": [[1, 1], [1, 1 + 1e-10]], "q": [0, -1], "rtol": 1e-9}, Status.SOLVED),  # far away, but bounded
        (SMALL | {"max_iter": 1}, Status.MAX_ITER),
        (SMALL | {"time_limit": 1e-9}, Status.TIME_LIMIT),
    ],
)
def test_the_status_at_the_edges(qp, status):
    assert solve_qp(**qp).status is status


@pytest.mark.parametrize("n", [2, 400])
def test_a_non_convex_program_is_refused(n):
    def chain(diagonal):
        return sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(n, n))

    least = 2 * np.cos(np.pi / (n + 1))
    assert solve_qp(chain(least), np.ones(n), lb=-1, ub=1).status is Status.SOLVED
    for P in chain(least - 1e-4), chain(0.0), -sparse.eye_array(n):
        with pytest.raises(ValueError, match="non-convex"):
            solve_qp(P, np.ones(n), lb=-1, ub=1)


def test_a_slightly_indefinite_cost_is_solved_only_with_a_proof():
    P = [[1e6, 1e6 + 1], [1e6 + 1, 1e6]]
    assert solved(solve_qp(P, [1e3, 1e3], lb=0, ub=100)).x == pytest.approx([0, 0], abs=1e-8)
    with pytest.raises(ValueError, match="non-convex"):
        solve_qp(P, [0, 0], lb=-100, ub=100)
    rounded = np.cov(np.random.default_rng(0).normal(size=(30, 10))).round(10)
    assert np.linalg.eigvalsh(rounded)[0] < -1e-11
    assert solve_qp(rounded, np.zeros(30), A=np.ones(30), b=1, lb=0).status is Status.SOLVED


def test_a_dense_problem_with_many_rows_gives_clarabels_point():
    rng = np.random.default_rng(0)
    problem = qpsolvers.Problem(np.eye(40), 10 * rng.normal(size=40), rng.normal(size=(600, 40)), np.ones(600))
    expected = qpsolvers.solve_qp(
        sparse.csc_matrix(problem.P), problem.q, sparse.csc_matrix(problem.G), problem.h, solver="clarabel"
    )
    np.testing.assert_allclose(solved(solve_qp(problem)).x, expected, atol=1e-5)


def test_every_form_gives_the_closed_form_and_is_left_alone():
    arrays = {name: np.array(value, float) for name, value in SMALL.items()}
    forms = [
        SMALL,
        arrays | {name: sparse.coo_matrix(arrays[name], dtype=int) for name in "PGA"},
        {name: value.astype(np.float32) for name, value in arrays.items()} | {"q": arrays["q"][:, None], "G": [1, 1]},
        SMALL | {"G": [[1, 1], [1, 0]], "h": [3, np.inf], "ub": [None, 1e20], "backend": "sparse_lu"},
        SMALL | {"backend": CliqueTree(threads=2), "polish": False, "tol": 1e-10},
        arrays,
    ]
    for form in forms:
        found = solved(solve_qp(**form))
        assert [*found.x, found.z[0], *found.y, *found.z_box] == pytest.approx(
            [1.25, 1.75, 1.875, -0.375, 0, 0], abs=1e-8
        )
    assert all(np.array_equal(arrays[name], SMALL[name]) for name in SMALL)


def test_small_and_large_data_give_the_same_point():
    def scaled(factor, **options):
        return solve_qp(
            **SMALL | {"P": factor * np.pi * SMALL["P"], "q": factor * np.pi * np.array(SMALL["q"])}, **options
        )

    for found in scaled(1e-12), scaled(1e14, rtol=1e-9):
        assert found.status is Status.SOLVED and found.x == pytest.approx([1.25, 1.75])
    qp, _ = random_qp(1002)
    found = solve_qp(**qp | {"P": 1e14 * qp["P"], "q": 1e14 * qp["q"]}, tol=1e-6)
    assert found.status is Status.NUMERICAL_ERROR and "rtol" in found.message


@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name in qp_sets.SETS if qp_sets.paths(name)])
def test_the_public_sets(name, pytestconfig):
    paths = [path for path in qp_sets.paths(name) if path.stat().st_size < 1e5 or pytestconfig.getoption("thorough")]
    n_solved = 0
    for problem in map(qp_sets.load, paths):
        if (solution := solve_qp(problem, tol=1e-6)).status is Status.SOLVED:
            assert qp_sets.largest_error(problem, solution) <= 1e-6
            n_solved += 1
    assert paths and n_solved >= (0.9 if name == "maros_meszaros" else 1) * len(paths)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"P": [[2, 1], [0, 1]]}, "symmetric"),
        ({"P": np.eye(3)}, "P must be a matrix with 2 rows"),
        ({"q": [0, np.nan]}, "q must be finite"),
        ({"G": sparse.csr_array([[np.inf, 0]])}, "G must have finite"),
        ({"h": None}, "G and h"),
        ({"b": [1, 2]}, "b must be"),
        ({"A": []}, "b must be empty"),
        ({"tol": 0}, "tol"),
        ({"rtol": -1}, "rtol"),
        ({"backend": "riccati"}, "clique_tree"),
        ({"memory_limit": 10}, "memory_limit"),
    ],
)
def test_bad_arguments_of_a_quadratic_program_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        solve_qp(**SMALL | change)


def test_hock_and_schittkowskis_problems_reach_their_optima():
    found = {number: solve_nlp(**case.arguments) for number, case in CASES.items()}
    missed = {n for n, each in found.items() if each.status is not Status.SOLVED or not CASES[n].is_reached_at(each.x)}
    # 2 and 20 have a second minimum, and 13 has no multipliers at its solution.
    assert missed <= {2, 13, 20}
    solved(found[2]), solved(found[20])


def test_a_nonlinear_programs_multipliers_are_the_closed_form():
    found = solved(
        solve_nlp(
            lambda x: np.sum(x),
            [1, 0, 3],
            constraints=[lambda x: x[:2] @ x[:2], np.sum],
            upper=[2, None],
            lb=[None, None, 1],
        )
    )
    assert [*found.x, *found.y, *found.z_box, found.cost] == pytest.approx([-1, -1, 1, 0.5, 0, 0, 0, -1, -1], abs=1e-6)


def test_a_hanging_chain_is_a_catenary():
    n = 201
    found = solve_nlp(
        lambda z: np.sum(z[n:]),
        np.append(np.linspace(-1, 1, n), 0.5 * (np.linspace(-1, 1, n) ** 2 - 1)),
        constraints=lambda z: [
            np.hypot(np.diff(z[:n]), np.diff(z[n:])) * (n - 1) / 2 - np.sinh(1),
            z[[0, n - 1, n, -1]] - [-1, 1, 0, 0],
        ],
        lower=0,
        upper=0,
    )
    assert found.status is Status.SOLVED
    np.testing.assert_allclose(found.x[n:], np.cosh(found.x[:n]) - np.cosh(1), atol=1e-4)


@pytest.mark.parametrize(
    ("f", "x0", "x"),
    [
        (lambda x: 1e-12 * (x[0] - 3) ** 2, 0, 3),
        (lambda x: 1e14 * (np.exp(x[0]) - 2 * x[0]), 0, np.log(2)),
        (lambda x: (x[0] / 1e8 - 1) ** 2, 0, 1e8),
        (lambda x: np.exp(x[0] - 1) - x[0], 30, 1),
        (lambda x: (x[0] ** 2 - 4) ** 2, 0, 2),  # from a maximum
    ],
)
def test_scales_and_starts_do_not_mislead(f, x0, x):
    found = solve_nlp(f, x0)
    assert found.status is Status.SOLVED and found.x == pytest.approx([x], rel=1e-5)


@pytest.mark.parametrize(
    ("f", "x0", "options", "cost"),
    [
        (lambda x: np.cos(x[0]) + 1e7 * x[1], [1, 0], {"lb": 0, "ub": [6, None]}, -1),
        (lambda x: rosenbrock(x[0], x[1]) + 1e8 * (x[2] - 1), [-1.2, 1, 1], {"lb": [-9, -9, 1], "ub": [9, 9, 1]}, 0),
        (lambda x: rosenbrock(x[0] - 1e7, x[1] - 1e7), [1e7 - 1.2, 1e7 + 1], {}, 0),
        (lambda x: 1e10 * (x[1] - x[0]) ** 2 + (x[0] - 1e4) ** 2, [0, 0], {}, 0),
        (lambda x: x[0] - 1e6, [1e6 + 0.5], {"lb": 1e6, "ub": 1e6 + 1}, 0),
        (
            lambda x: np.sum(x - 1e6),
            [1e6] * 2,
            {"constraints": lambda x: np.sum((x - 1e6) ** 2), "upper": 1},
            -(2**0.5),
        ),
        (lambda x: -np.exp(x[0]), [1], {"lb": 0, "ub": 50}, -np.exp(50)),
        (lambda x: np.log(x[0]), [1], {"lb": 1e-8}, np.log(1e-8)),
    ],
)
def test_large_terms_offsets_and_steep_costs_excuse_no_error(f, x0, options, cost):
    found = solve_nlp(f, x0, **options)
    assert found.status is Status.SOLVED and found.cost == pytest.approx(cost, rel=1e-5, abs=1e-5)


def test_a_flat_cost_far_uphill_is_no_solution():
    found = solve_nlp(lambda x: -1 / x[0], [1], lb=0, max_iter=600)
    assert found.status is Status.MAX_ITER and found.cost <= -1


def test_a_saddle_is_left_for_a_cost_that_falls_for_ever():
    assert solve_nlp(lambda x: x[0] ** 2 - x[1] ** 2, [1, 0]).status is Status.UNBOUNDED


@pytest.mark.parametrize(
    ("f", "options", "status"),
    [
        (lambda x: x[0], {}, Status.UNBOUNDED),
        (lambda x: -np.exp(x[0]), {"lb": 0}, Status.UNBOUNDED),
        (lambda x: x[0], {"constraints": lambda x: x**2, "upper": -1}, Status.INFEASIBLE),
        (lambda x: -np.log(x[0]), {"lb": 0, "max_iter": 300}, Status.MAX_ITER),
        (lambda x: np.log(-x[0]), {}, Status.NUMERICAL_ERROR),
        (lambda x: x[0] ** 4, {"time_limit": 1e-9}, Status.TIME_LIMIT),
    ],
)
def test_a_nonlinear_program_without_a_solution_says_so(f, options, status):
    assert solve_nlp(f, [1], **options).status is status


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": lambda x: x}, "one number"),
        ({"f": lambda x, u: x[0]}, "of x alone"),
        ({"f": lambda x: x[0] if x[1] > 0 else 0}, "np.where"),
        ({"x0": [0, np.nan]}, "x0"),
        ({"constraints": np.sum}, "lower, upper or both"),
        ({"constraints": np.sum, "lower": [0, 1]}, "lower must be"),
        ({"lb": 1, "ub": 0}, "lb must not exceed ub"),
    ],
)
def test_bad_arguments_of_a_nonlinear_program_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        solve_nlp(**{"f": lambda x: x @ x, "x0": [1, 1]} | change)
