"""What a pickled estimator holds: what the user gave, and how far it has come. Loading fits again."""

from collections.abc import Mapping
from typing import Any

from mpcsolve._base.status import Status
from mpcsolve.estimation.estimate import Outcome
from mpcsolve.estimation.filter_progress import Checkpoint, Progress, Step

VERSION = 1


def store_progress(progress: Progress) -> dict[str, Any]:
    """Its entries of a fitted estimator's state. The checkpoints are an optional one, so the version stays."""
    outcome = progress.outcome
    fields = progress._asdict() | {"outcome": outcome and outcome._asdict() | {"status": outcome.status.name}}
    del fields["checkpoints"]
    checkpoints = [(store_progress(start), list(map(tuple, steps))) for start, steps in progress.checkpoints]
    return {"progress": fields} | ({"checkpoints": checkpoints} if checkpoints else {})


def load_progress(stored: Mapping[str, Any]) -> Progress:
    fields = stored["progress"]
    outcome = fields["outcome"] and Outcome(**fields["outcome"] | {"status": Status[fields["outcome"]["status"]]})
    checkpoints = tuple(
        Checkpoint(load_progress(start), tuple(map(Step._make, steps)))
        for start, steps in stored.get("checkpoints", ())
    )
    return Progress(**fields | {"outcome": outcome, "checkpoints": checkpoints})
