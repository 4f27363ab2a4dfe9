"""The fitted half of a controller: its own copy of the parameters, and a session for them."""

import copy
from collections.abc import Mapping
from typing import Any

from mpcsolve.control.nonlinear_session import NonlinearSession
from mpcsolve.control.options import Options, options_for
from mpcsolve.control.session import Progress, Session
from mpcsolve.models.linear import LinearModel
from mpcsolve.models.systems import is_system
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.layout import Layout
from mpcsolve.reformulation.lifting import Lifting
from mpcsolve.reformulation.limits import Model
from mpcsolve.reformulation.parts import Parts
from mpcsolve.solvers.nonlinear.contract import NonlinearSolver


class Fitted:
    """`params` has the constraints and costs as they were traced, and `given` the objects that they came from."""

    def __init__(self, params: Mapping[str, Any], model: Model) -> None:
        lifting, options = _prepare(params, model, Parts())
        self.params = _copies({**params, **lifting.formulation.traced})
        self.given = {name: params[name] for name in lifting.formulation.traced}
        self.session = _open(lifting, options)

    def update(self, changes: Mapping[str, Any], model: Model | None) -> None:
        """Go on with other parameters or another model. After any exception, all is as it was."""
        session = self.session
        with session.lock:
            old, model = session.formulation.model, model or session.formulation.model
            has_same_signals = (old.n_states, old.n_inputs) == (model.n_states, model.n_inputs)
            needs_tracing = not has_same_signals or old.n_params != model.n_params
            is_alike = _frame(old) == _frame(model) and not changes.keys() & {"horizon", "sample_time"}
            changed = set(changes) | ({"model"} if model is not old else set())
            parts = session.formulation.parts.without(changed) if is_alike else Parts()
            lifting, options = _prepare(
                {**self.params, **(self.given if needs_tracing else {}), **changes}, model, parts
            )
            traced, before = lifting.formulation.traced, (session.lifting, session.options, session.progress())
            params = self.params | _copies({name: changes[name] for name in changes.keys() - traced.keys()})
            params |= _copies({name: traced[name] for name in traced if needs_tracing or name in changes})
            if session.can_become(lifting, options):
                try:
                    session.become(lifting, options)
                except BaseException:
                    self.session = _open(*before[:2])
                    self.session.resume(before[2])
                    raise
            else:
                session = _open(lifting, options)
            session.resume(before[2] if has_same_signals else Progress())
            self.session, self.params = session, params
            self.given |= {name: changes[name] for name in traced if name in changes}


def as_model(model: Any, B: Any = None) -> Model:
    """A private copy of a model, from anything that `fit` takes."""
    if B is not None and not isinstance(model, Model) and not is_system(model):
        return LinearModel(model, B)
    if B is None and isinstance(model, Model):
        return model._copy()
    if B is None and is_system(model):
        return LinearModel.from_system(model)
    given = type(model).__name__ + ("" if B is None else f" and {type(B).__name__}")
    raise ValueError(
        "fit takes a LinearModel, a NonlinearModel, a python-control or scipy.signal system, or the matrices A and B "
        f"as two arguments, got {given}"
    )


def _frame(model: Model) -> tuple[Any, ...]:
    """What of a model the meaning of the other parameters depends on."""
    return model.state_names, model.input_names, model.output_names, model.n_params, model.dt


def _prepare(params: Mapping[str, Any], model: Model, parts: Parts) -> tuple[Lifting, Options]:
    layout = Layout(Formulation(params, model, parts))
    options = options_for(params, layout)
    return Lifting(layout), options


def _open(lifting: Lifting, options: Options) -> Session:
    return (NonlinearSession if isinstance(options.solver, NonlinearSolver) else Session)(lifting, options)


def _copies(params: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value if name == "backend" else copy.deepcopy(value) for name, value in params.items()}
