"""Turn one sample's references and disturbances into the vectors of a reformulated problem.

Stage j's state is the plant's, `skipped` samples on, followed by the remembered inputs w. All that belongs to the step
from stage j to the next is a linear function of one row of data. That covers wⱼ, uⱼ and the plant's xⱼ₊₁, which lie
side by side among the variables, and at the last step also w_N.
"""

import math

from mpcsolve.kernels.kkt.kkt_conditions import Program
from mpcsolve.kernels.linalg.dense import copy, dot, largest
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Stack, Vector


class Feed(Struct):
    program: Program
    data: Matrix  # one row for each skipped sample, and then for each step of the horizon
    posed: Matrix  # the rows of the horizon that the problem now has
    maps: Stack  # from a row to (target, right-hand side, gradient, e, parameters, residuals of the cost at the target)
    map_at: Indices
    mapped: Vector
    gradient: Vector
    constants: Vector  # one for each stage
    parameters: Matrix

    states: Matrix  # the measured state, and its predictions over the skipped samples
    predictors: Stack  # from (x, acting inputs, row) to x⁺, of which the last is held; none for a nonlinear model
    past: Vector  # the inputs so far, newest first
    n_inputs: int
    n_states: int  # of a stage


class Columns(Struct):
    """The part of the data that one argument fills."""

    table: Matrix
    lead: int  # the argument's first row is for this row of the table
    horizon: int  # and it has no more than so many


@kernel
def load_vector(out: Vector, vector: Vector) -> bool:
    """Copy it, unless it has the wrong length or is not finite."""
    if len(vector) != len(out) or not largest(vector) < math.inf:
        return False
    copy(out, vector)
    return True


@kernel
def load_rows(columns: Columns, rows: Vector) -> bool:
    """Fill the columns, unless the rows are not finite. The first and the last row are held."""
    table, size = columns.table, columns.table.shape[1]
    if not largest(rows) < math.inf:
        return False
    last = min(len(rows) // size, columns.horizon) - 1
    for k in range(len(table)):
        copy(table[k], rows[min(max(k - columns.lead, 0), last) * size :])
    return True


@inline
def _differ(first: Vector, second: Vector) -> bool:
    differ = False
    for i in range(len(first)):
        differ |= first[i] != second[i]
    return differ


@routine
def _pose_step(feed: Feed, j: int) -> None:
    """Deal out what `mapped` has."""
    program, mapped, nx, n_plant = feed.program, feed.mapped, feed.n_states, feed.states.shape[1]
    n, width = len(program.target), nx + feed.n_inputs
    first, room = j * width + n_plant, width + nx - n_plant
    end = n if j == len(feed.posed) - 1 else first + width
    copy(program.target[first:end], mapped)
    copy(program.rhs[first:end], mapped[room:])
    copy(feed.gradient[first:end], mapped[2 * room :])
    copy(program.rhs[n + (j + 1) * nx :][:nx], mapped[3 * room :])
    copy(feed.parameters[j], mapped[3 * room + nx :])
    residuals = mapped[3 * room + nx + feed.parameters.shape[1] :]
    feed.constants[j + 1] = 0.5 * dot(residuals, residuals) - dot(feed.gradient[first:end], mapped)


@routine
def _predict(feed: Feed) -> None:
    skipped, n_plant = len(feed.states) - 1, feed.states.shape[1]
    n_acting = feed.predictors.shape[1] - n_plant - feed.data.shape[1]
    for k in range(skipped):
        M, following = feed.predictors[min(k, len(feed.predictors) - 1)], feed.states[k + 1]
        acting = feed.past[(skipped - 1 - k) * feed.n_inputs :][:n_acting]
        row_product(following, 1.0, feed.states[k], M, 0.0, feed.states[k])
        row_product(following, 1.0, acting, M[n_plant:], 1.0, following)
        row_product(following, 1.0, feed.data[k], M[n_plant + n_acting :], 1.0, following)


@kernel
def pose(feed: Feed) -> bool:
    """Bring the problem up to date with the data and the state. Return whether more than the state has changed."""
    program, skipped, n_plant, latest = feed.program, len(feed.states) - 1, feed.states.shape[1], -1
    for j in range(len(feed.posed)):
        row = feed.data[skipped + j]
        if _differ(row, feed.posed[j]):
            if latest < 0 or feed.map_at[j] != feed.map_at[latest] or _differ(row, feed.posed[latest]):
                row_product(feed.mapped, 1.0, row, feed.maps[feed.map_at[j]], 0.0, feed.maps[0, 0])
            _pose_step(feed, j)
            copy(feed.posed[j], row)
            latest = j
    if latest >= 0:
        program.revision += 1
        program.constant = 0.0
        for j in range(len(feed.constants)):
            program.constant += feed.constants[j]

    if len(feed.predictors):
        _predict(feed)
    initial_rhs = program.rhs[len(program.target) :]
    for i in range(feed.n_states):
        initial_rhs[i] = -(feed.states[skipped, i] if i < n_plant else feed.past[i - n_plant])
    return latest >= 0
