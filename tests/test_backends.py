import numpy as np
import pytest

from mpcsolve.backends import NewtonStepBackend, NewtonSystem, Riccati, SparseLU
from tests.stagewise_problems import random_stagewise

pytestmark = pytest.mark.parametrize("backend", [Riccati(), SparseLU()], ids=repr)


@pytest.mark.parametrize(
    ("horizon", "nx", "nu"), [(1, 1, 1), (2, 3, 5), (3, 4, 2), (17, 9, 4), (5, 21, 10), (64, 2, 1)]
)
def test_the_step_equals_a_dense_solve(backend, horizon, nx, nu):
    problem, H, E, G = random_stagewise(0, horizon, nx, nu)
    rng, system = np.random.default_rng(1), backend.prepare(problem)
    for _ in range(2):
        weights, regularization = 10 ** rng.uniform(-3, 3, len(G)), rng.random(len(H))
        K = np.block([[H + G.T * weights @ G + np.diag(regularization), E.T], [E, np.zeros((len(E), len(E)))]])
        assert system.factor(weights, regularization)
        for rhs in [rng.normal(size=len(K)), *np.eye(len(K))[rng.integers(len(K), size=20)], np.zeros(len(K))]:
            step, expected = np.full(len(K), np.nan), np.linalg.solve(K, rhs)
            system.solve(rhs, step)
            np.testing.assert_allclose(step, expected, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("weight", [np.nan, np.inf])
def test_a_breakdown_is_reported_and_leaves_the_system_usable(backend, weight):
    problem, H, _, G = random_stagewise(0, 5, 3, 2)
    system = backend.prepare(problem)
    assert not system.factor(np.full(len(G), weight), np.zeros(len(H)))
    assert system.factor(np.ones(len(G)), np.zeros(len(H)))


@pytest.mark.parametrize("solver", ["auto", "active_set", "interior_point"])
def test_solvers_take_their_steps_from_the_backend(backend, solver, integrator):
    class Spoilable(NewtonStepBackend, NewtonSystem):
        is_spoilt = False

        def __init__(self, system=None):
            self.system = system

        def prepare(self, problem):
            return Spoilable(backend.prepare(problem))

        def factor(self, weights, regularization):
            return self.system.factor(weights, regularization)

        def solve(self, rhs, out):
            self.system.solve(rhs, out)
            out *= np.nan if Spoilable.is_spoilt else 1.0

    mpc, expected = integrator(solver=solver, backend=Spoilable()), integrator().solve([3, 0]).u
    Spoilable.is_spoilt = True
    assert mpc.solve([3, 0]).status.name == "NUMERICAL_ERROR"
    Spoilable.is_spoilt = False
    np.testing.assert_allclose(mpc.solve([3, 0]).u, expected, atol=1e-8)
