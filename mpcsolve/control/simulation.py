"""Close the loop around a plant."""

from collections import deque
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mpcsolve.backends.contract import Array
from mpcsolve.control.closed_loop import ClosedLoop
from mpcsolve.control.feed import Memory
from mpcsolve.control.fitted import Fitted, nominal_of
from mpcsolve.control.schedule import References
from mpcsolve.control.sensing import View, as_generator, check_alike, feedback_for
from mpcsolve.control.session import Progress
from mpcsolve.control.solution import SolverError
from mpcsolve.models.arrays import as_count, as_names, as_reference, as_vector
from mpcsolve.models.linear import LinearModel
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.models.structured import ScenarioTree
from mpcsolve.models.systems import is_system
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.limits import Model
from mpcsolve.runtime.console import progress_bar
from mpcsolve.solvers.contract import Status

Plant = Callable[[Array, Array, Array], ArrayLike]


class Sensing(NamedTuple):
    """As the user gave them."""

    estimator: Any = None
    noise: Any = None
    seed: Any = None


def simulate(
    fitted: Fitted,
    x0: ArrayLike,
    steps: int,
    plant: Any,
    references: References,
    u_prev: Any,
    progress: bool | None,
    sensing: Sensing,
) -> ClosedLoop:
    session, formulation, model = fitted.session, fitted.session.formulation, fitted.session.formulation.model
    nx, nu, ny, steps = model.n_states, model.n_inputs, model.n_outputs, as_count("steps", steps)
    needed, limit = 8.0 * steps * (6 * (nx + nu + ny) + model.n_params + 5), fitted.params["memory_limit"]
    if needed > limit:
        raise ValueError(
            f"{steps} steps need about {needed / 1e9:.3g} GB, above the memory_limit of {limit / 1e9:.3g} GB"
        )
    past = formulation.u_at_rest[None] if u_prev is None else as_reference("u_prev", u_prev, nu)[::-1]
    if isinstance(plant, ScenarioTree):
        advance, sensing = _drawing(plant, formulation, past, sensing)
    else:
        advance = _as_plant(nominal_of(plant), formulation, past)
    defaults = formulation.x_ref, formulation.u_ref, formulation.y_ref, formulation.p
    x_ref, u_ref, y_ref, p = records = [np.empty((steps, size)) for size in (nx, nu, ny, model.n_params)]
    x, u = np.empty((steps + 1, nx)), np.empty((steps, nu))
    seconds, iterations, statuses = np.empty(steps), np.empty(steps, np.int64), [Status.SOLVED] * steps
    x[0] = as_vector("x0", x0, nx)

    before = session.progress()
    try:
        with feedback_for(formulation, sensing.estimator, sensing.noise, past) as feedback:
            view = View(feedback, sensing.noise, sensing.seed, steps, nx) if feedback else None
            session.resume(Progress(memory=Memory(past)))
            for k in _counting(steps, progress):
                x_rows, u_rows, y_rows, p_rows = given = references(k)
                for record, rows, default in zip(records, given, defaults, strict=True):
                    record[k] = (default if rows is None else rows)[0]  # type: ignore[index]
                state = view.look(k, x[k], u[k - 1] if k else None, p[k]) if view else x[k]
                start = perf_counter()
                applied = session.step(state, x_rows, u_rows, y_rows, p_rows, None)
                seconds[k], u[k] = perf_counter() - start, applied
                statuses[k], iterations[k] = session.last_outcome()  # type: ignore[misc]
                x[k + 1] = as_vector(f"the plant's state after step {k}", advance(x[k].copy(), applied, p[k]), nx)
                if view:
                    x[k + 1] += view.disturbance[k]
            if view:
                view.look(k := steps, x[steps], u[-1], p[-1])
    except SolverError as error:
        error.add_note(f"This was step {k} of the simulation, at x = {np.array2string(x[k], threshold=30)}.")
        raise
    finally:
        session.resume(before)

    y = model._outputs(x, np.vstack([u, u[-1]]), np.vstack([p[0], p]))
    stage_cost = formulation.state_costs(x[1:], x_ref, y[1:] if formulation.uses_outputs else None, y_ref)
    stage_cost += formulation.input_costs(u, u_ref, past[0]) + formulation.further_costs(x, u, p)
    shows_outputs = formulation.uses_outputs or model.output_names != as_names("", None, "y", ny)
    x_limits, u_limits, y_limits = (
        (rows.lower.copy(), rows.upper.copy()) for rows in (formulation.states, formulation.inputs, formulation.outputs)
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
        x_estimate=view.estimates if view else None,
        measurements=view.measurements if view else None,
        _sensors=(view.names, view.readings) if view else None,
        _model=model,
        _x_limits=x_limits,
        _u_limits=u_limits,
        _y_limits=y_limits,
        _tracked_states=np.full(nx, x_ref.any() or not formulation.weighs_outputs),
        _tracked_outputs=formulation.Qy.diagonal() > 0 if shows_outputs else None,
    )


def _as_plant(plant: Any, formulation: Formulation, past: Array) -> Plant:
    """A function of (x, u, p). A model's has its own delay, which at first holds the `past` inputs, newest first."""
    model, dt = formulation.model, formulation.sample_time
    if is_system(plant):
        plant = LinearModel.from_system(plant, dt=None if plant.dt or not model.dt else dt)
    if callable(plant):
        return lambda x, u, p: plant(x, u)
    if plant is None:
        plant = model._copy(dt) if isinstance(model, NonlinearModel) else model
    if not isinstance(plant, Model):
        raise ValueError(
            f"plant must be a LinearModel, a NonlinearModel or a function of (x, u), got {type(plant).__name__}"
        )
    check_alike("plant", plant, formulation)
    lag, sent, n_params = plant._lag, deque(past[: plant._lag.depth + 1], maxlen=plant._lag.depth + 1), plant.n_params
    step = plant._present_step() if isinstance(plant, LinearModel) else np.zeros(0)

    def advance(x: Array, u: Array, p: Array) -> Array:
        sent.appendleft(u)
        acting = [sent[min(age, len(sent) - 1)] for age in range(lag.whole, lag.depth + 1)]
        if isinstance(plant, NonlinearModel):
            return plant._follow(x, np.concatenate(acting), p[:n_params])
        return step @ np.concatenate([x, *acting, p[:n_params], [1.0]])

    return advance


def _drawing(tree: ScenarioTree, formulation: Formulation, past: Array, sensing: Sensing) -> tuple[Plant, Sensing]:
    """A plant that is another of the tree's models at every sample."""
    rng, plants = as_generator(sensing.seed), [_as_plant(model, formulation, past) for model in tree.models]
    shares = tree.probabilities / tree.probabilities.sum()

    def advance(x: Array, u: Array, p: Array) -> ArrayLike:
        chosen = rng.choice(len(plants), p=shares)
        if tree.nominal.delay:  # each must see the inputs in transit
            return [plant(x, u, p) for plant in plants][chosen]
        return plants[chosen](x, u, p)

    return advance, sensing._replace(seed=rng)


def _counting(steps: int, progress: bool | None) -> Iterator[int]:
    with progress_bar("simulate", "step", steps, progress) as bar:
        for k in range(steps):
            yield k
            bar.update()
