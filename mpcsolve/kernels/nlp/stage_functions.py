"""Call a model's machine code on up to four stages at a time; see `symbolic.derivatives` for what it computes."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mpcsolve.kernels.kkt.kkt_conditions import Program
from mpcsolve.kernels.linalg.dense import fill
from mpcsolve.kernels.linalg.tiles import LANES
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Stack, Vector, as_rows, unpack

# In place of the address of second-order code: take differences of the first-order code's gradients.
DIFFERENCES = -1


class StageCode(Struct):
    """The compiled functions of (x, u, p) that apply at the stages from `first` to before `end`."""

    first: int
    end: int
    n_states: int
    n_inputs: int
    reads_input: int
    state_lead: int  # stage k reads the state of stage k + state_lead
    parameter_lag: int  # and the parameters of stage k − parameter_lag
    first_order: int  # the addresses of the code; zero where there is none
    second_order: int
    n_rows: int  # the values before the cost
    has_cost: int
    entry_start: Indices  # the Jacobian, in compressed sparse rows
    entry_row: Indices
    entry_column: Indices
    hessian_row: Indices
    hessian_column: Indices
    row: Indices  # for constraints: the number of each row at stage `first`, and how it grows from stage to stage
    row_stride: Indices
    tuning: Matrix  # for smoothed functions: their last argument at each of the stages
    increment: Vector  # for differences: the step in each signal of (x, u)
    gradients: Stack  # and their workspace: the gradient of the Lagrangian after each such step, and before them


@intrinsic
def _call(typing_context: Any, address: Any, inputs: Any, outputs: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        pointers = [unpack(builder, kind, value)[0] for kind, value in zip(sig.args[1:], args[1:], strict=True)]
        kind = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), pointers)

    return types.none(types.int64, inputs, outputs), emit


@inline
def lanes_of(buffer: Vector) -> Matrix:
    """One row for each input or output, and one column for each stage."""
    return as_rows(buffer, len(buffer) // LANES, LANES)


@routine
def _lagrangian_gradient(code: StageCode, n_parameters: int, buffers: Matrix, gradient: Matrix) -> None:
    _call(code.first_order, buffers[0], buffers[1])
    multipliers = lanes_of(buffers[0])[len(gradient) + n_parameters :]
    entries = lanes_of(buffers[1])[code.n_rows + code.has_cost :]
    for j in range(len(gradient)):
        fill(gradient[j], 0.0)
    for entry in range(len(code.entry_row)):
        i, j = code.entry_row[entry], code.entry_column[entry]
        for lane in range(LANES):
            gradient[j, lane] += entries[entry, lane] * (multipliers[i, lane] if i < code.n_rows else 1.0)


@routine
def _take_differences(code: StageCode, n_parameters: int, buffers: Matrix) -> None:
    """Write what the exact second-order code would, but zero where a step leaves the functions' domain."""
    inputs, outputs, width = lanes_of(buffers[0]), lanes_of(buffers[1]), len(code.increment)
    before, kept = code.gradients[width], code.gradients[width + 1, 0]
    _lagrangian_gradient(code, n_parameters, buffers, before)
    for j in range(width):
        after = code.gradients[j]
        for lane in range(LANES):
            kept[lane] = inputs[j, lane]
            inputs[j, lane] += code.increment[j]
        _lagrangian_gradient(code, n_parameters, buffers, after)
        for lane in range(LANES):
            for i in range(width):
                derivative = (after[i, lane] - before[i, lane]) / code.increment[j]
                after[i, lane] = derivative if math.isfinite(derivative) else 0.0
            inputs[j, lane] = kept[lane]
    for entry in range(len(code.hessian_row)):
        i, j = code.hessian_row[entry], code.hessian_column[entry]
        for lane in range(LANES):
            outputs[entry, lane] = 0.5 * (code.gradients[i, j, lane] + code.gradients[j, i, lane])


@routine
def evaluate(
    code: StageCode, address: int, k: int, end: int, point: Vector, parameters: Matrix, buffers: Matrix
) -> None:
    """Run the code at this address from `buffers[0]` to `buffers[1]`, at stage k and the next ones before `end`."""
    inputs, nx, nu = lanes_of(buffers[0]), code.n_states, code.n_inputs
    for lane in range(LANES):
        stage = min(k + lane, end - 1)
        x, u = point[(stage + code.state_lead) * (nx + nu) :], point[stage * (nx + nu) + nx :]
        p = parameters[stage - code.parameter_lag]
        for i in range(nx):
            inputs[i, lane] = x[i]
        for i in range(nu * code.reads_input):
            inputs[nx + i, lane] = u[i]
        for i in range(len(p)):
            inputs[nx + nu + i, lane] = p[i]
        for i in range(code.tuning.shape[1]):
            inputs[nx + nu + len(p) + code.n_rows + i, lane] = code.tuning[stage - code.first, i]
    if address == DIFFERENCES:
        _take_differences(code, parameters.shape[1], buffers)
    else:
        _call(address, buffers[0], buffers[1])


@routine
def excuse_measured_state(columns: Indices, nx: int, derivatives: Matrix, lane: int) -> None:
    """The measured state cannot move, so the functions need not be differentiable in it."""
    for entry in range(len(columns)):
        if columns[entry] < nx and not math.isfinite(derivatives[entry, lane]):
            derivatives[entry, lane] = 0.0


@routine
def linearise_terms(
    code: StageCode, program: Program, point: Vector, intercepts: Vector, k: int, outputs: Matrix, lane: int
) -> None:
    """Write the tangents of stage k's rows, and add that of its cost to the gradient and the `intercepts`."""
    rows, first = program.rows, k * (code.n_states + code.n_inputs)
    z, entries = point[first:], outputs[code.n_rows + code.has_cost :]
    if k == 0:
        excuse_measured_state(code.entry_column, code.n_states, entries, lane)
    for i in range(code.n_rows + code.has_cost):
        row = code.row[i] + (k - code.first) * code.row_stride[i] if i < code.n_rows else -1
        intercept = outputs[i, lane]
        for entry in range(code.entry_start[i], code.entry_start[i + 1]):
            j, derivative = code.entry_column[entry], entries[entry, lane]
            intercept -= derivative * z[j]
            if row < 0:
                program.gradient[first + j] += derivative
            else:
                rows.coefficient[rows.start[row] + entry - code.entry_start[i]] = derivative
        if row < 0:
            intercepts[k] += intercept
        else:
            rows.offset[row] = intercept


class Table(Struct):
    """The values of some stage functions at a point, and their Jacobians, stage by stage."""

    code: StageCode
    point: Vector
    parameters: Matrix
    buffers: Matrix
    values: Matrix
    jacobians: Stack


@kernel
def tabulate(table: Table, count: int) -> None:
    """Fill in the first `count` stages. Entries that cannot be nonzero are left alone."""
    code, outputs = table.code, lanes_of(table.buffers[1])
    for k in range(0, count, LANES):
        evaluate(
            code, code.first_order, code.first + k, code.first + count, table.point, table.parameters, table.buffers
        )
        for lane in range(min(LANES, count - k)):
            for i in range(code.n_rows):
                table.values[k + lane, i] = outputs[i, lane]
            for entry in range(len(code.entry_row)):
                i, j = code.entry_row[entry], code.entry_column[entry]
                table.jacobians[k + lane, i, j] = outputs[code.n_rows + entry, lane]
