"""What is known of the trace in progress: how many operations it has taken, and what it has refused."""

from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NoReturn

TOO_LONG = (
    "it takes more than {:,} operations. Shorten its loops or make it smaller, and keep large matrices sparse. "
    "A loop that integrates over a sample is better left to the model's integrator."
)


@dataclass
class Recording:
    most_operations: int
    operations: int = 0
    refusals: list[str] = field(default_factory=list)  # NumPy or the function may catch the exception and carry on


RECORDING: ContextVar[Recording | None] = ContextVar("recording", default=None)


def refuse(reason: str) -> NoReturn:
    if (recording := RECORDING.get()) and not recording.refusals:
        recording.refusals.append(reason)
    raise ValueError(reason)


def count_operations(count: int) -> None:
    """Call this before the work, so that a function that is too long is refused without being run to its end."""
    if recording := RECORDING.get():
        recording.operations += count
        if recording.operations > recording.most_operations:
            refuse(TOO_LONG.format(recording.most_operations))
