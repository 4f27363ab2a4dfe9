"""The step data count their changes, and only what is stale is done again."""

from collections import Counter

import numpy as np
import pytest

from mpcsolve import LinearModel, MPCController, NewtonStepBackend
from mpcsolve.backends import NewtonSystem, Riccati
from tests.outcomes import solved

A, B = np.array([[0.9, 0.3, 0], [-0.2, 0.8, 0.1], [0, 0.1, 1]]), np.array([[0, 0.1], [0.5, 0], [0.1, 0.3]])
C, E = np.array([[1, 0, 0], [0, 1, 1]]), np.array([[0.1], [0], [-0.2]])
FEATURES = {
    "plain": ({}, {}),
    "dense weights": ({}, {"Q": [[2, 1, 0], [1, 2, 0], [0, 0, 1]], "Qf": "dare"}),
    "outputs and rates": ({"C": C, "E": E}, {"Qy": 3, "R_delta": 1}),
    "delay": ({"E": E, "delay": 2}, {}),
}


class Counting(NewtonStepBackend):
    def __init__(self):
        self.calls = Counter()

    def prepare(self, problem):
        inner, calls = Riccati().prepare(problem), self.calls

        class System(NewtonSystem):
            follows_problem = True

            def factor(self, weights, regularization):
                calls["factor"] += 1
                return inner.factor(weights, regularization)

            def solve(self, rhs, out):
                calls["solve"] += 1
                inner.solve(rhs, out)

        return System()


def controller(feature="plain", **options):
    of_model, of_controller = FEATURES[feature]
    params = {"Q": 1, "R": 0.5, "u_min": -1, "u_max": 1} | of_controller | options
    return MPCController(6, **params).fit(LinearModel(A, B, **of_model))


def revisions(mpc):
    counts = mpc._session.data.revisions
    return np.array([counts.vectors, counts.limits, counts.matrices])


def test_only_a_signal_that_differs_is_a_new_revision():
    mpc = controller(x_ref=[1, 0, 0])
    for signals, is_new in [
        ({}, False),
        ({"x_ref": [1, 0, 0], "u_prev": [0.5, 0]}, False),
        ({"x_ref": [[1, 0, 0], [1, 0, 0]]}, False),
        ({"x_ref": [[1, 0, 0], [2, 0, 0]]}, True),
        ({"x_ref": [1, 0, 0]}, True),
        ({"y_ref": [5, 5, 5]}, False),  # no weight sees it
        ({"u_ref": 0.1}, True),
        ({}, True),
    ]:
        before = revisions(mpc)
        mpc.step([0.3, 0, 0], **signals)
        assert list(revisions(mpc) > before) == [is_new, False, False], signals


@pytest.mark.parametrize(
    ("change", "is_stale", "factors"),
    [
        ({"x_ref": [1, 0, 0]}, [True, False, False], 0),
        ({"u_max": 0.2}, [True, True, False], 0),
        ({"R": 0.5}, [True, False, False], 0),
        ({"R": 2}, [True, False, True], 1),
        ({"model": LinearModel(0.5 * A, B)}, [True, False, True], 1),
    ],
)
def test_an_update_factors_only_for_new_matrices(change, is_stale, factors):
    backend = Counting()
    mpc = controller(solver="active_set", backend=backend)
    before = revisions(mpc)
    backend.calls.clear()
    mpc.update(**change)
    assert list(revisions(mpc) > before) == is_stale
    assert (backend.calls["factor"], backend.calls["solve"] > 0) == (factors, factors > 0)
    fresh = MPCController(**mpc.get_params()).fit(mpc.model_)
    np.testing.assert_allclose(mpc.step([3, -2, 1]), fresh.step([3, -2, 1]), atol=1e-9)


@pytest.mark.parametrize("feature", FEATURES)
def test_no_earlier_signal_or_refusal_leaves_a_trace(feature):
    """Signals come as vectors, as rows and not at all. Few values make them repeat in part, as a cache would fear."""
    rng, mpc = np.random.default_rng(3), controller(feature)
    model = mpc.model_
    sizes = {"x_ref": 3, "u_ref": 2, "y_ref": model.n_outputs, "p": model.n_params}
    for _ in range(25):
        shapes = {name: [(size,), (2, size), (9, size)][rng.integers(3)] for name, size in sizes.items() if size}
        signals = {name: 1.0 * (rng.random(shape) < 0.2) for name, shape in shapes.items() if rng.random() < 0.6}
        x, u_prev = rng.normal(size=3), rng.uniform(-1, 1, (3, 2))
        if rng.random() < 0.3:
            with pytest.raises(ValueError, match="u_ref"):
                mpc.step(x, x_ref=np.full(3, 7.0), u_ref=np.array([np.nan, 0]))
        expected = solved(controller(feature, **signals).solve(x, u_prev=u_prev))
        np.testing.assert_allclose(mpc.step(x, u_prev=u_prev, **signals), expected.u[0], atol=1e-8)
        np.testing.assert_allclose(mpc.solution_.cost, expected.cost, rtol=1e-8)
