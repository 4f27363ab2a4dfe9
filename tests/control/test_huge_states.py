"""A state or a reference so large that its rounding is wider than the input's limits gets the right input, or none."""

import numpy as np
import pytest

from mpcsolve import LinearModel, MPCController, SolverError, Status
from tests.tiers import quick_first

PLANTS = {"lag": LinearModel(0.8, 2.0), "cart": LinearModel([[1, 0.2], [0, 1]], [0.02, 0.2])}
# Each with the input that pushes the first state down hardest.
LIMITS = {
    "bounds": ({"u_min": -2, "u_max": 3}, -2),
    "rates": ({"du_min": -0.5, "du_max": 0.5}, -0.5),
}


@pytest.mark.parametrize("solver", quick_first(1, ["auto", "active_set", "interior_point"]))
@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("is_reference", [False, True])
def test_the_input_is_at_the_right_limit_or_the_step_fails(plant, limits, solver, is_reference):
    model, (bounds, expected) = PLANTS[plant], LIMITS[limits]
    mpc = MPCController(8, Q=1, R=0.1, solver=solver, **bounds).fit(model)
    solvable = 1e6 if solver == "active_set" else 1e10
    for size in np.geomspace(1e3, 3e38, 60):
        far = size * np.eye(model.n_states)[0]
        x, x_ref = (0 * far, -far) if is_reference else (far, None)
        solution = mpc.reset().solve(x, x_ref=x_ref)
        assert solution.status is Status.SOLVED or size > solvable, size
        if solution.status is Status.SOLVED:
            assert solution.u[0, 0] == pytest.approx(expected, abs=1e-3), size
        try:
            assert mpc.step(x, x_ref=x_ref) == pytest.approx(expected, abs=1e-3), size
        except SolverError:
            assert size > solvable


@pytest.mark.parametrize("width", [0, 1e-15, 1e-12])
def test_an_input_that_narrow_limits_switch_off_is_no_obstacle(width):
    model = LinearModel([[1, 0.2], [0, 1]], [[0.02, 0.1], [0.2, 0.1]])
    both = MPCController(8, Q=1, R=0.1, u_min=[-1, -width], u_max=[1, width]).fit(model)
    alone = MPCController(8, Q=1, R=0.1, u_min=-1, u_max=1).fit(model.A, model.B[:, 0])
    for x in [0.1, 0], [3, -1], [-100, 5]:
        np.testing.assert_allclose(both.step(x), [*alone.step(x), 0], atol=1e-6)
