"""The arrival cost: write the prior of a window's first state into the problem, and update it when the window moves.

A prior is a matrix. Row 0 is the mean, and the others are directions whose outer products sum to the covariance. Such
a square root needs no inverse, so the covariance may be singular, and rounding cannot make it indefinite.
"""

import math

from mpcsolve.kernels.kkt.inequality_rows import subtract_row
from mpcsolve.kernels.kkt.kkt_conditions import ROUNDING, Iterate, Program
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.linalg.dense import add_multiple, copy, dot, fill
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.jit import inline, kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Vector, as_rows

# A correlation that is not worth heeding.
_UNRELATED = 1e-3


class ArrivalCost(Struct):
    """The problem starts at the mean. Each input of its first `n_prior_stages` adds a multiple of one direction."""

    program: Program
    iterate: Iterate
    stages: Stages
    n_prior_stages: int
    loaded: Matrix  # the directions that the stages have
    oldest_rows: Indices  # the rows of the first sample
    # Scratch.
    rhs: Vector  # what the multipliers of those rows add to the right-hand side, for the variables up to that sample's
    posterior: Matrix  # the prior after the first measurement
    wide_root: Matrix  # [A S, B], a square root of the next covariance
    projection: Vector  # of the directions on a row of C
    gain: Vector


@inline
def _is_loaded(arrival: ArrivalCost, directions: Matrix) -> bool:
    for i in range(len(directions)):
        variance, change = 0.0, 0.0
        for j in range(len(directions)):
            variance += directions[j, i] ** 2
            change += (directions[j, i] - arrival.loaded[j, i]) ** 2
        if not change <= ROUNDING**2 * variance:
            return False
    return True


@kernel
def load_prior(arrival: ArrivalCost, flat_prior: Vector) -> bool:
    """Return whether a matrix has changed, which it no longer does once the covariance has settled."""
    stages = arrival.stages
    inverse_unit = arrival.program.inverse_unit
    _, nx, width = stages.dynamics.shape
    directions = as_rows(flat_prior[nx:], nx, nx)
    for i in range(nx):
        arrival.program.rhs[len(stages.diagonal) + i] = -flat_prior[i]
    if _is_loaded(arrival, directions):
        return False
    for j in range(nx):
        k = j // (width - nx)
        column = nx + j % (width - nx)
        curvature = 1.0
        copy(arrival.loaded[j], directions[j])
        # The input is scaled to have the unit that it has in the other stages, however wide the prior.
        for i in range(nx):
            curvature += (directions[j, i] * inverse_unit[i]) ** 2
        scale = inverse_unit[column] / math.sqrt(curvature)
        at = stages.dynamics_at[k]
        stages.hessian[stages.hessian_at[k], column, column] = stages.diagonal[k * width + column] = scale**2
        for i in range(nx):
            stages.dynamics[at, i, column] = stages.dynamics_transposed[at, column, i] = scale * directions[j, i]
    return True


@inline
def _measurement_update(arrival: ArrivalCost, row: Vector, value: float) -> None:
    """Potter's update, for one measurement with a variance of one."""
    mean = arrival.posterior[0]
    directions = arrival.posterior[1:]
    projection = arrival.projection
    gain = arrival.gain
    fill(gain, 0.0)
    for j in range(len(projection)):
        projection[j] = dot(directions[j], row)
        add_multiple(gain, projection[j], directions[j])
    share = 1.0 / (1.0 + dot(projection, projection))
    add_multiple(mean, share * (value - dot(mean, row)), gain)
    for j in range(len(projection)):
        add_multiple(directions[j], -projection[j] * share / (1.0 + math.sqrt(share)), gain)


