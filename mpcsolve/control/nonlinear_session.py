"""The session of a controller whose problem, solver or backend is nonlinear."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mpcsolve.backends.contract import Array
from mpcsolve.control.conflict import describe_violations
from mpcsolve.control.formulation import NO_PARAMETERS
from mpcsolve.control.session import Session
from mpcsolve.control.solution import Solution
from mpcsolve.models.arrays import as_reference
from mpcsolve.problems.stagewise import StagewiseQP
from mpcsolve.problems.starts import Starts
from mpcsolve.solvers.contract import Run
from mpcsolve.solvers.nonlinear.contract import NonlinearSolver
from mpcsolve.solvers.nonlinear.rti import RTI


class NonlinearSession(Session):
    """The accepted plan is also where the next solve starts."""

    def _prepare(self, params: Mapping[str, Any], tol: float, max_iter: int | None) -> tuple[StagewiseQP, Run]:
        assert isinstance(self.solver, NonlinearSolver)
        formulation = self.formulation
        self.nlp = nlp = formulation.build_nonlinear(prefers_convex=isinstance(self.solver, RTI))
        self._starts = Starts(nlp, formulation.shift, formulation.x_guess, formulation.u_guess)
        self._is_warm = bool(params["warm_start"])
        self._parameters, self._loaded_p = nlp.expansion.parameters, b""
        return nlp.qp, self.solver._prepare_nonlinear(nlp, self._starts, self.backend, tol, max_iter)

    def _acceptance(self) -> Callable[[Array], None]:
        keep_plan, starts, run = self._keep_plan, self._starts, self._run

        def accept(u: Array) -> None:
            keep_plan(u)
            starts.keep_plan()
            run.accept()

        return accept if self._is_warm else keep_plan

    def resume_from(self, solution: Solution | None) -> None:
        with self.lock:
            super().resume_from(solution)
            self._run.forget()
            self._starts.has_units = self._starts.has_plan = False
            if solution is not None and self._is_warm:
                iterate = self.problem.iterate
                for part, given in zip(
                    self.problem.split(iterate.point), (solution.x, solution.u, solution.costates), strict=True
                ):
                    part[:] = given
                iterate.multipliers[:] = self._row_multipliers(solution)
                self._starts.keep_plan(is_own=False)

    def to_qp(self, x: Any, x_ref: Any, u_ref: Any) -> Any:
        if not self.formulation.is_linear:
            raise ValueError("to_qp needs a linear problem, and this one has a nonlinear model, cost or constraint")
        return super().to_qp(x, x_ref, u_ref)

    def _load(self, x: Any, x_ref: Any, u_ref: Any, p: Any) -> None:
        if p is not None or self._parameters.size:
            self._load_parameters(p)
        super()._load(x, x_ref, u_ref, None)
        if not self._starts.has_units:
            self._starts.find_units()

    def _load_parameters(self, p: Any) -> None:
        horizon, size = self._parameters.shape
        if not size:
            raise ValueError(NO_PARAMETERS)
        if p is None and self.formulation.p is None:
            raise ValueError(f"p must be given, here or to the controller, because the model has n_params = {size}")
        rows = self.formulation.p if p is None else as_reference("p", p, size)
        assert rows is not None
        if (loaded := rows[:horizon].tobytes()) != self._loaded_p:
            self._loaded_p, self._starts.is_current = b"", False
            self._parameters[: len(rows)], self._parameters[len(rows) :] = rows[:horizon], rows[-1]
            self._loaded_p = loaded

    def _measure_again(self) -> None:
        self.nlp.linearise()
        self.nlp.measure()

    def _describe_infeasibility(self) -> str:
        if isinstance(self.solver, RTI):
            return (
                super()._describe_infeasibility().replace("The problem", "The problem, linearised about the last plan,")
            )
        rows, values = self.problem.program.rows, self.problem.iterate.values
        excess = np.where(np.isinf(rows.soft_l1), values - values.clip(rows.lower, rows.upper), 0.0) / rows.unit
        excess[np.abs(excess) < 1e-4 * np.abs(excess).max()] = 0.0
        return describe_violations(self.formulation, self.problem.table.unpack(excess))
