"""Cases from the mpcBenchmarking collection (github.com/ferreau/mpcBenchmarking), one JSON file per problem.

The problems are not part of this repository. They are read from `$MPCSOLVE_SETS/mpcbenchmarking`.
Their cost lacks our factor ½, which changes no minimiser, so the weights are taken as they are.
"""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import Array, Case, Rows


def names() -> list[str]:
    """Return the names of the problems, or none if `MPCSOLVE_SETS` is not set."""
    return sorted(path.stem for path in _folder().glob("*.json")) if "MPCSOLVE_SETS" in os.environ else []


def load(name: str) -> Case:
    """Return one problem. Its first step is feasible, but its closed loop need not stay so."""
    data = json.loads((_folder() / f"{name}.json").read_text(encoding="utf-8"))
    n_states, n_inputs = np.shape(data["B"])
    return Case(
        name=name,
        A=np.array(data["A"], dtype=float),
        B=np.array(data["B"], dtype=float),
        offset=_array(data["f"], n_states),
        Q=np.array(data["Q"], dtype=float),
        R=np.array(data["R"], dtype=float),
        Qf=_array(data["Qf"], (n_states, n_states)),
        horizon=data["horizon"],
        u_min=_array(data["u_min"], n_inputs, absent=-np.inf),
        u_max=_array(data["u_max"], n_inputs, absent=np.inf),
        x_min=_array(data["x_min"], n_states, absent=-np.inf),
        x_max=_array(data["x_max"], n_states, absent=np.inf),
        soft=None,
        rows=_rows(data, ""),
        terminal_rows=_rows(data, "terminal_"),
        steps=data["sim_steps"],
        resets={0: _array(data["x0"], n_states)},
        x_ref=_references(data),
        u_ref=_array(data["u_ref"], n_inputs),
    )


def _folder() -> Path:
    return Path(os.environ["MPCSOLVE_SETS"], "mpcbenchmarking")


def _array(values: Any, shape: int | tuple[int, ...], absent: float = 0.0) -> Array:
    """Return `values` with `absent` for null, which may stand for one entry or for the whole array."""
    array = np.broadcast_to(np.array(values, dtype=float), shape)
    return np.where(np.isnan(array), absent, array)


def _rows(data: dict[str, Any], prefix: str) -> Rows:
    C, D, lower, upper = (data.get(prefix + field) for field in ("C", "D", "lower", "upper"))
    count = len(lower or upper or [])
    n_states, n_inputs = np.shape(data["B"])
    return Rows(
        _array(C, (count, n_states)),
        _array(D, (count, n_inputs)),
        _array(lower, count, absent=-np.inf),
        _array(upper, count, absent=np.inf),
    )


def _references(data: dict[str, Any]) -> Array:
    """Return the reference of each step, with one row per stage only if the terminal reference ever differs."""
    x_ref = _array(data["x_ref"], (data["sim_steps"], len(data["A"])))
    for change in data["x_ref_schedule"] or []:
        x_ref[change["from_step"] :] = change["x_ref"]
    terminal = data["x_ref_terminal"]
    if terminal is None or (x_ref == terminal).all():
        return x_ref
    per_stage = np.repeat(x_ref[:, np.newaxis], data["horizon"], axis=1)
    per_stage[:, -1] = terminal
    return per_stage
