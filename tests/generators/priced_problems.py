"""Seeded problems with linear costs, down to linear programs. All are in units near one."""

from dataclasses import replace

import numpy as np

from mpcsolve import LinearConstraint
from tests.generators.random_plants import FEATURES, Case
from tests.generators.varying_data import varying_case

WEIGHTS = "Q", "Qf", "R", "Qy", "R_delta"
KINDS = "linear", "some weights", "tiny R", "lifted", "displaced", "house", "battery", "inventory"


def prices(rng, horizon, size):
    """Of any sign, or flat, or in a few steps, or zero at most stages or at all."""
    drawn = rng.normal(size=(horizon, size))
    patterns = (
        drawn,
        1 + 0.3 * drawn,
        drawn[:1],
        np.round(1 + drawn),
        drawn * (rng.random(drawn.shape) < 0.1),
        0 * drawn,
    )
    return patterns[rng.choice(len(patterns), p=[0.3, 0.2, 0.15, 0.15, 0.15, 0.05])]


def priced_case(seed, kind):
    rng = np.random.default_rng([seed, 21])
    everyday = {"house": _house, "battery": _battery, "inventory": _inventory}
    if kind in everyday:
        return everyday[kind](rng, int(rng.choice([6, 24, 48])))
    variations = ["costs", *(name for name in ("bounds", "blocks") if rng.random() < 0.4)]
    features = {name for name in FEATURES if rng.random() < 0.3}
    case = varying_case(seed, variations, features - {"varying"} if "y" in features else features)
    N, nx, nu = case.params["horizon"], case.model.n_states, case.model.n_inputs
    params = {name: value for name, value in case.params.items() if name not in (*WEIGHTS, "x_cost", "u_cost")}
    params["u_cost"] = prices(rng, N, nu)
    if rng.random() < 0.4:
        params["x_cost"] = prices(rng, N, nx)
    if rng.random() < 0.2:  # an l1 cost
        params["constraints"] = [*params["constraints"], LinearConstraint(None, np.eye(nu), 0, 0, soft_l1=1, name="l1")]
    if kind == "some weights" or (kind == "lifted" and rng.random() < 0.4):
        name, size = [("Q", nx), ("R", nu), ("R_delta", nu)][rng.integers(3)]
        params[name] = 10 ** rng.uniform(-2, 2, size) * (rng.random(size) < 0.5)
    if kind == "tiny R":
        params["R"] = np.full(nu, 10 ** rng.uniform(-14, -2))
    if kind == "lifted":
        for name, none in ("u_min", -np.inf), ("u_max", np.inf):
            params[name] = np.where(rng.random(params[name].shape) < rng.choice([0.1, 0.5]), none, params[name])
    x0 = case.x0 + (kind == "displaced") * rng.choice([0.1, 1, 5]) * rng.normal(size=nx)
    return replace(case, params=params, x0=x0)


def _case(A, B, C, offset, x0, **params):
    plant = {"A": np.array(A, float), "B": np.array(B, float), "C": np.array(C, float), "offset": offset}
    limits = {name: np.atleast_2d(value) * 1.0 for name, value in params.items() if name.endswith(("_min", "_max"))}
    return Case(plant, params | limits | {"constraints": []}, np.array(x0, float), {"u_prev": np.zeros(len(B[0]))})


def _house(rng, N):
    """A heat pump warms a floor, and that a room whose comfort band is soft. The day may be too cold for it."""
    to_room, to_floor, loss = rng.uniform(0.02, 0.2), rng.uniform(0.02, 0.2), rng.uniform(0.005, 0.03)
    outside = rng.uniform(-15, 15) + 4 * np.sin(np.arange(N) / 4 + rng.uniform(0, 6))
    A = [[1 - to_room - loss, to_room], [to_floor, 1 - to_floor]]
    B = [[rng.choice([0, 0.05])], [rng.uniform(0.1, 0.4)]]
    comfort = np.where(np.arange(N) % 24 < rng.integers(24), 20, 17)[:, None]
    soft = [{"soft_l1": 10 ** rng.uniform(0, 6)}, {"soft": 10 ** rng.uniform(0, 4)}, {"soft": 10.0, "soft_l1": 10.0}]
    limits = {"u_min": 0, "u_max": 5, "y_min": comfort, "y_max": np.full((N, 1), rng.choice([24, np.inf]))}
    offset = np.outer(outside, [loss, 0])
    x0 = rng.uniform(15, 25, 2)
    return _case(A, B, [[1, 0]], offset, x0, horizon=N, u_cost=prices(rng, N, 1), **limits, **soft[rng.integers(3)])


def _battery(rng, N):
    """With round numbers, so that it is often full or empty just as its power is at a limit."""
    efficiency = rng.choice([1, 1, 0.9])
    capacity = rng.choice([1, 4, 10])
    limits = {"u_min": [0, 0], "u_max": [1, rng.choice([1, 2])], "x_min": 0, "x_max": capacity}
    limits |= {"du_min": [-0.5, -0.5], "du_max": [0.5, 0.5]} if rng.random() < 0.2 else {}
    B = [[efficiency, -1 / efficiency]]
    x0 = [capacity * rng.choice([0, 0.5, 1, rng.random()])]
    A = [[rng.choice([1, 1, 0.999])]]
    return _case(A, B, [[1]], np.zeros(1), x0, horizon=N, u_cost=prices(rng, N, 1) * [1, -1], **limits)


def _inventory(rng, N):
    """No signal has two limits: a factory's stock is shipped to a shop, which must meet the demand."""
    demand = rng.poisson(rng.choice([0.2, 3]), N)
    costs = {"u_cost": np.abs(prices(rng, N, 2)), "x_cost": rng.choice([0, 0.05, 0.3], (1, 2))}
    limits = {"u_min": [0, 0], "x_min": [0, 0]}
    offset = np.outer(demand, [0.0, -1.0])
    return _case(np.eye(2), [[1, -1], [0, 1]], np.eye(2), offset, rng.choice([0, 5], 2), horizon=N, **costs, **limits)
