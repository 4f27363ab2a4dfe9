"""Put the direction in which a cost falls without limit into the user's terms."""

from typing import Any

import numpy as np

from mpcsolve._base.conflicts import listed, name_stages
from mpcsolve.problems.tree_qp import TreeQP
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.limits import INPUTS

_MESSAGE = (
    "The problem is unbounded. The linear costs fall without limit as {moves}. Give {bounds} a finite value there, "
    "or weight the input with R, or check the signs of u_cost and x_cost.{penalties}"
)
_PENALTIES = " A limit that has only soft_l1 does not hold against prices that gain more than it charges."


def describe_ray(formulation: Formulation, qp: Any) -> str:
    """For a quadratic program that has been found UNBOUNDED."""
    ray = np.append(qp.prices.ray / qp.program.unit[: qp.n_variables], np.zeros(qp.n_equalities))
    inputs = qp.trajectories(ray)[1] if isinstance(qp, TreeQP) else qp.split(ray)[1][None]
    inputs = inputs[:, formulation.blocking.in_force()] / np.abs(inputs).max()
    moves, bounds = [], {}
    for sign, verb, bound in (1, "rises", "u_max"), (-1, "falls", "u_min"):
        is_moving = (sign * inputs > 1e-6).any(axis=0)
        for row in np.flatnonzero(is_moving.any(axis=0)).tolist():
            signal = formulation.limits[INPUTS].signals[row]
            stages = name_stages(tuple(np.flatnonzero(is_moving[:, row]).tolist()))
            moves.append(f"input {row}" + f" ({signal})" * (signal != f"u[{row}]") + f" {verb} at {stages}")
            bounds[bound] = True
    rows = qp.program.rows
    has_l1 = bool((np.isfinite(rows.soft_l1) & (rows.soft == 0)).any())
    return _MESSAGE.format(moves=listed(moves), bounds=" or ".join(bounds), penalties=_PENALTIES * has_l1)
