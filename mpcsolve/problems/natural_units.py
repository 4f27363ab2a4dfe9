"""Natural units for states and inputs.

The matrices are never rescaled: Cholesky factors and Newton steps do not depend on units. What does depend on them is
the starting point, the regularisation and the meaning of "small", and those are stated in the units found here. The
units change along with the user's, so the iterates do not.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_types import Array
from mpcsolve.kernels.qp.price_scale import NO_LIMIT
from mpcsolve.problems.row_blocks import RowBlock

# How many stages ahead a signal's effect is followed, unless there are more states than that.
_LOOKAHEAD = 20
HUGE = 1e50
# A signal without a weight that can cross its limits for this little reaches the cost only through rounding errors.
_FAINT = 1e-20
# Likewise a state is driven only by rounding errors if that takes it no further across its limits, squared.
_STILL = 1e-26


class Limits(NamedTuple):
    """What the rows say of the signals' sizes, with one line for each row."""

    squares: Array  # of the coefficients
    tightness: Array  # one over the squared width, or else over the squared limit; zero if that says nothing
    curvature: Array  # about that of the penalty


def usable(array: Array) -> Array:
    """With zeros for what is not finite or `HUGE`, as a derivative is at the edge of a function's domain."""
    return np.where(np.abs(array) < HUGE, array, 0.0)


def spectral_radius(gain: Any) -> float:
    """Of a matrix without negative entries. For a large one, the growth of its powers is quicker and near enough."""
    if isinstance(gain, np.ndarray) and len(gain) <= 100:
        return float(np.abs(np.linalg.eigvals(gain)).max())
    vector, growths = np.ones(gain.shape[0]), []
    for _ in range(2 * _LOOKAHEAD):
        vector = gain @ vector
        growths.append(vector.max() + 1e-300)
        vector /= growths[-1]
    return float(np.exp(np.log(growths[_LOOKAHEAD:]).mean()))


def natural_units(
    dynamics: Array, weights: Array, terminal_weights: Array, horizon: int, blocks: Sequence[RowBlock] | None = None
) -> tuple[Array, Array]:
    """`units_of_gain` for a stack of [A B]. `blocks` are all the rows, if they are known and linear."""
    if np.abs(dynamics).max() > 1e100:
        raise ValueError(f"A and B must have entries below 1e100, got {np.abs(dynamics).max():g}")
    limits = None if blocks is None or weights.all() else _limits_of(blocks, len(weights))
    return units_of_gain(np.mean(dynamics**2, axis=0), weights, terminal_weights, horizon, limits=limits)


def units_of_gain(
    gain: Any,
    weights: Array,
    terminal_weights: Array,
    horizon: int,
    sizes: Array | None = None,
    limits: Limits | None = None,
) -> tuple[Array, Array]:
    """Return two sizes for each signal of (x, u): the change that costs about one, and the one that inputs can cause.

    `gain` has the mean squares of [A B], dense or sparse. The weights are the diagonals of the running and terminal
    Hessians. `sizes` says, where it is positive, how large a signal is. It places those that the cost ignores, as do
    their links to the others and their `limits`.
    """
    nx = gain.shape[0]
    steps = min(horizon, max(_LOOKAHEAD, nx))
    is_state = np.arange(len(weights)) < nx
    # Feedback holds unstable modes back, so their growth must not count.
    gain = gain / np.where(is_state, max(1.0, spectral_radius(gain[:, :nx])), 1.0)

    if limits and not (weights.any() or terminal_weights.any()):
        weights = limits.curvature @ limits.squares
    curvature = _accumulate(weights, gain, steps)
    from_terminal = np.append(terminal_weights, np.zeros(len(weights) - nx))
    is_weighted = weights + from_terminal > 0
    if not (curvature > 0).all():
        for _ in range(steps):
            from_terminal = np.maximum(from_terminal, from_terminal[:nx] @ gain)
        curvature = np.where(curvature > 0, curvature, from_terminal)
    tightness = _accumulate(limits.tightness @ limits.squares, gain, steps) if limits else np.zeros(len(weights))
    is_costly = (curvature > 0) & (is_weighted | (curvature > _FAINT * tightness))
    variance = _inverse(curvature * is_costly)
    if not is_costly.all():
        typical = np.exp(np.log(variance[is_costly]).mean()) if is_costly.any() else 1.0
        sized = _in_proportion(np.zeros(len(weights)) if sizes is None else sizes**2, variance)
        limited = _in_proportion(_inverse(tightness), variance, otherwise=1.0)
        variance = np.where(is_costly | is_state, variance, sized)
        variance = _place_the_rest(variance, gain, steps, limits, limited, [sized, np.full(len(weights), typical)])

    reach = np.where(is_state, 0.0, variance)
    for _ in range(steps):
        reach[:nx] = gain @ reach
    return np.sqrt(variance), np.sqrt(np.where(reach > 0, np.clip(reach, 1e-6 * variance, variance), variance))


