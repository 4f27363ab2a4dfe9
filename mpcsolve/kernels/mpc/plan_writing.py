"""Write a plan out: the states and inputs in the user's terms, and a record of all else."""

from mpcsolve.kernels.linalg.dense import copy
from mpcsolve.kernels.mpc.accepted_plan import Plan
from mpcsolve.kernels.runtime.jit import brief, inline
from mpcsolve.kernels.runtime.python_objects import Object, entries_of
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Vector, as_rows

# A record has the cost and the three errors, then the multipliers of the rows, and then those of the dynamics.
N_MEASURES = 4


class Readout(Struct):
    plan: Plan
    is_accepted: int  # whether the next two are of the accepted plan, or else of the iterate
    point: Vector
    multipliers: Vector
    horizon: int
    n_plant: int
    n_states: int  # of a stage
    n_inputs: int
    in_force: Indices  # for each stage, the one whose input acts there; empty if no input is held
    first_bound: int  # the place of the inputs' bounds among the limits' values
    bound_stride: int  # from one stage's to the next
    limits: Matrix
    predicted: Matrix  # the states that a delay has decided, from the measured one on


@inline
def _copy_short(out: Vector, source: Vector) -> None:
    """On a stage's few entries, a loop that is vectorised would spend its time setting out."""
    i = 0
    while i + 4 <= len(out):
        out[i], out[i + 1], out[i + 2], out[i + 3] = source[i], source[i + 1], source[i + 2], source[i + 3]
        i += 4
    while i < len(out):
        out[i] = source[i]
        i += 1


@inline
def _clip_short(out: Vector, source: Vector, lower: Vector, upper: Vector) -> None:
    i = 0
    while i < len(out):
        value = lower[i] if source[i] < lower[i] else source[i]
        out[i] = upper[i] if value > upper[i] else value
        i += 1


@brief
def write_plan(readout: Readout, x: Object, u: Object, rest: Object) -> None:
    """Fill three new arrays, of which the last is the record. The inputs are exactly inside their bounds."""
    plan, point, multipliers, is_accepted = readout.plan, readout.point, readout.multipliers, readout.is_accepted
    nx, nu = readout.n_states, readout.n_inputs
    horizon, n_plant = readout.horizon, readout.n_plant
    states = as_rows(entries_of(x, (horizon + 1) * n_plant), horizon + 1, n_plant)
    inputs = as_rows(entries_of(u, horizon * nu), horizon, nu)
    costates = point[horizon * (nx + nu) + nx :]
    record = entries_of(rest, N_MEASURES + len(multipliers) + len(costates))
    predicted, limits = readout.predicted, readout.limits
    delay = max(len(predicted) - 1, 0)
    for k in range(horizon + 1):
        _copy_short(states[k], predicted[k] if k < len(predicted) else point[(k - delay) * (nx + nu) :])
    for k in range(horizon):
        at = readout.first_bound + k * readout.bound_stride
        _clip_short(inputs[k], point[k * (nx + nu) + nx :], limits[0, at:], limits[1, at:])
    for k in range(len(readout.in_force)):
        _copy_short(inputs[k], inputs[readout.in_force[k]])
    iterate = plan.iterate
    record[0] = plan.cost if is_accepted else iterate.cost
    record[1] = plan.primal_error if is_accepted else iterate.primal_error
    record[2] = plan.dual_error if is_accepted else iterate.dual_error
    record[3] = plan.gap_error if is_accepted else iterate.gap_error
    copy(record[N_MEASURES : N_MEASURES + len(multipliers)], multipliers)
    copy(record[N_MEASURES + len(multipliers) :], costates)
