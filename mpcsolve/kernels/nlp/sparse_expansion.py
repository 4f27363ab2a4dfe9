"""Expand a nonlinear program over a horizon about its iterate, into sparse matrices; compare `kernels.nlp.expansion`.

Reverse-time dynamics stay as they are, since their forward form is dense. Their equality is  x − Φ(x⁺, u) = 0.
"""

import math

from mpcsolve.kernels.kkt.kkt_conditions import Iterate, Program, measure
from mpcsolve.kernels.linalg.dense import largest
from mpcsolve.kernels.linalg.tiles import LANES
from mpcsolve.kernels.nlp.stage_functions import StageCode, evaluate, excuse_measured_state, lanes_of, linearise_terms
from mpcsolve.kernels.runtime.jit import kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Vector


class SparseExpansion(Struct):
    program: Program
    iterate: Iterate
    links: Vector  # the entries of the QP's matrices
    hessian: Vector
    parameters: Matrix  # one row for each stage 0…N-1
    tracking_gradient: Vector  # the linear costs
    intercept: Vector  # for each stage, the value at z = 0 of the tangent to its nonlinear cost
    mismatch: Matrix  # of the dynamics, for each stage 0…N-1
    buffers: Matrix
    n_plant: int  # the states that the function gives
    has_oversight: int = 0  # nothing is inverted, so nothing is approximated
    may_approximate: int = 0


@kernel
def linearise_sparse_dynamics(work: SparseExpansion, code: StageCode, places: Indices) -> None:
    """`places` says where each entry of each stage's Jacobian is among the links."""
    nx = code.n_states
    width = nx + code.n_inputs
    count = len(code.entry_row)
    outputs = lanes_of(work.buffers[1])
    entries = outputs[nx:]
    sign = -1.0 if code.state_lead else 1.0
    for first in range(0, code.end, LANES):
        evaluate(code, code.first_order, first, code.end, work.iterate.point, work.parameters, work.buffers)
        if first + code.state_lead == 0:
            excuse_measured_state(code.entry_column, nx, entries, 0)
        for lane in range(min(LANES, code.end - first)):
            k = first + lane
            other = work.iterate.point[(k + 1 - code.state_lead) * width :]
            for i in range(nx):
                work.mismatch[k, i] = sign * (outputs[i, lane] - other[i])
            for entry in range(count):  # the links leave out the −1 of the state that they define
                is_defined = code.entry_row[entry] == code.entry_column[entry]
                work.links[places[k * count + entry]] = sign * entries[entry, lane] + is_defined * code.state_lead


@kernel
def linearise_sparse_terms(work: SparseExpansion, code: StageCode) -> None:
    point, outputs = work.iterate.point, lanes_of(work.buffers[1])
    for first in range(code.first, code.end, LANES):
        evaluate(code, code.first_order, first, code.end, point, work.parameters, work.buffers)
        for lane in range(min(LANES, code.end - first)):
            linearise_terms(code, work.program, point, work.intercept, first + lane, outputs, lane)


@kernel
def curve_sparse(work: SparseExpansion, code: StageCode, places: Indices, mirrored: Indices) -> None:
    """Add the functions' Hessians, whose entries are at `places` and, off the diagonal, also at `mirrored`."""
    inputs = lanes_of(work.buffers[0])[code.n_states + code.n_inputs + work.parameters.shape[1] :]
    outputs, count, nx = lanes_of(work.buffers[1]), len(code.hessian_row), work.mismatch.shape[1]
    costates = work.iterate.point[len(work.program.target) + nx :]
    for first in range(code.first, code.end, LANES):
        for lane in range(LANES):
            k = min(first + lane, code.end - 1)
            for i in range(code.n_rows):
                if len(code.row):
                    inputs[i, lane] = work.iterate.multipliers[code.row[i] + (k - code.first) * code.row_stride[i]]
                else:
                    inputs[i, lane] = -costates[k * nx + i] if code.state_lead else costates[k * nx + i]
        evaluate(code, code.second_order, first, code.end, work.iterate.point, work.parameters, work.buffers)
        if first + code.state_lead == 0:
            excuse_measured_state(code.hessian_column, code.n_states, outputs, 0)
        for lane in range(min(LANES, code.end - first)):
            offset = (first + lane - code.first) * count
            for entry in range(count):
                total = work.hessian[places[offset + entry]] + outputs[entry, lane]
                work.hessian[places[offset + entry]] = work.hessian[mirrored[offset + entry]] = total


@kernel
def measure_sparse_expansion(work: SparseExpansion) -> float:
    """`measure` after the products with the quadratic cost and with E. NaN if a function is not finite."""
    program, (horizon, nx) = work.program, work.mismatch.shape
    mapped, e = work.iterate.coupled[len(program.target) + nx :], program.rhs[len(program.target) + nx :]
    program.constant = 0.0
    for k in range(horizon + 1):
        program.constant += work.intercept[k]
    for k in range(horizon):
        for i in range(work.n_plant):  # for a function, E z stands for its mismatch
            mapped[k * nx + i], e[k * nx + i] = work.mismatch[k, i], 0.0
        for i in range(work.n_plant, nx):
            work.mismatch[k, i] = mapped[k * nx + i] - e[k * nx + i]
    error = measure(program, work.iterate)
    return error if largest(program.rows.offset) < math.inf else math.nan
