"""Conflicts, time limits and the fallback."""

import copy
import itertools
import warnings

import numpy as np
import pytest

from mpcsolve import InfeasibleError, LinearConstraint, LinearModel, MPCController, SolverError, Status, plants
from mpcsolve.solvers import IHS, deadline
from tests.conftest import A, B
from tests.outcomes import solved


@pytest.mark.parametrize("solver", ["auto", "active_set", "interior_point", "aihs"])
def test_the_conflict_is_the_earliest_and_smallest(integrator, solver):
    solution = integrator(x_min=-5, x_max=[1, 5], solver=solver).solve([0.7, 1])
    assert solution.status is Status.INFEASIBLE
    assert solution.conflict == (("x_max", "upper", 0, (4,)), ("u_min", "lower", 0, (0, 1, 2, 3)))
    assert "x_max of state 0 at stage 4; u_min of input 0 at stages 0 to 3." in solution.message


def test_outputs_rates_and_constraints_go_by_their_names():
    model = LinearModel(A, B, [1, 0], input_names=["push"], output_names=["gap"])
    mpc = MPCController(20, 1, 1, y_max=1, du_min=-0.01).fit(model)
    with pytest.raises(
        InfeasibleError, match=r"y_max of output 0 \(gap\) at .* du_min of input 0 \(push\) at stages 0 to.*\[0.2\]"
    ):
        mpc.step([0.5, 0.5], u_prev=0.2)
    mpc.update(
        y_max=None,
        du_min=None,
        control_horizon=1,
        constraints=[LinearConstraint(np.eye(2), None, 0, 0, terminal=True, name="stop")],
    )
    with pytest.raises(
        InfeasibleError, match=r"limit of stop, row 0, at stage 20.*control_horizon holding .* stage 1\."
    ):
        mpc.step([1, 0])


def test_a_previous_input_out_of_reach_is_not_blamed_on_hard_bounds(integrator):
    with pytest.raises(
        InfeasibleError, match=r"du_min of input 0 at stage 0; u_max of input 0 at stage 0.*check u_prev"
    ):
        integrator(du_min=-0.1).step([0, 0], u_prev=2)
    assert solved(integrator().solve([0, 0])).conflict == ()


class Clock:
    """A second passes at each reading."""

    def __init__(self, monkeypatch):
        self.readings = itertools.count()
        for module in "control.session", "solvers.deadline", "problems.plain_certificates":
            monkeypatch.setattr(f"mpcsolve.{module}.perf_counter", lambda: float(next(self.readings)))


@pytest.mark.parametrize("solver", ["interior_point", "aihs", IHS(segment=5)], ids=str)
@pytest.mark.parametrize("limit", [0.5, 2.5, 4.5])
def test_a_time_limit_ends_a_solve_wherever_it_is(monkeypatch, solver, limit):
    aircraft = plants.aircraft()
    mpc, patient = aircraft.controller(solver=solver, time_limit=limit), aircraft.controller(solver=solver)
    x = np.array([0, 1, 0, 8.0])
    with monkeypatch.context() as patch:
        clock = Clock(patch)
        with pytest.raises(SolverError, match=f"time_limit of {limit} s") as error:
            mpc.step(x)
        assert next(clock.readings) <= limit + 3
    assert error.value.solution.status is Status.TIME_LIMIT and np.isfinite(error.value.solution.u).all()
    monkeypatch.setattr(deadline, "perf_counter", lambda: 0.0)
    np.testing.assert_array_equal(mpc.step(x), patient.step(x))


def test_a_long_search_for_the_active_set_looks_at_the_clock(monkeypatch, integrator):
    mpc = integrator(horizon=300, solver="active_set", time_limit=1e-3)
    readings = itertools.count()
    monkeypatch.setattr("mpcsolve.control.session.perf_counter", lambda: 0.0)
    monkeypatch.setattr(deadline, "perf_counter", lambda: 4e-4 * next(readings))
    assert mpc.solve([100, 0]).status is Status.TIME_LIMIT and mpc.solve([0.1, 0]).status is Status.TIME_LIMIT


