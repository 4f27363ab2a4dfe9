"""`solve_nlp` on functions with kinks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from mpcsolve import Status, solve_nlp
from tests.outcomes import solved

RANDOM = np.random.default_rng(5)
A, B = RANDOM.normal(size=(20, 4)), RANDOM.normal(size=20)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("total", "slacks"), [(np.sum, np.eye(20)), (np.max, np.ones((20, 1)))])
def test_a_fit_in_the_one_or_infinity_norm_agrees_with_its_linear_program(total, slacks, unit):
    prices = np.append(np.zeros(4), np.ones(slacks.shape[1]))
    best = linprog(prices, np.block([[A, -slacks], [-A, -slacks]]), np.append(B, -B), bounds=(None, None))
    found = solved(solve_nlp(lambda x: total(np.abs(A @ x / unit - B)), np.zeros(4)))
    assert found.cost == pytest.approx(best.fun, rel=1e-5)
    assert_allclose(found.x / unit, best.x[:4], atol=1e-4)


def test_a_deep_nest_of_kinks_that_smoothing_makes_flat_at_the_start():
    random = np.random.default_rng(0)
    C, d, ones = random.normal(size=(30, 6)), random.normal(size=30), np.ones((30, 1))
    best = linprog(np.eye(7)[-1], np.block([[C, -ones], [-C, -ones]]), np.append(d, -d), bounds=(None, None))
    assert solved(solve_nlp(lambda x: np.abs(C @ x - d).max(), np.zeros(6))).cost == pytest.approx(best.fun, rel=1e-5)


def test_the_sparsest_solution_of_equations_comes_with_its_multipliers():
    best = linprog(np.ones(40), A_eq=np.hstack([A.T, -A.T]), b_eq=B[:4])
    found = solve_nlp(lambda x: np.abs(x).sum(), np.zeros(20), constraints=lambda x: A.T @ x, lower=B[:4], upper=B[:4])
    assert_allclose(solved(found).x, best.x[:20] - best.x[20:], atol=1e-5)
    assert_allclose(found.y, -best.eqlin.marginals, atol=1e-4)


@pytest.mark.thorough
def test_the_fermat_point_of_an_obtuse_triangle_is_its_corner():
    corners = np.array([[0, 0], [1, 0], [-1, 0.2]])
    found = solved(solve_nlp(lambda x: sum(np.linalg.norm(x - corner) for corner in corners), [2, 2]))
    assert_allclose(found.x, 0, atol=1e-5)


def test_a_curved_kink_is_followed():
    found = solved(solve_nlp(lambda x: 8 * np.abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2, [-1.2, 1]))
    assert_allclose(found.x, 1, atol=1e-4)


def test_a_projection_ends_in_the_corner_of_a_constraint():
    found = solve_nlp(
        lambda x: (x[0] - 3) ** 2 + (x[1] - 0.5) ** 2, [0, 0], constraints=lambda x: abs(x).sum(), upper=1
    )
    assert_allclose(solved(found).x, [1, 0], atol=1e-5)
    assert_allclose(found.y, 4, atol=1e-4)


def test_a_start_on_a_peak_is_left():
    assert solved(solve_nlp(lambda x: x[0] ** 2 - np.abs(x[0]), [0])).cost == pytest.approx(-0.25)


def test_a_jump_is_no_solution():
    """The cost falls towards x = 1 from either side, and is higher at that point than just before it."""
    found = solve_nlp(lambda x: np.where(x[0] >= 1, 1 + x[0], -x[0]), [0.5], lb=0, ub=2, max_iter=600)
    assert found.status in (Status.NUMERICAL_ERROR, Status.MAX_ITER)
    assert found.iterations <= 600
