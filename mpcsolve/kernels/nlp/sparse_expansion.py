"""Expand a nonlinear program over a horizon about its iterate, into sparse matrices; compare `kernels.nlp.expansion`.

Reverse-time dynamics stay as they are, since their forward form is dense. Their equality is  x − Φ(x⁺, u) = 0.
"""

import math

from mpcsolve.kernels.kkt.kkt_conditions import Iterate, Program, measure
from mpcsolve.kernels.linalg.dense import largest
from mpcsolve.kernels.linalg.tiles import LANES
from mpcsolve.kernels.nlp.stage_functions import Part, evaluate, excuse_measured_state, lanes_of, linearise_terms
from mpcsolve.kernels.runtime.jit import kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Vector


class SparseExpansion(Struct):
    program: Program
    iterate: Iterate
    links: Vector  # the entries of the QP's matrices
    hessian: Vector
    parameters: Matrix  # one row for each stage 0…N-1
    tracking_gradient: Vector  # zero: the quadratic cost is centred on its target
    intercept: Vector  # for each stage, the value at z = 0 of the tangent to its nonlinear cost
    mismatch: Matrix  # of the dynamics, for each stage 0…N-1
    buffers: Matrix
    n_plant: int  # the states that the function gives
    has_oversight: int = 0  # nothing is inverted, so nothing is approximated
    may_approximate: int = 0


@kernel
def linearise_sparse_dynamics(work: SparseExpansion, part: Part, places: Indices) -> None:
    """`places` says where each entry of each stage's Jacobian is among the links."""
    nx, width, count, outputs = (
        part.n_states,
        part.n_states + part.n_inputs,
        len(part.entry_row),
        lanes_of(work.buffers[1]),
    )
    sign, entries = -1.0 if part.state_lead else 1.0, outputs[nx:]
    for first in range(0, part.end, LANES):
        evaluate(part, part.first_order, first, part.end, work.iterate.point, work.parameters, work.buffers)
        if first + part.state_lead == 0:
            excuse_measured_state(part.entry_column, nx, entries, 0)
        for lane in range(min(LANES, part.end - first)):
            k = first + lane
            other = work.iterate.point[(k + 1 - part.state_lead) * width :]
            for i in range(nx):
                work.mismatch[k, i] = sign * (outputs[i, lane] - other[i])
            for entry in range(count):  # the links leave out the −1 of the state that they define
                is_defined = part.entry_row[entry] == part.entry_column[entry]
                work.links[places[k * count + entry]] = sign * entries[entry, lane] + is_defined * part.state_lead


@kernel
def linearise_sparse_terms(work: SparseExpansion, part: Part) -> None:
    point, outputs = work.iterate.point, lanes_of(work.buffers[1])
    for first in range(part.first, part.end, LANES):
        evaluate(part, part.first_order, first, part.end, point, work.parameters, work.buffers)
        for lane in range(min(LANES, part.end - first)):
            linearise_terms(part, work.program, point, work.intercept, first + lane, outputs, lane)


@kernel
def curve_sparse(work: SparseExpansion, part: Part, places: Indices, mirrored: Indices) -> None:
    """Add the part's Hessians, whose entries are at `places` and, off the diagonal, also at `mirrored`."""
    inputs = lanes_of(work.buffers[0])[part.n_states + part.n_inputs + work.parameters.shape[1] :]
    outputs, count, nx = lanes_of(work.buffers[1]), len(part.hessian_row), work.mismatch.shape[1]
    costates = work.iterate.point[len(work.program.target) + nx :]
    for first in range(part.first, part.end, LANES):
        for lane in range(LANES):
            k = min(first + lane, part.end - 1)
            for i in range(part.n_rows):
                if len(part.row):
                    inputs[i, lane] = work.iterate.multipliers[part.row[i] + (k - part.first) * part.row_stride[i]]
                else:
                    inputs[i, lane] = -costates[k * nx + i] if part.state_lead else costates[k * nx + i]
        evaluate(part, part.second_order, first, part.end, work.iterate.point, work.parameters, work.buffers)
        if first + part.state_lead == 0:
            excuse_measured_state(part.hessian_column, part.n_states, outputs, 0)
        for lane in range(min(LANES, part.end - first)):
            offset = (first + lane - part.first) * count
            for entry in range(count):
                total = work.hessian[places[offset + entry]] + outputs[entry, lane]
                work.hessian[places[offset + entry]] = work.hessian[mirrored[offset + entry]] = total


@kernel
def measure_sparse_expansion(work: SparseExpansion) -> float:
    """`optimality.measure` after the products with the quadratic cost and with E. NaN if a function is not finite."""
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
