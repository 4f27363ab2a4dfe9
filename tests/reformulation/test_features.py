"""Rates, outputs, disturbances, held inputs and delays, alone and together, against an independent formulation."""

from dataclasses import replace

import numpy as np
import pytest
import qpsolvers

from mpcsolve import LinearModel, MPCController, Status, compare
from mpcsolve.solvers import IHS, SQP
from tests.conftest import A, B
from tests.generators.random_plants import FEATURES, random_case
from tests.oracles.linear_oracle import multipliers_of
from tests.outcomes import solved
from tests.properties import linear
from tests.tiers import quick_first

CHOICES = [{"solver": name} for name in ("interior_point", "aihs", IHS(segment=9), SQP())]
CHOICES += [{"backend": name} for name in ("parallel_riccati", "tree_reduction", "cyclic_reduction", "sparse_lu")]
CHOICES += [{"backend": "lagged_riccati"}, {"backend": "clique_tree"}]


def assert_optimal(case, solution, x0, given):
    oracle = case.oracle
    cost, violation = oracle.evaluate(x0, solution.x, solution.u, **given)
    assert solution.status is Status.SOLVED and violation <= 1e-6 * max(1, np.abs(solution.x).max())
    assert cost == pytest.approx(oracle.solve(x0, **given).cost, rel=2e-6, abs=1e-9)
    assert solution.cost == pytest.approx(cost, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_alone_gives_clarabels_cost(feature):
    for seed in range(12):
        case = random_case(seed, [feature])
        assert_optimal(case, case.controller().solve(case.x0, **case.step), case.x0, case.given)


@pytest.mark.parametrize("seed", quick_first(12, range(100, 160)))
def test_combinations_give_clarabels_cost_and_multipliers_that_prove_it(seed):
    case = random_case(seed, FEATURES if seed % 4 == 0 else None)
    solution = case.controller().solve(case.x0, **case.step)
    assert_optimal(case, solution, case.x0, case.given)
    assert case.oracle.optimality_error(case.x0, solution.x, solution.u, multipliers_of(solution), **case.given) < 2e-6


@pytest.mark.parametrize("choice", CHOICES, ids=lambda choice: str(*choice.values())[:20])
def test_every_solver_and_backend_inherits_them(choice):
    for seed in range(200, 208):
        case = random_case(seed, FEATURES if seed % 2 else None, tight=0)
        assert_optimal(case, case.controller(**choice).solve(case.x0, **case.step), case.x0, case.given)


@pytest.mark.parametrize("seed", quick_first(6, range(300, 330)))
def test_each_step_of_a_loop_remembers_the_inputs_before(seed):
    """Arguments come and go, so that each default must return, and some inputs are overruled."""
    case, rng = (
        random_case(seed, set(FEATURES) - {"constraints"} if seed % 3 == 0 else None),
        np.random.default_rng(seed),
    )
    case = replace(case, params=case.params | {"soft": 50.0, "constraints": []})
    mpc, x, past = case.controller(), case.x0, [case.step["u_prev"]]
    for k in range(6):
        step = {name: value * rng.normal() for name, value in case.step.items() if name != "u_prev" and k % 3 != 2}
        overruled = {"u_prev": past[0] if k == 0 else (past[0] + past[1]) / 2} if k in (0, 3) else {}
        past[0] = overruled.get("u_prev", past[0])
        u = mpc.step(x, **step, **overruled)
        mpc.solve(-x, u_prev=past[0] + 1, **{name: -value for name, value in step.items()})
        assert_optimal(case, mpc.solution_, x, step | {"past": np.array(past)})
        np.testing.assert_array_equal(u, mpc.solution_.u[0])
        x, past = mpc.solution_.x[1], [u, *past]


@pytest.mark.parametrize("first", quick_first(1, range(0, 400, 50)))
def test_a_sample_of_the_campaign_has_no_wrong_verdict(first):
    for seed in range(first, first + 50):
        status, fault = linear.judge(seed)
        assert status in ("SOLVED", "INFEASIBLE") and not fault, (seed, status, fault)


def test_the_campaign_notices_a_wrong_plan():
    case = random_case(3, ["R_delta"])
    other = solved(case.controller(R_delta=77.0).solve(case.x0, **case.step))
    cost = case.oracle.evaluate(case.x0, other.x, other.u, **case.given)[0]
    assert "against" in linear._fault_of_plan(case, other.x, other.u, cost, multipliers_of(other))
    assert "violation" in linear._fault_of_plan(case, other.x + 1e-3, other.u, cost, multipliers_of(other))


@pytest.mark.parametrize("seed", range(400, 420))
def test_the_exported_problem_has_the_same_first_input(seed):
    case = random_case(seed, tight=0)
    mpc = case.controller(R=1.0)
    z = qpsolvers.solve_problem(mpc.to_qp(case.x0, **case.step), "clarabel", tol_gap_rel=1e-12, tol_gap_abs=1e-12).x
    np.testing.assert_allclose(z[: case.model.n_inputs], mpc.step(case.x0, **case.step), atol=1e-4)


def test_other_solvers_get_the_same_problems():
    model = LinearModel.from_continuous([[0, 1], [-1, -0.2]], [0, 1], [1, 0], E=[0, 1], dt=0.1, delay=0.25)
    mpc = MPCController(15, Qy=5, R_delta=1, du_min=-0.2, du_max=0.2, control_horizon=6, offset_free=True).fit(model)
    plant = LinearModel.from_continuous([[0, 1], [-1, -0.2]], [0, 1.3], dt=0.1, delay=0.25)
    rows = compare(mpc, [0, 0], 25, ["daqp", "clarabel"], plant=plant, y_ref=1, p=np.sin, u_prev=0.3)
    assert all(row.solved.all() and row.errors.max() < 1e-3 for row in rows.values())


@pytest.mark.parametrize("seed", quick_first(8, range(500, 540)))
def test_with_the_infinite_horizon_the_horizon_does_not_matter(seed):
    """Against a horizon so long that its end does not matter. With Q and R alone that holds for references at rest."""
    rng = np.random.default_rng(seed)
    has = {name for name in ("R_delta", "Qy", "E", "delay", "fraction") if rng.random() < 0.6}
    case, is_open = random_case(seed, has), bool(has & {"R_delta", "Qy", "delay", "fraction"})
    weights = {"Q": 1.0, "R": 0.5 * (seed % 2 or "R_delta" not in has)} | dict.fromkeys(has & {"Qy", "R_delta"}, 2.0)
    step = {name: value[:2] * is_open for name, value in case.step.items() if name != "u_prev"}
    step["u_prev"] = case.step["u_prev"]
    case = replace(case, plant={name: value for name, value in case.plant.items() if is_open or name != "offset"})
    expected = replace(case, params=weights | {"horizon": 400}, step=step)
    expected = expected.oracle.solve(case.x0, **expected.given)
    for horizon in 2, 9:
        mpc = MPCController(horizon, **weights, Qf="dare", du_min=-1e3).fit(case.model)
        solution = solved(mpc.solve(case.x0, **step))
        np.testing.assert_allclose(solution.u, expected.u[:horizon], atol=2e-5)
        np.testing.assert_allclose(solution.x, expected.x[: horizon + 1], atol=2e-5)
        assert is_open or solution.cost == pytest.approx(expected.cost, rel=1e-6)


def test_the_infinite_horizon_exists_when_spare_inputs_have_only_rate_weights():
    model, weights = LinearModel(np.diag([0.9, 0.7]), np.eye(2), [1, 1]), {"Qy": 1, "R_delta": [1, 3], "y_ref": 2}
    long = MPCController(300, **weights).fit(model).step([1, -1])
    np.testing.assert_allclose(MPCController(1, **weights, Qf="dare").fit(model).step([1, -1]), long, atol=1e-7)


@pytest.mark.parametrize(
    "weights", [{"Q": 1}, {"Qy": 1, "R_delta": [1, 0, 0]}, {"Q": 1, "R_delta": np.ones((3, 3))}], ids=str
)
def test_the_infinite_horizon_exists_when_inputs_cost_nothing(weights):
    model = LinearModel.from_continuous(0.5, [[1, 2, 1]], dt=1, delay=1.3)
    short, long = (MPCController(n, **weights, Qf=Qf).fit(model).simulate(1, 40) for n, Qf in ((2, "dare"), (60, None)))
    assert short.cost == pytest.approx(long.cost, rel=1e-4) and abs(short.x[-1]) < 1e-4


@pytest.mark.parametrize("seed", range(12))
def test_integrators_that_no_weight_sees_do_not_matter_in_any_coordinates(seed):
    T, chain = np.random.default_rng(seed).normal(size=(3, 3)), np.array([[0, 1, 0], [0, 0, 1], [0, 0, -1]])
    model = LinearModel.from_continuous(T @ chain @ np.linalg.inv(T), T[:, 2], np.linalg.inv(T)[2], dt=0.01)
    mpc = MPCController(5, Qy=1, R=1, y_ref=1, Qf="dare")
    expected = mpc.fit(LinearModel.from_continuous(-1, 1, dt=0.01)).step(0.2)
    assert mpc.fit(model).step(T @ [3, -2, 0.2]) == pytest.approx(expected, rel=1e-6)


def test_the_infinite_horizon_may_overlook_an_oscillation():
    model = LinearModel.from_continuous([[0, 1, 0], [-1, 0, 1], [0, 0, -1]], [0, 0, 1], [0, 0, 1], dt=0.1)
    short, long = (MPCController(n, Qy=1, R=1, y_ref=1, Qf=Qf).fit(model) for n, Qf in ((1, "dare"), (300, None)))
    assert short.step([1, 1, 0]) == pytest.approx(long.step([1, 1, 0]), rel=1e-5)


def test_the_terminal_weight_is_the_one_that_the_cost_would_need():
    model, weights = LinearModel(A, B, [1, 0]), {"horizon": 3, "Q": 1, "R": 1, "Qy": 4}
    mpc = MPCController(**weights, Qf="dare").fit(model)
    np.testing.assert_allclose(MPCController(**weights, Qf=mpc.Qf_).fit(model).step([1, 2]), mpc.step([1, 2]))
    assert mpc.update(R_delta=1).Qf_.shape == (3, 3)


def test_held_inputs_start_an_infinite_horizon_too(integrator):
    plain, held = integrator(Qf="dare"), integrator(Qf="dare", control_horizon=4)
    np.testing.assert_allclose(held.Qf_, plain.Qf_)
    expected = solved(integrator(Qf=plain.Qf_, control_horizon=4).solve([0.2, 0.1]))
    np.testing.assert_allclose(solved(held.solve([0.2, 0.1])).u, expected.u)
    assert np.ptp(expected.u[3:]) == 0 < np.ptp(expected.u[2:])


def test_the_closed_loop_records_outputs_and_counts_every_weight():
    model = LinearModel(A, B, [[1, 1]], E=[0, 0.1], dt=0.1)
    mpc = MPCController(10, 0.5, 0.1, Qy=3, R_delta=2, y_max=0.6, soft=7).fit(model)
    loop = mpc.simulate([0, 0], 30, y_ref=1, p=0.5, u_prev=0.2)
    y, rates = loop.x.sum(axis=1), np.diff(loop.u[:, 0], prepend=0.2)
    np.testing.assert_allclose(loop.y[:, 0], y)
    np.testing.assert_allclose(loop.x[1:], loop.x[:-1] @ model.A.T + loop.u @ model.B.T + [0, 0.05])
    squares = 0.5 * np.sum(loop.x[1:] ** 2) + 0.1 * np.sum(loop.u**2) + 3 * np.sum((y[1:] - 1) ** 2) + 2 * rates @ rates
    assert y.max() > 0.6 and loop.cost == pytest.approx((squares + 7 * np.sum((y - 0.6).clip(0) ** 2)) / 2)


def test_a_disturbance_that_is_seen_coming_costs_less():
    mpc = MPCController(20, [10, 1], 0.01, u_min=-1, u_max=1).fit(LinearModel(A, B, E=[0, 0.1], dt=0.1))
    seen, unseen = (mpc.simulate([0, 0], 80, p=lambda t: 2.0 * (3 < t < 3.5), preview=each) for each in (True, False))
    assert seen.cost < 0.2 * unseen.cost


@pytest.mark.parametrize(
    "weights", [{"Qy": 1, "R_delta": 1}, {"Q": [1, 0], "R_delta": 1}, {"Qy": 1, "R": 1e-3, "Qf": "dare"}]
)
@pytest.mark.parametrize("solver", ["auto", "interior_point"])
@pytest.mark.parametrize("setpoint", [0, 1e-3, 1e4])
def test_a_loop_comes_to_rest_at_any_setpoint(weights, solver, setpoint):
    model = LinearModel([[0.8, 0.1], [0, 0.6]], [0, 1], [1, 0.5])
    mpc = MPCController(10, **weights, solver=solver, du_max=1e3).fit(model)
    loop = mpc.simulate([1, 1], 600, y_ref=setpoint, x_ref=[setpoint, 0])
    assert (loop.y if "Qy" in weights else loop.x)[-1, 0] == pytest.approx(setpoint, rel=2e-4, abs=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Qy": [1, 2, 3]}, "Qy must be a number, a diagonal of length 2"),
        ({"R_delta": -1}, "R_delta must be positive semidefinite"),
        ({"du_min": 1, "du_max": 0}, "du_min must not exceed du_max"),
        ({"y_max": [1, 2, 3]}, "y_max must be .* length 2"),
        ({"y_ref": [np.nan, 0]}, "y_ref must be finite"),
        ({"control_horizon": 0}, "control_horizon must be a whole number"),
        ({"control_horizon": 21}, "control_horizon must be at most horizon = 20"),
        ({"control_horizon": 3, "du_min": 0.1}, "must allow no change"),
        ({"p": 1}, "p must be None"),
        ({"offset_free": 2}, "offset_free must be True, False or"),
        ({"time_limit": 0}, "time_limit must be a positive number"),
        ({"on_failure": "ignore"}, "on_failure must be"),
        ({"model": LinearModel(A, B, [1, 0]), "x_max": 1, "y_max": 1, "soft": [1, 2]}, "soft must be one number"),
        ({"model": LinearModel(A, B, E=np.ones((3, 2, 1)))}, "time-varying E must have horizon = 20"),
    ],
)
def test_misuse_is_named(integrator, changes, message):
    with pytest.raises(ValueError, match=message):
        integrator(**changes)


@pytest.mark.parametrize("changes", [{}, {"R_delta": 1, "Qy": 1}])
@pytest.mark.parametrize("name", ["y_ref", "u_prev", "x_ref", "u_ref", "p"])
def test_a_bad_argument_of_a_step_leaves_no_trace(integrator, name, changes):
    mpc, twin = integrator(**changes), integrator(**changes)
    assert mpc.step([1, 0]) == twin.step([1, 0])
    for bad in np.full((4, 7), 1.0), np.array([np.nan]), np.array([np.inf, 0]), "high":
        with pytest.raises(ValueError, match=name):
            mpc.step([0.1, 0], **{"x_ref": [5, 5], "y_ref": [3, 3], "u_prev": 0.7} | {name: bad})
    assert mpc.step([0.2, 0]) == twin.step([0.2, 0])
