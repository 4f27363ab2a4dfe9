"""How far the end of a step is from what the linearisation foretold, in natural units and whatever the origin."""

import math

from mpcsolve.kernels.kkt.kkt_conditions import Iterate, Program
from mpcsolve.kernels.linalg.dense import fill, largest_product
from mpcsolve.kernels.runtime.jit import brief
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Vector


class Drift(Struct):
    program: Program
    iterate: Iterate
    sums: Vector  # scratch, one for each state


@brief
def measure_drift(drift: Drift) -> float:
    """The largest sum of a state's defects over the horizon, or miss of a nonlinear row, at the measured iterate."""
    program, iterate, sums, rows = drift.program, drift.iterate, drift.sums, drift.program.rows
    n, nx = len(program.target), len(drift.sums)
    fill(sums, 0.0)
    for at in range(n + nx, len(iterate.point), nx):
        defect = iterate.residual[at:]
        for i in range(nx):
            sums[i] += abs(defect[i])
    worst = largest_product(sums, program.inverse_unit[n : n + nx])
    for i in range(rows.n_bounds, len(rows.offset)):
        y, above, below = iterate.multipliers[i], iterate.values[i] - rows.upper[i], rows.lower[i] - iterate.values[i]
        if y == 0.0:
            worst = max(worst, max(above, below) / rows.unit[i])
        elif rows.soft_l1[i] == math.inf:
            worst = max(worst, min(abs(above), abs(below)) / rows.unit[i])
        else:  # a soft row is meant to be violated
            worst = max(worst, -max(above, below) / rows.unit[i])
    return worst
