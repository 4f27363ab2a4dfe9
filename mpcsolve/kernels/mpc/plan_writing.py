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
    for k in range(len(states)):
        state = predicted[k] if k < len(predicted) else point[(k - delay) * (nx + nu) :]
        for i in range(readout.n_plant):
            states[k, i] = state[i]
    limits = plan.limit_values if is_accepted else plan.limits.values
    for k in range(len(inputs)):
        stage = readout.in_force[k] if len(readout.in_force) else k
        at = readout.first_bound + stage * readout.bound_stride
        for i in range(nu):
            value, lower, upper = point[stage * (nx + nu) + nx + i], limits[0, at + i], limits[1, at + i]
            value = lower if value < lower else value
            inputs[k, i] = upper if value > upper else value
    iterate = plan.iterate
    record[0] = plan.cost if is_accepted else iterate.cost
    record[1] = plan.primal_error if is_accepted else iterate.primal_error
    record[2] = plan.dual_error if is_accepted else iterate.dual_error
    record[3] = plan.gap_error if is_accepted else iterate.gap_error
    copy(record[N_MEASURES : N_MEASURES + len(multipliers)], multipliers)
    copy(record[N_MEASURES + len(multipliers) :], point[len(inputs) * (nx + nu) + nx :])
