"""Nonlinear control problems from the textbooks, and small ones that each use one feature."""

from dataclasses import replace

import numpy as np

from tests.oracles.nlp_oracle import Case, Cost, Rows


def van_der_pol(damping):
    return lambda x, u, p, m: [x[1], damping * (1 - x[0] ** 2) * x[1] - x[0] + u[0]]


def pendulum(x, u, p, m):
    return [x[1], -9.81 * m.sin(x[0]) - 0.1 * x[1] + u[0]]


def cart_pole(x, u, p, m):
    s, c = m.sin(x[1]), m.cos(x[1])
    push = (u[0] + 0.1 * s * (0.8 * x[3] ** 2 - 9.81 * c)) / (1 + 0.1 * s**2)
    return [x[2], x[3], push, (9.81 * s - c * push) / 0.8]


def stirred_tank(x, u, p, m):
    """Concentration in mol/l, temperature in K and level in m: an exothermic reactor, in minutes."""
    rate, area = 7.2e10 * m.exp(-8750 / x[1]) * x[0], np.pi * 0.219**2
    inflow = 0.1 / (area * x[2])
    heating = 5e4 / 239 * rate + 2 * 54.94 / (0.219 * 239) * (u[0] - x[1])
    return [inflow * (1 - x[0]) - rate, inflow * (350 - x[1]) + heating, (0.1 - u[1]) / area]


def four_tanks(x, u, p, m):
    q = [hole * m.sqrt(2 * 981 * x[i]) for i, hole in enumerate([0.071, 0.057, 0.071, 0.057])]
    a, b = 3.33 * u[0], 3.35 * u[1]
    return [(q[2] - q[0] + 0.7 * a) / 28, (q[3] - q[1] + 0.6 * b) / 32, (0.4 * b - q[2]) / 28, (0.3 * a - q[3]) / 32]


def robertson(x, u, p, m):
    """Reactions whose rates span nine orders of magnitude, with a feed of the first species."""
    slow, fast, fastest = 0.04 * x[0], 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [fast - slow + u[0], slow - fast - fastest, fastest - 0.05 * x[2]]


def levitation(x, u, p, m):
    """A steel ball under a magnet: a gap of millimetres in metres, a current in microamperes, and megavolts."""
    return [x[1], 9.81 - 1.6e-15 * (x[2] / x[0]) ** 2, (1e12 * u[0] - 10 * x[2]) / 0.4]


def unicycle(x, u, p, m):
    return [u[0] * m.cos(x[2]), u[0] * m.sin(x[2]), u[1]]


def predator_prey(x, u, p, m):
    return [x[0] * (1 - x[1] - 0.4 * u[0]), x[1] * (x[0] - 1 - 0.2 * u[0])]


def bioreactor(x, u, p, m):
    growth = 0.53 * x[1] / (0.12 + x[1] + 0.4545 * x[1] ** 2)
    return [(growth - u[0]) * x[0], u[0] * (4 - x[1]) - growth * x[0] / 0.4]


def rigid_rotation(x, u, p, m):
    return [-x[1] * x[2] + u[0], x[0] * x[2] + u[1] / 2, -x[0] * x[1] / 3]


def rocket(x, u, p, m):
    """In SI units, with the least use of fuel as the only cost."""
    return [x[2], x[3], u[0] * m.sin(u[1]) / x[4], u[0] * m.cos(u[1]) / x[4] - 9.81, -u[0] / 2800]


