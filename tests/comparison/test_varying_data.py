"""`to_qp` and `compare` with limits and costs that move."""

import numpy as np
import pytest
import qpsolvers
from numpy.testing import assert_allclose

from mpcsolve import (
    LinearConstraint,
    LinearModel,
    MPCController,
    NonlinearConstraint,
    NonlinearModel,
    ScenarioTree,
    Status,
    compare,
)
from mpcsolve._base.array_types import held
from tests.conftest import A, B
from tests.generators.random_plants import roll_out
from tests.generators.varying_data import by_step, varying_case
from tests.oracles.linear_oracle import solve_tree
from tests.outcomes import solved
from tests.tiers import quick_first

CART = LinearModel(A, B, dt=0.1)
PEERS = ["osqp", "qpoases", "daqp", "clarabel"]
INF = np.inf


def clarabel(qp):
    assert all(np.isfinite(each).all() for each in (qp.q, qp.h, qp.b) if each is not None)
    return qpsolvers.solve_problem(qp, "clarabel", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-10)


@pytest.mark.parametrize("seed", quick_first(10, range(40)))
def test_the_exported_problem_has_the_optimal_inputs(seed):
    case = varying_case(seed)
    given = by_step(case)
    mpc = given.controller()
    found = clarabel(mpc.to_qp(case.x0, **given.step))
    assert found.found
    layout = mpc._session.augmentation.layout
    u = found.x[: layout.horizon * layout.width].reshape(layout.horizon, -1)[:, : layout.n_inputs]
    u = u[layout.formulation.blocking.in_force()]
    cost, violation = case.oracle.evaluate(case.x0, roll_out(case, u), u, **case.given)
    assert violation < 1e-6
    assert cost == pytest.approx(solved(mpc.solve(case.x0, **given.step)).cost, rel=1e-6, abs=1e-6)


def test_the_exported_problem_of_a_tree():
    tree = ScenarioTree([LinearModel(A, gain * np.array(B)) for gain in (0.5, 1.5)], [0.3, 0.7], robust_horizon=2)
    moving = {"u_max": [[INF], [0.2], [0.5], [-0.1], [1]], "u_cost": [[1], [-2], [0.5]], "x_cost": [-3, 1]}
    moving["x_max"] = [[INF, INF], [INF, 0.1], [INF, 0.2]]
    params = {"horizon": 6, "Q": 1, "R": 0.5, "soft": 10, "control_horizon": [1, 2, 2]}
    mpc = MPCController(**params, u_max=5, x_max=[None, 5], u_cost=0, x_cost=0).fit(tree)
    found = clarabel(mpc.to_qp([-3, 0], **moving))
    assert found.found
    assert_allclose(found.x[:1], solve_tree(tree, params | moving, np.array([-3.0, 0])).u[0, 0], atol=1e-6)


@pytest.mark.filterwarnings("ignore:Clarabel")
@pytest.mark.parametrize(
    ("delay", "moving", "conflict"),
    [
        (0, {"u_min": [-1, -1, 0.5, -1], "u_max": [1, 1, 1, 0.2, 1]}, {("u_min", (2,)), ("u_max", (3,))}),
        (0, {"du_min": [-1, -1, 0.1, -1]}, {("du_min", (2,))}),
        (0, {"du_max": [1, 1, 1, -1e-3, 1]}, {("du_max", (3,))}),
        (0.2, {"x_max": [[9, 9], [-0.5, 9], [9, 9]]}, {("x_max", (2,))}),
    ],
)
def test_limits_that_no_plan_can_meet_make_it_infeasible(delay, moving, conflict):
    bounds = {"u_min": -1, "u_max": 1, "du_min": -1, "du_max": 1, "x_max": 9}
    mpc = MPCController(6, 1, 1, control_horizon=[1, 3, 2], **bounds).fit(LinearModel(A, B, dt=0.1, delay=delay))
    plan = mpc.solve([0, 0], **moving)
    assert plan.status is Status.INFEASIBLE and {(each.limit, each.stages) for each in plan.conflict} == conflict
    assert not clarabel(mpc.to_qp([0, 0], **moving)).found
    assert clarabel(mpc.to_qp([0, 0])).found


@pytest.mark.parametrize("seed", quick_first(10, range(30)))
def test_a_conflict_names_limits_of_the_step_that_cannot_all_hold(seed):
    """Some stage's input must be far above the bound that a constraint of another form puts on it."""
    case = varying_case(seed, ["bounds", "costs", "constraints", *["blocks"] * (seed % 2)])
    N, nu = case.params["horizon"], case.model.n_inputs
    stage = seed % N
    upper = np.full((N, 1), INF)
    upper[stage] = held(case.params["u_min"], N)[stage].sum() - 1
    case.params["constraints"].append(
        LinearConstraint(D=np.ones((1, nu)), lower=np.full((N, 1), -INF), upper=upper, name="sum")
    )
    given = by_step(case)
    plan = given.controller().solve(case.x0, **given.step)
    assert plan.status is Status.INFEASIBLE
    assert case.oracle.keep_only(plan.conflict).least_widening(case.x0, **case.given) > 1e-6


def moving_limits(steps):
    """Each is lifted, equal to its other side and active at some samples."""
    k = np.arange(steps)
    motor = np.where(k % 5 == 2, 0.1, INF)
    motor[k % 5 == 4] = 0.3
    return {
        "u_min": np.where(k == 3, 0.2, -1.0),
        "u_max": np.where(k == 3, 0.2, np.where(k % 4 == 0, INF, 0.6)),
        "x_max": np.column_stack([np.full(steps, INF), np.where(k < 12, INF, 0.1)]),
        "u_cost": np.sin(k),
        "x_cost": np.column_stack([-np.cos(k), 0 * k]),
        "limits": {"motor": (np.where(k % 5 == 2, 0.1, -INF), motor)},
    }


