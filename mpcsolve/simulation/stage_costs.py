"""The running cost that a closed loop has incurred, in the terms of its controller.

Each sample is the first stage of a plan, and has that stage's weights and matrices.
"""

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.limits import BOUNDS, OUTPUTS, STATES, Limit
from mpcsolve.reformulation.weights import half_squares
from mpcsolve.simulation.data_in_force import DataInForce


def state_costs(formulation: Formulation, x: Array, x_ref: Array, y: Array, y_ref: Array) -> Array:
    """Of the weights on each state and its outputs."""
    costs = half_squares(x - x_ref, formulation.Q.at(0))
    return costs + half_squares(y - y_ref, formulation.Qy.at(0)) if formulation.uses_outputs else costs


def input_costs(formulation: Formulation, u: Array, u_ref: Array, u_prev: Array) -> Array:
    """Of the weights on each of these successive inputs."""
    rates = np.diff(u, axis=0, prepend=[u_prev])
    return half_squares(u - u_ref, formulation.R.at(0)) + half_squares(rates, formulation.R_delta.at(0))


def further_costs(formulation: Formulation, data: DataInForce, x: Array, u: Array, y: Array, p: Array) -> Array:
    """The linear costs, the penalties of soft limits and the controller's `costs`, but for the terminal ones."""
    running = (term for term in formulation.terms if not term.is_terminal)
    total = sum((term.costs(x[1:] if term.stages.start else x[:-1], u, p) for term in running), np.zeros(len(u)))
    for name, costs in data.costs.items():
        total += np.sum(costs * (x[1:] if name == "x_cost" else u), axis=1)
    limits = formulation.limits
    bounded = {STATES: x[1:], OUTPUTS: y[1:]}
    for index in [*bounded, *running_rows(formulation)]:
        limit = limits[index]
        if np.isfinite(limit.rows.soft_l1[limit.rows.kept]).any():
            values = bounded[index] if index in bounded else row_values(limit, x, u, p)
            total += limit.penalty(values - values.clip(*data.limits[index]))
    return total


def running_rows(formulation: Formulation) -> list[int]:
    """The numbers of the constraints and l1 costs among the limits, without the terminal ones."""
    is_terminal = [each.terminal for each in formulation.traced["constraints"]]
    is_terminal += [each.is_terminal for each in formulation.limits if each.is_cost]
    return [len(BOUNDS) + number for number, each in enumerate(is_terminal) if not each]


def row_values(limit: Limit, x: Array, u: Array, p: Array) -> Array:
    """Of u[k] with x[k], or of x[k+1] alone."""
    states = x[1:] if limit.stages.start else x[:-1]
    rows = limit.rows
    return rows.function.at_rows(states, u, p) if rows.function else np.hstack([states, u]) @ rows.matrix.T
