"""Inputs that take whole values."""

import copy
import itertools
import pickle

import numpy as np
import pytest

from mpcsolve import (
    InfeasibleError,
    LinearConstraint,
    LinearModel,
    MPCController,
    NonlinearCost,
    NonlinearModel,
    ScenarioTree,
    SolverError,
    Status,
    compare,
)
from mpcsolve.solvers import branch_and_bound
from mpcsolve.solvers.deadline import Deadline, OutOfTime
from mpcsolve.solvers.registry import EXACT_BACKENDS
from mpcsolve.solvers.relaxed_problem import RelaxedProblem
from tests.oracles.linear_oracle import Oracle
from tests.properties import integers
from tests.properties.integers import best_cost

CART = LinearModel([[1, 0.3], [0, 1]], [[0.045, 0.02], [0.3, 0.1]], input_names=["thruster", "fan"])
MIXED = {"horizon": 4, "Q": [4, 1], "R": 0.1, "u_min": [-1, -0.5], "u_max": [1, 0.5], "integer_inputs": [0]}
HOUSE = LinearModel([[0.82, 0.12], [0.04, 0.955]], [[1.6], [0.1]], [[1, 0]], E=[[0.06], [0.005]])
ROOMS = np.array([19.0, 18.0])
SUM = LinearModel(1, 1)


def heat_pump(horizon, scale=1.0, **changes):
    """The constructor's parameters, and those that a step adds."""
    hours = np.arange(horizon)
    params = {"horizon": horizon, "u_cost": 0, "u_min": 0, "u_max": 1, "y_min": 17, "y_max": 23, "soft_l1": 5 * scale}
    price = scale * (0.25 + 0.1 * np.sin(hours / 2) + 0.04 * np.cos(hours**2))
    step = {"p": 4 - 4 * np.cos(hours / 4), "u_cost": price, "y_min": np.where(hours % 24 < 6, 17.0, 20.0)}
    return params | {"integer_inputs": [0]} | changes, step


def assert_optimal(solution, model, params, x0, **step):
    assert solution.status is Status.SOLVED, solution.message
    whole = solution.u[:, params["integer_inputs"]]
    assert not (whole % 1).any() and not np.signbit(whole[whole == 0]).any()
    cost, violation = Oracle(model, params).evaluate(x0, solution.x, solution.u, **step)
    assert violation < 1e-8
    assert [cost, solution.cost] == pytest.approx([best_cost(model, params, x0, **step)] * 2, rel=2e-6)


@pytest.mark.parametrize("seed", [*range(24), *(pytest.param(k, marks=pytest.mark.thorough) for k in range(24, 240))])
def test_random_problems_agree_with_enumeration_and_highs(seed):
    status, fault = integers.judge(seed)
    assert status in ("SOLVED", "INFEASIBLE") and not fault, fault


@pytest.mark.parametrize("seed", range(6))
def test_the_general_solver_alone_finds_the_same(seed, monkeypatch):
    load = RelaxedProblem.load
    monkeypatch.setattr(RelaxedProblem, "load", lambda self, **options: load(self, **options) and False)
    status, fault = integers.judge(seed)
    assert status in ("SOLVED", "INFEASIBLE") and not fault, fault


@pytest.mark.parametrize("seed", range(6))
def test_a_node_can_do_without_its_parents_factor(seed, monkeypatch):
    monkeypatch.setattr(branch_and_bound, "_MOST_STORED", 0)
    status, fault = integers.judge(seed)
    assert status in ("SOLVED", "INFEASIBLE") and not fault, fault


@pytest.mark.parametrize(
    "choice",
    [
        {"solver": "interior_point"},
        {"solver": "active_set"},
        {"warm_start": False},
        *(pytest.param({"backend": name}, marks=pytest.mark.thorough) for name in EXACT_BACKENDS),
    ],
    ids=str,
)
def test_every_step_of_a_loop_is_optimal(choice):
    controller = MPCController(**MIXED | {"horizon": 3} | choice).fit(CART)
    x = np.array([2.0, 0.3])
    for _ in range(4):
        u = controller.step(x)
        assert_optimal(controller.solution_, CART, MIXED | {"horizon": 3}, x)
        assert np.array_equal(u, controller.solution_.u[0]) and controller.solution_.method == "branch_and_bound"
        x = CART.A @ x + CART.B @ u


