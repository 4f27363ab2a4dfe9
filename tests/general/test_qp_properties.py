"""`solve_qp` in any units and origin, under huge penalties, and with constraints that nearly repeat."""

import numpy as np
import pytest
from scipy import optimize

from benchmarks.general import qp_sets
from mpcsolve import Status, solve_qp
from tests.properties import qp


@pytest.mark.thorough
def test_random_programs_keep_their_answer_in_any_units_and_origin():
    faults = {seed: fault for seed in range(6 * len(qp.KINDS) * len(qp.FRAMES)) if (fault := qp.judge(seed)[1])}
    assert not faults


@pytest.mark.parametrize("seed", [258, 1419, 2147, 2408, 3323, 4768, 8107, 9163, 10298, 17858, 21568, 36178, 36352])
def test_programs_that_combine_penalties_or_faces_of_solutions_with_a_far_origin(seed):
    assert qp.judge(seed) == ("SOLVED", "")


@pytest.mark.parametrize("seed", [1627, 2172, 3962, 5578, 10987, 14107, 30947, 32443, 103482])
def test_large_terms_hide_neither_a_barely_active_limit_nor_the_rounding_of_drifted_multipliers(seed):
    assert qp.judge(seed) == ("SOLVED", "")


@pytest.mark.parametrize("seed", [110188, 122608])
def test_a_point_that_passes_only_by_drifted_multipliers_or_a_drifted_x_is_no_solution(seed):
    assert qp.judge(seed) == ("SOLVED", "")


def test_the_point_of_an_unbounded_program_is_feasible_far_from_the_origin():
    assert qp.judge(101063) == ("UNBOUNDED", "")


@pytest.mark.parametrize("price", [1e6, 1e9, 1e12, 1e15])
def test_an_unused_slack_at_any_price_leaves_the_vertex_of_the_simplex_method(price):
    rng = np.random.default_rng(3)
    G, h, q = rng.uniform(0.1, 1, (5, 4)), rng.uniform(1, 2, 5), -rng.uniform(1, 2, 4)
    expected = optimize.linprog(q, G, h)
    found = solve_qp(None, [*q, *[price] * 5], np.hstack([G, -np.eye(5)]), h, lb=0)
    assert found.status is Status.SOLVED
    assert found.x == pytest.approx([*expected.x, *[0] * 5], abs=1e-6)
    assert found.cost == pytest.approx(expected.fun, abs=1e-5)


@pytest.mark.parametrize("decimals", range(6, 17))
@pytest.mark.parametrize("sign", [1, -1])
def test_a_rounded_copy_of_an_equality_costs_no_more_than_a_point_that_meets_both(decimals, sign):
    row, point, q = np.array([0.7, -1.1, 0.3]), np.array([1.0, 2.0, -1.0]), np.array([5.0, -3.0, 8.0])
    copy = sign * (row / 3).round(decimals)
    found = solve_qp(np.eye(3), q, copy, copy @ point, row, row @ point)
    assert found.status is Status.SOLVED and found.primal_residual <= 1e-6
    assert found.cost <= 0.5 * point @ point + q @ point + 1e-6


def test_only_the_default_tolerance_yields_to_rounding():
    problem = {"P": np.pi * 1e15 * np.eye(2), "q": [-7e15, 1e15], "A": [[0.3, 0.7]], "b": [0.1]}
    free = np.array([7, -1]) / np.pi
    found = solve_qp(**problem)
    assert found.status is Status.SOLVED and "Give tol" in found.message
    assert found.x == pytest.approx(free - (free @ [0.3, 0.7] - 0.1) / 0.58 * np.array([0.3, 0.7]), rel=1e-12)
    assert solve_qp(**problem, tol=1e-6).status is Status.NUMERICAL_ERROR


@pytest.mark.parametrize("path", [path for path in qp_sets.paths("maros_meszaros") if path.stem == "QETAMACR"], ids=str)
def test_a_public_program_without_an_interior_is_solved(path):
    found = solve_qp(problem := qp_sets.load(path))
    assert found.status is Status.SOLVED and qp_sets.largest_error(problem, found) <= 1e-6
