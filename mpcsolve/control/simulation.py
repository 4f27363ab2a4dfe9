"""Close the loop around a plant."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve.backends.contract import Array
from mpcsolve.control.closed_loop import ClosedLoop
from mpcsolve.control.formulation import NO_PARAMETERS, Formulation, Model
from mpcsolve.control.session import Session
from mpcsolve.control.solution import SolverError
from mpcsolve.models.arrays import as_count, as_reference, as_vector
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.solvers.contract import Status

Schedule = ArrayLike | Callable[[float], ArrayLike] | None


def simulate(
    session: Session,
    x0: ArrayLike,
    steps: int,
    plant: Any,
    x_ref: Schedule,
    u_ref: Schedule,
    p: Schedule,
    preview: bool,
    progress: bool | None,
) -> ClosedLoop:
    formulation, model = session.formulation, session.formulation.model
    nx, nu, steps = model.n_states, model.n_inputs, as_count("steps", steps)
    needed, limit = 8.0 * steps * (6 * (nx + nu) + model.n_params + 5), session.params["memory_limit"]
    if needed > limit:
        raise ValueError(
            f"{steps} steps need about {needed / 1e9:.3g} GB, above the memory_limit of {limit / 1e9:.3g} GB"
        )
    advance, references = _as_plant(plant, formulation), reference_schedule(session, x_ref, u_ref, p, preview)
    parameters = np.empty((steps, model.n_params))
    x, u, x_refs, u_refs = (
        np.empty((steps + 1, nx)),
        np.empty((steps, nu)),
        np.empty((steps, nx)),
        np.empty((steps, nu)),
    )
    seconds, iterations, statuses = np.empty(steps), np.empty(steps, np.int64), [Status.SOLVED] * steps
    x[0] = as_vector("x0", x0, nx)

    with session.lock:
        before = session.last_solution()
        try:
            session.resume_from(None)
            for k in _counting(steps, progress):
                state, (x_rows, u_rows, p_rows) = x[k], references(k)
                start = perf_counter()
                applied = session.step(state, x_rows, u_rows, p_rows)
                seconds[k], u[k] = perf_counter() - start, applied
                statuses[k], iterations[k] = session.last_outcome()
                x_refs[k] = (formulation.x_ref if x_rows is None else x_rows)[0]
                u_refs[k] = (formulation.u_ref if u_rows is None else u_rows)[0]
                if (p_rows := formulation.p if p_rows is None else p_rows) is not None:
                    parameters[k] = p_rows[0]
                following = advance(state.copy(), applied, parameters[k])
                x[k + 1] = as_vector(f"the plant's state after step {k}", following, nx)
        except SolverError as error:
            error.add_note(f"This was step {k} of the simulation, at x = {x[k]}.")
            raise
        finally:
            session.resume_from(before)

    return ClosedLoop(
        t=formulation.sample_time * np.arange(steps + 1.0),
        x=x,
        u=u,
        x_ref=x_refs,
        u_ref=u_refs,
        stage_cost=formulation.stage_costs(x[1:] - x_refs, u - u_refs, x[1:])
        + formulation.nonlinear_costs(x, u, parameters),
        solve_time=seconds,
        iterations=iterations,
        status=statuses,
        _model=model,
        _x_limits=(formulation.states.lower.copy(), formulation.states.upper.copy()),
        _u_limits=(formulation.inputs.lower.copy(), formulation.inputs.upper.copy()),
    )


def reference_schedule(
    session: Session, x_ref: Schedule, u_ref: Schedule, p: Schedule, preview: bool
) -> Callable[[int], tuple[Array | None, Array | None, Array | None]]:
    """A function from a sample's number to the rows of x_ref, u_ref and p that its step takes."""
    model, horizon, dt = session.formulation.model, session.formulation.horizon, session.formulation.sample_time
    stride = (model.dt or 1.0) / dt  # samples per stage
    if p is not None and not model.n_params:
        raise ValueError(NO_PARAMETERS)

    def schedule(name: str, reference: Any, size: int, lead: int) -> Callable[[int], Array | None]:
        if reference is None:
            return lambda k: None
        if not callable(reference):
            rows = as_reference(name, reference, size)
            if stride == 1 or len(rows) == 1:
                return lambda k: rows[min(k, len(rows) - 1) :][:horizon]
            ahead = np.rint((lead + np.arange(horizon)) * stride - lead).clip(0, len(rows)).astype(np.int64)
            return lambda k: rows[np.minimum(k + ahead, len(rows) - 1)]
        if not preview:
            return lambda k: as_reference(f"{name}(t)", reference(k * dt), size)
        at_sample = lru_cache(horizon)(lambda k: as_vector(f"{name}(t)", reference(k * dt), size, spread=True))
        return lambda k: np.array([at_sample(k + (lead + stage) * stride) for stage in range(horizon)])

    states, inputs = schedule("x_ref", x_ref, model.n_states, lead=1), schedule("u_ref", u_ref, model.n_inputs, lead=0)
    parameters = schedule("p", p, model.n_params, lead=0)
    return lambda k: (states(k), inputs(k), parameters(k))


def _as_plant(plant: Any, formulation: Formulation) -> Callable[[Array, Array, Array], ArrayLike]:
    """A function of (x, u, p)."""
    model, dt = formulation.model, formulation.sample_time
    if callable(plant):
        return lambda x, u, p: plant(x, u)
    if plant is None:
        plant = model._copy(dt) if isinstance(model, NonlinearModel) else model
    if not isinstance(plant, Model):
        raise ValueError(
            f"plant must be a LinearModel, a NonlinearModel or a function of (x, u), got {type(plant).__name__}"
        )
    is_same_rate = not (plant.dt and model.dt) or math.isclose(plant.dt, dt)
    if (plant.n_states, plant.n_inputs) != (model.n_states, model.n_inputs) or not is_same_rate:
        sampling = "" if dt == (model.dt or 1.0) else f", whose sample_time of {dt:g} stands for its dt"
        raise ValueError(f"plant must have the sizes and the dt of the controller's {model}{sampling}, got {plant}")
    if isinstance(plant, NonlinearModel):
        if plant.n_params not in (0, model.n_params):
            raise ValueError(
                f"plant must have no parameters or the controller's {model.n_params}, got {plant.n_params}"
            )
        return lambda x, u, p: plant.advance(x, u, p[: plant.n_params])
    # Stage 0 of a time-varying model describes the present sample.
    F, offset = plant._dynamics()[0], np.atleast_2d(plant.offset)[0]
    return lambda x, u, p: F @ np.concatenate([x, u]) + offset


def _counting(steps: int, progress: bool | None) -> Iterable[int]:
    if progress is not None and not progress:
        return range(steps)
    from tqdm import tqdm

    if progress:
        return tqdm(range(steps), desc="simulate", unit="step")
    return tqdm(range(steps), desc="simulate", unit="step", delay=2.0, leave=False, disable=None)