def test_a_heat_pump_follows_prices_that_come_with_the_step():
    params, step = heat_pump(24)
    solution = MPCController(**params).fit(HOUSE).solve(ROOMS, **step)
    assert_optimal(solution, HOUSE, params | step, ROOMS)
    for scale in 1e-6, 1e6:
        params, step = heat_pump(24, scale)
        scaled = MPCController(**params).fit(HOUSE).solve(ROOMS, **step)
        assert scaled.status is Status.SOLVED and scaled.cost == pytest.approx(scale * solution.cost, rel=2e-6)


@pytest.mark.parametrize(
    "changes, dearer",
    [
        ({"u_max": [1, 1e12]}, 0.9),
        ({"u_max": None}, 0.9),
        ({}, 1e-6),
        ({}, 1e6),
        ({}, np.where(np.arange(12) == 9, 1e6, 0.9)),
        ({"soft_l1": 1e9}, 0.9),
        ({"soft_l1": None}, 0.9),
        ({"tol": 1e-10}, 0.9),
    ],
)
def test_a_heater_beside_the_heat_pump_may_be_out_of_all_proportion(changes, dearer):
    house = LinearModel(HOUSE.A, np.c_[HOUSE.B, [0.5, 0]], HOUSE.C, E=HOUSE.E)
    params, step = heat_pump(12, **changes)
    step["u_cost"] = np.c_[step["u_cost"], dearer * step["u_cost"]]
    assert_optimal(MPCController(**params).fit(house).solve(ROOMS, **step), house, params | step, ROOMS)


def test_a_far_origin_changes_nothing():
    far = np.array([1e6, 0])
    near = MPCController(**MIXED).fit(CART).solve([2, 0.3])
    moved = MPCController(**MIXED, x_ref=far).fit(CART).solve(np.array([2, 0.3]) + far)
    assert moved.status is Status.SOLVED and moved.u == pytest.approx(near.u, abs=1e-6)


@pytest.mark.parametrize("changes", [{}, {"u_cost": None}])
def test_a_cost_of_zero_is_proved_at_once(changes):
    params, _ = heat_pump(24, **changes)
    solution = MPCController(**params).fit(HOUSE).solve(ROOMS, p=4)
    assert solution.status is Status.SOLVED and solution.cost == 0 and solution.iterations < 500


@pytest.mark.parametrize("x0, u0", [(1234.4, -1234), (-7.6, 8), (3e9 + 0.7, -3e9 - 1)])
@pytest.mark.parametrize("R", [None, 1e-13])
def test_an_input_needs_no_bounds(x0, u0, R):
    controller = MPCController(3, Q=1, R=R if abs(x0) < 1e6 else None, integer_inputs=0).fit(SUM)
    assert controller.step(x0) == u0 and controller.status_ is Status.SOLVED
    assert controller.solution_.u.ravel().tolist() == [u0, 0, 0]
    with pytest.raises(ValueError, match="u_max"):
        controller.step(x0, u_max=3)


def test_a_steps_bounds_are_rounded_inward_and_do_not_last():
    controller = MPCController(3, Q=1, R=1e-3, u_min=-2.7, u_max=5, integer_inputs=[0]).fit(SUM)
    assert controller.solve(-20, u_max=[1.9, np.inf, 4]).u.ravel().tolist() == [1, 19, 0]
    assert controller.solve(-20).u.ravel().tolist() == [5, 5, 5]
    assert controller.solve(20).u.ravel().tolist() == [-2, -2, -2]
    with pytest.raises(InfeasibleError, match=r"whole values.*u_max of input 0 at stage 1") as error:
        controller.step(0, u_min=[0, 0.2, 0], u_max=[1, 0.8, 1])
    assert {each.limit for each in error.value.solution.conflict} == {"u_min", "u_max"}