@inline
def _triangular_root(wide_root: Matrix, directions: Matrix, variance: Vector) -> None:
    """directionsᵀ directions = wide_root wide_rootᵀ, by the modified Gram-Schmidt method."""
    for i in range(len(wide_root)):
        variance[i] = dot(wide_root[i], wide_root[i])
    for i in range(len(wide_root)):
        fill(directions[i], 0.0)
        left = dot(wide_root[i], wide_root[i])
        if not left <= ROUNDING**2 * variance[i] + 1e-280:
            directions[i, i] = size = math.sqrt(left)
            for j in range(i + 1, len(wide_root)):
                directions[i, j] = dot(wide_root[j], wide_root[i]) / size
                add_multiple(wide_root[j], -directions[i, j] / size, wide_root[i])


@inline
def _covariance(arrival: ArrivalCost, i: int, j: int) -> float:
    total = 0.0
    for k in range(1, len(arrival.posterior)):
        total += arrival.posterior[k, i] * arrival.posterior[k, j]
    return total


@inline
def _noise_share(arrival: ArrivalCost, F: Matrix, state: int) -> float:
    """The variance that the noise of one window gives a state, over the variance that it has; at most one."""
    nx = len(F)
    weights = arrival.projection
    propagated = arrival.wide_root[0]
    variance = _covariance(arrival, state, state)
    renewed = 0.0
    fill(weights, 0.0)
    weights[state] = 1.0
    for _ in range(len(arrival.stages.dynamics_at) - arrival.n_prior_stages - 1):
        row_product(propagated, 1.0, weights, F, 0.0, propagated)
        copy(weights, propagated)
        renewed += dot(propagated[nx:], propagated[nx:])
        if renewed >= variance:
            return 1.0
    return renewed / variance


@inline
def _kept_share(arrival: ArrivalCost, F: Matrix, bounded: int) -> float:
    """How much of the multiplier of a state's bound enters the arrival cost.

    There it can no longer become zero, so it biases each state that it moves until the noise has renewed that state.
    The slowest of those counts, and by the square, since the multipliers of all samples in that time add up.
    """
    least = 1.0
    variance = _covariance(arrival, bounded, bounded)
    for state in range(len(F)):
        if _covariance(arrival, state, bounded) ** 2 > _UNRELATED**2 * variance * _covariance(arrival, state, state):
            least = min(least, _noise_share(arrival, F, state))
    return least**2


@kernel
def advance_prior(
    arrival: ArrivalCost, origin: Vector, successor: Vector, flat_C: Vector, residual: Vector, flat_prior: Vector
) -> None:
    """One step of the Kalman filter, in place, over the first sample. Its active rows' multipliers are a linear cost.

    About z = `origin`, that sample costs ½‖residual − C Δx‖² + ½‖u‖², and leads to successor + F Δz.
    """
    F = arrival.stages.dynamics[arrival.stages.dynamics_at[arrival.n_prior_stages]]
    nx, width = F.shape
    mean = arrival.posterior[0]
    directions = arrival.posterior[1:]
    C = as_rows(flat_C, len(residual), nx)
    prior = as_rows(flat_prior, nx + 1, nx)

    for j in range(nx + 1):
        copy(arrival.posterior[j], prior[j])
    add_multiple(mean, -1.0, origin)
    for i in range(len(residual)):
        _measurement_update(arrival, C[i], residual[i])
    rows = arrival.program.rows
    change = arrival.rhs[arrival.n_prior_stages * width :]
    fill(arrival.rhs, 0.0)
    for i in range(len(arrival.oldest_rows)):
        row = arrival.oldest_rows[i]
        multiplier = arrival.iterate.multipliers[row]
        if multiplier != 0.0 and row < rows.n_bounds:
            multiplier *= _kept_share(arrival, F, rows.column[row] % width)
        subtract_row(rows, row, multiplier, arrival.rhs)
    for j in range(nx):
        add_multiple(mean, dot(directions[j], change), directions[j])

    copy(change[:nx], mean)
    add_multiple(change[nx:], -1.0, origin[nx:])
    for i in range(nx):
        prior[0, i] = successor[i] + dot(F[i], change)
        copy(arrival.wide_root[i], F[i])
        for j in range(nx):
            arrival.wide_root[i, j] = dot(directions[j], F[i])
    _triangular_root(arrival.wide_root, prior[1:], arrival.projection)