_HOLDING = 0.01 * (9.81 / 1.6e-15) ** 0.5
TEXTBOOK = {
    "van der Pol": Case(
        van_der_pol(1), [1, 0], 1, 0.25, 40, {"Q": 1, "R": 1, "u_min": -0.75, "u_max": 1, "x_min": [None, -0.4]}
    ),
    "pendulum swing-up": Case(
        pendulum, [0, 0], 1, 0.05, 50, {"Q": [10, 0.1], "R": 0.01, "u_min": -8, "u_max": 8, "x_ref": [np.pi, 0]}
    ),
    "cart-pole swing-up": Case(
        cart_pole, [0, np.pi, 0, 0], 1, 0.05, 20, {"Q": [1e3, 1e3, 0.01, 0.01], "R": 0.01, "u_min": -80, "u_max": 80}
    ),
    "stirred tank": Case(
        stirred_tank,
        [0.05, 243, 0.33],
        2,
        0.25,
        16,
        {
            "Q": [1.3, 1e-5, 2.3],
            "R": [1e-5, 100],
            "x_ref": [0.878, 324.5, 0.659],
            "u_ref": [300, 0.1],
            "u_min": [285, 0.085],
            "u_max": [315, 0.115],
        },
        substeps=4,
    ),
    "four tanks": Case(
        four_tanks,
        [2, 18, 2, 1.5],
        2,
        5,
        30,
        {"Q": [1, 1, 0, 0], "R": 0.01, "x_ref": [12.4, 12.7, 0, 0], "u_min": 0, "u_max": 10, "x_min": 1, "x_max": 20},
    ),
    "stiff: Robertson": Case(
        robertson,
        [1, 0, 0],
        1,
        2,
        30,
        {"Q": [0, 0, 10], "R": 10, "x_ref": [0, 0, 0.4], "u_min": 0, "u_max": 0.1, "x_min": 0},
        "reverse_euler",
    ),
    "stiff: van der Pol": Case(
        van_der_pol(1000), [2, 0], 1, 5, 30, {"Q": [1, 0], "R": 1e-3, "x_ref": [1.5, 0], "u_min": -20}, "reverse_euler"
    ),
    "badly scaled: levitation": Case(
        levitation,
        [0.012, 0, _HOLDING],
        1,
        0.004,
        40,
        {
            "Q": [1e6, 10, 0],
            "R": 1e9,
            "x_ref": [0.01, 0, 0],
            "u_ref": 1e-11 * _HOLDING,
            "u_min": 0,
            "u_max": 2.4e-5,
            "x_min": [0.002, None, None],
        },
    ),
    "unicycle and obstacle": Case(
        unicycle,
        [0, 0, 0],
        2,
        0.2,
        30,
        {"Q": [1, 1, 0], "R": 0.1, "x_ref": [4, 0.3, 0], "u_min": [0, -1], "u_max": 1},
        rows=[Rows(lambda x, u, p, m: (x[0] - 2) ** 2 + (x[1] + 0.3) ** 2, lower=0.64)],
    ),
    "predator and prey": Case(
        predator_prey, [0.5, 0.7], 1, 0.2, 60, {"Q": 1, "x_ref": 1, "R": 1e-3, "u_min": 0, "u_max": 1}
    ),
    "underactuated rotation": Case(
        rigid_rotation,
        [1, -0.8, 0.3],
        2,
        0.2,
        25,
        {"Q": 1, "R": 1},
        rows=[
            Rows(lambda x, u, p, m: u[0] ** 2 + u[1] ** 2, upper=0.8, stages="inputs"),
            Rows(lambda x, u, p, m: [x[0], x[1]], 0, 0, "terminal"),
        ],
    ),
    "rocket landing": Case(
        rocket,
        [300, 1500, -10, -90, 25000],
        2,
        0.5,
        50,
        {"u_min": [1e5, -0.4], "u_max": [8e5, 0.4], "x_min": [None, 0, None, None, 18000]},
        rows=[Rows(lambda x, u, p, m: x[:4], 0, 0, "terminal")],
        costs=[Cost(lambda x, u, p, m: -x[4], "terminal")],
    ),
}
# These have many local minima, or start at a saddle point. Which minimum a method finds is a matter of chance.
MULTIMODAL = {
    "economic bioreactor": Case(
        bioreactor,
        [1, 0.5],
        1,
        0.25,
        30,
        {"R": 0.1, "u_min": 0, "u_max": 0.6, "x_min": 0},
        costs=[Cost(lambda x, u, p, m: -u[0] * x[0], "inputs")],
    ),
    "sideways unicycle": Case(unicycle, [0, 1, 0], 2, 0.1, 40, {"Q": [10, 10, 0.1], "R": 0.1, "u_min": -2, "u_max": 2}),
    "parallel parking": Case(
        lambda x, u, p, m: [x[3] * m.cos(x[2]), x[3] * m.sin(x[2]), x[3] * m.tan(u[0]) / 2.7, u[1]],
        [0, 2, 0, 0],
        2,
        0.2,
        50,
        {"R": 1, "u_min": [-0.6, -2], "u_max": [0.6, 2]},
        rows=[Rows(lambda x, u, p, m: x, 0, 0, "terminal")],
    ),
    "hanging pendulum": Case(
        pendulum,
        [0, 0],
        1,
        0.05,
        40,
        {"R": 0.01, "u_min": -8, "u_max": 8},
        costs=[Cost(lambda x, u, p, m: 1 + m.cos(x[0]))],
    ),
}

