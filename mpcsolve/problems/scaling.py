"""Natural units for states and inputs.

The matrices are never rescaled: Cholesky factors and Newton steps do not depend on units. What does depend on them is
the starting point, the regularisation and the meaning of "small", and those are stated in the units found here. The
units change along with the user's, so the iterates do not.
"""

from typing import Any

import numpy as np

from mpcsolve.backends.contract import Array

# How many stages ahead a signal's effect is followed, unless there are more states than that.
_LOOKAHEAD = 20
HUGE = 1e50


def usable(array: Array) -> Array:
    """With zeros for what is not finite or `HUGE`, as a derivative is at the edge of a function's domain."""
    return np.where(np.abs(array) < HUGE, array, 0.0)


def _spectral_radius(gain: Any) -> float:
    """Of a matrix without negative entries. For a large one, the growth of its powers is quicker and near enough."""
    if isinstance(gain, np.ndarray) and len(gain) <= 100:
        return float(np.abs(np.linalg.eigvals(gain)).max())
    vector, growths = np.ones(gain.shape[0]), []
    for _ in range(2 * _LOOKAHEAD):
        vector = gain @ vector
        growths.append(vector.max() + 1e-300)
        vector /= growths[-1]
    return float(np.exp(np.log(growths[_LOOKAHEAD:]).mean()))


def natural_units(dynamics: Array, weights: Array, terminal_weights: Array, horizon: int) -> tuple[Array, Array]:
    """`units_of_gain` for a stack of [A B]."""
    if np.abs(dynamics).max() > 1e100:
        raise ValueError(f"A and B must have entries below 1e100, got {np.abs(dynamics).max():g}")
    return units_of_gain(np.mean(dynamics**2, axis=0), weights, terminal_weights, horizon)


def units_of_gain(
    gain: Any, weights: Array, terminal_weights: Array, horizon: int, sizes: Array | None = None
) -> tuple[Array, Array]:
    """Return two sizes for each signal of (x, u): the change that costs about one, and the one that inputs can cause.

    `gain` has the mean squares of [A B], dense or sparse. The weights are the diagonals of the running and terminal
    Hessians. `sizes` says, where it is positive, how large a signal is. It places those that the cost ignores.
    """
    nx = gain.shape[0]
    steps = min(horizon, max(_LOOKAHEAD, nx))
    # Feedback holds unstable modes back, so their growth must not count.
    gain = gain / np.where(np.arange(len(weights)) < nx, max(1.0, _spectral_radius(gain[:, :nx])), 1.0)

    curvature = weights
    for _ in range(steps):
        curvature = weights + curvature[:nx] @ gain
    if not (curvature > 0).all():
        from_terminal = np.append(terminal_weights, np.zeros(len(weights) - nx))
        for _ in range(steps):
            from_terminal = np.maximum(from_terminal, from_terminal[:nx] @ gain)
        curvature = np.where(curvature > 0, curvature, from_terminal)
    is_costly = curvature > 0
    typical = np.exp(np.log(curvature[is_costly]).mean()) if is_costly.any() else 1.0
    variance = 1 / np.where(is_costly, curvature, typical)
    if sizes is not None and (spans := (curvature * sizes**2)[is_costly & (sizes > 0)]).size:
        variance = np.where(is_costly | (sizes == 0), variance, sizes**2 / spans.min())

    reach, inherited = np.concatenate([np.zeros(nx), variance[nx:]]), variance * is_costly
    inherited[nx:] = variance[nx:]
    for _ in range(steps):
        reach[:nx] = gain @ reach
    for _ in range(0 if is_costly[:nx].all() else steps):
        inherited[:nx] = np.where(is_costly[:nx], variance[:nx], gain @ inherited)
    variance = np.where(inherited > 0, inherited, variance)
    return np.sqrt(variance), np.sqrt(np.where(reach > 0, np.clip(reach, 1e-6 * variance, variance), variance))
