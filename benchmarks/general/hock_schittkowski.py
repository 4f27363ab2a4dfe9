"""Sixty problems of Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes" (1981), by their numbers.

Each has its standard start and its known optimal cost. Functions take the variables one by one, as a, b, c and so on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import cos, exp, log, pi, sin, sqrt

INF = np.inf


class Case(NamedTuple):
    f: Callable
    x0: list[float]
    optimum: float
    lb: Any = None
    ub: Any = None
    at_least_zero: Callable | None = None
    zero: Callable | None = None

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of `solve_nlp`."""
        given = [(g, upper) for g, upper in ((self.at_least_zero, INF), (self.zero, 0.0)) if g]
        arguments = {"f": lambda x: self.f(*x), "x0": self.x0, "lb": self.lb, "ub": self.ub}
        if not given:
            return arguments
        upper = [limit for g, limit in given for _ in g(*np.array(self.x0, float))]
        return arguments | {"constraints": lambda x: [v for g, _ in given for v in g(*x)], "lower": 0, "upper": upper}

    def is_reached_at(self, x: np.ndarray) -> bool:
        """The cost is the known one to five digits, and no limit is passed by more than 1e-6."""
        lb, ub = (-INF if self.lb is None else self.lb), (INF if self.ub is None else self.ub)
        misses = [*(lb - x), *(x - ub), *np.negative(self.at_least_zero(*x) if self.at_least_zero else [])]
        misses += [*np.abs(self.zero(*x) if self.zero else [])]
        return max(misses) <= 1e-6 and abs(self.f(*x) - self.optimum) <= 1e-5 * max(abs(self.optimum), 1)


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def three_equalities(a, b, c, d, e):
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


