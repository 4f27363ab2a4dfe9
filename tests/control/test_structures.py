"""l1 costs, scenario trees and networks, against Clarabel on formulations of their own."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from mpcsolve import (
    InfeasibleError,
    L1Cost,
    LinearConstraint,
    LinearModel,
    MovingHorizonEstimator,
    MPCController,
    NetworkModel,
    NonlinearCost,
    NonlinearModel,
    ScenarioTree,
    Status,
    compare,
    solve_qp,
)
from mpcsolve.backends import CliqueTree, Riccati
from tests.conftest import A, B
from tests.generators.random_plants import FEATURES, random_case
from tests.oracles.linear_oracle import Oracle, multipliers_of, solve_tree
from tests.outcomes import solved
from tests.tiers import quick_first


def with_l1(case, seed):
    rng, nx, nu = np.random.default_rng(seed), case.model.n_states, case.model.n_inputs
    C, D, weight = rng.normal(size=(2, nx)), rng.normal(size=(2, nu)), 10 ** rng.uniform(-1, 1, 2)
    costs = [
        L1Cost(C, D, weight),
        L1Cost(D=np.eye(nu), weight=0.5),
        L1Cost(C),
        L1Cost(C, terminal=True, weight=[3, 0.01]),
    ]
    return replace(case, params=case.params | {"costs": [costs[i] for i in rng.choice(4, 2, replace=False)]})


@pytest.mark.parametrize("solver", ["auto", "interior_point"])
def test_l1_costs_give_clarabels_cost_and_multipliers_that_prove_it(solver):
    for seed in range(25):
        case = with_l1(random_case(seed), seed)
        solution, oracle = case.controller(solver=solver).solve(case.x0, **case.step), case.oracle
        assert solution.status is Status.SOLVED
        assert solution.cost == pytest.approx(oracle.solve(case.x0, **case.given).cost, rel=2e-6)
        assert oracle.optimality_error(case.x0, solution.x, solution.u, multipliers_of(solution), **case.given) < 2e-6


@pytest.mark.parametrize(
    "model", [LinearModel(1, 1), NonlinearModel(lambda x, u: x + u, 1, 1, dt=1, integrator="discrete")]
)
def test_an_l1_cost_on_the_input_is_a_soft_threshold(model):
    mpc = MPCController(1, Q=1, costs=L1Cost(D=[1, 1], weight=[0.5, 0])).fit(model)
    assert [mpc.step(x)[0] for x in (2, 0.4, -0.4, -1)] == pytest.approx([-1.5, 0, 0, 0.5], abs=1e-8)


def test_a_number_in_an_l1_cost_is_a_multiple_of_the_identity():
    mpc = MPCController(1, Q=1, costs=L1Cost(D=2, weight=[0.25, 1])).fit(np.eye(2), np.eye(2))
    assert mpc.step([3, 3]) == pytest.approx([-2.5, -1])


def test_the_closed_loop_counts_l1_costs_and_update_follows_them(integrator):
    mpc = integrator(costs=[L1Cost(D=1, weight=2), L1Cost([1, 0]), L1Cost([0, 1], terminal=True)])
    loop = mpc.simulate([1, 0], 10)
    squares = 0.5 * (np.sum(loop.x[1:] ** 2) + np.sum(loop.u**2))
    assert loop.cost == pytest.approx(squares + 2 * abs(loop.u).sum() + abs(loop.x[1:, 0]).sum())
    for changes in {"constraints": LinearConstraint([0, 1], lower=-0.1)}, {"costs": L1Cost(D=1)}, {"constraints": None}:
        expected = solved(integrator(**mpc.update(**changes).get_params()).solve([1, 0]))
        np.testing.assert_allclose(solved(mpc.solve([1, 0])).u, expected.u, atol=1e-8)


def random_tree(seed):
    """The limits suit the first model. The others are near it, and may leave no plan."""
    rng = np.random.default_rng(seed)
    case = random_case(seed, [name for name in set(FEATURES) - {"fraction", "varying"} if hash_of(name, seed)], tight=0)
    case = with_l1(case, seed) if seed % 3 == 0 else case

    def varied():
        names = case.plant.keys() - {"delay"}
        return LinearModel(
            **case.plant | {n: case.plant[n] + 0.02 * rng.normal(size=case.plant[n].shape) for n in sorted(names)}
        )

    models = [case.model, *(varied() for _ in range(rng.integers(1, 3)))]
    depth = int(min(rng.integers(1, 4), case.params["horizon"]))
    return case, ScenarioTree(models, rng.dirichlet(np.ones(len(models))), robust_horizon=depth)


def hash_of(name, seed):
    return np.random.default_rng([seed, FEATURES.index(name)]).random() < 0.4


@pytest.mark.parametrize("seed", quick_first(6, range(30)))
def test_a_scenario_tree_gives_clarabels_cost(seed):
    case, tree = random_tree(seed)
    answer = solve_tree(tree, case.params, case.x0, **case.given)
    for options in {}, {"solver": "interior_point", "backend": "sparse_lu" if seed % 5 == 0 else CliqueTree(threads=2)}:
        solution = MPCController(**case.params | options).fit(tree).solve(case.x0, **case.step)
        if "Infeasible" in answer.status:
            assert solution.status is Status.INFEASIBLE
        else:
            assert solution.status is Status.SOLVED and solution.cost == pytest.approx(answer.cost, rel=2e-6)


def with_rare_models(seed):
    """The rare models are far from the likely one, so that their limits bind."""
    rng = np.random.default_rng(seed)
    nx, nu, count = rng.integers(2, 5), rng.integers(1, 3), rng.integers(2, 4)
    A, B = rng.normal(size=(nx, nx)), 0.3 * rng.normal(size=(nx, nu))
    A *= rng.uniform(0.6, 1) / abs(np.linalg.eigvals(A)).max()
    models = [LinearModel(A + 0.02 * rng.normal(size=A.shape), gain * B) for gain in (1, 2.5, 0.3)[:count]]
    rare = 10 ** -rng.uniform(*[(3, 7), (7, 14), (14, 300)][seed % 3], count - 1)
    tree = ScenarioTree(models, [1 - rare.sum(), *rare], robust_horizon=int(rng.integers(1, 10 - 2 * count)))
    limit = np.where(np.arange(nx) % 2, 0.5, np.inf)
    params = {"horizon": 7, "Q": 10 ** rng.uniform(-1, 1, nx), "R": 0.1, "u_min": -1, "u_max": 1}
    return (
        tree,
        params | {"x_min": -limit, "x_max": limit, "x_ref": 3 * rng.normal(size=nx)},
        0.05 * rng.normal(size=nx),
    )


@pytest.mark.parametrize("seed", quick_first(3, range(18)))
def test_very_rare_scenarios_keep_their_limits_at_clarabels_cost(seed):
    tree, params, x0 = with_rare_models(seed)
    answer = solve_tree(tree, params, x0)
    for solver in "auto", "interior_point":
        solution = MPCController(**params, solver=solver).fit(tree).solve(x0)
        assert solution.status is Status.SOLVED and solution.cost == pytest.approx(answer.cost, rel=2e-6)
        x, u, _, acting = solution.scenarios
        for k in range(params["horizon"]):
            models = [tree.models[i] for i in acting[:, min(k, tree.robust_horizon - 1)]]
            x[:, k + 1] = [model.A @ x[i, k] + model.B @ u[i, k] for i, model in enumerate(models)]
        assert (np.abs(x) <= params["x_max"] + 1e-6).all()


@pytest.fixture
def tree():
    models = [
        LinearModel(A, gain * np.array(B), offset=[0, push], dt=0.1)
        for gain, push in ((0.7, 0), (1, 0.01), (1.2, -0.01))
    ]
    return ScenarioTree(models, [0.2, 0.5, 0.3], robust_horizon=2)


def test_inputs_do_not_anticipate_and_each_scenario_follows_its_models(integrator, tree):
    mpc = integrator(tree, x_min=[None, -0.4], R_delta=0.1, Q=[10, 1])
    u0 = mpc.step([0.4, 0])
    solution, answer = mpc.solution_, solve_tree(tree, mpc.get_params(), [0.4, 0])
    x, u, probability, models = solution.scenarios
    np.testing.assert_allclose(x, answer.x, atol=1e-6)
    np.testing.assert_allclose(u, answer.u, atol=1e-5)
    assert (u[:, 0] == u0).all() and probability == pytest.approx(tree.probabilities[models].prod(axis=1))
    for k in 1, 2:
        is_alike = (models[:, None, :k] == models[None, :, :k]).all(axis=2)
        assert np.array_equal(u[:, None, k, 0] == u[None, :, k, 0], is_alike)
    for j, k in np.ndindex(u.shape[:2]):
        model = tree.models[models[j, min(k, 1)]]
        np.testing.assert_allclose(x[j, k + 1], model.A @ x[j, k] + model.B @ u[j, k] + model.offset, atol=1e-9)
    np.testing.assert_allclose(solution.x, np.tensordot(probability, x, 1), atol=1e-12)


def test_a_tree_of_equal_models_is_that_model(integrator):
    options = {"x_min": [None, -0.5], "Qf": "dare", "du_max": 0.3}
    plain, tree = integrator(**options), ScenarioTree([LinearModel(A, B, dt=0.1)] * 2, [0.3, 0.7], robust_horizon=3)
    expected, found = solved(plain.solve([2, 0])), solved(integrator(tree, **options).solve([2, 0]))
    for name in "x", "u", "cost", "costates", "x_multipliers", "u_multipliers":
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-6)


def test_a_tree_follows_changing_references_and_exports_them(integrator, tree):
    mpc = integrator(tree, horizon=6, x_max=[0.6, None], soft=10)
    for x_ref in [1, 0], None, None, [[0.1, 0], [0.5, 0]]:
        u = mpc.step([0.5, 0.3], x_ref=x_ref)
        assert mpc.solution_.cost == pytest.approx(solve_tree(tree, mpc.get_params(), [0.5, 0.3], x_ref=x_ref).cost)
        assert solved(solve_qp(mpc.to_qp([0.5, 0.3], x_ref=x_ref))).x[:1] == pytest.approx(u, abs=1e-6)


def test_a_conflict_between_scenarios_names_both_sides(integrator):
    tree = ScenarioTree([LinearModel(1, 1, offset=push) for push in (-1, 1)], [0.5, 0.5])
    mpc = integrator(tree, horizon=3, u_min=None, u_max=None, x_min=-0.9, x_max=0.9)
    with pytest.raises(InfeasibleError, match="in every scenario") as caught:
        mpc.step(0)
    assert {(each.limit, each.stages) for each in caught.value.solution.conflict} == {("x_min", (1,)), ("x_max", (1,))}
    assert mpc.update(x_min=-1.1, x_max=1.1).step(0) == pytest.approx(0, abs=1e-9)


def test_a_tree_is_simulated_stored_and_compared(integrator, tree):
    mpc, x0 = integrator(tree, horizon=5, costs=L1Cost(D=1, weight=0.1)), [1, 0]
    np.testing.assert_array_equal(mpc.simulate(x0, 5).x, mpc.simulate(x0, 5, plant=tree.models[1]).x)
    loop = mpc.simulate(x0, 200, plant=tree, seed=1)
    misses = [abs(loop.x[1:] - loop.x[:-1] @ m.A.T - loop.u @ m.B.T - m.offset).max(axis=1) for m in tree.models]
    assert (np.array(misses) < 1e-12).mean(axis=1) == pytest.approx(tree.probabilities, abs=0.1)
    mpc.step(x0)
    twin = pickle.loads(pickle.dumps(mpc))
    np.testing.assert_array_equal(twin.solution_.scenarios.u, mpc.solution_.scenarios.u)
    assert twin.step([0.9, -0.1]) == pytest.approx(mpc.step([0.9, -0.1])) and twin.model_.n_scenarios == 9
    table = compare(mpc, x0, 3, ["clarabel", "daqp"])
    assert all(table[name].errors.max() < 1e-3 for name in ("mpcsolve", "clarabel", "daqp"))


def random_network(seed):
    """Also the whole as one model, put together here."""
    rng = np.random.default_rng(seed)
    sizes = [(int(rng.integers(1, 4)), int(rng.integers(i == 0, 3))) for i in range(rng.integers(2, 12))]
    blocks = [
        [
            [rng.normal(size=(nx, size[kind])) * 0.4 * (i == j or rng.random() < 0.15) for j, size in enumerate(sizes)]
            for i, (nx, _) in enumerate(sizes)
        ]
        for kind in (0, 1)
    ]
    offsets = [0.05 * rng.normal(size=nx) for nx, _ in sizes]
    parts = [LinearModel(blocks[0][i][i], blocks[1][i][i], offset=offset) for i, offset in enumerate(offsets)]
    couplings = (
        {(i, j): M for i, row in enumerate(each) for j, M in enumerate(row) if i != j and M.any()} for each in blocks
    )
    return NetworkModel(parts, *couplings), LinearModel(*map(np.block, blocks), offset=np.concatenate(offsets)), rng


@pytest.mark.parametrize("seed", range(16))
def test_a_network_gives_clarabels_cost(seed):
    network, whole, rng = random_network(seed)
    params = {"horizon": int(rng.integers(1, 9)), "u_min": -0.5, "u_max": 0.5, "x_max": 1, "soft": 100, "R": 0.1}
    params |= {
        "Q": rng.random(whole.n_states) * (rng.random(whole.n_states) < 0.7),
        "x_ref": rng.normal(size=whole.n_states),
    }
    params |= [
        {},
        {"R": None, "R_delta": 1, "du_max": 0.2},
        {"soft": None},
        {"costs": [L1Cost(D=np.eye(whole.n_inputs))]},
    ][seed % 4]
    x0 = rng.normal(size=whole.n_states)
    answer = Oracle(whole, params).solve(x0)
    for solver in "auto", "interior_point":
        solution = MPCController(**params, solver=solver, backend="clique_tree").fit(network).solve(x0)
        if "Infeasible" in answer.status:
            assert solution.status is Status.INFEASIBLE and solution.conflict
        else:
            assert solution.status is Status.SOLVED and solution.cost == pytest.approx(answer.cost, rel=2e-6)


def row_of(count, **options):
    return NetworkModel(
        [LinearModel(A, B, dt=0.1, **options)] * count, {(i + 1, i): [[0, 0], [0.05, 0]] for i in range(count - 1)}
    )


def test_the_work_for_a_row_of_subsystems_is_linear():
    short, long = (
        MPCController(8, 1, 1, solver="interior_point").fit(row_of(count)).cliques().size for count in (30, 120)
    )
    assert np.sum(long**3.0) < 5.5 * np.sum(short**3.0)


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({}, CliqueTree),
        ({"Q": 0, "Qf": 1}, Riccati),
        ({"constraints": LinearConstraint(D=np.ones(25), upper=1)}, Riccati),
    ],
)
def test_auto_cuts_a_network_across_its_subsystems_where_that_is_sparse_and_safe(integrator, options, kind):
    assert isinstance(integrator(row_of(25), horizon=2, **options).backend_, kind)


def test_a_network_is_also_one_model(integrator):
    network, x0 = row_of(3, delay=0.2), np.linspace(-1, 1, 6)
    options = {"offset_free": True, "Qy": 1, "y_ref": 0}
    expected = integrator(network.nominal, **options).simulate(x0, 6)
    for backend, kind in ("auto", Riccati), ("clique_tree", CliqueTree):
        mpc = integrator(network, backend=backend, **options)
        assert isinstance(mpc.backend_, kind)
        np.testing.assert_allclose(mpc.simulate(x0, 6, plant=network).u, expected.u, atol=1e-7)
    assert MovingHorizonEstimator(3, 1, 1, x0=x0, P0=1).fit(network).step(x0) == pytest.approx(x0)


def test_sampling_a_network_errs_by_the_square_of_dt():
    def error(dt):
        network = NetworkModel.from_continuous([(-1, 1), (-2, 1)], {(0, 1): 0.5}, {(1, 0): 3}, dt=dt).nominal
        exact = expm(dt * np.array([[-1, 0.5, 1, 0], [0, -2, 3, 1], [0, 0, 0, 0], [0, 0, 0, 0]]))[:2]
        return np.abs(np.hstack([network.A, network.B]) - exact).max()

    assert error(0.02) / error(0.01) == pytest.approx(4, rel=0.02) and error(0.01) < 1e-4


ONE, PAIR = LinearModel(1, 1), ScenarioTree([(1, 1), (1, 2)], [0.5, 0.5], robust_horizon=2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: L1Cost(), "C, D or both"),
        (lambda: MPCController(2, costs=L1Cost(1, weight=-1)).fit(ONE), r"costs\[0\].weight"),
        (lambda: MPCController(2, costs=L1Cost([[1, 2]])).fit(ONE), r"costs\[0\].C"),
        (lambda: ScenarioTree([ONE, ONE], [0.5, 0.6]), "sum to 1"),
        (lambda: ScenarioTree([ONE, ONE], [1, 0]), "positive"),
        (lambda: ScenarioTree([ONE, LinearModel(A, B)], [0.5, 0.5]), "n_states"),
        (lambda: ScenarioTree([ONE, "two"], [0.5, 0.5]), r"models\[1\]"),
        (lambda: MPCController(1).fit(PAIR), "robust_horizon"),
        (lambda: MPCController(2, backend="riccati").fit(PAIR), "clique_tree"),
        (lambda: MPCController(2, backend=CliqueTree("last")).fit(PAIR), "root"),
        (lambda: MPCController(2, solver="aihs").fit(PAIR), "solver"),
        (lambda: MPCController(2, offset_free=True).fit(PAIR), "offset_free"),
        (lambda: MPCController(2, costs=NonlinearCost(lambda x: x[0] ** 4)).fit(PAIR), "nonlinear"),
        (lambda: MPCController(500).fit(ScenarioTree([ONE] * 2, [0.5] * 2, robust_horizon=400)), r"2\^400 scenarios"),
        (lambda: NetworkModel([ONE, ONE], {(0, 2): 1}), "keys"),
        (lambda: NetworkModel([ONE, ONE], {(0, 1): [1, 2]}), r"state_couplings\[0, 1\]"),
        (lambda: NetworkModel([ONE, LinearModel(1, 1, dt=1)]), "dt"),
        (lambda: NetworkModel([ONE] * 5001), "10000"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
