"""The matrix exponential that samples a linear plant, as accurate in one set of units as in another."""

import numpy as np
from scipy.linalg import expm, matrix_balance

from mpcsolve._base.array_types import Array


def held_exponential(top: Array) -> Array:
    """The first rows of exp([[A, B], [0, 0]]), for a stack `top` of [A B].

    The errors of `expm` are relative to the largest entry, so the signals are first balanced, by powers of two.
    """
    n, width = top.shape[1:]
    sizes = np.abs(top).max(axis=0)
    if not np.isfinite(sizes).all():
        return np.full(top.shape, np.inf)
    states = matrix_balance(sizes[:, :n], permute=False, separate=True)[1][0]
    inputs = (sizes[:, n:] / states[:, None]).sum(axis=0)
    exponents = np.append(np.frexp(states)[1] - 1, -np.frexp(inputs)[1])
    shifts = exponents - exponents[:n, None]
    sampled = expm(np.pad(np.ldexp(top, shifts), ((0, 0), (0, width - n), (0, 0))))[:, :n]
    return np.ldexp(sampled, -shifts)
