"""Tracing counts operations as it goes, so a function that is too long is refused before it has been run."""

import contextlib
import itertools

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from mpcsolve import LinearModel, MPCController, NonlinearConstraint, NonlinearCost, NonlinearModel, solve_nlp
from mpcsolve.symbolic import tracing

PLANT = LinearModel([[0.5]], [[1.0]])


@pytest.fixture
def low_limits(monkeypatch):
    monkeypatch.setattr(tracing, "_MOST_COMPILED", 1000)
    monkeypatch.setattr(tracing, "_MOST_INTERPRETED", 1000)


def endless(x, u=None):
    z = x[0]
    for _ in itertools.count():
        z = z + 0.1 * np.sin(z)


@pytest.mark.parametrize(
    "build",
    [
        lambda: NonlinearModel(endless, 1, 1, dt=1),
        lambda: NonlinearModel(lambda x, u: u, 1, 1, dt=1, output=endless),
        lambda: MPCController(5, 1, 1, costs=[NonlinearCost(endless)]).fit(PLANT),
        lambda: MPCController(5, 1, 1, constraints=[NonlinearConstraint(endless, upper=1)]).fit(PLANT),
        lambda: solve_nlp(endless, [0.0]),
        lambda: solve_nlp(lambda x: x[0], [0.0], constraints=endless, lower=0),
    ],
)
def test_an_endless_function_is_refused(low_limits, build):
    with pytest.raises(ValueError, match="operations"):
        build()


def test_a_function_that_catches_the_refusal_is_still_refused(low_limits):
    def careless(x, u):
        with contextlib.suppress(ValueError):
            endless(x)
        return x

    with pytest.raises(ValueError, match="operations"):
        NonlinearModel(careless, 1, 1, dt=1)


def test_operations_of_casadi_count_too(low_limits):
    def chain(x, u):
        z = x[0]
        for _ in range(2000):
            z = casadi.sin(z)
        return z

    with pytest.raises(ValueError, match="operations"):
        NonlinearModel(chain, 1, 1, dt=1)


def test_a_huge_dense_layer_is_refused_before_it_is_multiplied():
    weights = np.ones((2000, 2000))
    with pytest.raises(ValueError, match="operations"):
        NonlinearModel(lambda x, u: np.sum(weights @ np.tanh(weights[:, 0] * x[0])), 1, 1, dt=1)


def test_the_zeros_of_a_dense_matrix_do_not_count():
    matrix = sparse.diags_array([1.0, -2.0, 3.0], offsets=[-1, 0, 1], shape=(900, 900)).toarray()
    model = NonlinearModel(lambda x, u: matrix @ x + 2 * (x @ matrix) + u, 900, 1, dt=1, integrator="discrete")
    x = np.random.default_rng(0).normal(size=900)
    assert_allclose(model.advance(x, [1.0]), matrix @ x + 2 * (x @ matrix) + 1, atol=1e-12)