# fmt: off
CASES = {
    1: Case(rosenbrock, [-2, 1], 0, [-INF, -1.5]),
    2: Case(rosenbrock, [-2, 1], 0.0504261879, [-INF, 1.5]),
    3: Case(lambda a, b: b + 1e-5 * (b - a) ** 2, [10, 1], 0, [-INF, 0]),
    4: Case(lambda a, b: (a + 1) ** 3 / 3 + b, [1.125, 0.125], 8 / 3, [1, 0]),
    5: Case(lambda a, b: sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1, [0, 0], -sqrt(3) / 2 - pi / 3,
            [-1.5, -3], [4, 3]),
    6: Case(lambda a, b: (1 - a) ** 2, [-1.2, 1], 0, zero=lambda a, b: [10 * (b - a**2)]),
    7: Case(lambda a, b: log(1 + a**2) - b, [2, 2], -sqrt(3), zero=lambda a, b: [(1 + a**2) ** 2 + b**2 - 4]),
    8: Case(lambda a, b: -1, [2, 1], -1, zero=lambda a, b: [a**2 + b**2 - 25, a * b - 9]),
    9: Case(lambda a, b: sin(pi * a / 12) * cos(pi * b / 16), [0, 0], -0.5, zero=lambda a, b: [4 * a - 3 * b]),
    10: Case(lambda a, b: a - b, [-10, 10], -1, at_least_zero=lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1]),
    11: Case(lambda a, b: (a - 5) ** 2 + b**2 - 25, [4.9, 0.1], -8.498464223, at_least_zero=lambda a, b: [b - a**2]),
    12: Case(lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, [0, 0], -30,
             at_least_zero=lambda a, b: [25 - 4 * a**2 - b**2]),
    13: Case(lambda a, b: (a - 2) ** 2 + b**2, [-2, -2], 1, 0, None, lambda a, b: [(1 - a) ** 3 - b]),
    14: Case(lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, [2, 2], 9 - 2.875 * sqrt(7), None, None,
             lambda a, b: [1 - a**2 / 4 - b**2], lambda a, b: [a - 2 * b + 1]),
    15: Case(rosenbrock, [-2, 1], 306.5, None, [0.5, INF], lambda a, b: [a * b - 1, a + b**2]),
    16: Case(rosenbrock, [-2, 1], 0.25, [-0.5, -INF], [0.5, 1], lambda a, b: [a + b**2, a**2 + b]),
    17: Case(rosenbrock, [-2, 1], 1, [-0.5, -INF], [0.5, 1], lambda a, b: [b**2 - a, a**2 - b]),
    18: Case(lambda a, b: a**2 / 100 + b**2, [2, 2], 5, [2, 0], 50, lambda a, b: [a * b - 25, a**2 + b**2 - 25]),
    19: Case(lambda a, b: (a - 10) ** 3 + (b - 20) ** 3, [20.1, 5.84], -6961.81381, [13, 0], 100,
             lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2]),
    20: Case(rosenbrock, [-2, 1], 81.5 - 25 * sqrt(3), [-0.5, -INF], [0.5, INF],
             lambda a, b: [a + b**2, a**2 + b, a**2 + b**2 - 1]),
    21: Case(lambda a, b: a**2 / 100 + b**2 - 100, [-1, -1], -99.96, [2, -50], 50, lambda a, b: [10 * a - b - 10]),
    22: Case(lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, [2, 2], 1, at_least_zero=lambda a, b: [2 - a - b, b - a**2]),
    23: Case(lambda a, b: a**2 + b**2, [3, 1], 2, -50, 50,
             lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a]),
    24: Case(lambda a, b: ((a - 3) ** 2 - 9) * b**3 / (27 * sqrt(3)), [1, 0.5], -1, 0, None,
             lambda a, b: [a / sqrt(3) - b, a + sqrt(3) * b, 6 - a - sqrt(3) * b]),
    26: Case(lambda a, b, c: (a - b) ** 2 + (b - c) ** 4, [-2.6, 2, 2], 0,
             zero=lambda a, b, c: [(1 + b**2) * a + c**4 - 3]),
    27: Case(lambda a, b, c: (a - 1) ** 2 / 100 + (b - a**2) ** 2, [2, 2, 2], 0.04,
             zero=lambda a, b, c: [a + c**2 + 1]),
    28: Case(lambda a, b, c: (a + b) ** 2 + (b + c) ** 2, [-4, 1, 1], 0, zero=lambda a, b, c: [a + 2 * b + 3 * c - 1]),
    29: Case(lambda a, b, c: -a * b * c, [1, 1, 1], -16 * sqrt(2),
             at_least_zero=lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2]),
    30: Case(lambda a, b, c: a**2 + b**2 + c**2, [1, 1, 1], 1, [1, -10, -10], 10, lambda a, b, c: [a**2 + b**2 - 1]),
    31: Case(lambda a, b, c: 9 * a**2 + b**2 + 9 * c**2, [1, 1, 1], 6, [-10, 1, -10], [10, 10, 1],
             lambda a, b, c: [a * b - 1]),
    32: Case(lambda a, b, c: (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2, [0.1, 0.7, 0.2], 1, 0, None,
             lambda a, b, c: [6 * b + 4 * c - a**3 - 3], lambda a, b, c: [1 - a - b - c]),
    33: Case(lambda a, b, c: (a - 1) * (a - 2) * (a - 3) + c, [0, 0, 3], sqrt(2) - 6, 0, [INF, INF, 5],
             lambda a, b, c: [c**2 - a**2 - b**2, a**2 + b**2 + c**2 - 4]),
    34: Case(lambda a, b, c: -a, [0, 1.05, 2.9], -log(log(10)), 0, [100, 100, 10],
             lambda a, b, c: [b - exp(a), c - exp(b)]),
    36: Case(lambda a, b, c: -a * b * c, [10, 10, 10], -3300, 0, [20, 11, 42],
             lambda a, b, c: [72 - a - 2 * b - 2 * c]),
    38: Case(lambda a, b, c, d: rosenbrock(a, b) + 90 * (d - c**2) ** 2 + (1 - c) ** 2
             + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1), [-3, -1, -3, -1], 0, -10, 10),
    39: Case(lambda a, b, c, d: -a, [2, 2, 2, 2], -1, zero=lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    40: Case(lambda a, b, c, d: -a * b * c * d, [0.8] * 4, -0.25,
             zero=lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    41: Case(lambda a, b, c, d: 2 - a * b * c, [2] * 4, 52 / 27, 0, [1, 1, 1, 2],
             zero=lambda a, b, c, d: [a + 2 * b + 2 * c - d]),
    43: Case(lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d, [0] * 4, -44,
             at_least_zero=lambda a, b, c, d: [8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
                                               10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
                                               5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d]),
    45: Case(lambda a, b, c, d, e: 2 - a * b * c * d * e / 120, [2] * 5, 1, 0, [1, 2, 3, 4, 5]),
    46: Case(lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
             [sqrt(0.5), 1.75, 0.5, 2, 2], 0,
             zero=lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2]),
    49: Case(lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6, [10, 7, 2, -3, 0.8], 0,
             zero=lambda a, b, c, d, e: [a + b + c + 4 * d - 7, c + 5 * e - 6]),
    56: Case(lambda a, b, c, *rest: -a * b * c, [1, 1, 1, *np.arcsin(sqrt([1 / 4.2] * 3 + [5 / 7.2]))], -3.456,
             zero=lambda a, b, c, d, e, f, g: [a - 4.2 * sin(d) ** 2, b - 4.2 * sin(e) ** 2, c - 4.2 * sin(f) ** 2,
                                               a + 2 * b + 2 * c - 7.2 * sin(g) ** 2]),
    60: Case(lambda a, b, c: (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4, [2, 2, 2], 0.03256820025, -10, 10,
             zero=lambda a, b, c: [a * (1 + b**2) + c**4 - 4 - 3 * sqrt(2)]),
    61: Case(lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c, [0, 0, 0], -143.6461422,
             zero=lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11]),
    62: Case(lambda a, b, c: -32.174 * (255 * log((a + b + c + 0.03) / (0.09 * a + b + c + 0.03))
                                        + 280 * log((b + c + 0.03) / (0.07 * b + c + 0.03))
                                        + 290 * log((c + 0.03) / (0.13 * c + 0.03))),
             [0.7, 0.2, 0.1], -26272.51448, 0, 1, zero=lambda a, b, c: [a + b + c - 1]),
    63: Case(lambda a, b, c: 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c, [2, 2, 2], 961.7151721, 0,
             zero=lambda a, b, c: [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25]),
    64: Case(lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c, [1, 1, 1], 6299.842428, 1e-5,
             None, lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c]),
    65: Case(lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, [-5, 5, 0], 0.9535288567,
             [-4.5, -4.5, -5], [4.5, 4.5, 5], lambda a, b, c: [48 - a**2 - b**2 - c**2]),
    71: Case(lambda a, b, c, d: a * d * (a + b + c) + c, [1, 5, 5, 1], 17.0140173, 1, 5,
             lambda a, b, c, d: [a * b * c * d - 25], lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40]),
    72: Case(lambda a, b, c, d: 1 + a + b + c + d, [1] * 4, 727.67936, 0.001, [4e5, 3e5, 2e5, 1e5],
             lambda a, b, c, d: [0.0401 - 4 / a - 2.25 / b - 1 / c - 0.25 / d,
                                 0.010085 - 0.16 / a - 0.36 / b - 0.64 / c - 0.64 / d]),
    74: Case(lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3, [0] * 4, 5126.4981,
             [0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55], lambda a, b, c, d: [d - c + 0.55, c - d + 0.55],
             lambda a, b, c, d: [1000 * sin(-c - 0.25) + 1000 * sin(-d - 0.25) + 894.8 - a,
                                 1000 * sin(c - 0.25) + 1000 * sin(c - d - 0.25) + 894.8 - b,
                                 1000 * sin(d - 0.25) + 1000 * sin(d - c - 0.25) + 1294.8]),
    77: Case(lambda a, b, c, d, e: (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6, [2] * 5,
             0.24150513,
             zero=lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * sqrt(2), b + c**4 * d**2 - 8 - sqrt(2)]),
    78: Case(lambda a, b, c, d, e: a * b * c * d * e, [-2, 1.5, 2, -1, -1], -2.91970041, zero=three_equalities),
    79: Case(lambda a, b, c, d, e: (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4, [2] * 5,
             0.0787768209,
             zero=lambda a, b, c, d, e: [a + b**2 + c**3 - 2 - 3 * sqrt(2), b - c**2 + d + 2 - 2 * sqrt(2), a * e - 2]),
    80: Case(lambda a, b, c, d, e: exp(a * b * c * d * e), [-2, 2, 2, -1, -1], 0.0539498478,
             [-2.3, -2.3, -3.2, -3.2, -3.2], [2.3, 2.3, 3.2, 3.2, 3.2], zero=three_equalities),
    93: Case(lambda a, b, c, d, e, f: a * d * (a + b + c) * (0.0204 + 0.0607 * e**2)
             + b * c * (a + 1.57 * b + d) * (0.0187 + 0.0437 * f**2),
             [5.54, 4.4, 12.02, 11.82, 0.702, 0.852], 135.075961, 0, None,
             lambda a, b, c, d, e, f: [0.001 * a * b * c * d * e * f - 2.07,
                                       1 - 0.00062 * a * d * e**2 * (a + b + c)
                                       - 0.00058 * b * c * f**2 * (a + 1.57 * b + d)]),
    100: Case(lambda a, b, c, d, e, f, g: (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
              + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g, [1, 2, 0, 4, 0, 1, 1], 680.6300573,
              at_least_zero=lambda a, b, c, d, e, f, g: [127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
                                                         282 - 7 * a - 3 * b - 10 * c**2 - d + e,
                                                         196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
                                                         -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g]),
    # The book's cost of 7049.331 is not quite the least.
    106: Case(lambda a, b, c, *rest: a + b + c, [5000, 5000, 5000, 200, 350, 150, 225, 425], 7049.248021,
              [100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5,
              lambda a, b, c, d, e, f, g, h: [1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e),
                                              a * f - 833.33252 * d - 100 * a + 83333.333,
                                              b * g - 1250 * e - b * d + 1250 * d, c * h - 1250000 - c * e + 2500 * e]),
    113: Case(lambda a, b, c, d, e, f, g, h, i, j: a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2
              + 4 * (d - 5) ** 2 + (e - 3) ** 2 + 2 * (f - 1) ** 2 + 5 * g**2 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2
              + (j - 7) ** 2 + 45, [2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091,
              at_least_zero=lambda a, b, c, d, e, f, g, h, i, j: [
                  105 - 4 * a - 5 * b + 3 * g - 9 * h, -10 * a + 8 * b + 17 * g - 2 * h,
                  8 * a - 2 * b - 5 * i + 2 * j + 12, -3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c**2 + 7 * d + 120,
                  -5 * a**2 - 8 * b - (c - 6) ** 2 + 2 * d + 40,
                  -((a - 8) ** 2) / 2 - 2 * (b - 4) ** 2 - 3 * e**2 + f + 30,
                  -(a**2) - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * f, 3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j]),
}
# fmt: on
