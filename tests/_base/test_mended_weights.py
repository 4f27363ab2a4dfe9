"""A weight whose flaw is taken for rounding is used without that flaw, in the units of each of its signals."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mpcsolve import LinearModel, MPCController, Status
from mpcsolve._base.array_arguments import as_weight
from tests._base.test_weights import INDEFINITE

pytestmark = pytest.mark.filterwarnings("ignore:Q must be positive semidefinite:RuntimeWarning")


@pytest.mark.parametrize("kind", INDEFINITE)
@pytest.mark.parametrize("exponents", [[-9, -9, 0], [-9, -6, 0], [-13, -12, 0], [0, 3, 12]])
def test_what_is_warned_of_is_semidefinite_in_plain_units_too(kind, exponents):
    unit = 10.0 ** np.array(exponents)
    matrix = INDEFINITE[kind] * np.outer(unit, unit)
    with pytest.warns(RuntimeWarning, match="taken for rounding and removed"):
        mended = as_weight("Q", matrix, 3)
    assert_allclose(mended, matrix, rtol=1e-12, atol=1e-14 * matrix.max())
    in_plain_units = mended / np.outer(unit, unit)
    with warnings.catch_warnings(action="error"):
        as_weight("Q", in_plain_units, 3)


@pytest.mark.parametrize("kind", INDEFINITE)
@pytest.mark.parametrize("factor", [1e-18, 1e18])
def test_a_common_factor_turns_no_refusal_into_a_warning(kind, factor):
    with pytest.raises(ValueError, match="Q must be positive semidefinite"):
        as_weight("Q", factor * np.array(INDEFINITE[kind]), 3)


@pytest.mark.parametrize("solver", ["auto", "interior_point"])
def test_a_controller_solves_the_convex_problem(solver):
    """The first state is in ångströms. Left as it is, the weight would reward driving the two states apart."""
    unit, limits = np.array([1e10, 1]), {"u_min": -1, "u_max": 1, "solver": solver}
    Q = np.array([[1, 1.5], [1.5, 1]]) / np.outer(unit, unit)
    small = MPCController(10, Q, 0.1, **limits).fit(LinearModel(0.9 * np.eye(2), np.diag(unit))).solve(unit * [1, 2])
    plain = MPCController(10, [[2.25, 1.5], [1.5, 1]], 0.1, **limits).fit(0.9 * np.eye(2), np.eye(2)).solve([1, 2])
    assert small.status is plain.status is Status.SOLVED
    assert_allclose(small.u, plain.u, atol=1e-5)
