"""The running cost that a closed loop has incurred, in the terms of its controller."""

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.limits import OUTPUTS, STATES, excess
from mpcsolve.reformulation.weights import half_squares


def state_costs(formulation: Formulation, x: Array, x_ref: Array, y: Array, y_ref: Array) -> Array:
    """Of each state and its outputs, with the penalties of their soft bounds."""
    on_states, on_outputs = formulation.limits[STATES], formulation.limits[OUTPUTS]
    costs = half_squares(x - x_ref, formulation.Q.at(0)) + on_states.penalty(excess(x, on_states.given[:, 0]))
    if formulation.uses_outputs:
        costs += half_squares(y - y_ref, formulation.Qy.at(0)) + on_outputs.penalty(excess(y, on_outputs.given[:, 0]))
    return costs


def input_costs(formulation: Formulation, u: Array, u_ref: Array, u_prev: Array) -> Array:
    """Of each of these successive inputs."""
    rates = np.diff(u, axis=0, prepend=[u_prev])
    return half_squares(u - u_ref, formulation.R.at(0)) + half_squares(rates, formulation.R_delta.at(0))


def further_costs(formulation: Formulation, x: Array, u: Array, p: Array) -> Array:
    """The running part of the controller's `costs`: of u[k] with x[k], and of x[k+1] alone."""
    running = (term for term in formulation.terms if not term.is_terminal)
    total = sum((term.costs(x[1:] if term.stages.start else x[:-1], u, p) for term in running), np.zeros(len(u)))
    for each in (limit for limit in formulation.limits if limit.is_cost and not limit.is_terminal):
        total += each.penalty(np.hstack([x[1:] if each.stages.start else x[:-1], u]) @ each.rows.matrix.T)
    return total
