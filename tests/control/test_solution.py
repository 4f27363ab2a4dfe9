"""A `Solution` builds most fields when they are first read, and must not let that show."""

import copy
import dataclasses
import gc
import pickle
import weakref

import numpy as np
import pytest

from mpcsolve import L1Cost, LinearConstraint, LinearModel, MPCController, Solution
from tests.outcomes import solved

A, B, C = np.array([[1, 0.2], [0, 0.9]]), np.array([[0.02], [0.2]]), np.array([[1, 0.5]])
NAMES = [field.name for field in dataclasses.fields(Solution)]
FEATURES = {
    "plain": (0, {}),
    "rates and outputs": (0, {"Qy": 2, "R_delta": 1, "du_min": -0.6, "y_min": 0.9}),
    "blocks": (0, {"control_horizon": [1, 2, 3], "u_min": [-0.9, -0.8, -0.7, -0.95, -0.6]}),
    "delay": (2, {"x_max": [1.9, np.inf]}),
    "terms": (0, {"costs": [L1Cost(D=1, weight=0.1)], "constraints": [LinearConstraint([0, 1], 1, lower=-1.2)]}),
}


def stepped(feature="plain", **options):
    delay, params = FEATURES[feature]
    params = {"Q": 1, "R": 0.1, "u_min": -1, "u_max": 1, "soft": 50} | params | options
    mpc = MPCController(8, **params).fit(LinearModel(A, B, C, delay=delay))
    mpc.step([2, 0.3])
    return mpc


def assert_same(found, expected, atol=0.0):
    for name in set(NAMES) - {"solve_time", "status", "method", "message", "iterations", "scenarios", "conflict"}:
        np.testing.assert_allclose(found[name], expected[name], atol=atol, rtol=0, err_msg=name)


VIEWS = {
    "vars": vars,
    "asdict": dataclasses.asdict,
    "astuple": lambda solution: dict(zip(NAMES, dataclasses.astuple(solution), strict=True)),
    "attributes": lambda solution: {name: getattr(solution, name) for name in NAMES},
    "replace": lambda solution: vars(dataclasses.replace(solution)),
    "copy": lambda solution: vars(copy.copy(solution)),
    "deepcopy": lambda solution: vars(copy.deepcopy(solution)),
    "pickle": lambda solution: vars(pickle.loads(pickle.dumps(solution))),
    "old pickle": lambda solution: vars(pickle.loads(pickle.dumps(solution, 0))),
}


@pytest.mark.parametrize("view", VIEWS)
def test_every_view_has_exactly_the_fields(view):
    found = VIEWS[view](stepped("terms").solution_)
    assert list(found) == NAMES
    assert_same(found, vars(stepped("terms").solution_))
    assert len(found["l1_multipliers"]) == len(found["constraint_multipliers"]) == 1


def test_it_is_a_frozen_dataclass():
    mpc = stepped()
    solution = mpc.solution_
    assert type(solution) is Solution and mpc.solution_ is solution
    for name in "x", "cost", "other":
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(solution, name, 0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        del solution.cost
    assert repr(solution).startswith("Solution(status=<Status.SOLVED: 'solved'>, cost=")
    assert solution.costates is solution.costates and not hasattr(solution, "other")
    assert set(NAMES) <= set(dir(stepped().solution_))
    assert b"solution_mapping" not in pickle.dumps(stepped().solution_)
    assert (Solution.conflict, Solution.l1_multipliers, Solution.scenarios) == ((), (), None)
    assert all(each.flags.c_contiguous and each.flags.writeable for each in (solution.x, solution.u, solution.costates))


@pytest.mark.parametrize("feature", FEATURES)
def test_nothing_that_follows_changes_it(feature):
    mpc = stepped(feature)
    solution = solved(mpc.solution_)
    mpc.step([-1, 0], x_ref=[1, 0], u_min=-0.1, u_max=0.2)
    solved(mpc.solution_)
    mpc.update(Q=5, u_min=-3).update(model=LinearModel(0.5 * A, B, 2 * C, delay=FEATURES[feature][0])).step([1, 1])
    mpc.update(horizon=7).step([1, 1])
    assert_same(vars(solution), vars(stepped(feature).solution_))
    assert_same(vars(solution), vars(solved(stepped(feature, backend="sparse_lu").solution_)), atol=1e-7)


def test_writing_to_one_array_changes_no_other():
    solution = stepped("blocks").solution_
    solution.x[:] = solution.u[:] = np.nan
    expected = stepped("blocks").solution_
    assert_same(vars(solution) | {"x": expected.x, "u": expected.u}, vars(expected))


@pytest.mark.parametrize("feature", ["plain", "delay"])
def test_it_does_not_keep_the_solver_alive(feature):
    mpc = stepped(feature)
    solution, problem = mpc.solution_, weakref.ref(mpc._session.qp.program)
    del mpc
    gc.collect()
    assert problem() is None and solution.cost > 0
