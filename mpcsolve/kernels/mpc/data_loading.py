"""Load the step data into the vectors of the stage-wise problem.

Stage j's state is the plant's, followed by the remembered inputs w. All that belongs to the step from stage j to the
next is a linear function of row j of the data. That covers wⱼ, uⱼ and the plant's xⱼ₊₁, which lie side by side among
the variables, and at the last step also w_N.
"""

import math

from mpcsolve.kernels.kkt.kkt_conditions import Program
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.linalg.dense import add_multiple, copy, dot, largest
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.mpc.limit_loading import Revisions, RowLimits, load_limits
from mpcsolve.kernels.runtime.jit import brief, inline, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Stack, StridedMatrix, Vector


class Loading(Struct):
    program: Program
    revisions: Revisions
    limits: RowLimits
    rows: Matrix  # of the table, one for each step of the horizon
    x_cost: Matrix  # these columns of the rows, if there are any
    u_cost: Matrix
    gradient: Vector  # the program's, or in a nonlinear one that of the cost's part that is not traced
    state: Vector  # the plant's, at stage 0
    past: Vector  # the inputs so far, newest first
    n_states: int  # of a stage
    n_inputs: int
    revision: int = -1  # of the vectors that the program has


class Maps(Struct):
    """From a row to (target, right-hand side, gradient, e, parameters, linear costs, residuals at the target)."""

    matrices: Stack
    matrix_at: Indices
    loaded: Matrix  # the rows that the program has
    image: Vector  # of the row at hand
    has_linear_costs: int
    constants: Vector  # one for each stage
    parameters: Matrix


class Predictor(Struct):
    """The states of a linear model while the inputs in its delay line act."""

    measured: Vector
    states: Matrix
    rows: Matrix
    past: Vector
    matrices: Stack  # from (x, acting inputs, row) to x⁺; the last is held
    n_inputs: int


@brief
def write_vector(out: Vector, vector: Vector) -> bool:
    """Copy it, unless it has the wrong length or is not finite."""
    if len(vector) != len(out) or not largest(vector) < math.inf:
        return False
    copy(out, vector)
    return True


@inline
def _take(out: Vector, source: Vector) -> bool:
    """Copy, and return whether that has changed anything."""
    has_changed = False
    for i in range(len(out)):
        has_changed |= out[i] != source[i]
        out[i] = source[i]
    return has_changed


@inline
def _load_state_and_limits(loading: Loading) -> None:
    if loading.limits.revision != loading.revisions.limits:
        load_limits(loading.limits)
    initial_rhs = loading.program.rhs[len(loading.program.target) :]
    n_plant = len(loading.state)
    for i in range(loading.n_states):
        initial_rhs[i] = -(loading.state[i] if i < n_plant else loading.past[i - n_plant])


@inline
def take_row(out: Vector, rows: StridedMatrix, k: int) -> bool:
    """Copy row k, and return whether that has changed anything. It is too short for a loop that is vectorised."""
    has_changed = False
    i = 0
    while i < rows.shape[1]:
        entry = rows[k, i]
        has_changed |= out[i] != entry
        out[i] = entry
        i += 1
    return has_changed


@inline
def _take_columns(out: Vector, width: int, rows: Matrix) -> bool:
    """Copy the rows to places `width` apart, and return whether that has changed anything."""
    has_changed = False
    for k in range(len(rows) if rows.shape[1] else 0):
        has_changed |= take_row(out[k * width :], rows, k)
    return has_changed


@inline
def _follow_targets(program: Program, stages: Stages) -> None:
    """Bring the right-hand side up to date."""
    n, width = len(program.target), stages.dynamics.shape[2]
    for i in range(n):
        program.rhs[i] = stages.diagonal[i] * program.target[i] - program.gradient[i]
    for stage in range(len(stages.hessian_at)):
        at = stages.hessian_at[stage]
        begin, end = stage * width, min((stage + 1) * width, n)
        for i in range(begin, end if stages.is_dense[at] else begin):
            program.rhs[i] = dot(program.target[begin:end], stages.hessian[at, i - begin]) - program.gradient[i]


