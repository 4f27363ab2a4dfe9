"""Whether natural units that were found for other matrices still fit; see `problems.unit_watch`."""

from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.linalg.dense import add_multiple, copy, dot, fill, largest
from mpcsolve.kernels.runtime.jit import brief, inline
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Matrix, Vector

# The lines of the probes. The first four go back along the dynamics, and the last goes forward.
RUNNING, TERMINAL, ROWS, LINKS, REACH = range(5)
N_PROBES = 5
# The probes are squares, so this lets a unit be off by a factor of two.
_MOST_DRIFT = 4.0


class Probes(Struct):
    """The matrices have an entry for each signal of (x, u) in each line."""

    stages: Stages
    rows: Rows
    row_unit: Vector  # as it was found
    steps: int
    gain: Matrix  # the mean squares of [A B]
    own: Matrix  # where the probes start. For LINKS and REACH it is the inverse squared units, and the squared ones.
    total: Matrix
    reference: Matrix
    scratch: Vector


@inline
def _measure_gain(probes: Probes) -> None:
    """Feedback holds unstable modes back, so their growth does not count."""
    dynamics, gain = probes.stages.dynamics, probes.gain
    nx = len(gain)
    for i in range(nx):
        for j in range(gain.shape[1]):
            total = 0.0
            for k in range(len(dynamics)):
                total += dynamics[k, i, j] ** 2
            gain[i, j] = total / len(dynamics)
    vector, image = probes.total[0, :nx], probes.scratch[:nx]
    copy(vector, probes.own[REACH])
    growth = 1.0
    for _ in range(probes.steps):
        growth = 1e-300
        for i in range(nx):
            image[i] = dot(vector, gain[i])
            growth = max(growth, image[i] * probes.own[LINKS, i])
        for i in range(nx):
            vector[i] = image[i] / growth
    for i in range(nx):
        for j in range(nx):
            gain[i, j] /= max(growth, 1.0)


@inline
def _measure_weights(probes: Probes) -> None:
    stages, rows, own = probes.stages, probes.rows, probes.own
    horizon = len(stages.dynamics_at)
    nx, width = probes.gain.shape
    for line in range(LINKS):
        fill(own[line], 0.0)
    for k in range(horizon):
        add_multiple(own[RUNNING], 1.0, stages.diagonal[k * width :])
    copy(own[TERMINAL, :nx], stages.diagonal[horizon * width :])
    for row in range(len(rows.lower)):
        for entry in range(rows.start[row], rows.start[row + 1]):
            own[ROWS, rows.column[entry] % width] += (rows.coefficient[entry] / probes.row_unit[row]) ** 2


@brief
def have_drifted(probes: Probes, has_new_weights: bool) -> bool:
    """Leave the probes in `total`, and compare them with the reference. The rows count among the weights."""
    gain, own, total, scratch = probes.gain, probes.own, probes.total, probes.scratch
    nx, width = gain.shape
    if has_new_weights:
        _measure_weights(probes)
    _measure_gain(probes)
    for line in range(N_PROBES):
        probe = total[line]
        copy(probe, own[line])
        if line == REACH:
            fill(probe[:nx], 0.0)
        for _ in range(probes.steps if largest(probe) != 0.0 else 0):
            if line == REACH:
                for i in range(nx):
                    scratch[i] = dot(probe, gain[i]) + 1e-6 * own[REACH, i]
                copy(probe[:nx], scratch)
            else:
                copy(scratch, own[line])
                for i in range(nx):
                    add_multiple(scratch, probe[i], gain[i])
                copy(probe, scratch)
    fits = True
    for line in range(N_PROBES):
        for i in range(width):
            before, after = probes.reference[line, i], total[line, i]
            fits &= (after <= _MOST_DRIFT * before) & (before <= _MOST_DRIFT * after) & (after < 1e300)
    return not fits
