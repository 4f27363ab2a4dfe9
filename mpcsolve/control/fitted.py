"""The fitted half of a controller: its own copy of the parameters, and a session for them."""

import threading
from collections.abc import Mapping
from typing import Any

from mpcsolve._base.options import Options
from mpcsolve._base.parameters import copies_of
from mpcsolve.backends.ranks import world
from mpcsolve.control.controller_options import algebra_for, options_for
from mpcsolve.control.session import Checkpoint, Session
from mpcsolve.models.any_model import AnyModel, Model, nominal_of
from mpcsolve.models.linear import LinearModel
from mpcsolve.models.structured import ScenarioTree, StructuredModel
from mpcsolve.reformulation.augmentation import Augmentation
from mpcsolve.reformulation.build_cache import BuildCache
from mpcsolve.reformulation.formulation import NUMBERS, Formulation
from mpcsolve.reformulation.layout import Layout


class Fitted:
    """`given` has the user's objects, and `params` copies of them, with the constraints and costs as they were traced.

    An update may replace the session, so whoever uses it must hold `lock` before looking it up.
    """

    def __init__(self, given: Mapping[str, Any], model: AnyModel) -> None:
        augmentation, options = _reformulate(given, model, BuildCache())
        self.given, self.params = dict(given), copies_of({**given, **augmentation.formulation.traced})
        self.session = _open(augmentation, options)
        self.lock = threading.RLock()
        self.pending: set[str] = set()  # the parameters that have been set since

    def update(self, changes: Mapping[str, Any], model: AnyModel | None) -> None:
        """Go on with other parameters or another model. After any exception, all is as it was."""
        if not (changes.keys() <= NUMBERS and self.session.can_revise and self._revise(changes, model)):
            self._rebuild(changes, model)

    def _revise(self, changes: Mapping[str, Any], model: AnyModel | None) -> bool:
        """Write the new numbers in place, unless the structure changes with them."""
        session = self.session
        before = session.augmentation
        old = before.formulation.model
        changed = set(changes)
        assert isinstance(old, LinearModel)
        if model is None:
            model = old
        elif not (isinstance(model, LinearModel) and model._shape() == old._shape()):
            return False
        elif model.C.tobytes() != old.C.tobytes():
            changed.add("model")
        formulation = before.formulation.revised(
            self.params | dict(changes) if changes else self.params, model, changed
        )
        augmentation = before.revised(formulation)
        if augmentation is None:
            return False
        copies = copies_of(changes) if changes else {}
        session.keep_plan()
        try:
            session.revise(augmentation)
        except BaseException:
            self._reopen(before, session.options, session.checkpoint())
            raise
        if changes:
            self.params, self.given = self.params | copies, self.given | dict(changes)
        return True

    def _reopen(self, augmentation: Augmentation, options: Options, checkpoint: Checkpoint) -> None:
        self.session = _open(augmentation, options)
        self.session.resume(checkpoint)

    def _rebuild(self, changes: Mapping[str, Any], model: AnyModel | None) -> None:
        session = self.session
        old = session.formulation
        stale = set(changes) | ({"model"} if model else set())
        given = model or old.given_model
        model = nominal_of(given)
        is_alike = _frame(old.model) == _frame(model) and not stale & {"horizon", "sample_time"}
        cache = old.cache.without(stale) if is_alike else BuildCache()
        if _sizes(model) != _sizes(old.model):  # a trace is for its sizes
            changes = {name: self.given[name] for name in old.traced} | dict(changes)
        augmentation, options = _reformulate(
            self.params | dict(changes), given, cache, session.augmentation if is_alike else None
        )
        copies = copies_of({name: augmentation.formulation.traced.get(name, value) for name, value in changes.items()})
        before = session.augmentation, session.options
        checkpoint = session.checkpoint()
        if session.can_become(augmentation, options):
            try:
                session.become(augmentation, options)
            except BaseException:
                self._reopen(*before, checkpoint)
                raise
        else:
            session = _open(augmentation, options)
        session.resume(checkpoint if _sizes(model)[:2] == _sizes(old.model)[:2] else Checkpoint())
        self.session, self.params, self.given = session, self.params | copies, self.given | dict(changes)


def _sizes(model: Model) -> tuple[int, int, int]:
    return model.n_states, model.n_inputs, model.n_params


def _frame(model: Model) -> tuple[Any, ...]:
    """What of a model the meaning of the other parameters depends on."""
    return model.state_names, model.input_names, model.output_names, model.n_params, model.dt


def _reformulate(
    params: Mapping[str, Any], given: AnyModel, cache: BuildCache, before: Augmentation | None = None
) -> tuple[Augmentation, Options]:
    """Check the terms, find the sizes, choose the solver and refuse what is too large, and only then build."""
    model = nominal_of(given)
    structure = given if isinstance(given, StructuredModel) else None
    if not model.n_inputs:
        raise ValueError("a controller needs a model with inputs, and this one has none")
    layout = Layout(Formulation(params, model, cache, structure, algebra_for(params, model)))
    options = options_for(params, layout)
    augmentation = Augmentation(layout, before)
    if isinstance(given, ScenarioTree):
        augmentation.branches = [
            augmentation
            if each is model
            else Augmentation(Layout(Formulation(params, each, cache.without({"model"}), given)))
            for each in given.models
        ]
    return augmentation, options


def _open(augmentation: Augmentation, options: Options) -> Session:
    session = Session(augmentation, options)
    for name in ("step", "solve") if options.backend._capabilities.spans_ranks else ():
        setattr(session, name, world().together()(getattr(session, name)))
    return session
