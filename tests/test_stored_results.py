"""Results and benchmarks that release 0.1.0 pickled. Some of the modules that they name have moved since."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mpcsolve
from mpcsolve import LinearModel, MovingHorizonEstimator, MPCController, ScenarioTree, Status, plants
from tests.conftest import A, B
from tests.outcomes import solved

FOLDER = Path(__file__).parent / "stored" / "results"
MODEL = LinearModel(A, B, [1, 0], dt=0.1)
CLASSES = {
    "solution": mpcsolve.Solution,
    "tree_solution": mpcsolve.Solution,
    "infeasible_error": mpcsolve.InfeasibleError,
    "closed_loop": mpcsolve.ClosedLoop,
    "estimate": mpcsolve.Estimate,
    "qp_solution": mpcsolve.QPSolution,
    "nlp_solution": mpcsolve.NLPSolution,
    "cliques": mpcsolve.Cliques,
    "comparison": mpcsolve.Comparison,
    "aircraft": plants.Benchmark,
    "helicopter": plants.Benchmark,
    "heat_plate": plants.Benchmark,
}


def stored(name):
    return pickle.loads((FOLDER / f"{name}_1.pickle").read_bytes())


def controller():
    return MPCController(4, 1, 1, u_min=-1, u_max=1, x_max=[4, None]).fit(MODEL)


def estimator():
    return MovingHorizonEstimator(2, 0.1, 1, x0=0, P0=1).fit(MODEL)


def tree_controller():
    tree = ScenarioTree([LinearModel(A, gain * np.array(B)) for gain in (0.5, 1)], [0.5, 0.5])
    return MPCController(3, 1, 1).fit(tree)


def assert_same(found, expected, *names):
    for name in names:
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-6, err_msg=name)


@pytest.mark.parametrize("name", CLASSES)
def test_it_opens_as_the_public_class_and_can_be_stored_again(name):
    for each in stored(name), pickle.loads(pickle.dumps(stored(name))):
        assert isinstance(each, CLASSES[name]) and repr(each)


def test_a_solution():
    assert_same(solved(stored("solution")), solved(controller().solve([3, 0])), "x", "u", "cost", "u_multipliers")


def test_the_solution_of_a_tree():
    found, expected = solved(stored("tree_solution")), solved(tree_controller().solve([3, 0]))
    assert isinstance(found.scenarios, mpcsolve.Scenarios)
    assert_same(found.scenarios, expected.scenarios, *mpcsolve.Scenarios._fields)


def test_an_error():
    with pytest.raises(mpcsolve.SolverError, match=r"x_max of state 0 \(position\)") as caught:
        raise stored("infeasible_error")
    solution = caught.value.solution
    assert solution.status is Status.INFEASIBLE and solution.conflict[0].limit == "x_max"


def test_a_closed_loop(tmp_path):
    loop = stored("closed_loop")
    assert loop.status == [Status.SOLVED] * 3
    assert_same(loop, controller().simulate([3, 0], 3, estimator=estimator()), "t", "x", "u", "y", "x_estimate", "cost")
    assert {"speed", "push"} <= {axes.get_ylabel() for axes in loop.plot(tmp_path / "loop.png").axes}


def test_an_estimate():
    assert_same(solved(stored("estimate")), solved(estimator().solve([1, 2, 3])), "x", "w", "v", "cost")


@pytest.mark.parametrize(("name", "multiplier"), [("qp_solution", 0.5), ("nlp_solution", 1)])
def test_the_solution_of_a_general_program(name, multiplier):
    found = solved(stored(name))
    assert_allclose([*found.x, *found.z_box], [1, 1.5, 0, multiplier], atol=1e-5)


def test_cliques(tmp_path):
    cliques, expected = stored("cliques"), tree_controller().cliques()
    assert len(cliques) == len(expected) and cliques.eliminated == expected.eliminated
    assert "x1.1 | x0 u0" in [text.get_text() for text in cliques.plot(tmp_path / "tree.png").axes[0].texts]


def test_a_comparison(tmp_path):
    table = stored("comparison")
    assert list(table) == ["mpcsolve", "osqp"] and table["osqp"].label in str(table)
    assert table["mpcsolve"].ratio == 1 and table["osqp"].failures == 0 and table["osqp"].error < 1e-3
    assert_same(table.closed_loop, controller().simulate([3, 0], 2), "x", "u")
    assert table.plot(tmp_path / "table.png").axes


@pytest.mark.parametrize(("name", "arguments"), [("aircraft", ()), ("helicopter", ()), ("heat_plate", (5,))])
def test_a_benchmark_runs_as_a_new_one_does(name, arguments):
    assert_same(stored(name).run(3), getattr(plants, name)(*arguments).run(3), "x", "u", "x_ref")
