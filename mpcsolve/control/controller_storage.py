"""What a pickled controller holds: what the user gave, and how far it has come. Loading fits again.

Format 1 had the last solution alone. Format 2 adds the inputs applied, the observer and the plan to fall back on.
Format 3 adds scenario trees, networks and l1 costs. It may say how the next solve starts, which affects only its speed.
It may have the observer's second estimate.
Format 4 adds linear costs, whole-valued inputs, blocks, and limits and weights per stage. A step's own limits and costs
hold for that step alone, so they are not stored. It says which attributes the fit has taken in already, since the
caller may have reused those arrays.
"""

import pickle
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpcsolve._base.conflicts import Conflict
from mpcsolve._base.status import Status
from mpcsolve._base.stored_formats import check_format
from mpcsolve.control.backup_plan import BackupPlan
from mpcsolve.control.fitted import Fitted
from mpcsolve.control.session import Checkpoint
from mpcsolve.control.solution import Scenarios, Solution
from mpcsolve.reformulation.loader import Past

_VERSION = 4


def store(attributes: dict[str, Any], fitted: Fitted | None) -> dict[str, Any]:
    if fitted is None:
        return {"version": _VERSION, "attributes": attributes, "fitted": None}
    in_force = [
        name for name, value in fitted.given.items() if attributes[name] is value and name not in fitted.pending
    ]
    for name in fitted.session.formulation.traced:
        if attributes[name] is fitted.given[name] and not _can_pickle(attributes[name]):
            attributes[name] = fitted.params[name]
    with fitted.lock:
        params = fitted.params
        model = fitted.session.formulation.given_model
        checkpoint = fitted.session.checkpoint()
    state: dict[str, Any] = {"params": params, "model": model, "solution": _plain(checkpoint.solution)}
    plan, age = checkpoint.backup
    state |= {"age": age, "reserve": _plain(plan) if age else None}
    state |= {"point": checkpoint.point, "is_unshifted": checkpoint.is_unshifted, "in_force": in_force}
    return {"version": _VERSION, "attributes": attributes, "fitted": state | checkpoint.past._asdict()}


def load(state: Mapping[str, Any], defaults: dict[str, Any]) -> tuple[dict[str, Any], Fitted | None]:
    """`defaults` stand for the parameters that did not exist when it was stored."""
    check_format("controller", state["version"], _VERSION)
    attributes = defaults | state["attributes"]
    stored = state["fitted"]
    if not stored:
        return attributes, None
    stored = _from_format_1(stored) if state["version"] == 1 else stored
    fitted = Fitted(defaults | stored["params"], stored["model"])
    fitted.given |= {name: attributes[name] for name in stored.get("in_force", ())}
    solution = _solution(stored["solution"])
    backup = BackupPlan(_solution(stored["reserve"]) if stored["age"] else solution, stored["age"])
    past = Past(stored["inputs"], stored["observer"], stored.get("second_estimate"))
    fitted.session.resume(Checkpoint(solution, backup, past, stored["point"], stored.get("is_unshifted", False)))
    return attributes, fitted


def _from_format_1(stored: Mapping[str, Any]) -> dict[str, Any]:
    last = stored["solution"]
    if last:
        on_outputs = np.zeros((len(last["x"]), stored["model"].n_outputs))
        last = last | {"y_multipliers": on_outputs, "du_multipliers": np.zeros(last["u"].shape), "conflict": ()}
    added = {"solution": last, "inputs": last and last["u"][:1], "age": 0}
    return {**stored, **added, **dict.fromkeys(["reserve", "observer", "point"])}


def _plain(solution: Solution | None) -> dict[str, Any] | None:
    if solution is None:
        return None
    conflict = [tuple(each) for each in solution.conflict]
    scenarios = solution.scenarios and tuple(solution.scenarios)
    return vars(solution) | {"status": solution.status.name, "conflict": conflict, "scenarios": scenarios}


def _solution(fields: dict[str, Any] | None) -> Solution | None:
    if fields is None:
        return None
    fields = fields | {"status": Status[fields["status"]], "conflict": tuple(map(Conflict._make, fields["conflict"]))}
    fields["scenarios"] = fields.get("scenarios") and Scenarios(*fields["scenarios"])
    return Solution(**fields)


def _can_pickle(value: Any) -> bool:
    """A lambda cannot be pickled, but its trace can."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
