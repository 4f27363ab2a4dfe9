"""The matrix exponential that samples a linear plant, as accurate in one set of units as in another."""

import math

import numpy as np
from scipy.linalg import expm
from scipy.linalg.lapack import dgebal

from mpcsolve._base.array_types import Array

# Taylor's series to the 19th power, which is exact to rounding up to a norm of one, as a polynomial in the fourth.
_SERIES = np.array([1 / math.factorial(power) for power in range(20)]).reshape(5, 4)
_MOST_SQUARINGS = 5


def held_exponential(top: Array) -> Array:
    """The first rows of exp([[A, B], [0, 0]]), for a stack `top` of [A B].

    The errors of `expm` are relative to the largest entry, so the signals are first balanced, by powers of two.
    """
    n, width = top.shape[1:]
    sizes = np.abs(top).max(axis=0)
    if not np.isfinite(sizes).all():
        return np.full(top.shape, np.inf)
    states = dgebal(sizes[:, :n], scale=1, permute=0)[3]
    inputs = (sizes[:, n:] / states[:, None]).sum(axis=0)
    exponents = np.concatenate([np.frexp(states)[1] - 1, -np.frexp(inputs)[1]])
    shifts = exponents - exponents[:n, None]
    square = np.zeros((len(top), width, width))
    square[:, :n] = np.ldexp(top, shifts)
    norm = np.ldexp(sizes, shifts).sum(axis=0).max() if len(top) > 1 else math.inf
    is_quick = norm < 2**_MOST_SQUARINGS and square.size < 10**6
    sampled = _by_series(square, max(math.frexp(norm)[1], 0)) if is_quick else expm(square)
    return np.ldexp(sampled[:, :n], -shifts)


def _by_series(stack: Array, n_squarings: int) -> Array:
    """Scaling and squaring with the scheme of Paterson and Stockmeyer. SciPy would take the matrices one by one."""
    powers = np.empty((4, *stack.shape))
    powers[0] = np.eye(stack.shape[1])
    np.multiply(stack, 0.5**n_squarings, out=powers[1])
    np.matmul(powers[1], powers[1], out=powers[2])
    np.matmul(powers[2], powers[1], out=powers[3])
    fourth = powers[2] @ powers[2]
    *parts, total = (_SERIES @ powers.reshape(4, -1)).reshape(-1, *stack.shape)
    for part in reversed(parts):
        total = total @ fourth + part
    for _ in range(n_squarings):
        total = total @ total
    return total