def test_an_input_stays_whole_at_a_rate_bound_that_rounding_misses():
    controller = MPCController(2, Q=1, du_max=1 - 1e-12, integer_inputs=[0]).fit(SUM)
    assert controller.step(-9, u_prev=1) == 1


def test_a_conflict_names_the_rate_that_keeps_the_first_input_from_its_bounds():
    controller = MPCController(2, Q=1, u_min=0, u_max=3, du_min=-1.5, integer_inputs=[0]).fit(SUM)
    conflict = controller.solve(0, u_prev=5).conflict
    assert {(each.limit, each.stages) for each in conflict} == {("u_max", (0,)), ("du_min", (0,))}


@pytest.mark.parametrize("weights", [{"Q": 1, "R": 1}, {"u_cost": 1}])
def test_limits_between_two_whole_plans_are_infeasible(weights):
    params = {"u_min": -3, "u_max": 3, "x_min": [-9, 0.3], "x_max": [9, 0.7]} | weights
    assert MPCController(2, **params).fit(SUM).solve(0).status is Status.SOLVED
    solution = MPCController(2, **params, integer_inputs=[0]).fit(SUM).solve(0)
    assert solution.status is Status.INFEASIBLE and "whole values" in solution.message
    assert {"x_min", "x_max"} <= {each.limit for each in solution.conflict}


def test_a_search_without_end_is_bounded():
    odd = LinearConstraint(None, [[2, -2]], lower=1, upper=1)
    controller = MPCController(1, R=1, constraints=[odd], integer_inputs=[0, 1]).fit(LinearModel(0, [[1, 1]]))
    solution = controller.solve(0)
    assert solution.status is Status.MAX_ITER and "No plan with whole inputs" in solution.message


def test_an_unbounded_cost_is_reported():
    solution = MPCController(3, u_cost=-1, u_min=0, integer_inputs=[0]).fit(SUM).solve(0)
    assert solution.status is Status.UNBOUNDED


@pytest.mark.parametrize("max_iter", [25, 60])
def test_max_iter_leaves_a_plan_with_a_true_gap(max_iter):
    params, step = heat_pump(24)
    best = MPCController(**params).fit(HOUSE).solve(ROOMS, **step).cost
    controller = MPCController(**params, max_iter=max_iter).fit(HOUSE)
    u = controller.step(ROOMS, **step)
    plan = controller.solution_
    assert plan.status is Status.APPROXIMATE and plan.iterations == max_iter and "max_iter" in plan.message
    assert not (plan.u % 1).any() and u == plan.u[0]
    assert plan.cost * (1 - plan.gap) <= best <= plan.cost * (1 + 1e-9) and 1e-6 < plan.gap < 1
    assert plan.cost == pytest.approx(Oracle(HOUSE, params | step).evaluate(ROOMS, plan.x, plan.u)[0])


def test_rounding_the_root_gives_a_long_plan_at_once():
    params, step = heat_pump(96, max_iter=2)
    plan = MPCController(**params).fit(HOUSE).solve(ROOMS, **step)
    assert plan.status is Status.APPROXIMATE and not (plan.u % 1).any() and plan.gap < 1


def test_a_long_plan_is_good_after_few_nodes():
    params, step = heat_pump(48, max_iter=3000)
    plan = MPCController(**params).fit(HOUSE).solve(ROOMS, **step)
    assert plan.status in (Status.SOLVED, Status.APPROXIMATE) and plan.gap < 0.1


@pytest.mark.parametrize("checks, status", [(0, Status.TIME_LIMIT), (150, Status.APPROXIMATE)])
def test_the_time_limit_keeps_the_best_plan(checks, status, monkeypatch):
    params, step = heat_pump(48, time_limit=100)
    controller = MPCController(**params).fit(HOUSE)
    controller._session.ocp.run._tree.relaxation.work_slice = 20_000
    count = itertools.count()

    def check(deadline):
        if deadline.at < np.inf and next(count) >= checks:
            raise OutOfTime

    monkeypatch.setattr(Deadline, "check", check)
    plan = controller.solve(ROOMS, **step)
    assert plan.status is status and "time_limit" in plan.message
    assert status is Status.TIME_LIMIT or (not (plan.u % 1).any() and 0 < plan.gap < 1)


