"""Write a plan out: the states and inputs in the user's terms, and a record of all else."""

from mpcsolve.kernels.linalg.dense import copy
from mpcsolve.kernels.mpc.accepted_plan import Plan
from mpcsolve.kernels.runtime.jit import brief
from mpcsolve.kernels.runtime.python_objects import Object, Types, rows_of
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Vector

# A record has the cost and the three errors, then the multipliers of the rows, and then those of the dynamics.
N_MEASURES = 4


class Readout(Struct):
    known: Types
    plan: Plan
    n_plant: int
    n_states: int  # of a stage
    n_inputs: int
    in_force: Indices  # for each stage, the one whose input acts there; empty if no input is held
    first_bound: int  # the place of the inputs' bounds among the limits' values
    bound_stride: int  # from one stage's to the next
    # The states that a delay has decided, from the measured one on: of the step at hand, and of the accepted plan.
    predicted: Matrix
    accepted: Matrix


@brief
def write_plan(
    readout: Readout, is_accepted: bool, point: Vector, multipliers: Vector, x: Object, u: Object, record: Vector
) -> None:
    """Of the accepted plan, or else of the iterate. The inputs are exactly inside their bounds."""
    plan = readout.plan
    nx, nu = readout.n_states, readout.n_inputs
    states, inputs = rows_of(readout.known, x, readout.n_plant, False), rows_of(readout.known, u, nu, False)
    predicted = readout.accepted if is_accepted else readout.predicted
    delay = max(len(predicted) - 1, 0)
    for i in range(readout.n_plant):  # the rows are short and many
        for k in range(min(len(predicted), len(states))):
            states[k, i] = predicted[k, i]
        for k in range(len(predicted), len(states)):
            states[k, i] = point[(k - delay) * (nx + nu) + i]
    limits = plan.limit_values if is_accepted else plan.limits.values
    for i in range(nu):
        for k in range(len(inputs)):
            at = readout.first_bound + k * readout.bound_stride + i
            value, lower, upper = point[k * (nx + nu) + nx + i], limits[0, at], limits[1, at]
            value = lower if value < lower else value
            inputs[k, i] = upper if value > upper else value
        for k in range(len(readout.in_force)):
            inputs[k, i] = inputs[readout.in_force[k], i]
    iterate = plan.iterate
    record[0] = plan.cost if is_accepted else iterate.cost
    record[1] = plan.primal_error if is_accepted else iterate.primal_error
    record[2] = plan.dual_error if is_accepted else iterate.dual_error
    record[3] = plan.gap_error if is_accepted else iterate.gap_error
    copy(record[N_MEASURES : N_MEASURES + len(multipliers)], multipliers)
    copy(record[N_MEASURES + len(multipliers) :], point[len(inputs) * (nx + nu) + nx :])
