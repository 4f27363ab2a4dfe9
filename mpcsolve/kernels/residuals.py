"""The absolute residuals of a general quadratic program, whose constraints C x have been given variables s = C x."""

from mpcsolve.kernels.dense import copy, magnitude, rank
from mpcsolve.kernels.jit import kernel
from mpcsolve.kernels.optimality import Iterate, Program
from mpcsolve.kernels.sparse import Sparse
from mpcsolve.kernels.structs import Struct
from mpcsolve.kernels.views import Vector


class Residuals(Struct):
    program: Program
    iterate: Iterate
    matrices: Sparse
    multipliers: Vector  # the answer's: of the bounds of x, and then of C x
    imbalance: Vector  # one for each x
    primal: float = 0.0
    dual: float = 0.0
    gap: float = 0.0


@kernel
def measure_absolute(work: Residuals) -> None:
    """For the iterate, which has just been measured. The multipliers of C x are the λ, where their signs are right."""
    rows, iterate, links, y = work.program.rows, work.iterate, work.matrices.links, work.multipliers
    n, size = len(work.imbalance), len(y)
    copy(work.imbalance, iterate.residual)
    primal, dual, gap = 0, 0, 0.0
    for row in range(len(rows.lower)):
        j, value, force = rows.column[row], iterate.values[row], iterate.multipliers[row]
        if j >= n:
            i = j - n
            value, force = value + iterate.coupled[size + i], iterate.point[size + i]
            if abs(rows.upper[row] if force > 0.0 else rows.lower[row]) > 1e300:
                for at in range(links.start[i], links.start[i + 1]):
                    work.imbalance[links.column[at]] += force * links.entry[at]
                force = 0.0
        y[j] = force
        primal = max(primal, rank(max(value - rows.upper[row], rows.lower[row] - value, 0.0)))
        if force != 0.0:
            gap += force * ((rows.upper[row] if force > 0.0 else rows.lower[row]) - value)
    for j in range(n):
        dual = max(dual, rank(work.imbalance[j]))
        gap -= iterate.point[j] * work.imbalance[j]
    work.primal, work.dual, work.gap = magnitude(primal), magnitude(dual), abs(gap)
