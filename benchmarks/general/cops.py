"""Fifteen problems of Dolan, Moré and Munson's COPS collection, written from their statements on coarse grids.

Differential equations are discretised by the trapezoidal rule, also where the collection uses collocation. The
measurements of the gas oil and of the methanol are generated here, from rates near the published ones and seeded noise.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy import cos, exp, pi, sin, sqrt
from scipy.integrate import solve_ivp

from benchmarks.general.program import INF, Program, Rows


def polygon(n: int = 25) -> Program:
    """The polygon of largest area with unit diameter, in polar coordinates about its last vertex."""
    i, j = np.triu_indices(n, 1)

    def area(z):
        r, angle = z[:n], z[n:]
        return np.sum(r[1:] * r[:-1] * sin(angle[1:] - angle[:-1])) / 2

    def squared_distances(z):
        r, angle = z[:n], z[n:]
        return r[i] ** 2 + r[j] ** 2 - 2 * r[i] * r[j] * cos(angle[i] - angle[j])

    k = np.arange(1, n + 1)
    start = np.concatenate([4 * k * (n + 1 - k) / (n + 1) ** 2, pi * k / n])
    lb, ub = np.zeros(2 * n), np.repeat([1, pi], n)
    ub[n - 1] = 0
    lb[-1] = pi
    rows = Rows(squared_distances, -INF, 1), Rows(lambda z: z[n + 1 :] - z[n:-1], 0, INF)
    return Program(lambda z: -area(z), start, 1.0, lb, ub, rows)


def electrons(n: int = 25) -> Program:
    """Charges on the unit sphere, at the least Coulomb potential."""
    i, j = np.triu_indices(n, 1)

    def potential(z):
        points = z.reshape(3, n)
        return np.sum(1 / sqrt(np.sum((points[:, i] - points[:, j]) ** 2, axis=0)))

    azimuth, polar = np.random.default_rng(1).uniform(size=(2, n)) * [[2 * pi], [pi]]
    start = np.concatenate([cos(azimuth) * sin(polar), sin(azimuth) * sin(polar), cos(polar)])
    return Program(potential, start, 1.0, rows=(Rows(lambda z: np.sum(z.reshape(3, n) ** 2, axis=0), 1, 1),))


def cam(n: int = 100) -> Program:
    """The convex cam of largest valve opening, whose radius goes from 1 to 2 at a bounded rate."""
    step = 2 * pi / (5 * (n + 1))

    def convexity(r):
        before, here, after = np.hstack([1, 1, r]), np.hstack([1, r, 2]), np.hstack([r, 2, r[-1]])
        return here * (before + after) - 2 * cos(step) * before * after

    rows = Rows(convexity, 0, INF), Rows(lambda r: np.hstack([r, 2]) - np.hstack([1, r]), -1.5 * step, 1.5 * step)
    return Program(lambda r: -pi * np.sum(r) / n, np.full(n, 1.5), 0.5, 1.0, 2.0, rows)


def _defects(states: np.ndarray, slopes: Sequence[Any], steps: Any) -> np.ndarray:
    """Of the trapezoidal rule. Each state has a row."""
    pairs = zip(states, slopes, strict=True)
    return np.concatenate([x[1:] - x[:-1] - (slope[1:] + slope[:-1]) * steps / 2 for x, slope in pairs])


def _trajectory(
    slopes: Callable,
    cost: Callable,
    guess: Sequence[Any],
    size: Sequence[float],
    first: Sequence[float],
    last: Sequence[float | None],
    bounds: dict[int, tuple[float, float]],
    duration: float,
    is_duration_free: bool = True,
) -> Program:
    """The variables are a row for each state and each control, and then the duration. `cost` takes both."""
    rows = np.array(np.broadcast_arrays(*guess), float)
    n_states, n_steps = len(first), rows.shape[1] - 1
    lb, ub = np.full(rows.shape, -INF), np.full(rows.shape, INF)
    for signal, (lower, upper) in bounds.items():
        lb[signal], ub[signal] = lower, upper
    for column, values in (0, first), (-1, last):
        for signal, value in enumerate(values):
            if value is not None:
                lb[signal, column] = ub[signal, column] = value

    def defects(z):
        signals = z[:-1].reshape(rows.shape)
        return _defects(signals[:n_states], slopes(*signals), z[-1:] / n_steps)

    shortest, longest = (0, INF) if is_duration_free else (duration, duration)
    return Program(
        lambda z: cost(z[:-1].reshape(rows.shape), z[-1]),
        np.append(rows, duration),
        np.append(np.repeat(size, n_steps + 1), duration),
        np.append(lb, shortest),
        np.append(ub, longest),
        (Rows(defects),),
    )


def chain(n: int = 50) -> Program:
    """A chain of length 4 hangs between the heights 1 and 3. The states are its height, energy and length so far."""
    t = np.linspace(0, 1, n + 1)
    height, slope = 8 * t * (t / 2 - 0.25) + 1, 8 * (t - 0.25)
    return _trajectory(
        lambda height, energy, length, slope: (slope, height * sqrt(1 + slope**2), sqrt(1 + slope**2)),
        lambda signals, _: signals[1, -1],
        guess=[height, height * slope, slope, slope],
        size=[3, 5, 4, 6],
        first=[1, 0, 0],
        last=[3, None, 4],
        bounds={},
        duration=1,
        is_duration_free=False,
    )


def steering(n: int = 50) -> Program:
    """A particle with a thrust of constant size reaches a height and a speed in the least time."""
    t = np.linspace(0, 1, n + 1)
    return _trajectory(
        lambda x, y, vx, vy, angle: (vx, vy, 100 * cos(angle), 100 * sin(angle)),
        lambda _, duration: duration,
        guess=[0, 5 * t, 45 * t, 0, 0],
        size=[12, 5, 45, 15, 1],
        first=[0, 0, 0, 0],
        last=[None, 5, 45, 0],
        bounds={4: (-pi / 2, pi / 2)},
        duration=1,
    )


def rocket(n: int = 50) -> Program:
    """Goddard's rocket climbs as high as it can. The optimal thrust has a singular arc."""

    def slopes(h, v, m, thrust):
        drag = 0.5 * 620 * v**2 * exp(-500 * (h - 1))
        return v, (thrust - drag) / m - h**-2, -thrust / 0.5

    t = np.linspace(0, 1, n + 1)
    return _trajectory(
        slopes,
        lambda signals, _: -signals[0, -1],
        guess=[1, t * (1 - t), 1 - 0.4 * t, 3.5 / 2],
        size=[0.01, 0.15, 0.4, 1.75],
        first=[1, 0, 1],
        last=[None, None, 0.6],
        bounds={0: (1, INF), 1: (0, INF), 2: (0.6, 1), 3: (0, 3.5)},
        duration=1,
    )


