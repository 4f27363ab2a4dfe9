"""A step's problem for another solver, with what the reformulation has kept from ours."""

from typing import Any

import numpy as np

from mpcsolve.control.session import Session
from mpcsolve.problems.qpsolvers_form import QpsolversForm, Sides


def to_qpsolvers(session: Session, *arguments: Any) -> Any:
    """The `arguments` are those of a step."""
    shortfall = load_step(session, *arguments)
    return QpsolversForm(session.qp, Sides.of(session.qp, shortfall)).problem(shortfall)


def load_step(session: Session, *arguments: Any) -> float:
    """Return zero, or by how much a limit fails that no plan can affect, and that may therefore have no row.

    Those are the limits of a held input, and of the states that a delay has decided.
    """
    failures = session.load(*arguments)
    if not failures and session.loader.delay and not session.loader.obstacle:
        failures = session.loader.delay.violations(session.options.tol, 0.0, session.qp.program.unit)
    return max((float(np.abs(each).max(initial=0.0)) for each in failures or ()), default=0.0)
