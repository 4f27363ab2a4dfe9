"""The limits that cannot all hold, and how a message lists them."""

from collections.abc import Sequence
from typing import NamedTuple

_MOST_NAMED = 6


class Conflict(NamedTuple):
    """One of the limits that cannot all hold."""

    limit: str  # the argument, such as "x_max", or the constraint's name
    side: str  # "lower" or "upper"
    row: int  # the signal's number, or the constraint's row
    stages: tuple[int, ...]


def listed(phrases: Sequence[str]) -> str:
    more = [f"and {len(phrases) - _MOST_NAMED} more"] * (len(phrases) > _MOST_NAMED)
    return "; ".join([*phrases[:_MOST_NAMED], *more])


def name_stages(stages: tuple[int, ...], word: str = "stage") -> str:
    if len(stages) == 1:
        return f"{word} {stages[0]}"
    if stages[-1] - stages[0] == len(stages) - 1:
        return f"{word}s {stages[0]} to {stages[-1]}"
    if len(stages) <= 4:
        return f"{word}s {', '.join(map(str, stages[:-1]))} and {stages[-1]}"
    return f"{len(stages)} {word}s from {stages[0]} to {stages[-1]}"