def glider(n: int = 50) -> Program:
    """A hang glider flies as far as it can through a thermal updraft."""

    def slopes(x, y, vx, vy, lift_coefficient):
        r = (x / 100 - 2.5) ** 2
        w = vy - 2.5 * (1 - r) * exp(-r)
        v = sqrt(vx**2 + w**2)
        pressure = 0.5 * 1.13 * 14 * v**2
        drag, lift = (0.034 + 0.069662 * lift_coefficient**2) * pressure, lift_coefficient * pressure
        return vx, vy, (-lift * w - drag * vx) / (100 * v), (lift * vx - drag * w) / (100 * v) - 9.81

    t = np.linspace(0, 1, n + 1)
    return _trajectory(
        slopes,
        lambda signals, _: -signals[0, -1],
        guess=[13.23 * t, 1000 - 100 * t, 13.23, -1.288, 0.7],
        size=[100, 100, 10, 2, 0.7],
        first=[0, 1000, 13.23, -1.288],
        last=[None, 900, 13.23, -1.288],
        bounds={0: (0, INF), 2: (0, INF), 4: (0, 1.4)},
        duration=1,
    )


def robot_arm(n: int = 40) -> Program:
    """A telescopic arm of length 5 turns by 120° in the least time."""

    def slopes(rho, theta, phi, rho_rate, theta_rate, phi_rate, push, turn, tilt):
        inertia = ((5 - rho) ** 3 + rho**3) / 3
        return rho_rate, theta_rate, phi_rate, push / 5, turn / (inertia * sin(phi) ** 2), tilt / inertia

    t = np.linspace(0, 1, n + 1)
    return _trajectory(
        slopes,
        lambda _, duration: duration,
        guess=[4.5, 2 * pi / 3 * t**2, pi / 4, 0, 4 * pi / 3 * t, 0, 0, 0, 0],
        size=[1, 2, 0.7, 1, 1, 1, 1, 1, 1],
        first=[4.5, 0, pi / 4, 0, 0, 0],
        last=[4.5, 2 * pi / 3, pi / 4, 0, 0, 0],
        bounds={0: (0, 5), 1: (-pi, pi), 2: (0, pi), 6: (-1, 1), 7: (-1, 1), 8: (-1, 1)},
        duration=1,
    )


