"""Weights and constraints with a matrix for each stage, and lists of blocks."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are

from mpcsolve import LinearConstraint, LinearModel, MPCController
from tests.generators.random_problems import semidefinite
from tests.generators.varying_data import varying_case
from tests.memory import traced
from tests.outcomes import solved
from tests.reformulation.test_varying_data import check

A, B = np.array([[1.05, 0.2], [0, 0.9]]), np.array([[0.02], [0.2]])


def stack_of(rng, count, size):
    return np.array([semidefinite(rng, size, size) + 0.1 * np.eye(size) for _ in range(count)])


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("terminal", ["none", "given", "dare"])
@pytest.mark.parametrize("counts", [(6, 6), (2, 5), (9, 1)], ids=str)
def test_without_limits_the_plan_is_that_of_least_squares(counts, terminal, delay):
    """Under "dare" the last weights hold for ever, which a long horizon stands in for."""
    rng, horizon = np.random.default_rng(counts), 6
    Q, R, Qf = stack_of(rng, counts[0], 2), stack_of(rng, counts[1], 1), stack_of(rng, 1, 2)[0]
    mpc = MPCController(horizon, Q, R, Qf={"none": None, "given": Qf, "dare": "dare"}[terminal])
    x0, past = np.array([1.0, -2.0]), rng.normal(size=(delay + 1, 1))
    plan = solved(mpc.fit(LinearModel(A, B, delay=delay)).solve(x0, u_prev=past))

    Q, R = Q[:horizon], R[:horizon]
    length = horizon + delay * (terminal == "dare")
    on_states = [Q[min(k, len(Q) - 1)] for k in range(length)]
    on_states[-1] = {"none": on_states[-1], "given": Qf, "dare": solve_discrete_are(A, B, Q[-1], R[-1])}[terminal]
    hessian, gradient = np.diag([R[min(k, len(R) - 1)].item() for k in range(horizon)]), np.zeros(horizon)
    free, response = x0, np.zeros((2, horizon))
    for k, weight in enumerate(on_states):
        free, response = A @ free, A @ response
        if k < delay:
            free = free + B @ past[1 + k]
        else:
            response[:, k - delay] += B[:, 0]
        hessian += response.T @ weight @ response
        gradient += response.T @ weight @ free
    np.testing.assert_allclose(plan.u[:, 0], -np.linalg.solve(hessian, gradient), atol=1e-8)


@pytest.mark.parametrize("choice", [{"backend": "clique_tree"}, {"backend": "sparse_lu"}, {"solver": "rti"}], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_stacks_and_blocks_under_other_methods(seed, choice):
    case = varying_case(seed, ["weights", "constraints", "blocks"], ["Qy", "y", "varying", "constraints", "R_delta"])
    expected = case.controller().solve(case.x0, **case.step)
    check(case, expected)
    assert case.controller(**choice).solve(case.x0, **case.step).cost == pytest.approx(expected.cost, rel=1e-5)


def test_each_matrix_of_a_stack_is_taken_as_it_would_be_alone():
    factor = np.array([[1e6], [1e-6]])
    forms = [np.zeros((2, 2)), np.diag([0, 3.0]), factor @ factor.T, [[1, 1 + 1e-11], [1, 1]], [[2, 1e-8], [0, 1]]]
    stack = MPCController(5, forms, 1).fit(A, B)._session.formulation.Q.matrices
    for matrix, form in zip(stack, forms, strict=True):
        np.testing.assert_array_equal(matrix, MPCController(5, form, 1).fit(A, B).Qf_)
    for diagonals in np.array([[[1, 2]], [[3, 4]]]), np.float32([[[1], [2]], [[3], [4]]]):
        np.testing.assert_array_equal(MPCController(5, diagonals, 1).fit(A, B).Qf_, np.diag([3, 4]))


def flawed(matrix, size=2):
    return [np.eye(size), np.eye(size), matrix]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"Q": flawed([[1, 2], [2, 1]])}, r"Q\[2\] \(stage 3\) must be positive semidefinite"),
        ({"Q": flawed([[0, 0.1], [0.1, 1]])}, r"Q\[2\] \(stage 3\) must be positive semidefinite"),
        ({"Qy": flawed([[1, 0.5], [0, 1]])}, r"Qy\[2\] \(stage 3\) must be symmetric"),
        ({"R": flawed([[-1]], 1)}, r"R\[2\] \(stage 2\) must be positive semidefinite"),
        ({"R_delta": flawed([[np.nan]], 1)}, r"R_delta\[2\] \(stage 2\) must be finite"),
        ({"Q": np.ones((4, 3, 3))}, r"Q\[0\] \(stage 1\) must be a number, a diagonal"),
        ({"Q": np.ones((0, 2, 2))}, "Q must have a matrix for at least one stage"),
        ({"Q": np.ones((2, 2, 2, 2))}, "Q must be a matrix, or a stack"),
        ({"Qf": np.ones((2, 2, 2))}, "Qf must be a number, a diagonal"),
        ({"constraints": LinearConstraint(flawed([[1, np.inf]] * 2), upper=1)}, r"C\[2\] \(stage 3\) must be finite"),
        (
            {"constraints": LinearConstraint([1, 0], np.ones((3, 2, 1)), upper=1)},
            r"D\[0\] \(stage 0\) must be a matrix",
        ),
        ({"control_horizon": [1, 0, 2]}, r"control_horizon\[1\] must be a whole number"),
        ({"control_horizon": [3, 3]}, "must add up to at most horizon = 5"),
    ],
)
def test_a_flaw_is_named_with_its_stage(settings, message):
    with pytest.raises(ValueError, match=message):
        MPCController(5, **{"Q": 1, "R": 1} | settings).fit(A, B)
    with pytest.raises(ValueError, match=message):
        MPCController(5, 1, 1).fit(A, B).update(**settings)


@pytest.mark.parametrize("settings", [{}, {"control_horizon": [1, 2, 3]}], ids=str)
def test_the_warm_start_shifts_along_a_stack_and_across_blocks(settings):
    C = np.array([[[1, 0.01 * k]] for k in range(8)])
    rule = LinearConstraint(C, [[0.1]], upper=1)
    qp = MPCController(8, 1, 1, constraints=rule, y_max=2, **settings).fit(LinearModel(A, B, C))._session.qp
    stage, label = qp.row_labels()
    assert len(set(label)) == 2
    np.testing.assert_array_equal(label[qp.successor], label)
    assert np.count_nonzero(stage[qp.successor] == stage + 1) == 14


def test_the_rows_of_a_stack_are_not_changed_by_the_caller():
    C = np.ones((4, 1, 2))
    rule = LinearConstraint(C, upper=0.5)
    mpc = MPCController(4, 1, 1, constraints=replace(rule, C=C.copy()), x_ref=9).fit(A, B)
    expected = mpc.solve([0, 0]).u
    mpc.update(constraints=rule)
    C[:] = 7
    np.testing.assert_allclose(mpc.update(horizon=4).solve([0, 0]).u, expected)


def large_problems():
    rng, horizon, nx = np.random.default_rng(0), 400, 10
    plant = LinearModel(0.9 * np.eye(nx), rng.normal(size=(nx, 3)))
    weights = {"Q": stack_of(rng, horizon, nx), "R": stack_of(rng, horizon, 3)}
    rule = LinearConstraint(rng.normal(size=(horizon, 2, nx)), np.ones((2, 3)), upper=1)
    varying = LinearModel(plant.A, plant.B, rng.normal(size=(horizon, 4, nx)))
    return {
        "weights": (plant, weights),
        "outputs and rates": (varying, weights | {"Qy": stack_of(rng, horizon, 4), "R_delta": 1}),
        "constraint": (plant, {"constraints": rule}),
        "blocks": (LinearModel(A, B), {"control_horizon": [2] * 200, "u_max": 1, "du_max": 1}),
    }


@pytest.mark.thorough
@pytest.mark.parametrize("name", large_problems())
def test_the_memory_limit_covers_what_is_used(name):
    model, settings = large_problems()[name]
    mpc = MPCController(400, **{"Q": 1, "R": 1, "solver": "interior_point"} | settings).fit(model)
    used = traced(lambda: mpc.fit(model).step(np.ones(model.n_states)))[1]
    with pytest.raises(ValueError, match="memory_limit"):
        mpc.set_params(memory_limit=used).fit(model)
    mpc.set_params(memory_limit=5 * used).fit(model)


@pytest.mark.parametrize(
    "settings",
    [
        {"Q": np.broadcast_to(np.eye(2), (10**7, 2, 2))},
        {"Q": np.broadcast_to(np.eye(2), (10**9, 2, 2))},
        {"Q": [np.eye(2)] * 10**6},
        {"constraints": LinearConstraint(np.broadcast_to(np.eye(2), (10**7, 2, 2)), upper=1)},
        {"constraints": LinearConstraint([np.eye(2)] * 10**6, upper=1)},
        {"control_horizon": [10**6, 10**6, 5], "u_max": 1},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_a_huge_problem_is_refused_before_it_is_allocated(settings):
    def refuse():
        with pytest.raises(ValueError, match=r"memory_limit|too large"):
            MPCController(10**9, **{"Q": 1, "R": 1} | settings).fit(A, B)

    assert traced(refuse)[1] < 2e6


@pytest.mark.parametrize("rate", [1e-3, 1, 20, 3000])
def test_a_stack_is_sampled_as_its_matrices_are(rate):
    rng, unit = np.random.default_rng(0), np.array([1e-6, 1, 1e6])
    F = rate * (rng.normal(size=(7, 4, 4)) - 3 * np.eye(4))
    F[:, 3] = 0
    model = LinearModel.from_continuous(F[:, :3, :3] * unit[:, None] / unit, F[:, :3, 3:] * unit[:, None], dt=0.1)
    found = np.concatenate([model.A * unit, model.B], axis=2) / unit[:, None]
    np.testing.assert_allclose(found, expm(0.1 * F)[:, :3], rtol=1e-10, atol=1e-14)
