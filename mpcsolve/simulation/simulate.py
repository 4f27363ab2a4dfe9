"""Close the loop around a plant."""

from collections.abc import Iterator
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpcsolve._base.array_arguments import as_names, as_reference, as_vector
from mpcsolve._base.array_types import Array
from mpcsolve._base.console import progress_bar
from mpcsolve._base.memory_limit import check_memory
from mpcsolve._base.notices import warn
from mpcsolve._base.scalar_arguments import as_count, as_limit
from mpcsolve._base.status import SolverError, Status
from mpcsolve.control.fitted import Fitted
from mpcsolve.control.session import Checkpoint
from mpcsolve.models.any_model import Model
from mpcsolve.models.linear import LinearModel
from mpcsolve.models.structured import ScenarioTree
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.limits import RATES
from mpcsolve.reformulation.loader import Past
from mpcsolve.reformulation.signals import SIGNALS, sizes_of
from mpcsolve.simulation.closed_loop import ClosedLoop, Limited
from mpcsolve.simulation.data_in_force import DataInForce
from mpcsolve.simulation.output_feedback import model_of, output_feedback
from mpcsolve.simulation.schedule import Schedules
from mpcsolve.simulation.sensors import Sensors, as_generator, has_noise
from mpcsolve.simulation.simulated_plant import Plant, states_shown
from mpcsolve.simulation.stage_costs import further_costs, input_costs, row_values, running_rows, state_costs
from mpcsolve.simulation.unseen_offset import warn_of_unseen_offset


def simulate(
    fitted: Fitted,
    x0: ArrayLike,
    steps: int,
    given_plant: Any,
    schedules: Schedules,
    u_prev: Any,
    progress: bool | None,
    estimator: Any = None,
    noise: Any = None,
    seed: Any = None,
) -> ClosedLoop:
    """See `MPCController.simulate`, which holds the lock."""
    session = fitted.session
    formulation = session.formulation
    model = formulation.model
    nx, nu = model.n_states, model.n_inputs
    steps = as_count("steps", steps)
    past = formulation.u_at_rest[None] if u_prev is None else as_reference("u_prev", u_prev, nu)[::-1]
    rng = as_generator(seed) if isinstance(given_plant, ScenarioTree) else None
    plant = Plant(given_plant, formulation, past, rng)
    sensed = model_of(estimator, formulation)
    limit = as_limit("memory_limit", fitted.params["memory_limit"])
    _check_memory(
        steps, [model, sensed or model, *plant.models], DataInForce.numbers_per_step(formulation, schedules), limit
    )
    schedules.check_order(steps)
    in_force = DataInForce(formulation, schedules, steps)
    has_own_y, has_own_sensors = _choose_outputs(plant, formulation, sensed)
    x_ref, u_ref, y_ref, p = records = [np.empty((steps, size)) for size in sizes_of(model).values()]
    x, u = np.empty((steps + 1, nx)), np.empty((steps, nu))
    seconds = np.empty(steps)
    iterations = np.empty(steps, np.int64)
    statuses = [Status.SOLVED] * steps
    x[0] = as_vector("x0", x0, nx)

    observer = session.loader.offset_free
    before = session.checkpoint()
    try:
        with output_feedback(estimator, past, formulation.observer_gain) as feedback:
            is_measured = feedback is not None or has_noise(noise)
            sensors = Sensors(model, feedback, noise, rng or seed, steps) if is_measured else None
            if sensors and has_own_sensors:
                sensors.read = lambda k, x, p: plant.measure(k, x, u[k - 1] if k else past[0], p)
            session.resume(Checkpoint(past=Past(past)))
            for k in _counting(steps, progress):
                given = schedules.signals(k)
                if varying := schedules.varying(k):
                    in_force.record(k, varying)
                for name, record, rows in zip(SIGNALS, records, given, strict=True):
                    record[k] = (formulation.default(name) if rows is None else rows)[0]
                state = sensors.observe(k, x[k], u[k - 1] if k else None, p[k]) if sensors else x[k]
                if observer and feedback and (revised := feedback.revised_estimate) is not None:
                    observer.revise(revised)
                arguments = *given, None
                start = perf_counter()
                try:
                    applied = session.step(state, arguments, varying)
                except ValueError as error:
                    if not varying:
                        raise
                    raise ValueError(f"{error}, in the step of sample {k}") from None
                seconds[k] = perf_counter() - start
                u[k] = applied
                statuses[k], iterations[k] = session.last_outcome()  # type: ignore[misc]
                x[k + 1] = as_vector(f"the plant's state after step {k}", plant.advance(x[k].copy(), applied, p[k]), nx)
                if sensors:
                    x[k + 1] += sensors.disturbances[k]
            if sensors:
                sensors.observe(k := steps, x[steps], u[-1], p[-1])
    except SolverError as error:
        error.add_note(f"This was step {k} of the simulation, at x = {np.array2string(x[k], threshold=30)}.")
        raise
    finally:
        session.resume(before)

    signals = np.vstack([u, u[-1]]), np.vstack([p[0], p])
    y = plant.outputs(x, *signals) if has_own_y else model._outputs(x, *signals)
    source = plant.models[0] if has_own_y else model
    weighted_states = _weighted(formulation.Q.pattern, formulation.Qf)
    if formulation.observer_gain:
        seen = sensors.estimates if sensors else x
        if formulation.weighs_outputs:
            warn_of_unseen_offset(
                model.output_names, y, model._outputs(seen, *signals), _weighted(formulation.Qy.pattern)
            )
        else:
            warn_of_unseen_offset(model.state_names, x, seen, weighted_states)
    stage_cost = state_costs(formulation, x[1:], x_ref, y[1:], y_ref)
    stage_cost += input_costs(formulation, u, u_ref, past[0]) + further_costs(formulation, in_force, x, u, y, p)
    shows_outputs = formulation.uses_outputs or any(
        each.output_names != as_names("", None, "y", each.n_outputs) for each in (model, source)
    )
    return ClosedLoop(
        t=formulation.sample_time * np.arange(steps + 1.0),
        x=x,
        u=u,
        y=y,
        x_ref=x_ref,
        u_ref=u_ref,
        y_ref=y_ref,
        p=p,
        stage_cost=stage_cost,
        solve_time=seconds,
        iterations=iterations,
        status=statuses,
        x_estimate=sensors.estimates if sensors else None,
        measurements=sensors.measurements if sensors else None,
        _sensors=(sensors.names, sensors.true_values) if sensors else None,
        _model=model,
        _output_model=source,
        _limited=_limited(formulation, in_force, x, u, p, past[0]),
        _tracked_states=weighted_states & (x_ref.any() or not formulation.weighs_outputs),
        _tracked_inputs=_weighted(formulation.R.pattern),
        _tracked_outputs=_weighted(formulation.Qy.pattern) if shows_outputs else None,
        **in_force.by_keyword(),
    )


