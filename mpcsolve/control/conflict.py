"""Put a certificate of infeasibility into the user's terms."""

import numpy as np

from mpcsolve.backends.contract import Array
from mpcsolve.control.formulation import Formulation

_MOST_NAMED = 6
_REMEDY = "Widen them, or make them soft (soft=... on the controller or on the constraint)."


def describe_conflict(formulation: Formulation, multipliers: list[Array]) -> str:
    """Name the limits that carry a certificate's `multipliers`, of which there is one array per block."""
    named = _name(formulation, multipliers)
    return f"The problem is infeasible. From this state these limits cannot all hold: {named}. {_REMEDY}"


def describe_violations(formulation: Formulation, excesses: list[Array]) -> str:
    """Name the limits that the least infeasible plan of a nonlinear problem exceeds."""
    return (
        "The problem is locally infeasible: no plan near the best one found meets all limits. That plan violates "
        f"{_name(formulation, excesses)}. {_REMEDY} If a quite different plan would do, give it as x_guess and u_guess."
    )


def _name(formulation: Formulation, multipliers: list[Array]) -> str:
    model, named = formulation.model, []
    signals = ("u", "input", model.input_names), ("x", "state", model.state_names)
    for index in [*range(1, len(multipliers)), 0]:
        for is_upper, leans in (True, multipliers[index] > 0), (False, multipliers[index] < 0):
            for row in np.flatnonzero(leans.any(axis=0)):
                if index < 2:
                    letter, kind, names = signals[index]
                    what = f"{letter}_{'max' if is_upper else 'min'} of {kind} {row}"
                    what += "" if names[row] == f"{letter}[{row}]" else f" ({names[row]})"
                else:
                    what = (
                        f"the {'upper' if is_upper else 'lower'} limit of {formulation.labels[index - 2]}, row {row},"
                    )
                stages = formulation.blocks[index].stages.start + np.flatnonzero(leans[:, row])
                named.append(f"{what} at {_stages(stages)}")
    if len(named) > _MOST_NAMED:
        named[_MOST_NAMED:] = [f"and {len(named) - _MOST_NAMED} more"]
    return "; ".join(named)


def _stages(stages: np.ndarray) -> str:
    if len(stages) == 1:
        return f"stage {stages[0]}"
    if stages[-1] - stages[0] == len(stages) - 1:
        return f"stages {stages[0]} to {stages[-1]}"
    return f"{len(stages)} stages from {stages[0]} to {stages[-1]}"