def catalyst_mixing(n: int = 50) -> Program:
    """Two catalysts are mixed along a tubular reactor, for the highest yield."""
    return _trajectory(
        lambda a, b, share: (share * (10 * b - a), share * (a - 10 * b) - (1 - share) * b),
        lambda signals, _: signals[0, -1] + signals[1, -1] - 1,
        guess=[np.ones(n + 1), 0, 0],
        size=[1, 0.1, 1],
        first=[1, 0],
        last=[None, None],
        bounds={2: (0, 1)},
        duration=1,
        is_duration_free=False,
    )


def _fit(slopes: Callable, times: np.ndarray, data: np.ndarray, rates: Sequence[float], rate_size: float) -> Program:
    """Fit nonnegative rates to a row of measurements for each state. The first column is the known initial state."""
    between, n_rates = 4, len(rates)  # steps between two measurements
    steps = np.repeat(np.diff(times) / between, between)
    guess = np.hstack([data[:, :1], np.repeat(data[:, 1:], between, axis=1)])

    def states(z):
        return z[n_rates:].reshape(guess.shape)

    def defects(z):
        return _defects(states(z), slopes(*states(z), *z[:n_rates].reshape(-1, 1)), steps)

    lb, ub = np.full(guess.shape, -INF), np.full(guess.shape, INF)
    lb[:, 0] = ub[:, 0] = data[:, 0]
    return Program(
        lambda z: np.sum((states(z)[:, ::between] - data) ** 2),
        np.append(rates, guess),
        np.append(np.full(n_rates, rate_size), np.repeat(data.max(axis=1), guess.shape[1])),
        np.append(np.zeros(n_rates), lb),
        np.append(np.full(n_rates, INF), ub),
        (Rows(defects),),
    )


def _generated(slopes: Callable, times: np.ndarray, first: Sequence[float], rates: Sequence[float]) -> np.ndarray:
    data = solve_ivp(lambda _, y: slopes(*y, *rates), times[[0, -1]], first, t_eval=times, rtol=1e-9, atol=1e-12).y
    data[:, 1:] *= np.random.default_rng(2).normal(1, 0.05, data[:, 1:].shape)
    return data


def pinene() -> Program:
    """The five rates of the isomerisation of α-pinene, from Fuguitt and Hawkins' measurements."""

    def slopes(y1, y2, y3, y4, y5, k1, k2, k3, k4, k5):
        return -(k1 + k2) * y1, k1 * y1, k2 * y1 - (k3 + k4) * y3 + k5 * y5, k3 * y3, k4 * y3 - k5 * y5

    times = np.array([0, 1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420])
    data = [
        [100, 88.35, 76.4, 65.1, 50.4, 37.5, 25.9, 14.0, 4.5],
        [0, 7.3, 15.6, 23.1, 32.9, 42.7, 49.1, 57.4, 63.1],
        [0, 2.3, 4.5, 5.3, 6.0, 6.0, 5.9, 5.1, 3.8],
        [0, 0.4, 0.7, 1.1, 1.5, 1.9, 2.2, 2.6, 2.9],
        [0, 1.75, 2.8, 5.8, 9.3, 12.0, 17.0, 21.0, 25.7],
    ]
    return _fit(slopes, times, np.array(data), np.zeros(5), 1e-3)


def gas_oil() -> Program:
    """The three rates of the catalytic cracking of gas oil."""

    def slopes(oil, gas, k1, k2, k3):
        return -(k1 + k3) * oil**2, k1 * oil**2 - k2 * gas

    times = 0.95 * np.linspace(0, 1, 21) ** 1.5
    return _fit(slopes, times, _generated(slopes, times, [1, 0], [12, 8, 1]), np.zeros(3), 10)


