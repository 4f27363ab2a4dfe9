"""The slow behaviour of x⁺ = F (x, u): units that suit it, and the integrators that no cost sees."""

import numpy as np

from mpcsolve._base.array_arguments import square_root
from mpcsolve._base.array_types import Array
from mpcsolve.problems.natural_units import natural_units

RANK = 1e-10


def slow_units(F: Array, H: Array) -> Array:
    """The size of each signal when the inputs move at the plant's own pace, and cost about one under the Hessian H.

    The natural units look a few samples ahead. Along a finely sampled chain of lags they differ by a factor of dt from
    each state to the next, although at rest all are alike.
    """
    nx = len(F)
    unit = natural_units(F[None], H.diagonal(), H.diagonal()[:nx], nx + 20)[0]
    scaled = F * unit / unit[:nx, None]
    motion = scaled[:, :nx] - np.eye(nx)
    # Rounding scatters the eigenvalues of a chain of integrators, but not their sums.
    fastest = max(abs(np.trace(motion)) / nx, np.sqrt(abs(np.trace(motion @ motion)) / nx))
    if not fastest > 1e-7 * np.abs(motion).max():
        return unit
    rates = np.abs(np.linalg.eigvals(motion))
    pace = np.exp(np.log(rates[rates > 1e-3 * fastest]).mean())
    resolvent = np.abs(np.linalg.inv(pace * np.exp(1j) * np.eye(nx) - motion))  # off the axes, where the poles are
    response = np.vstack([resolvent @ np.abs(scaled[:, nx:]), np.eye(len(unit) - nx)])
    weight = np.sqrt(H.diagonal()) * unit
    size = np.linalg.norm(response / _or_one(weight @ response), axis=1)
    return unit * np.where(size > 0, size, 1 / _or_one(np.append(pace * weight[:nx] @ resolvent, weight[nx:])))


def what_must_rest(motion: Array, seen: Array) -> Array:
    """Orthonormal rows that take the state to its part that matters, where x⁺ − x = `motion` @ z.

    The rest can run on for ever while `seen` @ z stays zero, as the angle of a motor does when only its speed counts.
    z is x or (x, u).
    """
    rows, seen = np.eye(len(motion)), seen / _or_one(np.abs(seen).max(axis=1))[:, None]
    while True:
        drifting = least_squares(np.vstack([scaled_for(rows, motion) @ motion, seen]), 1.0)[1][: len(motion)]
        others = least_squares(drifting.T, 1.0)[1].T
        if len(others) >= len(rows):
            return rows
        rows = np.where(np.abs(others) > 1e-13, others, 0.0)


def scaled_for(rows: Array, motion: Array) -> Array:
    """The rows, scaled so that the terms of each row of `rows @ motion` are of size one, however short a sample is."""
    return rows / _or_one((np.abs(rows) @ np.abs(motion)).max(axis=1))[:, None]


def without_unseen_integrators(F: Array, H: Array) -> tuple[Array, Array]:
    """The matrix from x to a smaller state that has no such integrator, and a way back from it."""
    nx, unit = len(F), slow_units(F, H)
    rows = what_must_rest((F - np.eye(*F.shape)) * unit / unit[:nx, None], square_root(H) * unit)
    return (np.eye(nx), np.eye(nx)) if len(rows) in (0, nx) else (rows / unit[:nx], (rows * unit[:nx]).T)


def least_squares(matrix: Array, size: float | None = None) -> tuple[Array, Array]:
    """The pseudo-inverse, and a basis of the null space. What is tiny beside `size`, or its own entries, is zero."""
    U, values, Vt = np.linalg.svd(matrix)
    rank = np.count_nonzero(values > RANK * (size or np.abs(matrix).max(initial=0)))
    return Vt[:rank].T / values[:rank] @ U[:, :rank].T, Vt[rank:].T


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)
