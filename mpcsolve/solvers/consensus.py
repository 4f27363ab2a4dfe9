"""The numbers that a solver decides by, when other processes hold other parts of its problem."""

from collections.abc import Callable

Measure = Callable[..., float]


class Consensus:
    """That of a process with the whole problem, whose own numbers are everyone's. See `problems.shared_qp` for the
    other.

    The `on_` methods turn a function of this process's part into one of the whole problem.
    """

    is_alone = True

    def largest(self, value: float) -> float:
        return value

    def on_largest(self, measure: Measure) -> Measure:
        return measure

    def on_least(self, measure: Measure) -> Measure:
        return measure

    def on_mean(self, measure: Measure, count: int) -> Measure:
        """`measure` is the mean of `count` numbers."""
        return measure
