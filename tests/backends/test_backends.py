import numpy as np
import pytest

from mpcsolve import check_backend, plants
from mpcsolve.backends import CliqueTree, NewtonStepBackend, NewtonSystem
from mpcsolve.solvers.registry import EXACT_BACKENDS
from tests.generators.stagewise_problems import random_stagewise
from tests.outcomes import solved
from tests.tiers import quick_first

PARALLEL = [kind for kind in EXACT_BACKENDS.values() if hasattr(kind, "segment")]
OPTIONS = {"threads": 2, "segment": 2}, {"threads": 3}, {"threads": 1, "segment": 5}
ROOTED = [CliqueTree("last"), CliqueTree("middle", threads=2)]
EVERY = (
    ROOTED
    + [kind() for kind in EXACT_BACKENDS.values()]
    + [kind(**options) for kind in PARALLEL for options in OPTIONS]
)
pytestmark = pytest.mark.parametrize("backend", quick_first(len(ROOTED) + len(EXACT_BACKENDS), EVERY), ids=repr)


def test_it_conforms(backend):
    errors = check_backend(backend)
    assert len(errors) == 180 and max(errors.values()) < 2e-5


@pytest.mark.thorough
@pytest.mark.parametrize("horizon", [20, 200])
@pytest.mark.parametrize("plant", [plants.aircraft, plants.linear_quadrotor, plants.mass_chain])
def test_the_interior_point_method_needs_at_most_two_more_iterations(backend, plant, horizon):
    steps = None if horizon == 20 else 3
    serial, loop = (
        plant().run(steps, horizon=horizon, solver="interior_point", backend=b) for b in ("riccati", backend)
    )
    assert (loop.iterations - serial.iterations).max() <= 2
    np.testing.assert_allclose(loop.u, serial.u, atol=1e-5)


@pytest.mark.parametrize("solver", ["auto", "active_set"])
def test_the_active_set_method_flies_the_aircraft(backend, solver):
    expected, loop = plants.aircraft().run(), plants.aircraft().run(solver=solver, backend=backend)
    np.testing.assert_allclose(loop.u, expected.u, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(backend, integrator, unit):
    options = {"solver": "interior_point", "backend": backend, "x_min": [None, -0.5], "Q": [1, 0]}
    plain = integrator(**options)
    scale, model = np.array([unit, 1]), plain.model_
    scaled = integrator(**options | {"Q": [unit**-2, 0]}).fit(
        scale[:, None] * model.A / scale, scale[:, None] * model.B
    )
    np.testing.assert_allclose(solved(scaled.solve([2 * unit, 0])).u, solved(plain.solve([2, 0])).u, atol=1e-7)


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

    mpc, expected = integrator(solver=solver, backend=Spoilable()), solved(integrator().solve([3, 0])).u
    Spoilable.is_spoilt = True
    assert mpc.solve([3, 0]).status.name == "NUMERICAL_ERROR"
    Spoilable.is_spoilt = False
    np.testing.assert_allclose(solved(mpc.solve([3, 0])).u, expected, atol=1e-8)
