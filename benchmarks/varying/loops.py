"""Closed loops whose references, bounds or prices change at every step, as plain data that any solver can be given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import mpcsolve
from benchmarks import cases
from benchmarks.cases import STEPS, Array, Case
from benchmarks.sparse_form import SparseForm

# Enough for the plans of the last step.
SAMPLES = np.arange(STEPS + 50)[:, None]
WITH_PLAN = "aircraft", "aircraft_busy", "quadrotor", "quadrotor_box_20", "quadrotor_box_20_busy", "crane_busy"


@dataclass(frozen=True, eq=False)
class Loop:
    """A case, with a row for each sample of some arguments of `step`. Each step gets the rows of its horizon.

    The outputs are the states that the case bounds, and "limits" has the upper limits of its `rows`.
    """

    name: str
    case: Case
    schedules: Mapping[str, Array] = field(default_factory=dict)
    returns_plan: bool = False

    def rows(self, step: int) -> dict[str, Array]:
        return {name: rows[step : step + self.case.horizon] for name, rows in self.schedules.items()}

    def arguments(self, step: int) -> dict[str, Any]:
        """Of mpcsolve's `step`."""
        arguments: dict[str, Any] = self.rows(step)
        if "limits" in arguments:
            arguments["limits"] = {"rows": (None, arguments["limits"])}
        return arguments | ({"x_ref": self.case.x_ref[step]} if self.case.reference_varies else {})

    def controller(self, tol: float) -> mpcsolve.MPCController:
        case = self.case
        changes: dict[str, Any] = {name: 0.0 for name in self.schedules if name.endswith("_cost")}
        if "limits" in self.schedules:
            rows = case.rows
            changes["constraints"] = [mpcsolve.LinearConstraint(rows.C, rows.D, rows.lower, rows.upper, name="rows")]
        controller = case.controller(tol=tol, **changes)
        if not self.schedules.keys() & {"y_min", "y_max"}:
            return controller
        bounded = case.bounded_states
        controller.set_params(x_min=None, x_max=None, y_min=case.x_min[bounded], y_max=case.x_max[bounded])
        return controller.fit(mpcsolve.LinearModel(case.A, case.B, np.eye(case.n_states)[bounded], offset=case.offset))

    def posed(self, qp: SparseForm, step: int) -> SparseForm:
        """The case's sparse form, with this step's limits and prices."""
        vectors = {name: getattr(qp, name).copy() for name in ("q", "z_min", "z_max", "lower", "upper")}
        bounded = self.case.bounded_states
        for name, rows in self.rows(step).items():
            signal, _, kind = name.partition("_")
            if kind == "cost":
                vectors["q"][qp.inputs if signal == "u" else qp.states] += rows
            elif name == "limits":
                vectors["upper"][np.vstack([np.arange(rows.shape[1]), qp.stage_rows])] = rows
            elif signal == "u":
                vectors[f"z_{kind}"][qp.inputs] = rows
            else:
                rows = rows[:, bounded] if signal == "x" else rows
                if qp.slacks.size:
                    vectors["lower" if kind == "min" else "upper"][qp.soft_rows] = rows
                else:
                    vectors[f"z_{kind}"][qp.states[:, bounded]] = rows
        return replace(qp, **vectors)


def building() -> Case:
    """Two rooms, each with air and a wall, heated against 5 °C outside. A sample is half an hour. Not bundled."""
    A = [[-1.3, 0.9, 0.2, 0], [0.12, -0.15, 0, 0], [0.2, 0, -1.5, 1.0], [0, 0, 0.1, -0.14]]
    B = [[1.5, 0, 0.2], [0, 0, 0.03], [0, 1.8, 0.3], [0, 0, 0.04]]
    model = mpcsolve.LinearModel.from_continuous(A, B, dt=0.5)
    case = cases.episodes(
        "building",
        mpcsolve.LinearModel(model.A, model.B[:, :2]),
        24,
        Q=np.diag([0.02, 0, 0.02, 0]),
        R=0.1 * np.eye(2),
        u_min=np.zeros(2),
        u_max=np.full(2, 5.0),
        x_limit=np.array([24, np.inf, 24, np.inf]),
        state_box=np.ones(4),
    )
    return replace(
        case,
        offset=5 * model.B[:, 2],
        x_min=np.array([18, -np.inf, 18, -np.inf]),
        soft=100.0,
        resets={0: np.array([19.0, 17, 19, 16])},
        x_ref=np.full((STEPS, 4), 20.0),
    )


