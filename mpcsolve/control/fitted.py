"""The fitted half of a controller: its own copy of the parameters, and a session for them."""

import copy
import threading
from collections.abc import Mapping
from typing import Any

from mpcsolve.backends.mpi_riccati import MPIRiccati
from mpcsolve.backends.ranks import world
from mpcsolve.control.nonlinear_session import NonlinearSession
from mpcsolve.control.options import Options, algebra_for, options_for
from mpcsolve.control.session import Progress, Session
from mpcsolve.control.sparse_session import SparseSession
from mpcsolve.control.tree_session import TreeSession
from mpcsolve.models.linear import LinearModel
from mpcsolve.models.structured import NetworkModel, ScenarioTree, StructuredModel
from mpcsolve.models.systems import is_system
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.layout import Layout
from mpcsolve.reformulation.lifting import Lifting
from mpcsolve.reformulation.limits import Model
from mpcsolve.reformulation.parts import Parts
from mpcsolve.solvers.nonlinear.contract import NonlinearSolver

AnyModel = Model | StructuredModel


class Fitted:
    """`given` has the user's objects, and `params` copies of them, with the constraints and costs as they were traced.

    An update may replace the session, so whoever uses it must hold `lock` before looking it up.
    """

    def __init__(self, given: Mapping[str, Any], model: AnyModel) -> None:
        lifting, options = _prepare(given, model, Parts())
        self.given, self.params = dict(given), copies_of({**given, **lifting.formulation.traced})
        self.session, self.lock = _open(lifting, options), threading.RLock()
        self.pending: set[str] = set()  # the parameters that have been set since

    def update(self, changes: Mapping[str, Any], model: AnyModel | None) -> None:
        """Go on with other parameters or another model. After any exception, all is as it was."""
        session, old = self.session, self.session.formulation
        changed = set(changes) | ({"model"} if model else set())
        given = model or old.given_model
        model = nominal_of(given)
        is_alike = _frame(old.model) == _frame(model) and not changes.keys() & {"horizon", "sample_time"}
        if _sizes(model) != _sizes(old.model):  # a trace is for its sizes
            changes = {name: self.given[name] for name in old.traced} | dict(changes)
        lifting, options = _prepare(
            self.params | dict(changes), given, old.parts.without(changed) if is_alike else Parts()
        )
        copies = copies_of({name: lifting.formulation.traced.get(name, value) for name, value in changes.items()})
        before, progress = (session.lifting, session.options), session.progress()
        if session.can_become(lifting, options):
            try:
                session.become(lifting, options)
            except BaseException:
                self.session = _open(*before)
                self.session.resume(progress)
                raise
        else:
            session = _open(lifting, options)
        session.resume(progress if _sizes(model)[:2] == _sizes(old.model)[:2] else Progress())
        self.session, self.params, self.given = session, self.params | copies, self.given | dict(changes)


def as_any_model(model: Any, B: Any = None) -> AnyModel:
    """A private copy of a model, from anything that a controller's `fit` takes."""
    return model._copy() if B is None and isinstance(model, StructuredModel) else as_model(model, B)


def as_model(model: Any, B: Any = None) -> Model:
    """Likewise, but with a network as one model, and without scenario trees."""
    model = model.nominal if isinstance(model, NetworkModel) else model
    if B is not None and not isinstance(model, AnyModel) and not is_system(model):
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


def nominal_of(model: AnyModel) -> Model:
    return model.nominal if isinstance(model, StructuredModel) else model


def _sizes(model: Model) -> tuple[int, int, int]:
    return model.n_states, model.n_inputs, model.n_params


def _frame(model: Model) -> tuple[Any, ...]:
    """What of a model the meaning of the other parameters depends on."""
    return model.state_names, model.input_names, model.output_names, model.n_params, model.dt


def _prepare(params: Mapping[str, Any], given: AnyModel, parts: Parts) -> tuple[Lifting, Options]:
    model, structure = nominal_of(given), given if isinstance(given, StructuredModel) else None
    if not model.n_inputs:
        raise ValueError("a controller needs a model with inputs, and this one has none")
    layout = Layout(Formulation(params, model, parts, structure, algebra_for(params, model)))
    options = options_for(params, layout)
    lifting = Lifting(layout)
    if isinstance(given, ScenarioTree):
        lifting.branches = [
            lifting if each is model else Lifting(Layout(Formulation(params, each, parts.without({"model"}), given)))
            for each in given.models
        ]
    return lifting, options


def _session_type(lifting: Lifting, options: Options) -> type[Session]:
    if lifting.formulation.algebra.is_sparse:
        return SparseSession
    if options.is_sparse:
        return TreeSession
    return NonlinearSession if isinstance(options.solver, NonlinearSolver) else Session


def _open(lifting: Lifting, options: Options) -> Session:
    session = _session_type(lifting, options)(lifting, options)
    for name in ("step", "solve") if isinstance(options.backend, MPIRiccati) else ():
        setattr(session, name, world().together()(getattr(session, name)))
    return session


def copies_of(params: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value if name == "backend" else copy.deepcopy(value) for name, value in params.items()}
