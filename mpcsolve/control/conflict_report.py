"""Put the limits that make a problem infeasible into the user's terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.conflicts import Conflict, listed, name_stages
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.limits import BOUNDS, INPUTS, OUTPUTS, RATES, STATES

_KINDS = {INPUTS: "input", RATES: "input", STATES: "state", OUTPUTS: "output"}
_SOFTEN = "Widen a limit, or make it soft (soft=... on the controller or on the constraint)."

PROVEN = "The problem is infeasible. From this state these limits cannot all hold: {named}. {remedy}"
LINEARISED = PROVEN.replace("The problem", "The problem, linearised about the last plan,")
IN_SCENARIOS = PROVEN.replace("cannot all hold", "cannot all hold in every scenario")
IN_DELAY = (
    "The problem is infeasible. The inputs in transit take this state past {named}, before a new one can act. {remedy}"
)
LOCAL = (
    "The problem is locally infeasible: no plan near the best one found meets all of these limits: {named}. "
    "{remedy} If a quite different plan would do, give it as x_guess and u_guess."
)


def describe(
    template: str, formulation: Formulation, weights: Sequence[Array], u_prev: Array
) -> tuple[str, tuple[Conflict, ...]]:
    """`weights` has an array for each limit, positive where its upper side is involved and negative at its lower.

    A limit may also have a stack of them.
    """
    stacks: list[Any] = [each if each.ndim == 3 else each[None] for each in weights]
    conflict = []
    phrases = []
    involved = set()
    for index in [*range(STATES, len(weights)), RATES, INPUTS]:
        limit = formulation.limits[index]
        for side, is_involved in ("upper", (stacks[index] > 0).any(axis=0)), ("lower", (stacks[index] < 0).any(axis=0)):
            for row in np.flatnonzero(is_involved.any(axis=0)).tolist():
                stages = tuple((limit.stages.start + np.flatnonzero(is_involved[:, row])).tolist())
                name = limit.name
                phrase = f"the {side} limit of {limit.name}, row {row},"
                if index in BOUNDS:
                    name = f"{name}_{'max' if side == 'upper' else 'min'}"
                    signal = limit.signals[row]
                    is_named = signal != f"{limit.name[-1]}[{row}]"
                    phrase = f"{name} of {_KINDS[index]} {row}" + f" ({signal})" * is_named
                conflict.append(Conflict(name, side, row, stages))
                phrases.append(f"{phrase} at {name_stages(stages)}")
                involved.add(index)
    named = listed(phrases)
    if stacks[RATES][:, 0].any():
        named += f"; with the previous input at [{', '.join(f'{value:g}' for value in u_prev)}]"
    held = [stages for stages, is_held in formulation.blocking.runs() if is_held]
    if template is not IN_DELAY and held and held[0].start <= max((each.stages[-1] for each in conflict), default=0):
        where = f"from stage {held[0].start}" if held[0].stop == formulation.horizon else "over its blocks"
        named += f"; with control_horizon holding the inputs {where}"
    remedy = _SOFTEN if involved - {INPUTS, RATES} else f"Widen a limit{', or check u_prev' * (RATES in involved)}."
    return template.format(named=named, remedy=remedy), tuple(conflict)