def test_releasing_many_guessed_rows_looks_at_the_clock(monkeypatch):
    settings = {"horizon": 300, "Q": 1, "R": 1, "u_min": -1, "u_max": 1, "x_ref": 50, "solver": "active_set"}
    mpc, patient = (MPCController(**settings, time_limit=limit).fit(0.9, 1) for limit in (0.05, None))
    readings = itertools.count()
    monkeypatch.setattr("mpcsolve.control.session.perf_counter", lambda: 0.0)
    monkeypatch.setattr(deadline, "perf_counter", lambda: 0.0)
    mpc.step(10), patient.step(10)
    np.testing.assert_array_equal(solved(mpc.solve(10, x_ref=-50)).u, solved(patient.solve(10, x_ref=-50)).u)
    # Without a reference, the rows are only released, and none is admitted.
    monkeypatch.setattr(deadline, "perf_counter", lambda: 0.02 * next(readings))
    assert mpc.solve(0, x_ref=0).status is Status.TIME_LIMIT


@pytest.mark.parametrize("solver", ["auto", "interior_point", "rti"])
def test_a_nonlinear_solve_runs_out_of_time_and_recovers(monkeypatch, solver):
    quadrotor = plants.quadrotor()
    mpc, patient = quadrotor.controller(solver=solver, time_limit=1.5), quadrotor.controller(solver=solver)
    with monkeypatch.context() as patch:
        Clock(patch)
        assert mpc.solve(quadrotor.x0).status is Status.TIME_LIMIT
    monkeypatch.setattr(deadline, "perf_counter", lambda: 0.0)
    np.testing.assert_allclose(mpc.step(quadrotor.x0), patient.step(quadrotor.x0), atol=1e-9)


def test_the_fallback_plays_out_the_last_good_plan(integrator):
    mpc = integrator(horizon=4, x_max=[1, None], on_failure="fallback")
    mpc.step([0.5, 0.2])
    plan = mpc.solution_.u
    with pytest.warns(RuntimeWarning, match="falls back on the last good plan.*x_max") as caught:
        inputs = [(mpc := copy.deepcopy(mpc) if k == 2 else mpc).step([2, 0]) for k in range(5)]
    np.testing.assert_array_equal(inputs, plan[[1, 2, 3, 3, 3]])
    assert mpc.solution_.status is Status.INFEASIBLE and caught[0].filename == __file__
    np.testing.assert_allclose(mpc.step([0.3, 0]), integrator(horizon=4).step([0.3, 0]))
    with pytest.warns(RuntimeWarning):
        assert mpc.solution_.u[1] == mpc.step([2, 0])


def test_the_fallback_keeps_to_the_present_bounds(integrator):
    mpc = integrator(
        x_max=[1, None], u_min=0.2, du_min=-0.1, du_max=0.3, on_failure="fallback", x_ref=[50, 0], horizon=5
    )
    with pytest.warns(RuntimeWarning, match="the previous input"):
        assert mpc.step([2, 0]) == 0.2
    assert mpc.step([-5, 0]) == pytest.approx(0.5)
    with pytest.warns(RuntimeWarning):
        assert mpc.step([2, 0], u_prev=0.25) == pytest.approx(0.55)
        assert mpc.update(u_max=0.6).step([2, 0]) == 0.6
        assert mpc.reset().step([2, 0], u_prev=7) == 0.6


def test_a_warning_that_is_an_error_leaves_no_trace_and_a_bad_argument_still_raises(integrator):
    mpc = integrator(x_max=[1, None], on_failure="fallback", R_delta=1)
    mpc.step([0.5, 0])
    twin = copy.deepcopy(mpc)
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning):
        mpc.step([2, 0])
    with pytest.raises(ValueError, match="x must be finite"):
        mpc.step([np.nan, 0])
    assert mpc.solution_.status is Status.SOLVED and mpc.step([0.4, 0]) == twin.step([0.4, 0])


def test_a_simulation_records_the_steps_that_fell_back(integrator, tmp_path):
    mpc = integrator(x_max=[1, None], on_failure="fallback")
    with pytest.warns(RuntimeWarning) as caught:
        loop = mpc.simulate([1.25, -1], 40)
    marks = [line for line in loop.plot(tmp_path / "loop.png").axes[-1].lines if line.get_label() == "failed step"]
    assert caught[0].filename == __file__ and list(marks[0].get_xdata()) == [0, 0.1]
    assert loop.status[:3] == [Status.INFEASIBLE] * 2 + [Status.SOLVED] and not loop.u[:2].any()
