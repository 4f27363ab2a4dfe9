"""How an estimator is to solve its problems, and whether they fit in memory."""

from collections.abc import Mapping
from typing import Any

from mpcsolve._base.memory_limit import Size, check_memory
from mpcsolve._base.options import Options, read_options
from mpcsolve.backends.workspaces import padded_size
from mpcsolve.estimation.estimation_problem import EstimationProblem
from mpcsolve.estimation.stage_groups import CHUNK
from mpcsolve.models.linear import LinearModel
from mpcsolve.problems.stagewise_nlp import extra_memory
from mpcsolve.solvers.nonlinear.nonlinear_contract import NonlinearSolver
from mpcsolve.solvers.registry import as_backend, as_nonlinear, as_solver
from mpcsolve.solvers.solver_contract import total_memory


def options_for(params: Mapping[str, Any], problem: EstimationProblem) -> Options:
    solver = as_solver(params["solver"])
    backend = as_backend(params["backend"])
    if backend._capabilities.takes_sparse_stages:
        name = type(backend).__name__
        raise ValueError(f'{name} is for controllers, since the covariances of an estimator are dense. Use "auto".')
    if not isinstance(problem.model, LinearModel):
        solver = as_nonlinear(solver)
    elif isinstance(solver, NonlinearSolver) or not backend._capabilities.is_exact:
        name = type(solver if isinstance(solver, NonlinearSolver) else backend).__name__
        raise ValueError(f'{name} is for nonlinear models, and this one is linear. Use "auto".')
    elif problem.n_noise_rows and not solver._capabilities.takes_noise_bounds:
        raise ValueError(f'{type(solver).__name__} cannot bound the noise. Use solver="auto".')
    return read_options(params, solver, backend)


def check_window_memory(
    problem: EstimationProblem,
    options: Options,
    count: int,
    n_groups: tuple[int, int],
    remedy: str,
    *,
    passing: int = 0,
    is_on_demand: bool = False,
) -> float:
    """The bytes for a window of `count` samples with so many stage groups in each family, if it would fit.

    `passing` further samples are only read and returned. A window that `is_on_demand` takes only the pages it writes.
    """
    nx, ny, width = problem.model.n_states, problem.model.n_outputs, problem.width
    n_rows = problem.n_state_rows + problem.n_noise_rows
    size = Size(count + problem.n_prior_stages, nx, width - nx, count * n_rows)
    is_linear = isinstance(problem.model, LinearModel)
    # One system is for the covariances, which a backend's helper thread can keep from reusing the solver's memory.
    # Without rows, the interior-point method ends at its starting point, and leaves most of its workspace untouched.
    n_systems, n_vectors = (1, 12) if is_on_demand and not n_rows else (2, 32)
    if not options.solver._capabilities.is_interior_point:
        n_systems, n_vectors = 4, 44
    per_stage = n_vectors * (width + nx) + 3 * problem.n_columns + nx * nx
    per_stage += 60 * n_rows + 3 * width * problem.n_noise_rows
    per_measurement = padded_size(width, width) + padded_size(ny + 1, ny + nx + n_rows)
    per_measurement += width * problem.n_noise_rows
    per_dynamics = padded_size(nx, width) + padded_size(width + problem.n_columns, nx)
    n_measurements, n_dynamics = (each * is_linear + problem.n_prior_stages for each in n_groups)
    own = 8.0 * (size.horizon * per_stage + n_measurements * per_measurement + n_dynamics * per_dynamics)
    own += 8.0 * passing * (3 * problem.n_columns + nx)
    own += 8.0 * min(max(n_groups), CHUNK) * 4 * (ny + width) ** 2  # while the groups are defined
    if not is_linear:
        n_params = problem.n_columns + ny + sum(each.sum() for each in problem.noise.patterns)
        own += extra_memory(size, n_params + 2 * (ny + width) * width)
    needed = total_memory(options, size, own, n_systems)
    check_memory(needed, options.memory_limit, f"{count} samples of {nx} states need about", remedy)
    return needed
