import numpy as np
import pytest
import qpsolvers
from scipy import sparse

from mpcsolve import Status
from mpcsolve.backends import Riccati
from mpcsolve.solvers import ActiveSet, InteriorPoint
from tests.generators.stagewise_problems import random_stagewise


def test_the_problem_describes_its_matrices():
    problem, H, E, G = random_stagewise(0, 4, 3, 2)
    for found, expected in zip(problem.matrices(), (H, E, G), strict=True):
        np.testing.assert_array_equal(found.toarray(), expected)
    weights, regularization = np.arange(len(G), dtype=float), np.arange(len(H), dtype=float)
    running, terminal = problem.stage_hessians(weights, regularization)
    whole = sparse.block_diag([*running, terminal]).toarray()
    np.testing.assert_allclose(whole, H + G.T * weights @ G + np.diag(regularization))
    np.testing.assert_array_equal(np.hstack([matrices[1] for matrices in problem.dynamics()]), E[6:9, 5:10])


@pytest.mark.parametrize("solver", [ActiveSet(), InteriorPoint()], ids=["active_set", "interior_point"])
@pytest.mark.parametrize("seed", range(10))
def test_cross_terms_and_gradients_give_clarabels_solution(solver, seed):
    problem, H, E, G = random_stagewise(seed, 6, 3, 2)
    problem.program.rhs[problem.parameter] = -np.array([0.5, -0.5, 0.2])
    assert solver._prepare(problem, Riccati(), 1e-6, None).solve() is Status.SOLVED
    P, sides, A = map(sparse.csc_matrix, (H, np.vstack([G, -G]), E))
    q, e = problem.program.gradient, problem.program.rhs[len(H) :]
    z = qpsolvers.solve_qp(P, q, sides, np.ones(2 * len(G)), A, e, solver="clarabel", tol_gap_rel=1e-12)
    assert np.count_nonzero(problem.iterate.multipliers) > 0
    assert problem.iterate.cost == pytest.approx(0.5 * z @ H @ z + q @ z, rel=1e-7)
    np.testing.assert_allclose(problem.iterate.point[: len(H)], z, atol=1e-4)


@pytest.mark.parametrize("part", ["point", "multipliers"])
def test_the_check_notices_any_one_wrong_entry(part):
    problem, *_ = random_stagewise(0, 6, 3, 2)
    problem.program.rhs[problem.parameter] = -np.array([0.5, -0.5, 0.2])
    ActiveSet()._prepare(problem, Riccati(), 1e-6, None).solve()
    vector = getattr(problem.iterate, part)
    for i, right in enumerate(vector.copy()):
        for error in 1e-3, -1e-3, np.nan, np.inf:
            vector[i] = right + error
            assert not problem.check() <= 1e-6
        vector[i] = right
    assert problem.check() <= 1e-9
