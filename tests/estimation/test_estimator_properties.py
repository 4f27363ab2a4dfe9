"""The estimator in any units and origin."""

import numpy as np
import pytest
from scipy import optimize

from mpcsolve import MovingHorizonEstimator, NonlinearModel
from tests.properties import estimator


@pytest.mark.thorough
def test_random_records_keep_their_estimates_in_any_units_and_origin():
    seeds = range(2 * len(estimator.KINDS) * len(estimator.FRAMES))
    assert not {seed: fault for seed in seeds if (fault := estimator.judge(seed)[1])}


def test_a_far_origin_does_not_loosen_a_one_sided_bound_on_the_noise():
    assert estimator.judge(2390) == ("SOLVED", "")


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e7), (1e-9, 1e7)])
@pytest.mark.parametrize("P0", [1, 1e6])
def test_a_sensor_that_is_blind_at_the_prior_gives_the_nearest_optimum(unit, origin, P0):
    """The sensor reads 1 − cos x, whose slope is zero at the prior's mean. The bound decides the sign."""
    model = NonlinearModel(
        lambda x: x, 1, 0, dt=1, integrator="discrete", output=lambda x: 1 - np.cos(x * unit - origin)
    )
    mhe = MovingHorizonEstimator(3, 0, 0.01, x0=origin / unit, P0=P0 / unit**2, x_min=origin / unit).fit(model)
    expected = optimize.brentq(lambda x: x / P0 + (0.5 - np.cos(x)) * np.sin(x) / 0.01, 0.5, 2)
    assert mhe.step(0.5)[0] * unit - origin == pytest.approx(expected, abs=1e-5)
