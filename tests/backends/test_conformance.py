"""`check_backend` notices the mistakes that an author of a backend is likely to make."""

import numpy as np
import pytest

from mpcsolve import check_backend
from mpcsolve.backends import NewtonStepBackend, NewtonSystem, Riccati
from tests.outcomes import solved


class Sound(NewtonStepBackend, NewtonSystem):
    def __init__(self, problem=None):
        self.problem, self.inner = problem, problem and Riccati().prepare(problem)

    def prepare(self, problem):
        return type(self)(problem)

    def factor(self, weights, regularization):
        return self.inner.factor(weights, regularization)

    def solve(self, rhs, out):
        self.inner.solve(rhs, out)


class FlipsMultipliers(Sound):
    def solve(self, rhs, out):
        super().solve(rhs, out)
        out[self.problem.n_variables :] *= -1


class IgnoresRegularization(Sound):
    def factor(self, weights, regularization):
        return super().factor(weights, 0 * regularization)


class ClipsWeights(Sound):
    def factor(self, weights, regularization):
        return super().factor(np.minimum(weights, 1e8), regularization)


class ReturnsTheStep(Sound):
    def solve(self, rhs, out):
        super().solve(rhs, out.copy())


class OverwritesRhs(Sound):
    def solve(self, rhs, out):
        super().solve(rhs, out)
        rhs[:] = 0


class ForgetsToReturn(Sound):
    def factor(self, weights, regularization):
        super().factor(weights, regularization)


class HidesBreakdowns(Sound):
    def factor(self, weights, regularization):
        return super().factor(weights, regularization) or True


class RaisesOnBreakdowns(Sound):
    def factor(self, weights, regularization):
        return super().factor(weights, regularization) or np.linalg.inv([[0.0]])


class IsItsOwnSystem(Sound):
    def prepare(self, problem):
        self.inner = Riccati().prepare(problem)
        return self


class Rounds(Sound):
    def solve(self, rhs, out):
        super().solve(rhs, out)
        out *= 1 + 1e-3


@pytest.mark.parametrize(
    ("backend", "complaint"),
    [
        (FlipsMultipliers, "horizon 3, no weights: the dual step is off by 2.0e"),
        (IgnoresRegularization, "weights from 1e-2 to 1e2: the primal step"),
        (ClipsWeights, "weights from 1e-10 to 1e10: the"),
        (ReturnsTheStep, "did not fill out"),
        (OverwritesRhs, "was changed"),
        (ForgetsToReturn, "did not return True"),
        (HidesBreakdowns, "a singular system: factor did not return False"),
        (RaisesOnBreakdowns, "LinAlgError.* was raised"),
        (IsItsOwnSystem, "step is off"),
        (Rounds, "off by 1.0e-03"),
    ],
)
def test_the_mistake_is_named(backend, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_backend(backend(), horizons=[3])


def test_an_approximate_backend_passes_if_it_asks_for_refinement(integrator):
    class Admits(Rounds):
        needs_refinement = True

    assert max(check_backend(Admits(), horizons=3).values()) < 1e-6
    solution = solved(integrator(solver="active_set", backend=Admits()).solve([3, 0]))
    np.testing.assert_allclose(solution.u, solved(integrator().solve([3, 0])).u, atol=1e-7)


def test_a_prepare_that_returns_nothing_is_named(integrator):
    class Forgetful(Sound):
        def prepare(self, problem):
            pass

    with pytest.raises(ValueError, match="must return a NewtonSystem, got None"):
        integrator(backend=Forgetful())


def test_an_exception_is_passed_on_with_its_case():
    class Unfinished(Sound):
        def solve(self, rhs, out):
            raise NotImplementedError

    with pytest.raises(NotImplementedError, match="In the case time-varying"):
        check_backend(Unfinished())


@pytest.mark.parametrize(
    "arguments", [*({"horizons": each} for each in ([], [0], [10**5], np.array(2.5))), {"backend": Sound}]
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        check_backend(**{"backend": "riccati"} | arguments)
