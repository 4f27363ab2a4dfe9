"""Write a window of samples into the stage-wise problem of a linear estimator; see `estimation.window`.

A sample is in two stage groups. Its measurement group picks its Hessian and the first three stacks here. Its dynamics
group picks its dynamics and the fourth.
"""

import math

from mpcsolve.kernels.kkt.kkt_conditions import Program
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.linalg.dense import copy, dot
from mpcsolve.kernels.linalg.tiles import row_product
from mpcsolve.kernels.runtime.jit import inline, kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Stack, Vector, as_rows


class SampleLoader(Struct):
    program: Program
    stages: Stages
    whitened_C: Stack  # W C
    measurement_map: Stack  # from (y, 1) to W y and the offsets of the rows on the noise
    coefficients: Matrix  # of those rows
    offset_map: Stack  # from the last columns of a sample, or all, to the offset of its step
    n_prior_stages: int  # the stage of the first sample, and also both groups of a stage without one
    first_row: int  # on the noise
    ends_record: int  # whether the last sample has no step after it
    sample: Vector  # scratch: one with zeros for what is missing
    mapped: Vector  # scratch: what the measurement map gives
    oldest_measurement: Vector  # W y of the first sample
    is_redefined: int = 1  # whether a group has been given other matrices since the last load


@inline
def _change_groups(work: SampleLoader, k: int, group: int, dynamics_group: int, row: int) -> None:
    program = work.program
    stages = work.stages
    width = work.stages.dynamics.shape[2]
    stages.hessian_at[k] = group
    stages.dynamics_at[k] = dynamics_group
    for i in range(width):
        stages.diagonal[k * width + i] = stages.hessian[group, i, i]
        program.stiffness[k * width + i] = max(stages.hessian[group, i, i] * program.unit[i] ** 2, 1.0)
    copy(program.rows.coefficient[program.rows.start[row] :][: work.coefficients.shape[1]], work.coefficients[group])


@kernel
def load_samples(work: SampleLoader, flat_samples: Vector, groups: Indices, dynamics_groups: Indices) -> bool:
    """Return whether a matrix has changed. Stages beyond the samples are idle."""
    program = work.program
    stages = work.stages
    idle = work.n_prior_stages
    sample = work.sample
    mapped = work.mapped
    _, ny, nx = work.whitened_C.shape
    width = stages.dynamics.shape[2]
    n = len(program.target)
    samples = as_rows(flat_samples, len(groups), len(sample))
    known = sample[len(sample) - work.offset_map.shape[1] :]
    n_rows = len(mapped) - ny
    has_changed = False
    constant = 0.0
    for j in range(len(stages.dynamics_at) - work.n_prior_stages):
        k = work.n_prior_stages + j
        row = work.first_row + j * n_rows
        given = samples[min(j, len(groups) - 1)]
        group = groups[j] if j < len(groups) else idle
        dynamics_group = dynamics_groups[j] if j + work.ends_record < len(groups) else idle
        if work.is_redefined or stages.hessian_at[k] != group or stages.dynamics_at[k] != dynamics_group:
            _change_groups(work, k, group, dynamics_group, row)
            has_changed = True

        for i in range(len(sample)):
            sample[i] = 0.0 if math.isnan(given[i]) else given[i]
        rhs = program.rhs[k * width :][:nx]
        defect = program.rhs[n + (k + 1) * nx :][:nx]
        row_product(mapped, 1.0, sample[:ny], work.measurement_map[group], 1.0, work.measurement_map[group, ny])
        row_product(rhs, 1.0, mapped[:ny], work.whitened_C[group], 0.0, rhs)
        row_product(defect, -1.0, known, work.offset_map[dynamics_group], 0.0, defect)
        for i in range(nx):
            program.gradient[k * width + i] = -rhs[i]
        for i in range(n_rows):
            program.rows.offset[row + i] = mapped[ny + i]
        constant += 0.5 * dot(mapped[:ny], mapped)
        if j == 0:
            copy(work.oldest_measurement, mapped)
    program.constant = constant
    work.is_redefined = 0
    program.revision += 1
    return has_changed
