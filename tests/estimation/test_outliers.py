"""An accepted outlier that makes later steps fail is taken back, as if it had been given as NaN."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mpcsolve import MovingHorizonEstimator, NonlinearModel, SolverError, Status
from tests.tiers import quick_first

pytestmark = pytest.mark.filterwarnings("ignore:.*stability limit:RuntimeWarning")
TAKEN_BACK = "could not go on after a measurement far from the others"


def dragged():
    return NonlinearModel(lambda x: [x[1], -x[0] - 0.3 * x[1] * np.abs(x[1])], 2, 0, dt=0.2, output=lambda x: [x[0]])


def root_of_level(**options):
    """A level below zero has no next state, so a very negative reading leaves the next window without a solution."""
    model = NonlinearModel(
        lambda x, u, p: [x[0] + 0.1 * (u[0] - p[0] * np.sqrt(x[0])), 0.9 * x[1] + 0.1 * u[0]],
        n_states=2,
        n_inputs=1,
        n_params=1,
        dt=1,
        integrator="discrete",
        delay=2,
    )
    return MovingHorizonEstimator(1, 1e-2, 1e-4, x0=[1, 1], P0=1, **options).fit(model)


def record(steps):
    """Rows of y, u and p, of which the second sensor misses every third."""
    k = np.arange(steps)
    y = np.c_[1 + 0.05 * np.sin(0.3 * k), np.where(k % 3 == 1, np.nan, 1.0)]
    return y, 1 + 0.2 * np.cos(0.3 * k), 1 + 0.01 * np.sin(k)


@pytest.mark.thorough
@pytest.mark.parametrize("faulty", [[0], [15], [15, 16, 17]])
def test_ordinary_samples_are_estimated_after_outliers_beyond_the_stability_limit(faulty):
    plant, n_taken_back = dragged(), 0
    mhe = MovingHorizonEstimator(8, 4e-4, 4e-4, x0=0, P0=1).fit(plant)
    for outlier in 2.5e4, 3e4, -4e4, 5e4, 7e4, 1e9:
        x = np.array([1.0, 0.0])
        mhe.reset()
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", f".*{TAKEN_BACK}")
            for k in range(80):
                try:
                    error = mhe.step(outlier if k in faulty else x[0]) - x
                except SolverError:
                    assert k in faulty
                    error = mhe.step(None) - x
                x = plant.advance(x, [])
        assert_allclose(error, 0, atol=0.01)
        n_taken_back += len(caught)
    assert n_taken_back


@pytest.mark.parametrize("faulty", quick_first(2, [5, 104, 0, 51, 52, 53, 103, 120]))
def test_the_estimates_are_those_with_the_outlier_as_missing(faulty):
    """The checkpoints are 52 steps apart."""
    misled, spared = root_of_level(), root_of_level()
    for k, (y, u, p) in enumerate(zip(*record(faulty + 6), strict=True)):
        expected = spared.step([np.nan, y[1]] if k == faulty else y, u, p=p)
        if k == faulty:
            assert misled.step([-1e3, y[1]], u, p=p)[0] < -900
        elif k == faulty + 1:
            misled = pickle.loads(pickle.dumps(misled))
            with pytest.warns(RuntimeWarning, match=f"{TAKEN_BACK}, at sample {faulty}\\."):
                assert_allclose(misled.step(y, u, p=p), expected, atol=1e-6)
            assert misled.solution_.status is Status.SOLVED
            assert_allclose(misled.solution_.v, spared.solution_.v, atol=1e-6)
            assert_allclose(misled.covariance_, spared.covariance_, atol=1e-8)
        else:
            assert_allclose(misled.step(y, u, p=p), expected, atol=1e-6)


def test_a_step_that_fails_on_its_own_outlier_raises_and_changes_nothing():
    tried, spared = (root_of_level(v_min=-1, v_max=1, x_max=5) for _ in range(2))
    for y, u, p in zip(*record(6), strict=True):
        with pytest.raises(SolverError):
            tried.step([1e6, 1], u, p=p)
        assert_allclose(tried.step(y, u, p=p), spared.step(y, u, p=p), atol=1e-6)


def test_a_step_that_fails_without_the_outlier_too_raises_and_changes_nothing():
    mhe = root_of_level(v_min=[None, -1], v_max=[None, 1], x_max=5)
    for level in 1, 1, 1, 1, -1e3:
        mhe.step([level, 1], 1, p=1)
    before = mhe.solution_
    with pytest.raises(SolverError):
        mhe.step([1, 50], 1, p=1)
    assert_array_equal(mhe.solution_.x, before.x)


def test_the_checkpoints_do_not_grow_with_the_steps():
    mhe, sizes = root_of_level(), []
    for y, u, p in zip(*record(320), strict=True):
        mhe.step(y, u, p=p)
        sizes.append(len(pickle.dumps(mhe)))
    assert max(sizes[210:]) < 1.01 * max(sizes[:210])
