"""Columns of the Gram matrix from the factors of a Riccati recursion, for several right-hand sides in one sweep.

A solve for one of them waits on each small product in turn. Side by side they fill the vector registers, and only the
values of the rows are wanted, so no costates are found. See `riccati_recursion` for the factors.
"""

from mpcsolve.kernels.kkt.riccati_recursion import Chain
from mpcsolve.kernels.linalg.dense import add_multiple, fill, multiply
from mpcsolve.kernels.runtime.jit import inline, kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix

BATCH = 12


class Sweeps(Struct):
    chain: Chain
    columns: Matrix  # one for each row
    slot: Indices  # the row itself once its column is known, and otherwise -1
    sensitivity: Matrix  # the rows' responses to each entry of x₀'s right-hand side
    batch: Indices
    responses: Matrix  # a line for each variable, and a column for each member of the batch
    scratch: Matrix  # a line for each input


@inline
def _sweep(sweeps: Sweeps, count: int) -> None:
    """Solve for so many members of the batch, and store the values of the rows."""
    chain = sweeps.chain
    rows, stages = chain.blocks.rows, chain.blocks.stages
    horizon, nu, width = chain.backward.shape
    nx = width - nu
    batch = sweeps.batch
    whole = (count + 3) // 4 * 4
    Z, half = sweeps.responses[:, :whole], sweeps.scratch[:nu, :whole]
    for i in range(len(Z)):
        fill(Z[i], 0.0)
    end = 0
    for j in range(count):
        if batch[j] >= 0:
            for entry in range(rows.start[batch[j]], rows.start[batch[j] + 1]):
                Z[rows.column[entry], j] = rows.coefficient[entry]
                end = max(end, rows.column[entry] // width + 1)

    for k in range(min(end, horizon) - 1, -1, -1):  # leave p in the place of x, and the feedforward input in that of u
        z, at = Z[k * width : (k + 1) * width], chain.factor_at[k]
        multiply(z, 1.0, stages.dynamics_transposed[stages.dynamics_at[k]], Z[(k + 1) * width :], 1.0, z, False)
        multiply(z[:nx], 1.0, chain.forward[at, :nx], z[nx:], 1.0, z, False)
        multiply(half, 1.0, chain.forward[at, nx:], z[nx:], 0.0, half, False)
        multiply(z[nx:], 1.0, chain.backward[at, :, nx:], half, 0.0, half, False)
    for i in range(nx):
        for j in range(count):
            Z[i, j] = -1.0 if batch[j] == -1 - i else 0.0
    for k in range(horizon):
        z, following = Z[k * width : (k + 1) * width], Z[(k + 1) * width : (k + 1) * width + nx]
        multiply(z[nx:], 1.0, chain.backward[chain.factor_at[k], :, :nx], z, 1.0, z[nx:], False)
        multiply(following, 1.0, stages.dynamics[stages.dynamics_at[k]], z, 0.0, following, False)

    for j in range(count):
        values = sweeps.columns[batch[j]] if batch[j] >= 0 else sweeps.sensitivity[-1 - batch[j]]
        for row in range(rows.n_bounds):
            values[row] = Z[rows.column[row], j]
        if batch[j] >= 0:
            sweeps.slot[batch[j]] = batch[j]
    total = sweeps.scratch[0, :count]
    for row in range(rows.n_bounds, len(rows.lower)):
        fill(total, 0.0)
        for entry in range(rows.start[row], rows.start[row + 1]):
            add_multiple(total, rows.coefficient[entry], Z[rows.column[entry]])
        for j in range(count):
            if batch[j] >= 0:
                sweeps.columns[batch[j], row] = total[j]
            else:
                sweeps.sensitivity[-1 - batch[j], row] = total[j]


@kernel
def sweep_columns(sweeps: Sweeps, wanted: Indices) -> int:
    """Find the missing columns of these rows, where −1 − i stands for line i of the sensitivity. Return their count."""
    count = total = 0
    for i in range(len(wanted)):
        if wanted[i] < 0 or sweeps.slot[wanted[i]] < 0:
            sweeps.batch[count] = wanted[i]
            count += 1
        if count == BATCH or (count and i == len(wanted) - 1):
            _sweep(sweeps, count)
            total += count
            count = 0
    return total