def methanol() -> Program:
    """The five rates of the conversion of methanol to hydrocarbons."""

    def slopes(y1, y2, y3, k1, k2, k3, k4, k5):
        shared = k1 * y1 / ((k2 + k5) * y1 + y2)
        return (
            shared * y2 - (2 * k2 + k3 + k4) * y1,
            shared * (k2 * y1 - y2) + k3 * y1,
            shared * (y2 + k5 * y1) + k4 * y1,
        )

    times = 1.122 * np.linspace(0, 1, 17) ** 1.5
    return _fit(slopes, times, _generated(slopes, times, [1, 0, 0], [1.8, 2.2, 1.9, 1.8, 0]), np.ones(5), 2)


def _squared_gradients(v: np.ndarray, hx: float, hy: float) -> tuple[np.ndarray, np.ndarray]:
    """Of the piecewise linear function, on the lower and on the upper triangle of each cell of the grid."""
    along_x, along_y = ((v[1:] - v[:-1]) / hx) ** 2, ((v[:, 1:] - v[:, :-1]) / hy) ** 2
    return along_x[:, :-1] + along_y[:-1], along_x[:, 1:] + along_y[1:]


def _membrane(energy: Callable, start: np.ndarray, size: float, lower: Any, upper: Any) -> Program:
    """The values on the grid's edge stay as they start."""
    lb, ub = start.copy(), start.copy()
    lb[1:-1, 1:-1] = np.broadcast_to(lower, start.shape)[1:-1, 1:-1]
    ub[1:-1, 1:-1] = np.broadcast_to(upper, start.shape)[1:-1, 1:-1]
    return Program(lambda z: energy(z.reshape(start.shape)), start.ravel(), size, lb.ravel(), ub.ravel())


def torsion(n: int = 16) -> Program:
    """The stress potential in a twisted elastic-plastic bar of square section."""
    h, t = 1 / n, np.linspace(0, 1, n + 1)
    to_edge = np.minimum.outer(np.minimum(t, 1 - t), np.minimum(t, 1 - t))

    def energy(v):
        lower, upper = _squared_gradients(v, h, h)
        return h**2 * (np.sum(lower + upper) / 4 - 5 * np.sum(v))

    return _membrane(energy, to_edge, 0.5, -to_edge, to_edge)


def bearing(n: int = 16) -> Program:
    """The pressure in the lubricant of a journal bearing of eccentricity 0.1."""
    hx, hy, angle = 2 * pi / n, 20 / n, np.linspace(0, 2 * pi, n + 1)[:, None]
    cubed_gap = (1 + 0.1 * cos(angle)) ** 3

    def energy(v):
        lower, upper = _squared_gradients(v, hx, hy)
        quadratic = lower * (2 * cubed_gap[:-1] + cubed_gap[1:]) + upper * (cubed_gap[:-1] + 2 * cubed_gap[1:])
        return hx * hy * (np.sum(quadratic) / 12 - np.sum(v * (0.1 * sin(angle))))

    start = np.pad(np.tile(np.maximum(sin(angle[1:-1]), 0), n - 1), 1)
    return _membrane(energy, start, 1.0, 0, INF)


def minimal_surface(n: int = 16) -> Program:
    """The surface of least area that spans two parabolic arches and clears a square obstacle."""
    h, t = 1 / n, np.linspace(0, 1, n + 1)
    is_central = np.abs(t - 0.5) <= 0.25

    def area(v):
        lower, upper = _squared_gradients(v, h, h)
        return h**2 / 2 * np.sum(sqrt(1 + lower) + sqrt(1 + upper))

    start = np.outer(1 - (2 * t - 1) ** 2, np.ones(n + 1))
    return _membrane(area, start, 1.0, np.outer(is_central, is_central), INF)


# With the lowest cost that any solver has reached on that grid.
PROBLEMS: dict[Callable[[], Program], float] = {
    polygon: -0.7757285,
    electrons: 243.8128,
    cam: -4.2842,
    chain: 5.072261,
    steering: 0.5546688,
    rocket: -1.012817,
    glider: -1286.977,
    robot_arm: 9.152887,
    catalyst_mixing: -0.04811007,
    pinene: 20.01816,
    gas_oil: 0.007317777,
    methanol: 0.009133334,
    torsion: -0.4144153,
    bearing: -0.1796302,
    minimal_surface: 2.49602,
}
