"""Accept a plan: keep it, apply its first input, and guess the next sample's multipliers from it."""

from mpcsolve.kernels.kkt.kkt_conditions import Iterate
from mpcsolve.kernels.linalg.dense import copy
from mpcsolve.kernels.mpc.limit_loading import Limits
from mpcsolve.kernels.runtime.jit import brief, inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Vector


class History(Struct):
    """The inputs that have been applied, and the limits of the next one."""

    past: Vector  # newest first
    lower: Vector
    upper: Vector
    rate_lower: Vector
    rate_upper: Vector
    replaced: Vector  # `past` as it was before a step's u_prev
    count: int = 0  # grows with each input, and is zero before the first
    replaced_at: int = -1  # the count at that time


class Plan(Struct):
    """A copy of the last accepted iterate, which later solves leave alone."""

    iterate: Iterate
    point: Vector
    multipliers: Vector
    successor: Indices  # the same row one stage later, or the row itself at its last stage
    guess: Vector  # the multipliers that the next search starts from; empty without warm starts
    first_input: Vector  # the place of u₀ in `point`
    history: History
    limits: Limits
    limit_values: Matrix  # a copy of their values
    limits_revision: int = -1
    is_unshifted: int = 0  # whether the guess leaves the multipliers at their stages, or moves them one on
    cost: float = 0.0
    primal_error: float = 0.0
    dual_error: float = 0.0
    gap_error: float = 0.0
    # After the fast path, `point` has only u₀, and the cost and the errors have not been measured.
    is_pending: int = 0
    iterations: int = 0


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
    """Keep the multipliers and limits, and write the first input to `u` and to the history, exactly inside those."""
    history, past = plan.history, plan.history.past
    if plan.limits_revision != plan.limits.revisions.limits:
        plan.limits_revision = plan.limits.revisions.limits
        for side in range(2):
            copy(plan.limit_values[side], plan.limits.values[side])
    copy(plan.multipliers, plan.iterate.multipliers)
    write_guess(plan)
    for i in range(len(u)):
        reached = min(max(plan.first_input[i], past[i] + history.rate_lower[i]), past[i] + history.rate_upper[i])
        u[i] = plan.first_input[i] = min(max(reached, history.lower[i]), history.upper[i])
    for i in range(len(past) - 1, -1, -1):
        past[i] = u[i] if i < len(u) else past[i - len(u)]
    history.count += 1


@inline
def keep_point(plan: Plan) -> None:
    iterate = plan.iterate
    copy(plan.point, iterate.point)
    plan.cost = iterate.cost
    plan.primal_error = iterate.primal_error
    plan.dual_error = iterate.dual_error
    plan.gap_error = iterate.gap_error


@brief
def accept(plan: Plan, u: Vector) -> None:
    review_guess(plan)
    keep_point(plan)
    apply_first_input(plan, u)
    plan.is_pending = 0


@brief
def complete_plan(plan: Plan) -> None:
    """Take the iterate as the pending plan."""
    copy(plan.multipliers, plan.iterate.multipliers)
    keep_point(plan)
    plan.is_pending = 0