@brief
def load_targets(loading: Loading, stages: Stages) -> None:
    """For a problem that is not augmented: a row starts with x_ref and u_ref, and those are the targets."""
    _load_state_and_limits(loading)
    if loading.revision == loading.revisions.vectors:
        return
    loading.revision = loading.revisions.vectors
    program, rows = loading.program, loading.rows
    nx, width = loading.n_states, loading.n_states + loading.n_inputs
    has_changed = _take_columns(program.target[width:], width, rows[:, :nx])
    has_changed |= _take_columns(program.target[nx:], width, rows[:, nx:width])
    has_changed |= _take_columns(loading.gradient[width:], width, loading.x_cost)
    has_changed |= _take_columns(loading.gradient[nx:], width, loading.u_cost)
    if has_changed:
        _follow_targets(program, stages)
        program.revision += 1


@inline
def _differ(first: Vector, second: Vector) -> bool:
    differ = False
    for i in range(len(first)):
        differ |= first[i] != second[i]
    return differ


@routine
def _load_image(loading: Loading, maps: Maps, j: int) -> None:
    """Deal out the image of row j."""
    program, image = loading.program, maps.image
    nx, n_plant = loading.n_states, len(loading.state)
    n = len(program.target)
    width = nx + loading.n_inputs
    room = width + nx - n_plant
    first = j * width + n_plant
    end = n if j == len(loading.rows) - 1 else first + width
    copy(program.target[first:end], image)
    copy(program.rhs[first:end], image[room:])
    gradient = loading.gradient[first:end]
    copy(gradient, image[2 * room :])
    copy(program.rhs[n + (j + 1) * nx :][:nx], image[3 * room :])
    copy(maps.parameters[j], image[3 * room + nx :])
    rest = image[3 * room + nx + maps.parameters.shape[1] :]
    residuals = rest[room * maps.has_linear_costs :]
    maps.constants[j + 1] = 0.5 * dot(residuals, residuals) - dot(gradient, image)
    if maps.has_linear_costs:
        add_multiple(gradient, 1.0, rest)


@brief
def load_mapped(loading: Loading, maps: Maps) -> None:
    """For an augmented problem. Only the rows that have changed are mapped, and equal ones once."""
    _load_state_and_limits(loading)
    if loading.revision == loading.revisions.vectors:
        return
    loading.revision = loading.revisions.vectors
    program = loading.program
    latest = -1
    for j in range(len(loading.rows)):
        row = loading.rows[j]
        if _take(maps.loaded[j], row):
            if latest < 0 or maps.matrix_at[j] != maps.matrix_at[latest] or _differ(row, maps.loaded[latest]):
                row_product(maps.image, 1.0, row, maps.matrices[maps.matrix_at[j]], 0.0, maps.matrices[0, 0])
            _load_image(loading, maps, j)
            latest = j
    if latest >= 0:
        program.revision += 1
        program.constant = 0.0
        for j in range(len(maps.constants)):
            program.constant += maps.constants[j]


@brief
def predict(predictor: Predictor) -> bool:
    """Return whether the last state is finite."""
    states, matrices = predictor.states, predictor.matrices
    count, nx = len(states) - 1, states.shape[1]
    n_acting = matrices.shape[1] - nx - predictor.rows.shape[1]
    copy(states[0], predictor.measured)
    for k in range(count):
        M = matrices[min(k, len(matrices) - 1)]
        following = states[k + 1]
        acting = predictor.past[(count - 1 - k) * predictor.n_inputs :][:n_acting]
        row_product(following, 1.0, states[k], M, 0.0, states[k])
        row_product(following, 1.0, acting, M[nx:], 1.0, following)
        row_product(following, 1.0, predictor.rows[k], M[nx + n_acting :], 1.0, following)
    return largest(states[count]) < math.inf
