"""The clique tree on any sparsity, against dense solves and the definition of such a tree."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from mpcsolve import LinearModel, MPCController, NetworkModel, ScenarioTree, check_backend
from mpcsolve.backends import CliqueTree, NewtonStepBackend
from mpcsolve.backends.clique_tree import _System
from mpcsolve.backends.cliques.ordering import graph_homes
from mpcsolve.backends.cliques.pattern import Homes
from mpcsolve.backends.cliques.tree_layout import Tree
from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.problems.sparse_qp import SparseQP, compressed, sparse_of
from mpcsolve.solvers.deadline import Deadline
from tests.conftest import A, B
from tests.outcomes import solved


def random_sparse(seed):
    """A problem with bounds, general rows and equalities, some of them empty, in one piece or several."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([1, 3, 12, 60, 200]))
    p, general = (int(rng.integers(0, n)) * (rng.random() < 0.7) for _ in range(2))

    def matrix(rows):
        return rng.normal(size=(rows, n)) * (rng.random((rows, n)) < rng.choice([0.5, 2, 6]) / n)

    root, defines, links = matrix(n), rng.permutation(n)[:p], 0.3 * matrix(p)
    for i in range(p):
        links[i, defines[i:]] = 0.0
    bounded = np.flatnonzero(rng.random(n) < 0.5)
    G, m = sparse.csr_array(np.vstack([np.eye(n)[bounded], matrix(general)])), len(bounded) + general
    rows = Rows(
        start=G.indptr.astype(np.int64),
        column=G.indices.astype(np.int64),
        coefficient=G.data,
        n_bounds=len(bounded),
        offset=np.zeros(0),
        **{name: np.ones(m) for name in ("lower", "upper", "soft", "soft_l1", "unit")},
    )
    matrices = sparse_of(compressed(sparse.csr_array(root.T @ root)), compressed(sparse.csr_array(links)), defines)
    return SparseQP(matrices, rows, np.ones(n), Deadline()), rng


def assert_solves(problem, system, rng):
    (H, E, G), n = (each.toarray() for each in problem.matrices()), problem.n_variables
    weights, regularization = 10 ** rng.uniform(-2, 2, len(G)), 0.1 + rng.random(n)
    K = np.block([[H + G.T * weights @ G + np.diag(regularization), E.T], [E, np.zeros((len(E), len(E)))]])
    rhs, step = rng.normal(size=len(K)), np.full(len(K), np.nan)
    assert system.factor(weights, regularization)
    system.solve(rhs, step)
    np.testing.assert_allclose(step, expected := np.linalg.solve(K, rhs), atol=1e-9 * np.abs(expected).max())
    return step


@pytest.mark.parametrize("first", range(0, 60, 20))
def test_any_sparsity_gives_the_dense_step_and_threads_change_no_bit(first):
    for seed in range(first, first + 20):
        problem, _ = random_sparse(seed)
        serial, threaded = (
            assert_solves(problem, CliqueTree(threads=threads).prepare(problem), np.random.default_rng(seed))
            for threads in (1, 3)
        )
        assert np.array_equal(serial, threaded)


def test_each_term_is_in_a_clique_and_each_vertex_in_a_subtree():
    for seed in range(30):
        problem, _ = random_sparse(seed)
        tree, (H, _, G) = CliqueTree()._tree(problem), problem.matrices()
        holds = np.zeros((len(tree.parent) + 1, len(problem.program.rhs)), int)
        for clique, members in enumerate(tree.members()):
            holds[clique, members] = 1
        n = problem.n_variables
        assert ((holds.T @ holds)[:n, :n][(abs(H) + abs(G.T) @ abs(G)).toarray() > 0] > 0).all()
        tops = (holds[:-1] > holds[tree.parent]).sum(axis=0)
        assert (tops[:n] == 1).all() and (tops <= 1).all()


def test_equalities_that_a_clique_cannot_meet_are_passed_up():
    """Any chain of cliques will do, however few variables each has for its equalities."""
    reduced = 0
    for seed in range(20):
        problem, rng = random_sparse(seed)
        count = -(-problem.n_variables // 7)
        homes = Homes(rng.permutation(problem.n_variables) // 7, np.append(np.arange(1, count), -1))
        if problem.n_variables <= 60:
            tree = Tree(problem.pattern(), homes, np.arange(problem.n_variables), 1, False)
            reduced += int((tree.cliques.passed_at >= 0).any())
            assert_solves(problem, _System(tree, problem), rng)
    assert reduced >= 3


def test_the_order_of_minimum_degree_conforms_too():
    class FromTheGraph(NewtonStepBackend):
        def prepare(self, problem):
            pattern = problem.pattern()
            return _System(Tree(pattern, *graph_homes(pattern), 2, False), problem)

    assert max(check_backend(FromTheGraph(), horizons=(1, 3, 17, 64)).values()) < 2e-5


def test_factors_above_the_memory_limit_are_refused():
    problem = next(each for each, _ in map(random_sparse, range(99)) if each.n_variables == 200)
    with pytest.raises(ValueError, match="memory_limit"):
        graph_homes(replace(problem.pattern(), memory_limit=100))


@pytest.mark.parametrize(
    ("root", "eliminated", "parent"),
    [
        ("first", ["u2 x3", "u1 x2", "u0 x1", "x0"], [1, 2, 3, -1]),
        ("last", ["x0 u0", "x1 u1", "x2 u2", "x3"], [1, 2, 3, -1]),
        (1, ["x0 u0", "u2 x3", "u1 x2", "x1"], [3, 2, 3, -1]),
    ],
)
def test_the_root_chooses_the_direction_of_dynamic_programming(integrator, root, eliminated, parent):
    mpc = integrator(horizon=3, backend=CliqueTree(root))
    cliques = mpc.cliques()
    assert [" ".join(names) for names in cliques.eliminated] == eliminated and cliques.parent.tolist() == parent
    np.testing.assert_allclose(solved(mpc.solve([3, 0])).u, solved(integrator(horizon=3).solve([3, 0])).u, atol=1e-9)


def test_the_two_sides_of_a_chain_are_branches(integrator):
    branch = integrator(backend=CliqueTree("middle", threads=2)).cliques().branch
    assert np.bincount(branch).tolist() == [10, 10, 1]


def test_trees_are_drawn_with_labels_if_those_fit(tmp_path):
    model = LinearModel(A, B)
    small = MPCController(3, 1, 1).fit(ScenarioTree([model] * 2, [0.5, 0.5])).cliques().plot(tmp_path / "small.png")
    assert "x1.1 | x0 u0" in [text.get_text() for text in small.axes[0].texts]
    network = NetworkModel([model] * 30, {(i, i + 1): np.eye(2) / 9 for i in range(29)})
    cliques = MPCController(10, 1, 1).fit(network).cliques()
    assert len(cliques.plot(tmp_path / "large.png").axes[0].collections[1].get_offsets()) == len(cliques)


@pytest.mark.parametrize("options", [{"root": "top"}, {"root": -1}, {"root": True}, {"threads": 0}], ids=str)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        CliqueTree(**options)