def signal_ranges(dynamics: Array, horizon: int, blocks: Sequence[RowBlock]) -> Array:
    """A size for each signal of (x, u) that depends on neither the cost nor the origin.

    An input's is about the change that takes it, or a state that it moves, from one limit to the other. A state's is
    what the inputs then cause. Where no signal has two limits, only the proportions mean anything.
    """
    _, nx, width = dynamics.shape
    steps = min(horizon, max(_LOOKAHEAD, nx))
    gain = np.mean(dynamics**2, axis=0)
    gain[:, :nx] /= max(1.0, spectral_radius(gain[:, :nx]))
    limits = _limits_of(blocks, width, heeds_lone_limits=False)
    limited = _inverse(_accumulate(limits.tightness @ limits.squares, gain, steps))
    lone = _limits_of(blocks, width).tightness @ limits.squares
    seeds = np.diag(np.where(lone > 0, _inverse(lone), 1.0))[::-1]  # one signal at a time, which places its neighbours
    return np.sqrt(_place_the_rest(np.zeros(width), gain, steps, limits, limited, list(seeds)))


def _limits_of(blocks: Sequence[RowBlock], width: int, heeds_lone_limits: bool = True) -> Limits:
    squares = np.vstack([np.zeros((0, width)), *(each.matrix[each.kept] ** 2 for each in blocks)])
    fields = (np.array([each.lower, each.upper, each.soft, each.soft_l1])[:, each.kept] for each in blocks)
    lower, upper, soft, soft_l1 = np.hstack([np.zeros((4, 0)), *fields])
    ends = np.where(np.abs([lower, upper]) < NO_LIMIT, [lower, upper], np.nan)
    size = np.where(ends[1] > ends[0], ends[1] - ends[0], heeds_lone_limits * np.nan_to_num(np.fmax(*np.abs(ends))))
    inverse_size = _inverse(np.where(size > 1 / HUGE, size, 0.0))
    return Limits(squares, inverse_size**2, usable(soft) + usable(soft_l1) * inverse_size)


def _accumulate(weights: Array, gain: Any, steps: int) -> Array:
    """Each signal's own weight, plus those of the states that it moves within so many steps."""
    total = weights
    for _ in range(steps):
        total = weights + total[: gain.shape[0]] @ gain
    return total


def _inverse(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0)


def _in_proportion(squares: Array, variance: Array, otherwise: float = 0.0) -> Array:
    """Variances in proportion to these squared sizes, by the measure of the signal that has both and is tightest."""
    has_both = (squares > 0) & (variance > 0)
    return squares * ((variance[has_both] / squares[has_both]).max() if has_both.any() else otherwise)


def _place_the_rest(
    variance: Array, gain: Any, steps: int, limits: Limits | None, limited: Array, guesses: list[Array]
) -> Array:
    """Fill in the zeros: from what drives a signal, or from what it drives or shares a row with, or by a guess.

    `limited` is the variance that the limits suggest, or zero. A link that is out of all proportion to it is noise.
    """
    nx, variance = gain.shape[0], variance.copy()
    while True:
        is_placed = variance > 0
        for _ in range(0 if is_placed[:nx].all() else steps):
            driven = gain @ variance
            variance[:nx] = np.where(is_placed[:nx], variance[:nx], driven * (driven > _STILL * limited[:nx]))
        if (is_placed := variance > 0).all():
            return variance
        precision = _inverse(variance[:nx]) @ gain
        if limits:
            precision = precision + _inverse(limits.squares @ variance) @ limits.squares
        linked = _inverse(precision * ((limited == 0) | (precision * limited > _FAINT)))
        # An input's guess comes first, since it places the states that it drives.
        options = (guess * (np.arange(len(guess)) >= first) for guess in [limited, *guesses] for first in (nx, 0))
        found = next(each for each in [linked, *options] if (each[~is_placed] > 0).any())
        variance = np.where(is_placed, variance, found)


def seen_signals(dynamics: Array, weights: Array, blocks: Sequence[RowBlock]) -> NDArray[np.bool_]:
    """Those of (x, u) that have a weight or a limit, or move a state that has."""
    is_seen, is_link = weights != 0, np.count_nonzero(dynamics, axis=0) > 0
    for block in blocks:
        is_seen = is_seen | block.matrix[block.kept].any(axis=0)
    while (is_reached := is_link[is_seen[: len(is_link)]].any(axis=0) & ~is_seen).any():
        is_seen = is_seen | is_reached
    return is_seen