def _limited(formulation: Formulation, data: DataInForce, x: Array, u: Array, p: Array, u_prev: Array) -> list[Limited]:
    """The rates and the constraints, if their limits have moved."""
    found = []
    for index in filter(data.varies, [RATES, *running_rows(formulation)]):
        limit = formulation.limits[index]
        if limit.is_rate:
            names = [f"change of {name}" for name in limit.signals]
            values = np.diff(u, axis=0, prepend=[u_prev])
        else:
            size = limit.shape[1]
            names = [limit.name + f"[{row}]" * (size > 1) for row in range(size)]
            values = row_values(limit, x, u, p)
        if limit.stages.start:  # at an instant, as a state is
            values = np.vstack([row_values(limit, x[[0, 0]], u[:1], p[:1]), values])
        found.append((names, values, *data.limits[index]))
    return found


def _choose_outputs(plant: Plant, formulation: Formulation, sensed: Model | None) -> tuple[bool, bool]:
    """Whether the plant's own outputs are the loop's y, and whether they are what the estimator's sensors read."""
    model = formulation.model
    are_sensors = sensed is not None and plant.has_outputs_of(sensed, model) and _vary_alike(plant.models[0], sensed)
    if plant.has_outputs_of(model, sensed):
        return True, are_sensors
    if not plant.has_outputs or _shows_its_states(plant.models[0]):
        return False, are_sensors
    if not are_sensors and (formulation.uses_outputs or sensed is not None):
        user = "controller's" if formulation.uses_outputs else "estimator's"
        warn(
            f"the plant's {plant.models[0].n_outputs} outputs are not those of the {user} model, so that model's "
            "outputs are read from the plant's state. Give the plant the same outputs, or none."
        )
    return not formulation.uses_outputs, are_sensors


def _vary_alike(plant: Model, sensed: Model) -> bool:
    """Sensors that change with time are not described by a plant's constant outputs."""
    plant_varies, sensors_vary = (isinstance(m, LinearModel) and "C" in m._stage_counts() for m in (plant, sensed))
    return plant_varies == sensors_vary


def _shows_its_states(model: Model) -> bool:
    return np.array_equal(states_shown(model), np.arange(model.n_states))


def _check_memory(steps: int, models: list[Model], n_further: int, limit: float) -> None:
    model = models[0]
    n_outputs = max(each.n_outputs for each in models)
    needed = 8.0 * steps * (6 * (model.n_states + model.n_inputs + n_outputs) + model.n_params + n_further + 5)
    check_memory(needed, limit, f"{steps} steps need about")


def _weighted(*weights: Any) -> NDArray[np.bool_]:
    return np.any([weight.diagonal() > 0 for weight in weights if weight is not None], axis=0)


def _counting(steps: int, progress: bool | None) -> Iterator[int]:
    with progress_bar("simulate", "step", steps, progress) as bar:
        for k in range(steps):
            yield k
            bar.update()
