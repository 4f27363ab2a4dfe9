"""A nonlinear model's functions, rewritten for the stages of a window.

They take (x, ξ, q). The parameters q are a sample's row without its one, and then what its group has: the entries of
W, J, L and G that can be nonzero, which outputs are observed, and the value that stands in for the noise of the others.
So one compiled function serves every sample and outlasts a change of the covariances.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_types import Array
from mpcsolve.estimation.estimation_problem import EstimationProblem
from mpcsolve.estimation.noise import Times
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.symbolic.graph import LOCK, Graph


class SampleFunctions(NamedTuple):
    step: Graph  # to x⁺, or for a reverse integrator from x⁺ to x
    residual: Graph  # W v
    noise: Graph  # (w, v)
    disturbance: Graph  # G w


def group_parameters(problem: EstimationProblem, times: Times, observed: NDArray[np.bool_], idle: Array) -> Array:
    """The last part of q for each of these samples. `idle` is the noise of an output that is not observed."""
    noise = problem.noise
    count = len(times)
    entries = (
        stack.mT[:, pattern.T != 0]
        for stack, pattern in zip(noise.factors(times, observed), noise.patterns, strict=True)
    )
    return np.hstack([*(np.broadcast_to(each, (count, each.shape[1])) for each in entries), observed, ~observed * idle])


def sample_functions(problem: EstimationProblem) -> SampleFunctions:
    import casadi

    model = problem.model
    noise = problem.noise
    assert isinstance(model, NonlinearModel)
    with LOCK:
        x, xi, y, u, p, observed, idle = (
            casadi.SX.sym("v", size)
            for size in (model.n_states, noise.rank, model.n_outputs, *model._step.sizes[1:], *[model.n_outputs] * 2)
        )
        W, J, L, G = matrices = [_symbols(pattern) for pattern in noise.patterns]
        arguments = [
            x,
            xi,
            casadi.vertcat(y, u, p, *(casadi.vec(each.nz[:]) for each in matrices if each.nnz()), observed, idle),
        ]
        v = y - (model.output.function(x, np.zeros(model.n_inputs), p) if model.output else x)
        w = J @ v + L @ xi
        step = model._step.function(x - G @ w, u, p) if model._is_reverse else model._step.function(x, u, p) + G @ w
        values = step, W @ v, casadi.vertcat(w, observed * v + idle), G @ w
        return SampleFunctions(*(Graph.of(arguments, value) for value in values))


def _symbols(pattern: Array) -> Any:
    import casadi

    return casadi.SX.sym("v", casadi.sparsify(casadi.DM(pattern)).sparsity())
