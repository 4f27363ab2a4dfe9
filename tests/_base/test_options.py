"""The options are checked in one place, and whoever chooses or counts asks the backend."""

import math

import numpy as np
import pytest

from mpcsolve import LinearModel, MovingHorizonEstimator, MPCController, ScenarioTree, solve_qp
from mpcsolve._base.options import read_options
from mpcsolve.backends import NewtonStepBackend, Riccati, SparseLU
from mpcsolve.backends.backend_contract import Capabilities
from mpcsolve.solvers import Auto, registry
from tests.memory import traced
from tests.outcomes import solved

MODEL = LinearModel(0.5, 1)
TREE = ScenarioTree([MODEL, LinearModel(0.6, 1)], [0.5, 0.5])


def options(**params):
    return read_options({"tol": 1e-6, "max_iter": None, "memory_limit": 100} | params, Auto(), Riccati())


def estimator(**params):
    return MovingHorizonEstimator(5, 1, 1, x0=0, P0=1, **params)


class Plain(NewtonStepBackend):
    def prepare(self, problem):
        return SparseLU().prepare(problem)


def test_what_is_not_given_has_its_default():
    found = options()
    assert (found.time_limit, found.warm_start, found.falls_back) == (math.inf, True, False)


def test_only_a_relative_tolerance_must_be_below_one():
    with pytest.raises(ValueError, match="tol is a relative error"):
        estimator(tol=2).fit(MODEL)
    solved(solve_qp(np.eye(1), [1.0], tol=2))


def test_a_workspace_depends_on_neither_the_fallback_nor_the_memory_limit():
    assert options().can_share_workspace(options(on_failure="fallback", memory_limit=50))
    for change in {"tol": 1e-5}, {"max_iter": 3}, {"time_limit": 1}, {"warm_start": False}:
        assert not options().can_share_workspace(options(**change))


def test_what_is_set_aside_is_gone():
    left = options().set_aside(60)
    assert left.set_aside(40).memory_limit == 0
    with pytest.raises(ValueError, match=r"needs at least 4.1e-08 GB, above the memory_limit of 4e-08 GB. Raise"):
        left.set_aside(41)


def test_a_registered_backend_serves_everywhere(monkeypatch):
    monkeypatch.setitem(registry.BACKENDS, "plain", Plain)
    for model in MODEL, TREE:
        expected = MPCController(5, 1, 1).fit(model).step([1])
        assert MPCController(5, 1, 1, backend="plain").fit(model).step([1]) == pytest.approx(expected)
    record = np.arange(8.0)
    assert estimator(backend="plain").fit(MODEL).smooth(record, record) == pytest.approx(
        estimator().fit(MODEL).smooth(record, record)
    )
    assert solved(solve_qp(np.eye(1), [1.0], backend="plain")).x == pytest.approx(-1)
    with pytest.raises(ValueError, match='"auto", "clique_tree", "plain" or "sparse_lu" for a ScenarioTree'):
        MPCController(5, 1, 1, backend="riccati").fit(TREE)


def test_a_backend_is_taken_at_its_word():
    class Choosy(Plain):
        _capabilities = Capabilities(needs_stages=True, is_exact=False)

    class Hungry(Plain):
        def _memory_needed(self, size):
            return 1e10

    with pytest.raises(ValueError, match="Choosy, which needs a chain of stages"):
        solve_qp(np.eye(1), [1.0], backend=Choosy())
    with pytest.raises(ValueError, match="Choosy is for nonlinear models"):
        estimator(backend=Choosy()).fit(MODEL)
    for unfitted in MPCController(5, 1, 1, backend=Hungry()), estimator(backend=Hungry()):
        with pytest.raises(ValueError, match="0 GB, above the memory_limit of 4 GB"):
            unfitted.fit(MODEL)


@pytest.mark.thorough
@pytest.mark.parametrize(("nx", "nu"), [(4, 4), (40, 4), (4, 40), (13, 5)])
@pytest.mark.parametrize("bounds", [{}, {"u_min": -0.1, "u_max": 0.1}], ids=["free", "bounded"])
def test_the_estimate_is_an_upper_bound_with_and_without_padding(nx, nu, bounds):
    rng = np.random.default_rng(0)
    model = LinearModel(0.9 * np.eye(nx) + 0.01 * rng.normal(size=(nx, nx)), rng.normal(size=(nx, nu)))

    def fit(horizon, **params):
        return MPCController(horizon, 1, 1, **bounds, **params).fit(model)

    solved(fit(3).solve(np.ones(nx)))
    peak = traced(lambda: solved(fit(500).solve(np.ones(nx))))[1]
    with pytest.raises(ValueError, match="memory_limit"):
        fit(500, memory_limit=peak)
    fit(500, memory_limit=2 * peak)
