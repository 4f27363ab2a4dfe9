"""Two nonlinear plants in awkward units, with what their steps are given at each sample."""

import numpy as np

from mpcsolve import NonlinearConstraint, NonlinearModel
from tests.oracles.nlp_oracle import Case


def _reactor(x, u, p, m):
    """A ⇌ B in a stirred tank. mol/m³ of both and K; m³/s of feed and W of heat."""
    rate = 4e5 * m.exp(-6500 / x[2]) * x[0] - 2e-4 * x[1]
    dilution = u[0] / 2.0
    return [dilution * (5000 - x[0]) - rate, rate - dilution * x[1], dilution * (300 - x[2]) + u[1] / 8e6 - 2e-3 * rate]


class Reactor:
    """It sells B and buys feed and heat, at a price that changes over the day. There are no weights."""

    horizon = 20
    x0 = np.array([3000.0, 1500.0, 325.0])
    u_prev = np.array([2e-3, 2e5])

    def __init__(self, integrator="rk4"):
        self.case = Case(_reactor, self.x0, 2, 60.0, self.horizon, {}, integrator)
        self.model = NonlinearModel(lambda x, u: _reactor(x, u, (), np), 3, 2, dt=60.0, integrator=integrator)
        self.params = {"horizon": self.horizon, "u_min": [5e-4, 0.0], "u_max": [4e-3, 1e6], "x_cost": [0, -4e-4, 0]}
        self.params |= {"u_cost": [0.0, 0.0], "x_max": [None, None, 350.0]}

    def step(self, k):
        """Heat is cut off for a while, and the temperature is limited only now and then."""
        t = k + np.arange(self.horizon)
        ones = np.ones(self.horizon)
        return {
            "u_cost": np.column_stack([30 * ones, 6e-7 * (1 + 0.8 * np.sin(t / 5))]),
            "u_max": np.column_stack([4e-3 * ones, np.where(t % 30 // 4 == 4, 0.0, 1e6)]),
            "x_max": np.column_stack([np.inf * ones, np.inf * ones, np.where(t % 24 < 12, np.inf, 335 + t % 3)]),
        }


def _bicycle(x, u, p, m):
    """Along the road in km, across it in mm, the heading in degrees and the speed in km/h; rad of steering and g."""
    heading, speed = x[2] * (np.pi / 180), x[3] / 3.6
    return [
        speed * m.cos(heading) / 1e3,
        1e3 * speed * m.sin(heading),
        speed * m.tan(u[0]) * (180 / np.pi / 2.7),
        35 * u[1],
    ]


def front_corner(x, u=None):
    """How far the front right corner is to the left of the lane's middle, in m, with the sine as its series."""
    heading = x[2] * (np.pi / 180)
    return [x[1] / 1e3 + 3.5 * (heading - heading**3 / 6) - 0.9 * (1 - heading**2 / 2)]


class Vehicle:
    """It passes a cyclist who weaves, which limits its front corner at the stages when the two are level."""

    horizon = 25
    x0 = np.array([812.0, 100.0, 0.0, 70.0])
    u_prev = np.zeros(2)

    def __init__(self, integrator="rk4"):
        self.case = Case(_bicycle, self.x0, 2, 0.1, self.horizon, {}, integrator)
        self.model = NonlinearModel(lambda x, u: _bicycle(x, u, (), np), 4, 2, dt=0.1, integrator=integrator)
        self.params = {"horizon": self.horizon, "Q": [0, 1e-6, 1e-2, 0.1], "R": [100.0, 10.0], "x_ref": [0, 0, 0, 72]}
        self.params |= {"u_min": [-0.05, -0.5], "u_max": [0.05, 0.2]}
        self.params["constraints"] = [NonlinearConstraint(front_corner, lower=-2.0, name="cyclist")]

    def step(self, k):
        t = k + 1 + np.arange(self.horizon)
        return {"limits": {"cyclist": (np.where(t % 50 // 10 == 2, 0.6 + 0.2 * np.sin(t / 3), -np.inf), None)}}
