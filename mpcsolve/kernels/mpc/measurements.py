"""Write a window of samples into the stage-wise problem of a linear estimator; see `estimation.window`.

A sample has two *kinds*. That of its measurement picks its Hessian and the first three stacks here. That of its motion
picks its dynamics and the fourth.
"""

import math

from mpcsolve.kernels.kkt.kkt_conditions import Program
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.linalg.dense import copy, dot
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.jit import inline, kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Stack, Vector, as_rows


class Loader(Struct):
    program: Program
    stages: Stages
    sensor: Stack  # W C
    reading: Stack  # from (y, 1) to W y and the offsets of the rows on the noise
    coefficients: Matrix  # of those rows
    drive: Stack  # from the last columns of a sample, or all, to the offset of its step
    lead: int  # the stage of the first sample, and also both kinds of a stage without one
    first_row: int  # on the noise
    ends_record: int  # whether the last sample has no step after it
    sample: Vector  # scratch: one with zeros for what is missing
    read: Vector  # scratch
    oldest: Vector  # what was read from the first sample
    is_redefined: int = 1  # whether a kind has been given other matrices since the last load


@inline
def _change_kinds(work: Loader, k: int, kind: int, motion: int, row: int) -> None:
    program, stages, width = work.program, work.stages, work.stages.dynamics.shape[2]
    stages.hessian_at[k], stages.dynamics_at[k] = kind, motion
    for i in range(width):
        stages.diagonal[k * width + i] = stages.hessian[kind, i, i]
        program.stiffness[k * width + i] = max(stages.hessian[kind, i, i] * program.unit[i] ** 2, 1.0)
    copy(program.rows.coefficient[program.rows.start[row] :][: work.coefficients.shape[1]], work.coefficients[kind])


@kernel
def load_samples(work: Loader, flat_samples: Vector, kinds: Indices, motions: Indices) -> bool:
    """Return whether a matrix has changed. Stages beyond the samples are idle."""
    program, stages, idle, sample, read = work.program, work.stages, work.lead, work.sample, work.read
    (_, ny, nx), width, n = work.sensor.shape, stages.dynamics.shape[2], len(program.target)
    samples, driving = as_rows(flat_samples, len(kinds), len(sample)), sample[len(sample) - work.drive.shape[1] :]
    n_rows, has_changed, constant = len(read) - ny, False, 0.0
    for j in range(len(stages.dynamics_at) - work.lead):
        k, row, given = work.lead + j, work.first_row + j * n_rows, samples[min(j, len(kinds) - 1)]
        kind = kinds[j] if j < len(kinds) else idle
        motion = motions[j] if j + work.ends_record < len(kinds) else idle
        if work.is_redefined or stages.hessian_at[k] != kind or stages.dynamics_at[k] != motion:
            _change_kinds(work, k, kind, motion, row)
            has_changed = True

        for i in range(len(sample)):
            sample[i] = 0.0 if math.isnan(given[i]) else given[i]
        pull, defect = program.rhs[k * width :][:nx], program.rhs[n + (k + 1) * nx :][:nx]
        row_product(read, 1.0, sample[:ny], work.reading[kind], 1.0, work.reading[kind, ny])
        row_product(pull, 1.0, read[:ny], work.sensor[kind], 0.0, pull)
        row_product(defect, -1.0, driving, work.drive[motion], 0.0, defect)
        for i in range(nx):
            program.gradient[k * width + i] = -pull[i]
        for i in range(n_rows):
            program.rows.offset[row + i] = read[ny + i]
        constant += 0.5 * dot(read[:ny], read)
        if j == 0:
            copy(work.oldest, read)
    program.constant, work.is_redefined = constant, 0
    program.revision += 1
    return has_changed
