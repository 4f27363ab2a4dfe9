"""Whether a weight or a covariance is semidefinite does not depend on its units."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from mpcsolve import LinearModel, MovingHorizonEstimator, MPCController
from mpcsolve._base.array_arguments import as_weight

MODEL = LinearModel(0.9 * np.eye(3), np.eye(3))
INDEFINITE = {
    "negative entry": np.diag([-1.0, 1, 1]),
    "coupled negative entry": [[-1, 0.1, 0], [0.1, 1, 0], [0, 0, 1]],
    "strong coupling": [[1, 1.1, 0], [1.1, 1, 0], [0, 0, 1]],
    "coupled zero": [[0, 1, 0], [1, 1, 0], [0, 0, 1]],
    "two zeros": [[0, 1, 0], [1, 0, 0], [0, 0, 1]],
    "only all three": 1.6 * np.eye(3) - 0.6,
}


def fit(name, matrix):
    if name in MPCController(3).get_params():
        return MPCController(3, **{"Q": 1, "R": 1, name: matrix}).fit(MODEL)
    settings = {"process_cov": 1, "measurement_cov": 1, "x0": 0, "P0": 1}
    return MovingHorizonEstimator(3, **settings | {name: matrix}).fit(MODEL)


@pytest.mark.parametrize("name", ["Q", "R", "Qf", "Qy", "R_delta", "process_cov", "measurement_cov", "P0"])
@pytest.mark.parametrize("kind", INDEFINITE)
def test_an_indefinite_matrix_is_refused_or_warned_of_in_any_units(name, kind):
    for exponents in [0, 0, 0], [-9, 0, 0], [9, 0, 0], [-12, 0, 0], [-9, -9, 0], [-9, -6, 0], [-6, 6, 0]:
        unit = 10.0 ** np.array(exponents)
        matrix = INDEFINITE[kind] * np.outer(unit, unit)
        for form in [matrix, matrix.astype(np.float32)] + [[np.eye(3), matrix]] * name.endswith("cov"):
            with pytest.raises(
                (ValueError, RuntimeWarning), match=rf"{name}\S* must be positive semidefinite, got an eigenvalue of -"
            ):
                fit(name, form)


def test_a_flaw_that_may_be_rounding_is_removed_with_a_warning():
    with pytest.warns(RuntimeWarning, match="Q must be positive semidefinite.*taken for rounding"):
        np.testing.assert_allclose(as_weight("Q", [[1, 1e-8], [1e-8, 0]], 2), [[1, 1e-8], [1e-8, 0]], atol=1e-15)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_product_of_low_rank_is_kept_in_any_units(dtype):
    rng = np.random.default_rng(0)
    for _ in range(300):
        n = rng.integers(2, 7)
        C = (rng.normal(size=(rng.integers(1, n), n)) * 10 ** rng.uniform(-9, 9, n) * (rng.random(n) < 0.8)).astype(
            dtype
        )
        size = np.linalg.norm(C.astype(float), axis=0)
        size = size.clip(1e-2 * size.max()) if dtype is np.float32 else size  # mending its rounding moves faint rows
        error = np.abs(as_weight("Q", C.T @ C, n) - C.T @ C)
        assert (error <= 100 * np.finfo(dtype).eps * np.outer(size, size)).all()


def test_what_cancellation_leaves_is_taken_for_rounding():
    rng = np.random.default_rng(1)
    for _ in range(100):
        T = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        Q = np.diag([0.0, 1, 2])
        v = np.array([1, 10 ** rng.uniform(-5, 0), 0])
        A = np.triu(rng.normal(size=(3, 3)), 1) + 0.5 * np.eye(3)  # nothing sees the first state
        there_and_back = T.T @ (T @ Q @ T.T) @ T
        projector = np.eye(3) - np.outer(v, v) / (v @ v)
        costs_to_go = solve_discrete_are(A, rng.normal(size=(3, 1)), Q, 1), solve_discrete_lyapunov(A.T, Q)
        for matrix in there_and_back, projector, *costs_to_go:
            np.testing.assert_allclose(as_weight("Q", matrix, 3), matrix, atol=1e-12 * np.abs(matrix).max())
