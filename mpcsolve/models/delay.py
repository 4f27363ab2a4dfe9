"""An input delay in samples, as in section II of Soudbakhsh and Annaswamy's paper on parallelized MPC.

With a delay of d whole samples and a fraction, uₖ₋d₋₁ acts for that fraction of sample k, and uₖ₋d for the rest.
These are the *acting* inputs, listed newest first: one without a fraction, and otherwise two.
"""

import math
from typing import Any, NamedTuple

from mpcsolve._base.scalar_arguments import as_number

_MOST_SAMPLES = 1e9


class Lag(NamedTuple):
    whole: int
    fraction: float

    @property
    def n_acting(self) -> int:
        return 2 if self.fraction else 1

    @property
    def depth(self) -> int:
        """How many past inputs have yet to finish acting."""
        return self.whole + self.n_acting - 1


def as_delay(value: Any) -> float:
    return as_number("delay", value, least=0, expected="a number of seconds, zero or more")


def as_lag(delay: Any, dt: float | None) -> Lag:
    """A delay within rounding of a whole number of samples is that number: 0.3 / 0.1 is 3."""
    samples = as_delay(delay) / (dt or 1.0)
    if samples > _MOST_SAMPLES:
        raise ValueError(f"delay must be at most {_MOST_SAMPLES:g} samples, got {samples:g}")
    if abs(samples - round(samples)) <= 1e-9 + 1e-14 * samples:
        return Lag(round(samples), 0.0)
    return Lag(math.floor(samples), samples % 1)
