"""From the vectors of the stage-wise problem to a `Solution` in the user's terms, and back."""

from typing import NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.conflicts import Conflict
from mpcsolve._base.status import SUCCESSES, Status
from mpcsolve.control.feed import Feed
from mpcsolve.control.lifted_feed import LiftedFeed
from mpcsolve.control.solution import Solution
from mpcsolve.problems.stagewise_qp import StagewiseQP
from mpcsolve.reformulation.augmentation import Augmentation


class Outcome(NamedTuple):
    status: Status
    iterations: int
    solve_time: float
    method: str
    message: str
    conflict: tuple[Conflict, ...]
    measures: list[float]  # the cost, and the primal, dual and gap errors


class Vectors(NamedTuple):
    point: Array
    multipliers: Array
    is_kept: bool  # whether they are those of the last accepted plan, and not of the last solve


def read_solution(
    augmentation: Augmentation, problem: StagewiseQP, feed: Feed, source: Vectors, outcome: Outcome
) -> Solution:
    kept, nx, inputs = source.is_kept, augmentation.layout.n_plant, augmentation.formulation.inputs
    x, u, costates = problem.split(source.point)
    x, u, costates = x[:, :nx].copy(), u.clip(inputs.lower, inputs.upper), costates[:, :nx].copy()
    if not kept and outcome.status in SUCCESSES:
        u[0] = feed.history.clip(u[0])
    multipliers, (cost, *errors) = augmentation.gather(problem.table.unpack(source.multipliers)), outcome.measures
    if isinstance(feed, LiftedFeed) and feed.transit:
        prediction = feed.kept_prediction if kept else feed.prediction
        cost += feed.transit.complete(prediction, multipliers)
        x = np.concatenate([prediction.states, x[1:]])[: len(x)]
        costates = np.concatenate([np.zeros(prediction.states.shape), costates[1:]])[: len(x)]
    on_inputs, on_rates, on_states, on_outputs, *on_constraints = multipliers
    return Solution(
        status=outcome.status,
        x=x,
        u=augmentation.inputs_in_force(u),
        cost=cost,
        costates=costates,
        x_multipliers=np.concatenate([np.zeros((1, nx)), on_states]),
        y_multipliers=np.concatenate([np.zeros((1, on_outputs.shape[1])), on_outputs]),
        u_multipliers=on_inputs,
        du_multipliers=on_rates,
        constraint_multipliers=tuple(on_constraints[: augmentation.formulation.n_constraints]),
        l1_multipliers=tuple(on_constraints[augmentation.formulation.n_constraints :]),
        primal_residual=errors[0],
        dual_residual=errors[1],
        gap=errors[2],
        iterations=outcome.iterations,
        solve_time=outcome.solve_time,
        method=outcome.method,
        message=outcome.message,
        conflict=outcome.conflict,
    )


def row_multipliers(augmentation: Augmentation, problem: StagewiseQP, plan: Solution | None) -> Array:
    """The plan's multipliers, as far as the problem has such rows and they can bear them."""
    multipliers, rows = np.zeros(problem.n_rows), problem.program.rows
    if plan is None:
        return multipliers
    parts = [plan.u_multipliers, plan.du_multipliers, plan.x_multipliers[1:], plan.y_multipliers[1:]]
    parts += plan.constraint_multipliers + plan.l1_multipliers
    if [part.shape for part in parts] == [limit.shape for limit in augmentation.formulation.limits]:
        problem.table.pack(augmentation.scatter(parts), multipliers)
    most = np.where(rows.soft > 0, np.inf, rows.soft_l1)
    return multipliers.clip(np.where(np.isinf(rows.lower), 0.0, -most), np.where(np.isinf(rows.upper), 0.0, most))
