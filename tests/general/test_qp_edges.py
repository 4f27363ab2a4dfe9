"""`solve_qp` on rows without entries, on programs that make Mehrotra's method cycle, and without wasted work."""

import numpy as np
import pytest
from scipy import sparse

from mpcsolve import Status, solve_qp
from mpcsolve.general.convexity import is_strictly_convex
from mpcsolve.general.diagnosis import Diagnosis
from mpcsolve.general.slack_form import SlackForm


@pytest.mark.parametrize("size", [1, 1e-7, 1e-10, 1e-11])
def test_a_row_without_entries_that_excludes_zero_is_infeasible_however_small_its_limit(size):
    found = solve_qp(1, 1, G=[[1], [0]], h=[2, -size])
    assert found.status is Status.INFEASIBLE
    assert found.z.tolist() == [0, 1]
    for sign in 1, -1:
        found = solve_qp(1, 1, A=[[0]], b=[sign * size])
        assert found.status is Status.INFEASIBLE
        assert found.y.tolist() == [-sign]


@pytest.mark.parametrize("rounding", [3e-17, 4e-16, np.spacing(1000.0)])
def test_a_row_without_entries_may_miss_zero_by_rounding(rounding):
    found = solve_qp(1, 1, G=[[1], [0]], h=[2, -rounding], A=[[0]], b=[rounding])
    assert found.status is Status.SOLVED
    assert found.x == pytest.approx([-1])


def test_huge_limits_of_other_rows_do_not_excuse_a_row_without_entries():
    assert solve_qp(1, 1, G=[[1], [1], [1], [0]], h=[1e9, 1e12, 1e15, -1e-10]).status is Status.INFEASIBLE


@pytest.mark.parametrize("cost_unit", [1e-9, 1, 1e6])
def test_long_steps_do_not_go_round_in_a_cycle(cost_unit):
    P = np.outer(*2 * [[0.10616099, -2.72756358]]) * 1e4
    q, G, h = np.array([-3387.21416, 87562.4755]), np.array([4.24941362, -146.185332]), 128.62003
    found = solve_qp(cost_unit * P, cost_unit * q, [1e-7 * G], [1e-7 * h], lb=[29.9, None])
    assert found.status is Status.SOLVED
    assert found.x == pytest.approx([29.9, (h - 29.9 * G[0]) / G[1]], rel=1e-6)


@pytest.mark.thorough
def test_a_strictly_convex_program_is_not_searched_for_a_ray(monkeypatch):
    """Its many rows jam the first start, which is when the search would be made."""
    rng = np.random.default_rng(0)
    root, runs = rng.normal(size=(10, 10)), []
    monkeypatch.setattr(Diagnosis, "_solve", None)
    monkeypatch.setattr(Diagnosis, "run", lambda self, run=Diagnosis.run: runs.append(run(self)))
    found = solve_qp(root @ root.T / 10, rng.normal(size=10), rng.normal(size=(20_000, 10)), 1)
    assert found.status is Status.SOLVED
    assert runs


@pytest.mark.parametrize("n", [3, 400])
def test_strict_convexity_does_not_depend_on_units(n):
    difference = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    unit = sparse.diags_array(np.geomspace(1e-9, 1e9, n))
    singular = difference.T @ difference
    assert not is_strictly_convex(sparse.csr_array(unit @ singular @ unit))
    assert is_strictly_convex(sparse.csr_array(unit @ (singular + 1e-6 * sparse.eye_array(n)) @ unit))


def test_polishing_ends_once_the_answer_is_exact(monkeypatch):
    rng = np.random.default_rng(1)
    root, checks = rng.normal(size=(10, 10)), []
    monkeypatch.setattr(SlackForm, "check", lambda self, check=SlackForm.check: checks.append(0) or check(self))
    found = solve_qp(root @ root.T / 10, rng.normal(size=10), rng.normal(size=(20, 10)), 1)
    assert found.status is Status.SOLVED
    assert max(found.primal_residual, found.dual_residual, found.gap) < 1e-11
    assert len(checks) <= found.iterations + 6
