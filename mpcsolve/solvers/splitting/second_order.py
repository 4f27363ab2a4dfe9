"""The fixed second-order information of section 3.5.1."""

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.solver_contract import StagewiseProgram


def fixed_hessians(problem: StagewiseProgram, backend: NewtonStepBackend, weights: Array, gamma: float) -> Array | None:
    """The Hessian Q + Λ that a subproblem sees at each of x₀…x_N, or None if the backend breaks down.

    Λ = W / γ (3.31), where W is the Hessian of the cost of the later stages when the rows have these constant
    `weights`: zero for (3.30), and Δ for Remark 3.3. Each step of that recursion is a Newton system of one stage, in
    which the first multiplier's response to the first state is the Hessian sought.
    """
    nx = problem.n_states
    stages = problem.stages
    hessians = np.zeros((problem.horizon + 1, nx, nx))
    hessians[-1] = stages.hessian[stages.hessian_at[-1], :nx, :nx]
    for k in reversed(range(problem.horizon)):
        window, rows = problem.window(k, k + 1, hessians[k + 1])
        newton = Newton(window, backend, weights[rows])
        if not newton.factor():
            return None
        responses = np.zeros((nx, window.n_variables + window.n_equalities))
        for rhs, response in zip(-np.eye(*responses.shape, k=window.n_variables), responses, strict=True):
            newton.solve(rhs, response)
        if not np.isfinite(responses).all():
            return None
        hessians[k] = (responses[:, window.parameter] + responses[:, window.parameter].T) / 2
    own = np.array([_own_cost(each, nx) for each in stages.hessian])[stages.hessian_at[:-1]]
    hessians[:-1] = own + (hessians[:-1] - own) / gamma
    return hessians


def _own_cost(hessian: Array, nx: int) -> Array:
    """The Hessian of what a stage's state costs whatever the input: Q, unless there are cross terms."""
    return hessian[:nx, :nx] - hessian[:nx, nx:] @ np.linalg.pinv(hessian[nx:, nx:]) @ hessian[nx:, :nx]
