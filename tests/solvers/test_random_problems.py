import numpy as np
import pytest

from mpcsolve import MPCController, Status
from mpcsolve.backends import CyclicReduction, ParallelRiccati, TreeReduction
from mpcsolve.solvers import ActiveSet, Auto, InteriorPoint
from tests.generators.random_problems import random_problem
from tests.oracles.linear_oracle import Oracle
from tests.tiers import quick_first


def assert_optimal(solution, oracle, x0, answer):
    """The trajectory is feasible and has Clarabel's cost, both judged outside the package."""
    assert solution.status is Status.SOLVED
    cost, violation = oracle.evaluate(x0, solution.x, solution.u)
    assert violation <= 1e-6 * max(1, np.abs(solution.x).max())
    assert cost == pytest.approx(answer.cost, rel=1e-6, abs=1e-9)
    assert solution.cost == pytest.approx(cost, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("seed", quick_first(40, range(200)))
def test_every_solver_finds_clarabels_cost(seed):
    model, params, x0 = random_problem(seed)
    oracle = Oracle(model, params)
    answer = oracle.solve(x0)
    choices = [{}, {"solver": "interior_point"}, {"solver": InteriorPoint(polish=False)}]
    for choice in choices + [{"backend": "sparse_lu"}] * (seed % 4 == 0):
        assert_optimal(MPCController(**params, **choice).fit(model).solve(x0), oracle, x0, answer)


@pytest.mark.parametrize("kind", [ParallelRiccati, TreeReduction, CyclicReduction])
@pytest.mark.parametrize("seed", quick_first(8, range(40)))
def test_the_parallel_backends_find_clarabels_cost(seed, kind):
    model, params, x0 = random_problem(seed)
    oracle = Oracle(model, params)
    answer = oracle.solve(x0)
    for solver, segment in ("auto", None), ("interior_point", 2 + seed % 3):
        mpc = MPCController(**params, solver=solver, backend=kind(segment=segment)).fit(model)
        assert_optimal(mpc.solve(x0), oracle, x0, answer)


@pytest.mark.parametrize("horizon", [1, 2, 100, 500])
@pytest.mark.parametrize("seed", quick_first(3, range(1000, 1015)))
def test_short_and_long_horizons(seed, horizon):
    model, params, x0 = random_problem(seed, horizon)
    oracle = Oracle(model, params)
    assert_optimal(MPCController(**params).fit(model).solve(x0), oracle, x0, oracle.solve(x0))


@pytest.mark.thorough
def test_the_active_set_method_alone_is_right_or_says_that_it_failed():
    solved = 0
    for seed in range(200):
        model, params, x0 = random_problem(seed)
        solution = MPCController(**params, solver="active_set").fit(model).solve(x0)
        if solution.status is Status.SOLVED:
            oracle, solved = Oracle(model, params), solved + 1
            assert_optimal(solution, oracle, x0, oracle.solve(x0))
        else:
            assert solution.status is Status.NUMERICAL_ERROR and "auto" in solution.message
    assert solved >= 196


@pytest.mark.thorough
@pytest.mark.parametrize("solver", ["auto", "interior_point"])
def test_infeasibility_is_decided_as_clarabel_decides_it(solver):
    refuted = 0
    for seed in range(3000, 3200):
        model, params, x0 = random_problem(seed, horizon=1 + seed % 12, feasible=False)
        oracle = Oracle(model, params)
        answer, solution = oracle.solve(x0), MPCController(**params, solver=solver).fit(model).solve(x0)
        if "Infeasible" in answer.status:
            refuted += 1
            assert solution.status is Status.INFEASIBLE, seed
        else:
            assert_optimal(solution, oracle, x0, answer)
    assert refuted > 20


@pytest.mark.parametrize("solver", ["auto", Auto(ActiveSet(cache_bytes=8000))], ids=["all columns", "few columns"])
@pytest.mark.parametrize("seed", quick_first(10, range(40)))
def test_warm_starts_and_changing_references_do_not_change_the_answer(seed, solver):
    model, params, x = random_problem(seed, horizon=15)
    warm = MPCController(**params, solver=solver).fit(model)
    cold = MPCController(**params, solver="interior_point").fit(model)
    rng = np.random.default_rng(seed)
    for step in range(8):
        x_ref = rng.normal(size=(3, len(x))) if step % 3 == 1 else None
        expected = cold.solve(x, x_ref=x_ref)
        if (seed, step) == (32, 1):  # the only loop that runs into a dead end
            assert warm.solve(x, x_ref=x_ref).status is expected.status is Status.INFEASIBLE
            break
        assert expected.status is Status.SOLVED
        warm.step(x, x_ref=x_ref)
        assert warm.solution_.cost == pytest.approx(expected.cost, rel=1e-6, abs=1e-9)
        x = warm.solution_.x[1]
