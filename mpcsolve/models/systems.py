"""Read the linear systems of python-control and `scipy.signal`, without importing either."""

import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_arguments import as_array
from mpcsolve._base.array_types import Array
from mpcsolve._base.scalar_arguments import as_positive


class System(NamedTuple):
    matrices: dict[str, Array | None]  # A, B, C and E
    names: dict[str, Sequence[str] | None]
    is_continuous: bool
    dt: float | None


def is_system(value: Any) -> bool:
    return _is_a(value, "control", "InputOutputSystem") or _is_a(value, "scipy.signal", "lti", "dlti")


def read_system(system: Any, dt: float | None, disturbances: Any) -> System:
    """`dt` samples a continuous system, and must agree with a discrete one. The `disturbances` move from B to E."""
    form = _state_space(system)
    A, B, C, D = (as_array(f"the system's {name}", getattr(form, name)) for name in "ABCD")
    if not A.size:
        raise ValueError("the system must have at least one state, got a static gain")
    if D.any():
        raise ValueError(
            f"the system's D must be zero, because the outputs are y = Cx, got an entry of {D[D != 0][0]:g}. Give the "
            "input a short lag, or set D to zero and bound Cx + Du with a LinearConstraint, or measure y − Du."
        )
    states, inputs, outputs = (getattr(form, f"{kind}_labels", None) for kind in ("state", "input", "output"))
    measured = _columns(disturbances, inputs, B.shape[1])
    moved = [column for column in range(B.shape[1]) if column not in measured]
    is_continuous = form.dt is None or form.dt == 0
    return System(
        {"A": A, "B": B[:, moved], "C": C if C.size else None, "E": B[:, measured] if measured else None},
        {"state_names": states, "input_names": inputs and [inputs[i] for i in moved], "output_names": outputs or None},
        is_continuous,
        _sample_time(form.dt, dt, is_continuous),
    )


def _is_a(value: Any, module: str, *classes: str) -> bool:
    """An object of a package's class can exist only once the package has been imported."""
    return isinstance(value, tuple(getattr(sys.modules.get(module), name, ()) for name in classes))


def _state_space(system: Any) -> Any:
    if _is_a(system, "scipy.signal", "lti", "dlti"):
        return system.to_ss()
    if _is_a(system, "control", "StateSpace"):
        return system
    if _is_a(system, "control", "TransferFunction"):
        try:
            return sys.modules["control"].ss(system)
        except (NotImplementedError, ValueError) as error:
            raise ValueError(f"python-control found no state-space form of the system: {error}") from error
    hint = ". Linearise it, or give its function to NonlinearModel" if is_system(system) else ""
    raise ValueError(
        "system must be a state-space system or a transfer function of python-control or scipy.signal, "
        f"got {type(system).__name__}{hint}"
    )


def _columns(chosen: Any, names: Sequence[str] | None, count: int) -> list[int]:
    entries = (
        [] if chosen is None else list(chosen) if np.iterable(chosen) and not isinstance(chosen, str) else [chosen]
    )
    places: dict[Any, int] = {key: i for keys in (range(count), names or ()) for i, key in enumerate(keys)}
    columns = [places.get(entry, -1) if isinstance(entry, str | int | np.integer) else -1 for entry in entries]
    if -1 in columns or len(set(columns)) < len(columns) or len(columns) == count:
        raise ValueError(
            f"disturbances must list some, but not all, of the system's inputs {list(names or range(count))}, "
            f"got {chosen!r}"
        )
    return columns


def _sample_time(own: Any, given: float | None, is_continuous: bool) -> float | None:
    given = None if given is None else as_positive("dt", given)
    if is_continuous and given is None:
        raise ValueError(
            "the system is in continuous time, or does not say, and needs a sample time: use "
            "LinearModel.from_system(system, dt=...)"
        )
    if is_continuous or own is True:
        return given
    if given is not None and not math.isclose(given, own):
        raise ValueError(f"dt must be None or the discrete system's own {own:g}, got {given:g}")
    return float(own)
