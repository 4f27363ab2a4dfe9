"""How a controller is to solve its problems, as distinct from what they are."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.options import as_time_limit, stopping_rule
from mpcsolve._base.scalar_arguments import as_choice, as_count, as_flag, as_limit, as_scalar
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.backends.jacobi import Jacobi
from mpcsolve.backends.lagged_riccati import LaggedRiccati
from mpcsolve.backends.mpi_riccati import MPIRiccati
from mpcsolve.control import structure
from mpcsolve.models.algebra import DENSE, SPARSE, Algebra
from mpcsolve.models.any_model import Model
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.problems import sparse_nlp as sparse_nonlinear
from mpcsolve.problems.stagewise_nlp import extra_memory
from mpcsolve.problems.stagewise_qp import memory_needed
from mpcsolve.reformulation.layout import Layout
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearSolver
from mpcsolve.solvers.registry import as_backend, as_nonlinear, as_solver, is_chosen
from mpcsolve.solvers.solver_contract import Size, Solver

_SPARSE_HINT = ' With sparse derivatives, backend="jacobi" needs far less, without Qf="dare" and offset_free.'


class Options(NamedTuple):
    solver: Solver
    backend: NewtonStepBackend
    tol: float
    max_iter: int | None
    time_limit: float
    warm_start: bool
    falls_back: bool
    is_sparse: bool = False  # whether the problem is a `TreeQP`
    factor_memory: float = math.inf  # the bytes that one factorisation of that may take


def algebra_for(params: Mapping[str, Any], model: Model) -> Algebra:
    """A linear model has dense matrices, and so have the infinite horizon and the target of offset-free tracking.

    Those of a large plant are refused here, since checking the weights would already build some.
    """
    needs_dense = (
        not isinstance(model, NonlinearModel) or isinstance(params["Qf"], str) or np.any(params["offset_free"])
    )
    if is_chosen(params["backend"], Jacobi) and not needs_dense:
        return SPARSE
    least = 8.0 * 5 * min(as_count("horizon", params["horizon"]), 6) * (model.n_states + model.n_inputs) ** 2
    least += 8.0 * (5 * model.n_outputs**2 + model.n_params**2)
    if least > 1e8 and least > (limit := as_limit("memory_limit", params["memory_limit"])):
        raise ValueError(
            f"with {model.n_inputs} inputs, {model.n_outputs} outputs and {model.n_params} parameters, dense matrices "
            f"for {model.n_states} states need more than {least / 1e9:.3g} GB, above the memory_limit of "
            f"{limit / 1e9:.3g} GB. Raise memory_limit.{_SPARSE_HINT * isinstance(model, NonlinearModel)}"
        )
    return DENSE


def options_for(params: Mapping[str, Any], layout: Layout) -> Options:
    """Check them, and that the problem would fit the memory limit under them."""
    solver = as_solver(params["solver"])
    solver = solver if layout.formulation.is_linear else as_nonlinear(solver)
    backend = as_backend(params["backend"], lambda: structure.fastest_backend_for(solver, layout))
    is_sparse = structure.is_sparse(layout.formulation.structure, solver, backend)
    if is_sparse and isinstance(params["solver"], str) and params["solver"] == "auto":
        solver = structure.fastest_solver_for(layout)
    solver = as_nonlinear(solver) if isinstance(backend, LaggedRiccati | Jacobi) else solver
    tol, max_iter = stopping_rule(params)
    time_limit = as_time_limit(params["time_limit"])
    if time_limit < math.inf and isinstance(backend, MPIRiccati):
        raise ValueError('time_limit must be None with backend="mpi", whose ranks would run out of time apart')
    warm_start = as_scalar(params["warm_start"])
    warm_start = bool(warm_start) if isinstance(warm_start, int) else as_flag("warm_start", warm_start)
    falls_back = as_choice("on_failure", params["on_failure"], ("raise", "fallback")) == "fallback"
    spare = _check_memory(layout, solver, backend, is_sparse, as_limit("memory_limit", params["memory_limit"]))
    options = Options(solver, backend, tol, max_iter, time_limit, warm_start, falls_back)
    return options._replace(is_sparse=True, factor_memory=spare / 2) if is_sparse else options


def _check_memory(layout: Layout, solver: Solver, backend: NewtonStepBackend, is_sparse: bool, limit: float) -> float:
    """Return the bytes that are left."""
    formulation, sizes = layout.formulation, (layout.horizon, layout.n_states, layout.n_inputs)
    blocks = [piece for each in formulation.limits if len(each.rows.kept) for piece in each.pieces]
    if layout.skipped:
        blocks = [replace(block, stages=stages) for block in blocks if (stages := layout.shifted(block.stages))]
    n_rows = sum((block.stages.stop - block.stages.start) * len(block.kept) for block in blocks)
    scenarios = ""
    if is_sparse:
        needed, n_rows, scenarios = structure.memory_needed(layout, blocks, n_rows)
    elif formulation.algebra.is_sparse and isinstance(backend, Jacobi):
        counts = layout.horizon, layout.width, layout.count_entries()
        needed = sparse_nonlinear.memory_needed(*counts, n_rows) + backend._sparse_memory(*counts, n_rows)
    else:
        needed = memory_needed(*sizes, blocks) + 2 * backend._extra_memory(*sizes) + layout.memory_needed()
    if isinstance(solver, NonlinearSolver) and not formulation.algebra.is_sparse:
        needed += extra_memory(*sizes, formulation.model.n_params, n_rows)
    if needed <= limit:
        needed += solver._extra_memory(Size(layout.horizon, layout.n_states, n_rows, needed))
    if needed > limit:
        delay = f" and a delay of {formulation.model._lag.whole} samples" * bool(formulation.model._lag.whole)
        is_large = isinstance(formulation.model, NonlinearModel) and layout.n_plant >= 100
        hint = _SPARSE_HINT * (is_large and not formulation.algebra.is_sparse)
        remedy = "Lower robust_horizon" if scenarios else "Shorten the horizon"
        raise ValueError(
            f"horizon {layout.horizon} with {layout.n_states} states{delay}{scenarios} needs about {needed / 1e9:.3g} "
            f"GB, above the memory_limit of {limit / 1e9:.3g} GB. {remedy} or raise memory_limit.{hint}"
        )
    return limit - needed
