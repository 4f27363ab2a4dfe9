"""The solve with the gains multiplied into the dynamics agrees with a general sparse factorisation."""

import numpy as np
import pytest

from mpcsolve import LinearModel, MPCController
from mpcsolve.backends import SparseLU
from mpcsolve.kernels.kkt.feedback_form import solve_in_feedback_form
from mpcsolve.kernels.linalg.tiles import operand


def loop_of(mpc):
    return mpc._session._fast_path._unconstrained.loop


@pytest.mark.parametrize(("nx", "nu"), [(1, 1), (1, 5), (3, 1), (4, 2), (5, 3), (9, 4), (12, 4), (13, 4)])
@pytest.mark.parametrize("horizon", [1, 7, 90])
def test_it_solves_for_any_right_hand_side(nx, nu, horizon):
    rng = np.random.default_rng(nx + horizon)
    stack = (horizon,) if horizon == 7 else ()
    model = LinearModel(rng.normal(size=(*stack, nx, nx)) / nx**0.5, rng.normal(size=(*stack, nx, nu)))
    mpc = MPCController(horizon, Q=rng.uniform(0.1, 2, nx), R=0.3).fit(model)
    qp, loop = mpc._session.qp, loop_of(mpc)
    assert loop.is_closed == (nx + nu <= 16)
    system = SparseLU().prepare(qp)
    assert system.factor(operand(qp.n_rows), operand(qp.n_variables))
    size = qp.n_variables + qp.n_equalities
    for kept in slice(None), slice(qp.n_variables + nx), slice(nx + 1), slice(size - 1, None):
        rhs, found, expected = operand(3, size)
        rhs[kept] = rng.normal(size=size)[kept]
        solve_in_feedback_form(loop, rhs, found)
        system.solve(rhs, expected)
        np.testing.assert_allclose(found, expected, atol=1e-8 * abs(expected).max())


def test_inputs_that_are_nearly_alike_keep_the_recursion():
    mpc = MPCController(10, Q=1, R=1e-7, u_max=5).fit(LinearModel([[0.9]], [[1, 1.001]]))
    assert not loop_of(mpc).is_closed
    assert 0.9 + mpc.step(1, x_ref=2) @ [1, 1.001] == pytest.approx(2, abs=1e-6)
