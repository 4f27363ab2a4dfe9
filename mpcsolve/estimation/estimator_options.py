"""How an estimator is to solve its problems, and whether they fit in memory."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mpcsolve._base.options import stopping_rule
from mpcsolve._base.scalar_arguments import as_limit
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.backends.jacobi import Jacobi
from mpcsolve.backends.lagged_riccati import LaggedRiccati
from mpcsolve.estimation.estimation_problem import Formulation
from mpcsolve.estimation.stage_groups import CHUNK
from mpcsolve.kernels.linalg.tiles import LANES
from mpcsolve.models.linear import LinearModel
from mpcsolve.problems.stagewise_nlp import extra_memory
from mpcsolve.solvers.interior_point import InteriorPoint
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearSolver
from mpcsolve.solvers.registry import as_backend, as_nonlinear, as_solver
from mpcsolve.solvers.solver_contract import Size, Solver
from mpcsolve.solvers.splitting.splitting_options import HorizonSplitting


class Options(NamedTuple):
    solver: Solver
    backend: NewtonStepBackend
    tol: float
    max_iter: int | None
    memory_limit: float


def options_for(params: Mapping[str, Any], formulation: Formulation) -> Options:
    solver, backend = as_solver(params["solver"]), as_backend(params["backend"])
    if isinstance(backend, Jacobi):
        raise ValueError('Jacobi is for controllers, since the covariances of an estimator are dense. Use "auto".')
    if not isinstance(formulation.model, LinearModel):
        solver = as_nonlinear(solver)
    elif isinstance(solver, NonlinearSolver) or isinstance(backend, LaggedRiccati):
        name = type(solver if isinstance(solver, NonlinearSolver) else backend).__name__
        raise ValueError(f'{name} is for nonlinear models, and this one is linear. Use "auto".')
    elif isinstance(solver, HorizonSplitting) and formulation.n_noise_rows:
        raise ValueError(f'{type(solver).__name__} cannot bound the noise. Use solver="auto".')
    return Options(solver, backend, *stopping_rule(params), as_limit("memory_limit", params["memory_limit"]))


def check_memory(
    formulation: Formulation,
    options: Options,
    count: int,
    n_kinds: tuple[int, int],
    remedy: str,
    *,
    passing: int = 0,
    is_on_demand: bool = False,
) -> float:
    """The bytes for a window of `count` samples with so many kinds in each family, if it would fit.

    `passing` further samples are only read and returned. A window that `is_on_demand` takes only the pages it writes.
    """
    nx, ny, width = formulation.model.n_states, formulation.model.n_outputs, formulation.width
    stages = count + formulation.lead
    nu, n_rows = width - nx, formulation.n_state_rows + formulation.n_noise_rows
    is_linear = isinstance(formulation.model, LinearModel)
    # One system is for the covariances, which a backend's helper thread can keep from reusing the solver's memory.
    # Without rows, the interior-point method ends at its starting point, and leaves most of its workspace untouched.
    systems, n_vectors = (1, 12) if is_on_demand and not n_rows else (2, 32)
    if not isinstance(options.solver, InteriorPoint):
        systems, n_vectors = 4, 44
    factors = _entries(nx, nx) + _entries(nu, width) + _entries(width, nu)
    per_stage = systems * factors + n_vectors * (width + nx) + 3 * formulation.n_columns + nx * nx
    per_stage += 60 * n_rows + 3 * width * formulation.n_noise_rows
    per_measurement = _entries(width, width) + _entries(ny + 1, ny + nx + n_rows) + width * formulation.n_noise_rows
    per_motion = _entries(nx, width) + _entries(width + formulation.n_columns, nx)
    measurements, motions = (each * is_linear + formulation.lead for each in n_kinds)
    needed = 8.0 * (stages * per_stage + measurements * per_measurement + motions * per_motion)
    needed += 8.0 * passing * (3 * formulation.n_columns + nx)
    needed += 8.0 * min(max(n_kinds), CHUNK) * 4 * (ny + width) ** 2  # while kinds are defined
    needed += systems * options.backend._extra_memory(stages, nx, nu)
    if not is_linear:
        n_params = formulation.n_columns + ny + sum(each.sum() for each in formulation.noise.patterns)
        needed += extra_memory(stages, nx, nu, n_params + 2 * (ny + width) * width, count * n_rows)
    if needed <= options.memory_limit:
        needed += options.solver._extra_memory(Size(stages, nx, count * n_rows, needed))
    if needed > options.memory_limit:
        raise ValueError(
            f"{count} samples of {nx} states need about {needed / 1e9:.3g} GB, above the memory_limit of "
            f"{options.memory_limit / 1e9:.3g} GB. {remedy} or raise memory_limit."
        )
    return needed


def _entries(rows: int, columns: int) -> int:
    """Of an operand."""
    return rows * -(-columns // LANES) * LANES