def test_ctrl_c_leaves_no_trace(monkeypatch):
    controller = MPCController(**MIXED).fit(CART)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(controller._session.qp, "check", lambda: (_ for _ in ()).throw(KeyboardInterrupt))
        controller.step([-2, 0])
    assert_optimal(controller.solve([2, 0.3]), CART, MIXED, [2, 0.3])


def test_the_last_plan_is_the_first_incumbent_until_a_reset():
    controller = MPCController(**MIXED).fit(CART)
    controller.step([2, 0.3])
    shifted = controller.solution_.u[[1, 2, 3, 3], 0]
    controller.update(max_iter=1)
    for each in controller, copy.deepcopy(controller), pickle.loads(pickle.dumps(controller)):
        plan = each.solve([1.9, 0.1])
        assert plan.status is Status.APPROXIMATE and np.array_equal(plan.u[:, 0], shifted)
    with pytest.raises(SolverError, match=r"No plan with whole inputs was found in 1 node.*max_iter"):
        controller.reset().step([0.3, 0.1])


def test_an_update_is_as_a_fresh_fit():
    controller = MPCController(**MIXED | {"integer_inputs": None}).fit(CART)
    params, model = MIXED | {"integer_inputs": None}, CART
    faster = LinearModel(CART.A, 2 * CART.B, input_names=CART.input_names)
    changes = [{"integer_inputs": [0]}, {"Q": [1, 3]}, {"u_max": [0.5, 0.1]}, {"model": faster}, {"R": 0.0}]
    changes += [{"du_max": 1.0}, {"du_max": [1.5, 0.1]}, {"integer_inputs": [0, 1]}, {"horizon": 3}]
    for change in changes:
        u = controller.step([1, 0.3])
        controller.update(**change)
        model = change.pop("model", model)
        params |= change
        assert_optimal(controller.solve([-0.7, 0.1]), model, params, [-0.7, 0.1], past=u)
    assert (controller.update(integer_inputs=None).solve([0.1, 0]).u % 1).any()


def test_an_update_of_numbers_keeps_the_workspace():
    params, step = heat_pump(12)
    controller = MPCController(**params).fit(HOUSE)
    session = controller._session
    controller.step(ROOMS, **step)
    warmer = LinearModel(HOUSE.A, 1.3 * HOUSE.B, HOUSE.C, E=HOUSE.E)
    controller.update(model=warmer, u_max=2, soft_l1=0.5)
    assert controller._session is session
    assert_optimal(controller.solve(ROOMS, **step), warmer, params | step | {"u_max": 2, "soft_l1": 0.5}, ROOMS)
    with pytest.raises(ValueError, match="whole number between"):
        controller.update(u_min=0.2, u_max=0.8)


def test_fallback_inputs_are_whole():
    limits = {"u_min": 0.5, "u_max": 3, "du_min": -1.5, "du_max": 1.5, "x_max": 20}
    controller = MPCController(3, Q=1, R=1, **limits, on_failure="fallback", integer_inputs=[0]).fit(SUM)
    with pytest.warns(RuntimeWarning, match="falls back"):
        assert controller.step(30) == 1
        assert controller.step(30, u_prev=2.4) == 2
        assert controller.step(30, u_max=1.7) == 1
        controller.step(-20, u_prev=3)
        assert controller.step(30, u_prev=1) == 2


def test_a_limit_that_a_delay_has_already_broken_is_not_approximate():
    late = LinearModel(1, 1, dt=1, delay=2)
    controller = MPCController(6, Q=1, R=1, u_min=-9, u_max=9, x_max=5, integer_inputs=[0], max_iter=1).fit(late)
    controller.step(0)
    controller.update(u_max=-2)
    assert controller.solve(6.4).status is Status.INFEASIBLE