BASE = Case(van_der_pol(1), [1.0, 0.5], 1, 0.1, 15, {"Q": [2, 1], "R": 0.1, "u_min": -2, "u_max": 2})


def _ring(x, u, p, m):
    return x[0] ** 2 + 2 * x[1] ** 2


def _with(**settings):
    return replace(BASE, settings=BASE.settings | settings)


FEATURES = {
    **{
        name: replace(BASE, integrator=name, substeps=1 + ("heun" in name))
        for name in ("euler", "heun", "rk4", "reverse_euler", "reverse_heun", "reverse_rk4")
    },
    "discrete": replace(BASE, f=lambda x, u, p, m: [m.sin(x[1]) + x[0] / 2, x[0] * x[1] + u[0]], integrator="discrete"),
    "horizon 1": replace(BASE, horizon=1, rows=[Rows(_ring, upper=1.2)], costs=[Cost(_ring, "terminal")]),
    "no bounds": replace(BASE, settings={"Q": 1, "R": 1, "Qf": [5, 7]}),
    "zero R": _with(R=0),
    "hard state bound": _with(x_min=[None, -0.3]),
    "soft state bound": _with(x_max=[0.5, None], soft=50),
    "l1 state bound": _with(x_max=[0.8, None], soft_l1=5),
    "mixed state bound": _with(x_max=[0.8, None], soft=20, soft_l1=2),
    "hard row": replace(BASE, rows=[Rows(_ring, lower=0.9)]),
    "soft row": replace(BASE, rows=[Rows(_ring, 0.9, 1.0, soft=30)]),
    "l1 row": replace(BASE, rows=[Rows(_ring, 0.9, 1.0, soft_l1=3)]),
    "soft equality": replace(BASE, rows=[Rows(_ring, 1, 1, soft=10, soft_l1=1)]),
    "terminal equality": replace(BASE, rows=[Rows(_ring, 0.8, 0.8, "terminal")]),
    "mixed rows": replace(
        BASE, rows=[Rows(lambda x, u, p, m: [u[0] * x[0], m.sin(u[0]) + x[1]], [-1, -np.inf], [np.inf, 0], "inputs")]
    ),
    "path equality": replace(
        BASE,
        f=lambda x, u, p, m: [x[1] + u[1], u[0] - m.sin(x[0])],
        n_inputs=2,
        rows=[Rows(lambda x, u, p, m: u[1] - 0.3 * u[0] * x[0], 0.1, 0.1, "inputs")],
    ),
    "state equality": Case(
        lambda x, u, p, m: [x[2], x[3], u[0], u[1]],
        [1, 0, 0, 0],
        2,
        0.1,
        30,
        {"Q": [1, 1, 0.1, 0.1], "R": 0.1, "x_ref": [-1, 0.3, 0, 0]},
        rows=[Rows(lambda x, u, p, m: x[0] ** 2 + x[1] ** 2, 1, 1)],
    ),
    "least squares": replace(
        BASE,
        costs=[
            Cost(lambda x, u, p, m: [m.sin(x[0]) - 0.3, x[0] * x[1]], weight=np.array([[4, 1], [1, 2]])),
            Cost(lambda x, u, p, m: [u[0] * x[0] - 0.2], "inputs", np.eye(1)),
            Cost(lambda x, u, p, m: [m.exp(x[0]) - 1], "terminal", 3 * np.eye(1)),
        ],
    ),
    "general costs": replace(
        BASE,
        settings={"u_min": -2, "u_max": 2},
        costs=[
            Cost(lambda x, u, p, m: 1 - m.cos(x[0]) + x[1] ** 4),
            Cost(lambda x, u, p, m: 0.1 * m.cosh(u[0]) + 0.05 * u[0] * x[1], "inputs"),
            Cost(_ring, "terminal"),
        ],
    ),
    "parameters per stage": replace(
        BASE,
        f=lambda x, u, p, m: [x[1], p[0] * (1 - x[0] ** 2) * x[1] - x[0] + u[0]],
        p=np.column_stack([np.linspace(0.5, 2, 10), np.linspace(-0.5, -0.2, 10)]),
        rows=[Rows(lambda x, u, p, m: x[1] - p[1], lower=0), Rows(lambda x, u, p, m: u[0] * p[0], -1.2, 9, "inputs")],
        costs=[Cost(lambda x, u, p, m: [x[0] - p[0]], weight=np.eye(1))],
    ),
}