def controller(model=CART, rule=None, **changes):
    rule = rule or LinearConstraint([0, 0.2], [1], -2, 2, name="motor")
    params = {
        "horizon": 5,
        "Q": [10, 1],
        "R": 0.5,
        "u_min": -1,
        "u_max": 1,
        "x_max": [None, 3],
        "soft": 5,
        "soft_l1": 1,
    }
    return MPCController(**params | {"x_cost": 0, "u_cost": 0, "tol": 1e-8, "constraints": rule} | changes).fit(model)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"soft": None, "soft_l1": 4, "R_delta": [[[1]], [[3]]]},
        {"Q": [np.eye(2) * each for each in (1, 9, 3)], "model": LinearModel(2 * np.array(A) @ np.diag([2.1, 0.4]), B)},
        {
            "rule": LinearConstraint([[[0, 0.2]], [[0.1, 0]]], [1], -2, 2, soft=9, name="motor"),
            "control_horizon": [1, 2],
        },
    ],
    ids=["plain", "rates", "unstable", "blocks"],
)
def test_all_solvers_get_the_moving_data(changes):
    mpc, moving = controller(**changes), moving_limits(16)
    steps = 4 if "model" in changes else 14
    x0 = [-0.01 if "model" in changes else -1, 0]
    table = compare(mpc, x0, steps, PEERS, **moving)
    assert_allclose(table.closed_loop.u, mpc.simulate(x0, steps, **moving).u, atol=1e-8)
    for row in table.values():
        assert row.failures == 0 and row.error < 1e-4, table


@pytest.mark.thorough
@pytest.mark.parametrize("changes", [{}, {"soft_l1": None, "control_horizon": [1, 1, 2], "R_delta": 1}])
def test_nonlinear_solvers_get_the_moving_data(changes):
    model = NonlinearModel(lambda x, u: [x[1], u[0] - 0.3 * np.sin(x[0])], 2, 1, dt=0.1)
    soft = 9 if changes else None
    rule = NonlinearConstraint(lambda x, u: u[0] + 0.2 * np.tanh(x[1]), -2, 2, soft=soft, name="motor")
    table = compare(controller(model, rule, **changes), [-1, 0], 14, **moving_limits(16))
    for name, row in table.items():  # fatrop gives up at a few steps with a soft nonlinear row, also under fixed limits
        assert row.failures <= (3 if soft and name == "fatrop" else 0) and row.error < 1e-4, table


@pytest.mark.filterwarnings("ignore:step falls back")
@pytest.mark.thorough
@pytest.mark.parametrize("is_linear", [True, False])
def test_a_contradiction_is_a_failure_of_every_solver(is_linear):
    model = CART if is_linear else NonlinearModel(lambda x, u: [x[1], u[0]], 2, 1, dt=0.1)
    mpc = MPCController(4, 1, 1, du_min=-1, control_horizon=3, on_failure="fallback").fit(model)
    table = compare(mpc, [1, 0], 4, PEERS if is_linear else None, du_min=[-1] * 4 + [0.5, -1])
    assert all(row.solved.tolist() == [True, False, True, True] and row.error < 1e-3 for row in table.values()), table


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_any_optimal_input_has_no_error(unit, monkeypatch):
    """Two like heaters, of which only the sum counts. One solver shares it out otherwise, and one is wrong."""
    model = LinearModel(0.9, np.array([[1, 1]]) / unit)
    mpc = MPCController(4, 1, u_min=0, u_max=5 * unit, u_cost=0, x_ref=3).fit(model)
    solve = qpsolvers.solve_problem

    def shifted(problem, solver, **options):
        result = solve(problem, "clarabel", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        result.x[:2] += unit * np.array([0.05, -0.05 if solver == "osqp" else 0.01])
        return result

    monkeypatch.setattr(qpsolvers, "solve_problem", shifted)
    table = compare(mpc, [0], 3, ["osqp", "clarabel"], u_cost=[0.1 / unit] * 2)
    assert table["osqp"].error < 1e-6 * unit and "nearest" in str(table)
    assert table["clarabel"].error == pytest.approx(0.03 * unit, rel=1e-3)


@pytest.mark.thorough
def test_a_linear_program_with_ties():
    """At one price it is all the same in which hour the battery charges."""
    battery = LinearModel(1, [[0.95, -1 / 0.95]])
    mpc = MPCController(8, u_min=0, u_max=3, x_min=0, x_max=7, u_cost=0).fit(battery)
    price = np.repeat([0.1, 0.3, 0.1, 0.4], 4)
    table = compare(mpc, [0], 12, PEERS, u_cost=np.column_stack([price, -price]), x_min=[0] * 7 + [2])
    assert table.closed_loop.cost < 0 and "nearest" in str(table)
    for row in table.values():
        assert row.failures == 0 and row.error < 1e-2, table
    assert table["mpcsolve"].error < 1e-6


def test_nonlinear_solvers_get_each_stages_matrices():
    model = NonlinearModel(lambda x, u: [x[1], u[0] - 0.3 * np.sin(x[0])], 2, 1, dt=0.1)
    rule = LinearConstraint([[[0, 0.2]], [[0, -3]], [[0, 1]]], [[[1]], [[2]]], -2, 0.4, name="motor")
    table = compare(controller(model, rule, Q=[np.eye(2) * each for each in (1, 90, 3)]), [-1, 0], 4, "ipopt")
    assert all(row.failures == 0 and row.error < 1e-5 for row in table.values()), table
