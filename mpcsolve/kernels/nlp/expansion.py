"""Expand a nonlinear program about its iterate, into the matrices and vectors of a stage-wise quadratic program.

`linearise` makes the quadratic program agree with the nonlinear one in values and Jacobians, so at the iterate they
have the same KKT conditions. `curve` adds the second derivatives. Both treat each stage apart from the others.

The function of the dynamics gives the plant's states, which come first. Any further states remember past inputs. Their
rows of [A B] are constant, and to the functions they are inputs.
"""

import math

from mpcsolve.kernels.kkt.kkt_conditions import Iterate, Program, fill_residuals, measure
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.linalg.dense import add_multiple, copy, fill, largest, multiply
from mpcsolve.kernels.linalg.elimination import mirror_lower
from mpcsolve.kernels.linalg.tiles import LANES, row_product
from mpcsolve.kernels.nlp.reverse_time import turn_forward
from mpcsolve.kernels.nlp.stage_functions import StageCode, evaluate, excuse_measured_state, lanes_of, linearise_terms
from mpcsolve.kernels.runtime.jit import brief, inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Matrix, Stack, Vector

SQUARES = 3  # how many scratch matrices a thread needs
TERM_FIELDS = "terms_1", "terms_2", "terms_3", "terms_4"
_N_FIELDS = 1 + len(TERM_FIELDS)


class Expansion(Struct):
    program: Program
    iterate: Iterate
    stages: Stages  # the matrices of the Newton system
    tracking: Stages  # with the Hessians of the quadratic cost alone
    flat_hessians: Matrix  # the Hessians of the two, each as one vector
    flat_tracking: Matrix
    dynamics: StageCode  # outside its stages they are linear
    # The costs and rows, by their stages: those of the input, of the state, of the end and of the outputs can differ.
    terms_1: StageCode
    terms_2: StageCode
    terms_3: StageCode
    terms_4: StageCode
    parameters: Matrix  # one row for each stage 0…N-1
    tracking_gradient: Vector  # what the quadratic cost has beside its Hessian and target
    tracking_constant: Vector  # one for each stage
    intercept: Vector  # for each stage, the value at z = 0 of the tangent to its nonlinear cost

    # One entry for each stage 0…N-1. In forward time the mismatch is the defect, and the last two are empty.
    defect: Matrix  # by how much the model's next state exceeds the iterate's
    mismatch: Matrix
    backward: Stack  # [Φₓ Φᵤ]
    oversight: Matrix  # what an approximate A misses in the stationarity of the next state

    buffer_size: int
    may_approximate: int = 0  # the inverse of a reverse-time Jacobian, for now
    has_oversight: int = 0  # whether it ever may
    is_overseen: int = 0  # whether the oversight has been added to this linearisation


@inline
def _costate(work: Expansion, k: int) -> Vector:
    nx = work.stages.dynamics.shape[1]
    return work.iterate.point[len(work.program.target) + k * nx :][:nx]


@routine
def _linearise_dynamics(work: Expansion, k: int, outputs: Matrix, lane: int, scratch: Stack) -> None:
    code = work.dynamics
    stages = work.stages
    is_reverse = code.state_lead == 1
    nx, width = code.n_states, stages.dynamics.shape[2]
    F, transposed = stages.dynamics[k, :nx], stages.dynamics_transposed[k]
    other = work.iterate.point[(k + 1 - is_reverse) * width :]
    jacobian = work.backward[k] if is_reverse else F
    entries = outputs[nx:]
    for i in range(nx):
        work.mismatch[k, i] = outputs[i, lane] - other[i]
    if k + is_reverse == 0:
        excuse_measured_state(code.entry_column, nx, entries, lane)
    for entry in range(len(code.entry_row)):
        i, j = code.entry_row[entry], code.entry_column[entry]
        jacobian[i, j] = transposed[j, i] = entries[entry, lane]
    if is_reverse:
        inverse_unit = work.program.inverse_unit
        oversight = work.oversight[k]
        costate = _costate(work, k + 1)[:nx]
        mismatch, defect = work.mismatch[k, :nx], work.defect[k, :nx]
        fill(oversight, 0.0)
        if turn_forward(jacobian, mismatch, work.may_approximate == 1, inverse_unit, F, defect, scratch[0]):
            gradient = scratch[0, 0, :nx]
            row_product(gradient, -1.0, costate, F, 0.0, gradient)
            row_product(oversight, 1.0, gradient, jacobian, 1.0, costate)
        for j in range(width):
            i = 0
            while i < nx:
                transposed[j, i] = F[i, j]
                i += 1


