"""A linear controller's answer depends neither on the units and the origin of its signals nor on its past."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from mpcsolve import LinearModel, MPCController, Status
from mpcsolve.kernels.mpc.responses import FIRST_INPUT
from tests.outcomes import solved
from tests.properties import linear_history, linear_units
from tests.tiers import thorough

SOLVERS = "auto", "interior_point"
# A mass on a rail, sampled every 0.2 s.
A, B = np.array([[1, 0.2], [0, 1]]), np.array([[0.02], [0.2]])


def assert_decided(verdicts, infeasible):
    """The judges forgive a failure that both of their controllers share."""
    expected = {seed: "INFEASIBLE" if seed in infeasible else "SOLVED" for seed in verdicts}
    assert {seed: status for seed, (status, _) in verdicts.items()} == expected


@pytest.mark.parametrize("seeds", [thorough(range(42)), thorough(range(42, 84)), [94, 781, 3781, 5014, 6761]], ids=str)
def test_random_problems_have_the_same_answer_in_any_units_and_about_any_origin(seeds):
    verdicts = {seed: linear_units.judge(seed) for seed in seeds}
    assert not {seed: fault for seed, (_, fault) in verdicts.items() if fault}
    assert_decided(verdicts, infeasible={6, 32, 40, 64, 65})


@pytest.mark.parametrize("seeds", [thorough(range(42)), thorough(range(42, 84)), [1422, 2331]], ids=str)
def test_random_problems_have_the_same_answer_after_any_past(seeds):
    verdicts = {seed: linear_history.judge(seed) for seed in seeds}
    assert not {seed: fault for seed, (_, fault) in verdicts.items() if fault}
    assert_decided(verdicts, infeasible={32, 40, 59, 64, 65})


@pytest.mark.parametrize("density", [0.4, 1])
def test_sampling_is_as_accurate_in_any_units(density):
    rng = np.random.default_rng(0)
    for _ in range(100):
        top, unit = rng.normal(size=(4, 6)) * (rng.random((4, 6)) < density), 10 ** rng.uniform(-9, 9, 6)
        ratio, expected = unit[:4, None] / unit, expm(np.pad(top, ((0, 2), (0, 0))))[:4]
        model = LinearModel.from_continuous(*np.hsplit(top * ratio, [4]), dt=1)
        assert_allclose(np.hstack([model.A, model.B]) / ratio, expected, rtol=0, atol=1e-12 * abs(expected).max())


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_far_state_that_only_rounding_links_to_the_others_has_no_say(solver):
    """The second state has no weight, and the second input neither a weight nor an effect."""

    def first_input(link):
        mpc = MPCController(6, Q=[1, 0], R=[1, 0], u_min=-1, u_max=1, solver=solver)
        return mpc.fit([[0.5, 0], [link, 0.9]], [[1, 0], [link, 0]]).step([1, 1e7])[0]

    assert first_input(1e-16) == pytest.approx(first_input(0), abs=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
@pytest.mark.parametrize("origin", [0, 1e7])
def test_a_narrow_limit_holds_and_a_narrow_miss_is_infeasible(solver, size, origin):
    """From a speed of 1, full braking takes 0.5 of the rail."""

    def solve(room):
        limits = {"u_min": -size, "u_max": size, "x_max": [size * (origin + room), None]}
        mpc = MPCController(12, Q=[1, 0], R=1, x_ref=[size * (origin + 3), 0], solver=solver, **limits).fit(A, B)
        return mpc.solve([size * origin, size])

    assert solve(0.499).status is Status.INFEASIBLE
    plan = solve(0.5001)
    assert plan.status is Status.SOLVED
    assert plan.x[:, 0].max() / size - origin == pytest.approx(0.5001, abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("lower", [None, -0.5])
@pytest.mark.parametrize("reference", [1e3, 1e7, 1e11])
def test_a_far_reference_does_not_loosen_a_limit(solver, lower, reference):
    mpc = MPCController(15, 1, 1, du_min=lower, du_max=0.5, x_ref=reference, solver=solver).fit(0.9, 0.1)
    assert_allclose([mpc.step(0)[0] for _ in range(3)], [0.5, 1, 1.5], atol=1e-6)


@pytest.mark.parametrize("penalty", 10.0 ** np.arange(6, 19, 2))
def test_a_huge_multiplier_leaves_no_trace_in_the_next_step(penalty):
    """The first state is beyond the soft bound, and the second far inside it."""
    limits = {"u_min": -2, "u_max": 2, "x_min": [None, -0.7], "x_max": [0, 0.7]}
    mpc = MPCController(8, Q=[2, 0.1], R=1e-3, soft_l1=[penalty, 0], **limits).fit(A, B)
    assert_allclose(mpc.step([0.4, 0.1]), -2, atol=1e-6)
    fresh = MPCController(**mpc.get_params(deep=False)).fit(A, B)
    assert_allclose(mpc.step([-3, 0.6]), fresh.step([-3, 0.6]), atol=1e-6)
    assert mpc.solution_.status is Status.SOLVED


def test_the_solution_measures_the_input_that_was_returned():
    mpc = MPCController(8, Q=1, R=1, u_min=-2, u_max=2).fit(A, B)
    exact = mpc.step([0.3, 0])
    mpc._session._fast_path._work.responses.lines[1, FIRST_INPUT] *= 1.01
    u = mpc.step([0.3, 0])
    assert u != pytest.approx(exact) and mpc.solution_.u[0] == u
    assert mpc.solution_.status is Status.NUMERICAL_ERROR and mpc.solution_.primal_residual > 1e-4


def test_horizon_splitting_that_drifts_off_in_a_direction_without_cost_is_not_solved_there():
    """Three inputs without a weight move two states. At inputs of 1e13, rounding would excuse any error."""
    case = linear_units.problem(105398)
    found = solved(case.controller(solver="aihs").solve(case.x0, **case.step))
    assert np.abs(found.u).max() < 1e6
    assert found.cost == pytest.approx(case.oracle.solve(case.x0, **case.given).cost, rel=1e-6)


def test_the_infinite_horizon_follows_a_far_origin_although_some_inputs_cost_nothing():
    """R has rank one. Its policy is then found with a small effort, whose error an origin of 1e7 would magnify."""
    case, stated, way_back = linear_units.restated(104113)
    plain = solved(case.controller().solve(case.x0, **case.step))
    x, u = way_back(solved(stated.controller().solve(stated.x0, **stated.step)))
    oracle = replace(case, params=case.params | {"Qf": None}).oracle
    distance = linear_units.cost_norm(oracle, x - plain.x, u - plain.u)
    assert distance < 1e-3 * linear_units.cost_norm(oracle, plain.x, plain.u)
