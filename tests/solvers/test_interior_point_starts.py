"""The interior-point method's first point and damping, where the numbers are far from those of the limits."""

import numpy as np
import pytest

from mpcsolve import LinearModel, MPCController
from tests.outcomes import solved
from tests.properties import linear_units


def test_unweighted_inputs_far_from_their_origin_do_not_stay_there_along_a_nearly_flat_direction():
    assert linear_units.judge(11557) == ("SOLVED", "")


@pytest.mark.parametrize("reading", [1e10, 1e13, 1e16, 1e20])
def test_a_huge_reading_under_soft_bounds_and_rate_limits_moves_the_inputs_at_full_rate(reading):
    A = [[-0.2, 0.05, 0, 0], [0.1, -0.1, 0, 0], [0, 0, 0, 1], [0.3, 0, -0.5, -0.1]]
    model = LinearModel.from_continuous(A, [[1, 0], [0.2, 0], [0, 0], [0, 1]], dt=0.3)
    inputs = {"u_min": -1, "u_max": 1, "du_min": -0.3, "du_max": 0.3, "R_delta": 1}
    states = {"x_min": [-1, -2, -3, -0.5], "x_max": [1, 2, 1.02, 0.5], "soft": 100, "soft_l1": 10}
    mpc = MPCController(15, Q=[1, 0, 3, 0.1], R=0.1, **inputs, **states).fit(model)
    solution = solved(mpc.solve([0.5, 0, -1, reading], u_prev=[0, 0]))
    np.testing.assert_allclose(solution.u[:2], [[-0.3, -0.3], [-0.6, -0.6]], atol=2e-4)