def lane() -> Case:
    """A car's offset and heading from the lane's centre, and their rates, at 20 m/s. Not bundled."""
    A = [[0, 1, 0, 0], [0, -5.3, 106, 1.1], [0, 0, 0, 1], [0, 0.6, -12, -6.1]]
    case = cases.episodes(
        "lane",
        mpcsolve.LinearModel.from_continuous(A, [0, 53, 0, 33], dt=0.1),
        20,
        Q=np.diag([1.0, 0.1, 1, 0.1]),
        R=30 * np.eye(1),
        u_min=np.full(1, -0.04),
        u_max=np.full(1, 0.04),
        x_limit=np.array([2, np.inf, np.inf, np.inf]),
        state_box=np.zeros(4),
    )
    return replace(case, soft=1000.0, resets={0: np.zeros(4)})


def _wave(period: float, phases: Any = 0.0) -> Array:
    return np.sin(2 * np.pi * SAMPLES / period + np.array(phases))


def _preview(case: Case, amplitude: list[float], period: float) -> Loop:
    reference = _wave(period, np.arange(case.n_states)) * amplitude
    x_ref = np.array([reference[step : step + case.horizon] for step in range(STEPS)])
    return Loop(case.name, replace(case, resets={0: case.resets[0]}, x_ref=x_ref))


def _actuators(case: Case, period: float) -> Loop:
    share = 0.75 + 0.25 * _wave(period, np.arange(case.n_inputs))
    return Loop(f"{case.name}, u_min and u_max", case, {"u_min": share * case.u_min, "u_max": share * case.u_max})


def _comfort() -> Loop:
    is_occupied = _wave(48, [0, 1]) > 0
    return Loop(
        "building, y_min and y_max", building(), {"y_min": 17.0 + 4 * is_occupied, "y_max": 26.0 - 3 * is_occupied}
    )


def _corridor() -> Loop:
    centre, others = 1.2 * _wave(50), np.full((len(SAMPLES), 3), np.inf)
    schedules = {"x_min": np.hstack([centre - 0.5, -others]), "x_max": np.hstack([centre + 0.5, others])}
    return Loop("lane, x_min and x_max", lane(), schedules)


def _power() -> Loop:
    case = cases.busy(cases.quadrotor(), np.array([1.0, 0, 1, 0, 1, 0, 0, 0, 0]), 20)
    return Loop(f"{case.name}, limits", case, {"limits": np.repeat(1.5 + 0.5 * _wave(37), len(case.rows), axis=1)})


def _priced(case: Case, name: str, mean: Any, amplitude: Any, period: float) -> Loop:
    size = case.n_inputs if name == "u_cost" else case.n_states
    return Loop(f"{case.name}, {name}", case, {name: mean + amplitude * _wave(period, np.arange(size))})


def _case(name: str) -> Case:
    return cases.CASES[name]()


# For each kind of step, its loops.
LOOPS: dict[str, Callable[[], list[Loop]]] = {
    "plan": lambda: [Loop(name, _case(name), returns_plan=True) for name in WITH_PLAN],
    "preview": lambda: [
        _preview(cases.aircraft(), [0, 2, 0, 11], 60),
        _preview(_case("aircraft_busy"), [0, 4, 0, 22], 40),
        _preview(cases.boxed_quadrotor(20), [1, 0, 1, 0, 1, 0, 0, 0, 0], 60),
        _preview(cases.crane(), [4, 0, 0, 0], 70),
    ],
    "bounds": lambda: [
        _actuators(_case("aircraft_busy"), 37),
        _actuators(_case("quadrotor_box_20_busy"), 37),
        _power(),
        _comfort(),
        _corridor(),
    ],
    "prices": lambda: [
        _priced(_case("aircraft_busy"), "u_cost", 0.0, 0.2, 37),
        _priced(_case("quadrotor_box_20_busy"), "u_cost", 0.0, 0.5, 37),
        _priced(_case("crane_busy"), "x_cost", 0.0, np.array([1.0, 0.2, 0, 0]), 60),
        _priced(building(), "u_cost", 1.0, 0.6, 48),
    ],
}
