"""The cost of the infinite horizon without constraints."""

import warnings

import numpy as np
from scipy.linalg import LinAlgWarning, solve_discrete_are

from mpcsolve.backends.contract import Array
from mpcsolve.models.arrays import as_weight
from mpcsolve.problems.scaling import natural_units


def infinite_horizon_weight(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """The stabilising solution of the discrete algebraic Riccati equation, solved in natural units."""
    nx = len(A)
    weights = np.concatenate([Q.diagonal(), R.diagonal()])
    unit = natural_units(np.hstack([A, B])[None], weights, Q.diagonal(), horizon=nx + 20)[0]
    x, u = unit[:nx], unit[nx:]
    try:
        with warnings.catch_warnings(action="ignore", category=LinAlgWarning), np.errstate(all="ignore"):
            P = _solve_riccati_equation(A * x / x[:, None], B * u / x[:, None], Q * np.outer(x, x), R * np.outer(u, u))
        return as_weight("Qf", P, nx) / np.outer(x, x)
    except (np.linalg.LinAlgError, ValueError):
        raise ValueError(
            'Qf="dare" needs a plant that feedback can stabilise, and a Q that weighs every mode on the unit circle. '
            "The Riccati equation of this one has no stabilising solution; give Qf as a matrix."
        ) from None


def _solve_riccati_equation(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """SciPy's solution, checked: where there is none, it may return a huge matrix instead of raising."""
    P = solve_discrete_are(A, B, Q, R)
    K = -np.linalg.lstsq(R + B.T @ P @ B, B.T @ P @ A)[0]
    running, closed = Q + K.T @ R @ K, A + B @ K
    if not np.abs(running + closed.T @ P @ closed - P).max() <= 1e-3 * np.abs(running).max() + 1e-12:
        raise np.linalg.LinAlgError
    return P
