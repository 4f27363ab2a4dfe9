"""The bounds, costs and limits that a step takes: their forms, their errors, and that they hold for one call only."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mpcsolve import InfeasibleError, LinearConstraint, LinearModel, MPCController, Status
from tests.memory import traced
from tests.outcomes import ended, solved

A, B, C = (
    np.array([[0.9, 0.3, 0], [-0.2, 0.8, 0.1], [0, 0.1, 1]]),
    np.array([[0, 0.1], [0.5, 0], [0.1, 0.3]]),
    [1, 0, 1],
)
X, N = np.array([2.0, -1.0, 1.5]), 6
ROWS = np.array([[0.25, 0.5], [0.5, 0.125], [0.125, 0.25], [0.75, 0.5]])


def controller(**options):
    power = LinearConstraint(D=[1, 1], lower=-1.5, upper=1.5, name="power")
    params = {"Q": 1, "R": 0.1, "u_min": -1, "u_max": 1, "y_max": 9, "x_max": [9, np.inf, 9], "u_cost": 0}
    return MPCController(N, **params | {"constraints": [power]} | options).fit(LinearModel(A, B, C))


def unaligned(rows):
    records = np.zeros(len(rows), [("flag", "u1"), ("value", "f8", rows.shape[1:])])
    records["value"] = rows
    return records["value"]


FORMS = {
    "list": np.ndarray.tolist,
    "columns first": np.asfortranarray,
    "strided": lambda rows: np.repeat(rows, 2, axis=-1)[..., ::2],
    "reversed": lambda rows: np.flip(np.flip(rows).copy()),
    "float32": lambda rows: rows.astype(np.float32),
    "swapped bytes": lambda rows: rows.astype(rows.dtype.newbyteorder()),
    "unaligned": unaligned,
    "masked": np.ma.array,
    "pandas": lambda rows: pd.DataFrame(rows) if rows.ndim == 2 else pd.Series(rows),
    "read-only": lambda rows: np.broadcast_to(rows, rows.shape),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_an_argument_gives_the_same_plan(form):
    given = {"u_min": -ROWS, "u_cost": ROWS, "u_ref": ROWS[0], "y_max": np.array([3.5, 3, 2.5, 2])}
    expected = solved(controller(**given, constraints=[LinearConstraint(D=[1, 1], lower=-ROWS[:, 0])]).solve(X))
    arguments = {name: FORMS[form](rows) for name, rows in given.items()}
    found = controller().solve(FORMS[form](X), **arguments, limits={"power": (FORMS[form](-ROWS[:, 0]), None)})
    assert_allclose(solved(found).u, expected.u, atol=1e-9)


@pytest.mark.parametrize(
    "number", [-0.25, np.float64(-0.25), np.float32(-0.25), np.array(-0.25), [[-0.25]], 0], ids=repr
)
def test_a_number_stands_for_all_signals_and_stages(number):
    expected = controller(u_min=number, u_cost=number, x_ref=number).step(X)
    assert_allclose(controller().step(X, u_min=number, u_cost=number, x_ref=number), expected, atol=1e-12)


def test_none_stands_for_the_limits_of_a_constraint():
    assert_array_equal(controller().step(X, limits={"power": None}), controller().step(X))


def test_a_keyword_need_not_be_a_literal():
    assert_array_equal(controller().step(X, **{"_".join(["u", "min"]): -0.25}), controller().step(X, u_min=-0.25))


BAD = [
    ({"u_min": np.zeros(3)}, "u_min must be a vector of length 2, or one such row per stage"),
    ({"u_min": np.zeros((0, 2))}, "u_min must be a vector of length 2"),
    ({"u_max": np.zeros((2, 2, 2))}, "u_max must be a vector of length 2"),
    ({"u_max": float("nan")}, "u_max must not be NaN"),
    ({"u_max": "high"}, "u_max must be an array of real numbers"),
    ({"u_max": np.ma.array([1.0, 1.0], mask=[0, 1])}, "u_max must not be NaN, got nan at index 1"),
    ({"u_cost": [[0, 0], [None, 0]]}, r"u_cost must be finite, got nan at index 0 of row 1 \(stage 1\)"),
    ({"u_min": 0.1 * 3, "u_max": 0.3}, r"got 0.30000000000000004 > 0.3 "),
    ({"u_max": np.broadcast_to(1.0, (10**12, 2))}, "u_max"),
    ({"y_max": np.array([1, 2, np.nan])}, r"y_max must not be NaN, got nan at index 0 of row 2 \(stage 3\)"),
    ({"u_cost": np.array([[0, 0], [0, np.inf]])}, r"u_cost must be finite, got inf at index 1 of row 1 \(stage 1\)"),
    (
        {"u_min": np.array([[0, 0], [0, 2.0]])},
        r"u_min must not exceed u_max, got 2 > .* at index 1 of row 1 \(stage 1\)",
    ),
    ({"x_max": np.ones(3)}, "x_max is finite at index 1 .* give the constructor a finite x_max for index 1"),
    ({"y_min": 0.0}, "give the constructor a finite y_min"),
    ({"du_max": 1.0}, "give the constructor a finite du_max"),
    ({"x_cost": 1.0}, "x_cost must be None, because the controller has none"),
    ({"limits": {"powre": (0, 1)}}, r"limits names 'powre'.*\['power'\]"),
    ({"limits": {"power": 1.0}}, r"limits\['power'\] must be a pair"),
    ({"limits": {"power": (1.0, 0.0)}}, r"limits\['power'\]'s lower must not exceed"),
    ({"limits": [0, 1]}, "limits must map names"),
]


@pytest.mark.parametrize(("bad", "message"), BAD, ids=[message for _, message in BAD])
def test_a_refused_step_names_its_argument_and_leaves_no_trace(bad, message):
    mpc, twin = controller(), controller()
    for each in mpc, twin:
        each.step(X, u_min=-0.5)
    with pytest.raises(ValueError, match=message):
        mpc.step(-X, **{"u_cost": 3.0, "u_max": 0.1, "limits": {"power": (-0.1, 0.1)}} | bad)
    assert_allclose(solved(mpc.solution_).u, twin.solution_.u, atol=1e-12)
    for x in X, -X:
        assert_allclose(mpc.step(x), twin.step(x), atol=1e-12)


@pytest.mark.parametrize("method", ["step", "solve", "to_qp"])
def test_an_unknown_keyword_is_a_type_error(method):
    mpc = controller()
    message = rf"MPCController.{method}\(\) got an unexpected keyword argument 'umax'. Did you mean 'u_max'\?"
    with pytest.raises(TypeError, match=message):
        getattr(mpc, method)(X, u_min=0.0, umax=1.0)
    assert_array_equal(mpc.step(X), controller().step(X))


@pytest.mark.parametrize("solver", ["auto", "interior_point"])
@pytest.mark.parametrize("is_read", [False, True])
def test_other_problems_change_neither_the_solution_nor_later_steps(solver, is_read):
    mpc, twin = (controller(solver=solver, control_horizon=[1, 2, 3]) for _ in range(2))
    for each in mpc, twin:
        each.step(X, u_min=-ROWS, u_cost=0.5)
    if is_read:
        solved(mpc.solution_)
    solved(mpc.solve(-X, u_max=0.1, u_cost=-2.0))
    mpc.to_qp(X, u_min=-np.inf, limits={"power": (0.0, 0.0)})
    with pytest.raises(InfeasibleError):
        mpc.step(X, x_max=[-50, np.inf, 9])
    with pytest.raises(InfeasibleError):
        mpc.step(X, u_min=[[0, 0], [0.5, 0], [0, 0]], u_max=[[1, 1], [1, 1], [0.25, 1]])
    for name in "x", "u", "u_multipliers", "cost":
        assert_allclose(getattr(solved(mpc.solution_), name), getattr(twin.solution_, name), atol=1e-9)
    assert_allclose(mpc.step(-X), twin.step(-X), atol=1e-9)


def test_none_is_the_constructors_value():
    mpc = controller(u_cost=0.25)
    mpc.step(X, u_min=-0.1, u_cost=-1.0, limits={"power": (0.0, 0.0)})
    found = mpc.step(X, u_min=None, u_cost=None, x_cost=None, du_max=None, limits=None)
    assert_allclose(found, controller(u_cost=0.25).step(X), atol=1e-12)


def test_the_bounds_of_a_block_that_contradict_each_other_are_the_conflict():
    mpc = controller(control_horizon=[1, 4, 1], du_min=-5, du_max=5)
    lower, upper = np.full((2, N, 2), [[[-1.0]], [[1.0]]])
    lower[2, 1], upper[4, 1] = 0.5, 0.25
    conflict = ended(mpc.solve(X, u_min=lower, u_max=upper), Status.INFEASIBLE).conflict
    assert {(each.limit, each.row, *each.stages) for each in conflict} == {("u_min", 1, 2), ("u_max", 1, 4)}
    rates = np.full((N, 2), -5.0)
    rates[3, 0] = 0.125
    conflict = ended(mpc.solve(X, du_min=rates), Status.INFEASIBLE).conflict
    assert [(each.limit, each.row, list(each.stages)) for each in conflict] == [("du_min", 0, [3])]
    upper[4, 1] = 0.5
    assert_array_equal(solved(mpc.solve(X, u_min=lower, u_max=upper)).u[1:5, 1], 0.5)


@pytest.mark.parametrize("has_plan", [False, True])
def test_a_fallback_respects_the_bounds_of_its_own_step(has_plan):
    mpc = controller(on_failure="fallback")
    if has_plan:
        assert mpc.step(X).min() < 0
    with pytest.warns(RuntimeWarning, match="falls back"):
        u = mpc.step(X, u_min=[0.25, 0.5], u_max=0.5, x_max=[-50, np.inf, 9])
    assert 0.25 <= u[0] <= 0.5 and u[1] == 0.5


KINDS = {
    "plan": lambda mpc, rows: (mpc.step(X), mpc.solution_.x),
    "multipliers": lambda mpc, rows: (mpc.step(X), mpc.solution_.costates),
    "preview": lambda mpc, rows: mpc.step(X, u_ref=rows),
    "bounds": lambda mpc, rows: mpc.step(X, u_max=rows, y_max=8.0),
    "limits": lambda mpc, rows: mpc.step(X, limits={"power": (None, rows[:, 0])}),
    "prices": lambda mpc, rows: mpc.step(X, u_cost=rows),
}


@pytest.mark.parametrize("kind", KINDS)
def test_memory_is_flat(kind):
    mpc, schedule = controller(), 1 + 0.5 * np.sin(np.arange(200.0)).reshape(-1, 2)

    def run(steps=1500):
        for k in range(steps):
            KINDS[kind](mpc, schedule[k % 90 : k % 90 + N])

    run(200)
    references = sys.getrefcount(X), sys.getrefcount(schedule)
    kept, _ = traced(run)
    assert kept < 8000  # the last solution
    assert (sys.getrefcount(X), sys.getrefcount(schedule)) == references


@pytest.mark.parametrize("n_steps_before", [0, 4])
@pytest.mark.parametrize("form", [np.array, np.asfortranarray, np.ndarray.tolist, np.float32])
def test_the_last_inputs_count_alike_in_any_form_and_only_for_their_step(form, n_steps_before):
    """The states that the delay has decided show the inputs in transit, of which there are two."""
    mpc = MPCController(6, 1, 1, R_delta=1).fit(LinearModel(np.zeros((2, 2)), np.eye(2), delay=2))
    applied = [np.zeros(2)] * 2 + [mpc.step([1, 1], x_ref=k + 1) for k in range(n_steps_before)]
    rows = np.arange(10.0).reshape(5, 2)
    for given in rows[0], rows[:1], rows[:2], rows, rows[::-2]:
        older = applied[-2] if n_steps_before else np.atleast_2d(given)[0]
        expected = np.vstack([older, given])[-2:]
        assert_array_equal(mpc.solve([1, 1], u_prev=form(given)).x[1:3], expected)
        with pytest.raises(ValueError, match="u_prev must be finite"):
            mpc.step([1, 1], u_prev=form(given * np.nan))
        with pytest.raises(ValueError, match="x must be finite"):
            mpc.step([1, np.nan], u_prev=form(given))
        assert_array_equal(mpc.solve([1, 1]).x[1:3], applied[-2:])