@pytest.mark.thorough
def test_a_scenario_tree_has_whole_inputs_at_every_node():
    gains, shares = np.array([0.7, 1.4]), np.array([0.4, 0.6])
    tree = ScenarioTree([LinearModel(0.9, gain) for gain in gains], shares)
    solution = MPCController(3, Q=1, R=0.3, u_min=-2, u_max=1, integer_inputs=[0]).fit(tree).solve(4.3)

    def cost(gain, inputs):
        states = list(itertools.accumulate(inputs, lambda x, u: 0.9 * x + gain * u, initial=4.3))[1:]
        return 0.5 * np.sum(np.square(states) + 0.3 * np.square(inputs))

    values = range(-2, 2)
    tails = list(itertools.product(values, repeat=2))
    best = min(shares @ [min(cost(gain, (first, *tail)) for tail in tails) for gain in gains] for first in values)
    assert solution.status is Status.SOLVED and solution.cost == pytest.approx(best)
    assert not (solution.scenarios.u % 1).any() and solution.u[0] == solution.scenarios.u[0, 0]


def test_offset_free_tracking_keeps_inputs_whole():
    lag = LinearModel(0.9, 0.1)
    controller = MPCController(6, Q=1, R=0.01, u_min=0, u_max=9, offset_free=True, integer_inputs=[0]).fit(lag)
    loop = controller.simulate(0, 80, x_ref=3, plant=lambda x, u: 0.9 * x + 0.1 * u - 0.2)
    assert not (loop.u % 1).any() and loop.x[-1] == pytest.approx(3, abs=0.06)


@pytest.mark.parametrize("given", [0, "thruster", ["thruster"], (0,), np.array([0]), np.int32(0), range(1), [0.0]])
def test_the_forms_of_integer_inputs(given):
    assert_optimal(
        MPCController(**MIXED | {"integer_inputs": given, "horizon": 1}).fit(CART).solve([0.2, 0.1]),
        CART,
        MIXED | {"horizon": 1},
        [0.2, 0.1],
    )


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"integer_inputs": [2]}, "indices from 0 to 1, got 2"),
        ({"integer_inputs": [-1]}, "indices from 0 to 1, got -1"),
        ({"integer_inputs": [10**400]}, "indices from 0 to 1"),
        ({"integer_inputs": [0.5]}, "got 0.5"),
        ({"integer_inputs": [np.nan]}, "got nan"),
        ({"integer_inputs": [[0]]}, r"got \[0\]"),
        ({"integer_inputs": [0, "thruster"]}, "input 0 twice"),
        ({"integer_inputs": itertools.repeat(0)}, "integer_inputs must be a list"),
        ({"integer_inputs": True}, "mask"),
        ({"integer_inputs": np.array([True, False])}, "mask"),
        ({"integer_inputs": "pump"}, "'pump', but the model's inputs are"),
        ({"u_min": [[0, 0], [0.2, 0]], "u_max": 0.9}, r"whole number between them.*stage 1"),
        ({"solver": "rti"}, "integer_inputs needs solver"),
        ({"solver": "aihs"}, "integer_inputs needs solver"),
        ({"backend": "jacobi"}, "integer_inputs needs solver"),
        ({"costs": [NonlinearCost(lambda x, u: x[0] ** 4)]}, "integer_inputs needs a linear problem"),
        ({"horizon": 20_000}, "memory_limit"),
    ],
)
def test_fit_refuses(changes, message):
    with pytest.raises(ValueError, match=message):
        MPCController(**MIXED | changes).fit(CART)


def test_nothing_drops_integrality_in_silence():
    controller = MPCController(**MIXED).fit(CART)
    pendulum = NonlinearModel(lambda x, u: [x[1], u[0] - np.sin(x[0])], 2, 1, dt=0.1)
    for call in (
        lambda: controller.to_qp([1, 0]),
        lambda: compare(controller, [1, 0], steps=2),
        lambda: MPCController(3, Q=1, R=1, integer_inputs=[0]).fit(pendulum),
    ):
        with pytest.raises(ValueError, match="integer_inputs"):
            call()


def test_an_empty_list_is_a_continuous_problem():
    assert MPCController(**MIXED | {"integer_inputs": []}).fit(CART).solve([0.1, 0]).method == "active_set"