@routine
def _couple(work: Expansion, k: int) -> None:
    """Stage k's share of (Eᵀλ, E z), while its matrices are in the cache. For a function, E z stands for its defect."""
    stages = work.stages
    point, coupled = work.iterate.point, work.iterate.coupled
    n = len(work.program.target)
    _, nx, width = stages.dynamics.shape
    adjoint, costate = coupled[k * width :], _costate(work, k)
    if k == len(work.defect):
        fill(adjoint[:nx], 0.0)
    else:
        at = stages.dynamics_at[k]
        mapped, e = coupled[n + (k + 1) * nx :][:nx], work.program.rhs[n + (k + 1) * nx :]
        row_product(adjoint[:width], 1.0, _costate(work, k + 1), stages.dynamics[at], 0.0, adjoint)
        n_given = work.dynamics.n_states if work.dynamics.first <= k < work.dynamics.end else 0
        if n_given < nx:
            z = point[k * width :]
            row_product(mapped, 1.0, z[:width], stages.dynamics_transposed[at], -1.0, z[width:])
        for i in range(n_given):
            mapped[i], e[i] = work.defect[k, i], 0.0
        for i in range(n_given, nx):
            work.mismatch[k, i] = mapped[i] - e[i]
    for i in range(nx):
        adjoint[i] -= costate[i]
    for i in range(nx if k == 0 else 0):
        coupled[n + i] = -point[i]


@inline
def _stage_code(work: Expansion, index: int) -> StageCode:
    if index < 2:
        return work.dynamics if index == 0 else work.terms_1
    if index < 4:
        return work.terms_2 if index == 2 else work.terms_3
    return work.terms_4


@routine
def linearise_stages(work: Expansion, first: int, end: int, buffers: Matrix, scratch: Stack) -> None:
    gradient, width = work.program.gradient, work.stages.dynamics.shape[2]
    copy(gradient[first * width : min(end * width, len(gradient))], work.tracking_gradient[first * width :])
    copy(work.intercept[first:end], work.tracking_constant[first:])
    outputs = lanes_of(buffers[1])
    for index in range(_N_FIELDS):
        code = _stage_code(work, index)
        stop = min(end, code.end)
        for k in range(max(first, code.first), stop, LANES):
            evaluate(code, code.first_order, k, stop, work.iterate.point, work.parameters, buffers)
            for lane in range(min(LANES, stop - k)):
                if index == 0:
                    _linearise_dynamics(work, k + lane, outputs, lane, scratch)
                else:
                    linearise_terms(code, work.program, work.iterate.point, work.intercept, k + lane, outputs, lane)
    for k in range(first, end):
        _couple(work, k)
    if first == 0:
        work.is_overseen = 0


@routine
def _load_multipliers(work: Expansion, index: int, k: int, inputs: Matrix, lane: int, scratch: Vector) -> None:
    code = _stage_code(work, index)
    if index > 0:
        for i in range(code.n_rows):
            inputs[i, lane] = work.iterate.multipliers[code.row[i] + (k - code.first) * code.row_stride[i]]
        return
    multipliers = _costate(work, k + 1)[: code.n_rows]
    if code.state_lead:
        row_product(scratch[: code.n_rows], -1.0, multipliers, work.stages.dynamics[k], 0.0, scratch)
        multipliers = scratch
    for i in range(code.n_rows):
        inputs[i, lane] = multipliers[i]


@inline
def _add_curvature(code: StageCode, k: int, outputs: Matrix, lane: int, H: Matrix) -> None:
    if k + code.state_lead == 0:
        excuse_measured_state(code.hessian_column, code.n_states, outputs, lane)
    for entry in range(len(code.hessian_row)):
        i, j = code.hessian_row[entry], code.hessian_column[entry]
        H[i, j] = H[j, i] = H[i, j] + outputs[entry, lane]


