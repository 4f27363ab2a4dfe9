"""Move one sample's data into a stage-wise problem, and its answer out."""

import math

from mpcsolve.kernels.kkt.kkt_conditions import Iterate, Program
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.linalg.dense import copy, largest
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Vector


class History(Struct):
    """The inputs that have been applied, and the limits of the next one."""

    past: Vector  # newest first
    lower: Vector
    upper: Vector
    rate_lower: Vector
    rate_upper: Vector
    count: int = 0  # grows with each input, and is zero before the first


class Plan(Struct):
    """A copy of the last accepted iterate, which later solves leave alone."""

    iterate: Iterate
    point: Vector
    multipliers: Vector
    measures: Vector  # cost, then the primal, dual and gap errors
    successor: Indices  # the same row one stage later, or the row itself at its last stage
    guess: Vector  # the multipliers that the next search starts from; empty without warm starts
    first_input: Vector  # the place of u₀ in `point`
    history: History
    is_unshifted: int = 0  # whether the guess leaves the multipliers at their stages, or moves them one on
    # After a fast path, `point` has only u₀, and the measures have not been taken.
    is_pending: int = 0
    iterations: int = 0


@kernel
def load_state(initial_rhs: Vector, x: Vector) -> bool:
    """Set the initial state, unless it has the wrong length or is not finite."""
    if len(x) != len(initial_rhs) or not largest(x) < math.inf:
        return False
    for i in range(len(x)):
        initial_rhs[i] = -x[i]
    return True


@kernel
def load_target(program: Program, stages: Stages, first: int, stage_count: int, size: int, rows: Vector) -> bool:
    """Set the target of `size` variables at `stage_count` stages, beginning at variable `first`.

    `rows` holds one row per stage, of which the last is held. False if it is not finite. The right-hand side is
    brought up to date at the stages whose target changed.
    """
    if not largest(rows) < math.inf:
        return False
    width, last_row = stages.dynamics.shape[2], len(rows) - size
    for k in range(stage_count):
        source, target = rows[min(k * size, last_row) :], program.target[first + k * width :]
        changed = False
        for i in range(size):
            changed |= target[i] != source[i]
            target[i] = source[i]
        if changed:
            program.revision += 1
            stage = first // width + k
            begin, end = stage * width, min((stage + 1) * width, len(program.target))
            at = stages.hessian_at[stage]
            for i in range(begin, end):
                total = stages.diagonal[i] * program.target[i]
                if stages.is_dense[at]:
                    total, line, targets = 0.0, stages.hessian[at, i - begin], program.target[begin:end]
                    for j in range(len(targets)):
                        total += line[j] * targets[j]
                program.rhs[i] = total - program.gradient[i]
    return True


@inline
def _differs_in_sign(first: float, second: float) -> bool:
    return ((first > 0.0) != (second > 0.0)) | ((first < 0.0) != (second < 0.0))


@routine
def review_guess(plan: Plan) -> None:
    """Guess from now on in the way that would have foretold more of the iterate's active rows.

    Those of a transient move towards the present, but those that the end of the horizon causes stay at their stages.
    """
    old, new, advantage = plan.multipliers, plan.iterate.multipliers, 0
    for i in range(len(plan.guess)):
        advantage += int(_differs_in_sign(old[plan.successor[i]], new[i])) - int(_differs_in_sign(old[i], new[i]))
    if advantage:
        plan.is_unshifted = advantage > 0


@kernel
def write_guess(plan: Plan) -> None:
    if plan.is_unshifted:
        copy(plan.guess, plan.multipliers)
    else:
        for i in range(len(plan.guess)):
            plan.guess[i] = plan.multipliers[plan.successor[i]]


@routine
def apply_first_input(plan: Plan, u: Vector) -> None:
    """Keep the multipliers, and write the first input to `u` and to the history, exactly inside the limits."""
    history, past = plan.history, plan.history.past
    copy(plan.multipliers, plan.iterate.multipliers)
    write_guess(plan)
    for i in range(len(u)):
        reached = min(max(plan.first_input[i], past[i] + history.rate_lower[i]), past[i] + history.rate_upper[i])
        u[i] = plan.first_input[i] = min(max(reached, history.lower[i]), history.upper[i])
    for i in range(len(past) - 1, -1, -1):
        past[i] = u[i] if i < len(u) else past[i - len(u)]
    history.count += 1


@inline
def _keep_point(plan: Plan) -> None:
    iterate = plan.iterate
    copy(plan.point, iterate.point)
    plan.measures[0], plan.measures[1] = iterate.cost, iterate.primal_error
    plan.measures[2], plan.measures[3] = iterate.dual_error, iterate.gap_error
    plan.is_pending = 0


@kernel
def accept(plan: Plan, u: Vector) -> None:
    review_guess(plan)
    _keep_point(plan)
    apply_first_input(plan, u)


@kernel
def complete_plan(plan: Plan) -> None:
    """Take the iterate as the pending plan."""
    copy(plan.multipliers, plan.iterate.multipliers)
    _keep_point(plan)
