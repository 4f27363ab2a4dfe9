"""What a pickled estimator holds: what the user gave, and how far it has come. Loading fits again."""

from collections.abc import Mapping
from typing import Any

from mpcsolve._base.status import Status
from mpcsolve.estimation.estimate import Outcome
from mpcsolve.estimation.filtering import Progress

VERSION = 1


def store_progress(progress: Progress) -> dict[str, Any]:
    outcome = progress.outcome
    return progress._asdict() | {"outcome": outcome and outcome._asdict() | {"status": outcome.status.name}}


def load_progress(stored: Mapping[str, Any]) -> Progress:
    outcome = stored["outcome"] and Outcome(**stored["outcome"] | {"status": Status[stored["outcome"]["status"]]})
    return Progress(**{**stored, "outcome": outcome})
