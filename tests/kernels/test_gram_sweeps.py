import numpy as np
import pytest

from mpcsolve import LinearConstraint, LinearModel, MPCController


@pytest.mark.parametrize(("nx", "nu", "horizon"), [(1, 1, 1), (3, 2, 7), (14, 5, 4)])
def test_the_columns_and_the_sensitivity_are_those_of_dense_solves(nx, nu, horizon):
    rng = np.random.default_rng(nx)
    first, second = (
        LinearModel(rng.normal(size=(horizon, nx, nx)) / nx**0.5, rng.normal(size=(horizon, nx, nu))) for _ in range(2)
    )
    rule = LinearConstraint(rng.normal(size=(horizon, 2, nx)), rng.normal(size=(2, nu)), upper=1)
    mpc = MPCController(horizon, 1, 0.3, u_max=1, x_min=-1, constraints=rule, solver="active_set").fit(first)
    session = mpc.update(model=second)._session
    gram, qp = session.ocp.run._gram, session.qp
    assert gram.sweep(np.arange(0, qp.n_rows, 3)) + gram.sweep(rng.permutation(qp.n_rows)) == qp.n_rows

    H, E, G = (matrix.toarray() for matrix in qp.matrices())
    inverse = np.linalg.inv(np.block([[H, E.T], [E, np.zeros((len(E), len(E)))]]))[: len(H)]
    np.testing.assert_allclose(gram.columns, G @ inverse[:, : len(H)] @ G.T, atol=1e-10)
    np.testing.assert_allclose(session.ocp.run._unconstrained.sensitivity.T, G @ inverse[:, qp.parameter], atol=1e-10)
