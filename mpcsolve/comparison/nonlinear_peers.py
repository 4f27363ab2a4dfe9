"""Give the problems of a nonlinear closed loop to IPOPT and fatrop, as CasADi ships them."""

import contextlib
import io
from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.status import SolverError
from mpcsolve.comparison.exact_solution import UNHURRIED
from mpcsolve.comparison.recorded_steps import Recording
from mpcsolve.comparison.transcription import Transcription
from mpcsolve.control.fitted import Fitted
from mpcsolve.control.session import Session
from mpcsolve.symbolic.graph import LOCK

FOOTER = "The others interpret the model; benchmarks/ in the repository compiles it for them, and adds acados."
_NAMES = "ipopt", "fatrop"
_EXACT_TOL = 1e-9


def nlp_solver_names(solvers: Sequence[str] | str | None) -> list[str]:
    given = _NAMES if solvers is None else solvers
    names = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    for name in names:
        if not isinstance(name, str) or name.lower() not in _NAMES:
            raise ValueError(f"solvers must name solvers of nonlinear programs ({', '.join(_NAMES)}), got {name!r}")
    return list(dict.fromkeys(str(name).lower() for name in names))


class NlpTrial:
    """Records the seconds of each step, and its first input, which is NaN if the step failed.

    Each step starts from the last one's plan, shifted as the controller shifts it, and IPOPT from its multipliers too.
    """

    def __init__(self, name: str, session: Session, steps: int) -> None:
        import casadi

        self.label = name
        self.note = ""
        self._session = session
        self.times = np.zeros(steps)
        self.inputs = np.full((steps, session.qp.n_inputs), np.nan)
        own: dict[str, Any] = {"tol": session.options.tol, "print_level": 0}
        options: dict[str, Any] = {"print_time": False, "error_on_fail": False, "show_eval_warnings": False, name: own}
        with LOCK:
            self._form = form = Transcription(session, is_explicit=name == "fatrop")
            if name == "fatrop":
                options |= {"structure_detection": "auto", "equality": form.is_equality.tolist()}
            else:
                own |= {"sb": "yes", "warm_start_init_point": "yes", "mu_strategy": "adaptive"}
            self._solver = casadi.nlpsol("peer", name, form.nlp, options)
        self._start: dict[str, Any] = {}

    def step(self, k: int, is_contradictory: bool) -> None:
        """Solve what the session has loaded, unless its limits leave no value for an input that is held."""
        import casadi

        if is_contradictory:
            self._fail(k, "the limits contradict each other")
            return
        form = self._form
        formulation = self._session.formulation
        if not self._start:
            problem = self._session.qp
            self._session.ocp.stay_at_start()
            self._start = {"x0": form.guess(*problem.split(problem.iterate.point)[:2])}
        given = self._start | form.limits() | {"p": form.parameters()}
        arguments = {name: casadi.DM(value) for name, value in given.items()}
        with contextlib.redirect_stdout(io.StringIO()):
            start = perf_counter()
            result = self._solver.call(arguments)
            self.times[k] = perf_counter() - start
        z = result["x"].full().ravel()
        if not (stats := self._solver.stats())["success"] or not np.isfinite(z).all():
            self._fail(k, stats["return_status"])
            return
        self.inputs[k] = z[form.u_places[0]]
        if shift := formulation.shift:
            z = form.guess(
                z[form.x_places[shift:]],
                z[form.u_places[formulation.blocking.in_force()[min(shift, formulation.horizon - 1) :]]],
            )
        self._start = {"x0": z, "lam_x0": result["lam_x"], "lam_g0": result["lam_g"]}

    def _fail(self, k: int, reason: str) -> None:
        self.note = self.note or f"first failed at step {k}: {reason}"
        self._start = {}


def exact_inputs(fitted: Fitted, recording: Recording) -> Array:
    """The first inputs of a tighter, converged solve of each step, or NaN where there is none."""
    tighter = {"solver": "auto", "backend": "riccati", "tol": min(fitted.params["tol"], _EXACT_TOL), **UNHURRIED}
    exact = Fitted(fitted.params | tighter, fitted.session.formulation.model).session
    inputs = np.full((len(recording), exact.qp.n_inputs), np.nan)
    for k in range(len(recording)):
        with contextlib.suppress(SolverError):
            inputs[k] = exact.step(*recording.recall(exact, k))
    return inputs
