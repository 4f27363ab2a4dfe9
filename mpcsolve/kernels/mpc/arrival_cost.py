"""The prior of a window's first state: into the problem, and on to the next state when the window moves.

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


class Arrival(Struct):
    """The problem starts at the mean. Each input of its first `lead` stages adds a multiple of one direction."""

    program: Program
    iterate: Iterate
    stages: Stages
    lead: int
    loaded: Matrix  # the directions that the stages have
    oldest_rows: Indices  # the rows of the first sample
    # Scratch.
    pull: Vector  # of those rows, for the variables up to that sample's
    updated: Matrix  # a prior
    spread: Matrix  # [A S, B]
    seen: Vector
    gain: Vector


@inline
def _is_loaded(arrival: Arrival, directions: Matrix) -> bool:
    for i in range(len(directions)):
        variance, change = 0.0, 0.0
        for j in range(len(directions)):
            variance += directions[j, i] ** 2
            change += (directions[j, i] - arrival.loaded[j, i]) ** 2
        if not change <= ROUNDING**2 * variance:
            return False
    return True


@kernel
def load_prior(arrival: Arrival, flat_prior: Vector) -> bool:
    """Return whether a matrix has changed, which it no longer does once the covariance has settled."""
    stages, inverse_unit = arrival.stages, arrival.program.inverse_unit
    _, nx, width = stages.dynamics.shape
    directions = as_rows(flat_prior[nx:], nx, nx)
    for i in range(nx):
        arrival.program.rhs[len(stages.diagonal) + i] = -flat_prior[i]
    if _is_loaded(arrival, directions):
        return False
    for j in range(nx):
        k, column, curvature = j // (width - nx), nx + j % (width - nx), 1.0
        copy(arrival.loaded[j], directions[j])
        # The input is scaled to have the unit that it has in the other stages, however wide the prior.
        for i in range(nx):
            curvature += (directions[j, i] * inverse_unit[i]) ** 2
        scale, at = inverse_unit[column] / math.sqrt(curvature), stages.dynamics_at[k]
        stages.hessian[stages.hessian_at[k], column, column] = stages.diagonal[k * width + column] = scale**2
        for i in range(nx):
            stages.dynamics[at, i, column] = stages.dynamics_transposed[at, column, i] = scale * directions[j, i]
    return True


@inline
def _measure(arrival: Arrival, sensor: Vector, value: float) -> None:
    """Potter's update, for one measurement with a variance of one."""
    mean, directions, seen, gain = arrival.updated[0], arrival.updated[1:], arrival.seen, arrival.gain
    fill(gain, 0.0)
    for j in range(len(seen)):
        seen[j] = dot(directions[j], sensor)
        add_multiple(gain, seen[j], directions[j])
    share = 1.0 / (1.0 + dot(seen, seen))
    add_multiple(mean, share * (value - dot(mean, sensor)), gain)
    for j in range(len(seen)):
        add_multiple(directions[j], -seen[j] * share / (1.0 + math.sqrt(share)), gain)


@inline
def _triangular_root(spread: Matrix, directions: Matrix, variance: Vector) -> None:
    """directionsᵀ directions = spread spreadᵀ, by the modified Gram-Schmidt method."""
    for i in range(len(spread)):
        variance[i] = dot(spread[i], spread[i])
    for i in range(len(spread)):
        fill(directions[i], 0.0)
        left = dot(spread[i], spread[i])
        if not left <= ROUNDING**2 * variance[i] + 1e-280:
            directions[i, i] = size = math.sqrt(left)
            for j in range(i + 1, len(spread)):
                directions[i, j] = dot(spread[j], spread[i]) / size
                add_multiple(spread[j], -directions[i, j] / size, spread[i])


@inline
def _covariance(arrival: Arrival, i: int, j: int) -> float:
    total = 0.0
    for k in range(1, len(arrival.updated)):
        total += arrival.updated[k, i] * arrival.updated[k, j]
    return total


@inline
def _renewed_share(arrival: Arrival, F: Matrix, state: int) -> float:
    """The variance that the noise of one window gives a state, over the variance that it has; at most one."""
    nx, weights, pulled = len(F), arrival.seen, arrival.spread[0]
    variance, renewed = _covariance(arrival, state, state), 0.0
    fill(weights, 0.0)
    weights[state] = 1.0
    for _ in range(len(arrival.stages.dynamics_at) - arrival.lead - 1):
        row_product(pulled, 1.0, weights, F, 0.0, pulled)
        copy(weights, pulled)
        renewed += dot(pulled[nx:], pulled[nx:])
        if renewed >= variance:
            return 1.0
    return renewed / variance


@inline
def _kept_share(arrival: Arrival, F: Matrix, bounded: int) -> float:
    """Of the force of a state's bound.

    A force that is kept cannot let go, so it biases each state that it moves until the noise has renewed that state.
    The slowest of those counts, and by the square, since the forces of all samples in that time add up.
    """
    least, variance = 1.0, _covariance(arrival, bounded, bounded)
    for state in range(len(F)):
        if _covariance(arrival, state, bounded) ** 2 > _UNRELATED**2 * variance * _covariance(arrival, state, state):
            least = min(least, _renewed_share(arrival, F, state))
    return least**2


@kernel
def advance_prior(
    arrival: Arrival, origin: Vector, successor: Vector, flat_sensor: Vector, residual: Vector, flat_prior: Vector
) -> None:
    """One step of the Kalman filter, in place, over the first sample. Its active rows add their forces.

    About z = `origin`, that sample costs ½‖residual − sensor Δx‖² + ½‖u‖², and leads to successor + F Δz.
    """
    F = arrival.stages.dynamics[arrival.stages.dynamics_at[arrival.lead]]
    (nx, width), mean, directions = F.shape, arrival.updated[0], arrival.updated[1:]
    sensor, prior = as_rows(flat_sensor, len(residual), nx), as_rows(flat_prior, nx + 1, nx)

    for j in range(nx + 1):
        copy(arrival.updated[j], prior[j])
    add_multiple(mean, -1.0, origin)
    for i in range(len(residual)):
        _measure(arrival, sensor[i], residual[i])
    rows, change = arrival.program.rows, arrival.pull[arrival.lead * width :]
    fill(arrival.pull, 0.0)
    for i in range(len(arrival.oldest_rows)):
        row = arrival.oldest_rows[i]
        force = arrival.iterate.multipliers[row]
        if force != 0.0 and row < rows.n_bounds:
            force *= _kept_share(arrival, F, rows.column[row] % width)
        subtract_row(rows, row, force, arrival.pull)
    for j in range(nx):
        add_multiple(mean, dot(directions[j], change), directions[j])

    copy(change[:nx], mean)
    add_multiple(change[nx:], -1.0, origin[nx:])
    for i in range(nx):
        prior[0, i] = successor[i] + dot(F[i], change)
        copy(arrival.spread[i], F[i])
        for j in range(nx):
            arrival.spread[i, j] = dot(directions[j], F[i])
    _triangular_root(arrival.spread, prior[1:], arrival.seen)
