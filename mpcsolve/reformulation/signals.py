"""The signals that a step takes along the horizon."""

from typing import Any, NamedTuple

from mpcsolve._base.array_arguments import as_reference
from mpcsolve._base.array_types import Array
from mpcsolve._base.stage_arguments import as_stage_rows
from mpcsolve.models.any_model import Model


class Signal(NamedTuple):
    size: str  # the model's attribute that has it. If that is zero, the signal is refused.
    entries: str  # for messages
    lead: int  # row 0 is for the sample so far after the present one
    is_of_input: bool = False  # under a delay it stays with the inputs, while the others move with the states


# In the order of a step's arguments, which `u_prev` follows. The targets x_ref and u_ref must stay first.
SIGNALS = {
    "x_ref": Signal("n_states", "states", lead=1),
    "u_ref": Signal("n_inputs", "inputs", lead=0, is_of_input=True),
    "y_ref": Signal("n_outputs", "outputs", lead=1),
    "p": Signal("n_params", "parameters or disturbances", lead=0),
}
# The linear costs. A controller has only those that its constructor was given, and a step takes them by name.
COSTS = {
    "x_cost": Signal("n_states", "states", lead=1),
    "u_cost": Signal("n_inputs", "inputs", lead=0, is_of_input=True),
}


def sizes_of(model: Model, signals: dict[str, Signal] = SIGNALS) -> dict[str, int]:
    return {name: getattr(model, signal.size) for name, signal in signals.items()}


def check_has(name: str, size: int) -> None:
    if not size and name in COSTS:
        raise ValueError(
            f"{name} must be None, because the controller has none. Give the constructor one, such as {name}=0."
        )
    if not size:
        raise ValueError(f"{name} must be None, because the model has no {SIGNALS[name].entries}")


def as_rows(name: str, value: Any, size: int, horizon: int) -> Array:
    check_has(name, size)
    if name in COSTS:
        return as_stage_rows(name, value, size, range(COSTS[name].lead, COSTS[name].lead + horizon))
    return as_reference(name, value, size)