@routine
def _add_reverse_curvature(work: Expansion, k: int, outputs: Matrix, lane: int, scratch: Stack) -> None:
    """The Hessian W is over (x⁺, u) = T (x, u) + (defect, 0). So H gains TᵀW T, and the gradient TᵀW (defect, 0)."""
    F, H = work.stages.dynamics[k, : work.dynamics.n_states], work.stages.hessian[k]
    nx, width = F.shape
    W, WT, gradient = scratch[0, :width, :width], scratch[1, :width, :width], scratch[2, 0, :width]
    for i in range(width):
        fill(W[i], 0.0)
    _add_curvature(work.dynamics, k, outputs, lane, W)
    multiply(WT, 1.0, W[:, :nx], F, 0.0, WT, False)
    for i in range(width):
        add_multiple(WT[i, nx:], 1.0, W[i, nx:])
    multiply(H, 1.0, F.T, WT, 1.0, H, True)
    for i in range(nx, width):
        add_multiple(H[i], 1.0, WT[i])
    mirror_lower(H)
    row_product(gradient, 1.0, work.defect[k, :nx], WT, 0.0, gradient)
    add_multiple(work.iterate.residual[k * width : (k + 1) * width], -1.0, gradient)


@routine
def curve_stages(work: Expansion, first: int, end: int, buffers: Matrix, scratch: Stack) -> None:
    """Set the Hessians. Call this once after `measure_expansion`, whose residual it turns into a right-hand side."""
    hessians = work.stages.hessian
    tracking = work.tracking
    width = work.stages.dynamics.shape[2]
    for k in range(first, end):
        copy(work.flat_hessians[k], work.flat_tracking[tracking.hessian_at[k]])
    multipliers, outputs = lanes_of(buffers[0])[width + work.parameters.shape[1] :], lanes_of(buffers[1])
    for index in range(_N_FIELDS):
        code = _stage_code(work, index)
        stop = min(end, code.end) if code.second_order else 0
        for k in range(max(first, code.first), stop, LANES):
            for lane in range(LANES):
                _load_multipliers(work, index, min(k + lane, stop - 1), multipliers, lane, scratch[2, 0])
            evaluate(code, code.second_order, k, stop, work.iterate.point, work.parameters, buffers)
            for lane in range(min(LANES, stop - k)):
                if code.state_lead:
                    _add_reverse_curvature(work, k + lane, outputs, lane, scratch)
                else:
                    _add_curvature(code, k + lane, outputs, lane, hessians[k + lane])
    for k in range(first, end):
        diagonal = work.stages.diagonal[k * width :]
        for i in range(min(width, len(diagonal))):
            diagonal[i] = hessians[k, i, i]


class SerialExpansion(Struct):
    work: Expansion
    buffers: Matrix
    scratch: Stack


@kernel
def linearise(serial: SerialExpansion, first: int, end: int) -> None:
    linearise_stages(serial.work, first, end, serial.buffers, serial.scratch)


@kernel
def curve(serial: SerialExpansion) -> None:
    curve_stages(serial.work, 0, len(serial.work.intercept), serial.buffers, serial.scratch)


@brief
def measure_expansion(work: Expansion, needs_errors: bool) -> float:
    """`measure` for the nonlinear program, at the point where it was linearised. NaN if that failed.

    Unless it `needs_errors`, this is only `fill_residuals`, and returns zero or NaN.
    """
    program, iterate = work.program, work.iterate
    tracking = work.tracking
    horizon = len(work.parameters)
    _, nx, width = work.stages.dynamics.shape
    for i in range(len(program.target)):
        tracking.deviation[i] = iterate.point[i] - program.target[i]
        iterate.curved[i] = tracking.diagonal[i] * tracking.deviation[i]
    for k in range(horizon + 1):
        at, size = tracking.hessian_at[k], width if k < horizon else nx
        if tracking.is_dense[at]:
            curved = iterate.curved[k * width :][:size]
            row_product(curved, 1.0, tracking.deviation[k * width :][:size], tracking.hessian[at], 0.0, curved)
    if work.has_oversight and not work.is_overseen:
        work.is_overseen = 1
        for k in range(horizon):
            add_multiple(iterate.coupled[(k + 1) * width :][: work.dynamics.n_states], 1.0, work.oversight[k])
    program.constant = 0.0
    for k in range(horizon + 1):
        program.constant += work.intercept[k]
    if not needs_errors:
        return 0.0 if fill_residuals(program, iterate) else math.nan
    error = measure(program, iterate)
    return error if largest(program.rows.offset) < math.inf else math.nan
