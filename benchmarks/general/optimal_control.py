"""Fifteen classic problems of optimal control, written from their statements for `MPCController`.

The inputs are held over each stage, and RK4 integrates. Where the duration is free it is a further input, which scales
the time of its own stage.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import cos, exp, pi, sin, sqrt

from benchmarks.general.program import INF, Outcome, Program, Rows
from mpcsolve import LinearConstraint, MPCController, NonlinearConstraint, NonlinearCost, NonlinearModel


@dataclass
class Control:
    """Minimise Σ dt·running(xₖ, uₖ) + terminal(x_N). The standard start holds x at `x0` and u at `u_guess`.

    The functions also take a row for each signal, with a column for each stage.
    """

    f: Callable
    x0: Sequence[float]
    duration: float
    horizon: int
    x_size: Sequence[float]
    u_size: Sequence[float]
    u_guess: Any = 0.0
    running: Callable | None = None
    terminal: Callable | None = None
    u_min: Any = -INF
    u_max: Any = INF
    x_min: Any = -INF
    x_max: Any = INF
    x_end: Sequence[float | None] = ()  # the states that are prescribed at the end
    path: Rows | None = None  # of x₁…x_N
    end: Rows | None = None  # of x_N
    substeps: int = 1

    @property
    def dt(self) -> float:
        return self.duration / self.horizon

    def split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x₁…x_N and u₀…u_{N-1}, with a row for each signal."""
        signals = z.reshape(-1, self.horizon)
        return signals[: len(self.x0)], signals[len(self.x0) :]

    def next_states(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        def slope(x):
            return np.vstack(self.f(x, u))

        h = self.dt / self.substeps
        for _ in range(self.substeps):
            k1 = slope(x)
            k2 = slope(x + h / 2 * k1)
            k3 = slope(x + h / 2 * k2)
            k4 = slope(x + h * k3)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return x

    def controller(self, **options: Any) -> MPCController:
        costs, constraints = [], []
        if self.running:
            costs.append(NonlinearCost(lambda x, u: self.dt * self.running(x, u)))
        if self.terminal:
            costs.append(NonlinearCost(self.terminal, terminal=True))
        if self.path:
            constraints.append(NonlinearConstraint(*self.path))
        if self.end:
            constraints.append(NonlinearConstraint(*self.end, terminal=True))
        if self.x_end:
            states, values = self.prescribed()
            C = np.eye(len(self.x0))[states]
            constraints.append(LinearConstraint(C, lower=values, upper=values, terminal=True))
        bounds = {"u_min": self.u_min, "u_max": self.u_max, "x_min": self.x_min, "x_max": self.x_max}
        model = NonlinearModel(self.f, len(self.x0), len(self.u_size), dt=self.dt, substeps=self.substeps)
        return MPCController(self.horizon, costs=costs, constraints=constraints, **bounds, **options).fit(model)

    def prescribed(self) -> tuple[list[int], list[Any]]:
        states = [state for state, value in enumerate(self.x_end) if value is not None]
        return states, [self.x_end[state] for state in states]


class Transcribed(Program):
    """The same problem over all states and inputs, for IPOPT and the check. mpcsolve gets it as a controller."""

    def __init__(self, control: Control) -> None:
        self.control = control
        rows = [Rows(self._defects)]
        if path := control.path:
            rows.append(path._replace(function=lambda z: np.hstack(path.function(control.split(z)[0]))))
        if end := control.end:
            rows.append(end._replace(function=lambda z: np.hstack(end.function(control.split(z)[0][:, -1]))))
        lb, ub = self._at_all_stages(control.x_min, control.u_min), self._at_all_stages(control.x_max, control.u_max)
        states, values = control.prescribed()
        if states:
            rows.append(Rows(lambda z: control.split(z)[0][states, -1], values, values))
        start = self._at_all_stages(control.x0, control.u_guess)
        super().__init__(self._cost, start, self._at_all_stages(control.x_size, control.u_size), lb, ub, tuple(rows))

    def solve(self, start: np.ndarray) -> Outcome:
        x, u = self.control.split(start)
        plan = self.control.controller(x_guess=x.T, u_guess=u.T).solve(self.control.x0)
        return Outcome(np.append(plan.x[1:].T, plan.u.T), plan.status.name, plan.iterations)

    def _at_all_stages(self, x: Any, u: Any) -> np.ndarray:
        stage = np.append(np.broadcast_to(x, len(self.control.x0)), np.broadcast_to(u, len(self.control.u_size)))
        return np.repeat(stage.astype(float), self.control.horizon)

    def _earlier(self, x: np.ndarray) -> np.ndarray:
        return np.hstack([np.reshape(self.control.x0, (-1, 1)), x[:, :-1]])

    def _defects(self, z: np.ndarray) -> np.ndarray:
        x, u = self.control.split(z)
        return x - self.control.next_states(self._earlier(x), u)

    def _cost(self, z: np.ndarray) -> Any:
        control = self.control
        x, u = control.split(z)
        running = control.dt * np.sum(control.running(self._earlier(x), u)) if control.running else 0.0
        return running + (control.terminal(x[:, -1]) if control.terminal else 0.0)


def _in_least_time(f: Callable, **problem: Any) -> Control:
    """The last input is the duration."""
    return Control(lambda x, u: [u[-1] * slope for slope in f(x, u)], duration=1, running=lambda x, u: u[-1], **problem)


def van_der_pol() -> Control:
    """The oscillator is brought to rest, with a bound on its state."""
    return Control(
        lambda x, u: [(1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]],
        x0=[0, 1],
        duration=10,
        horizon=40,
        running=lambda x, u: x[0] ** 2 + x[1] ** 2 + u[0] ** 2,
        u_min=-1,
        u_max=1,
        x_min=[-0.25, -INF],
        x_size=[1, 1],
        u_size=[1],
    )


def rayleigh() -> Control:
    """A tunnel-diode oscillator is brought to the origin."""
    return Control(
        lambda x, u: [x[1], -x[0] + x[1] * (1.4 - 0.14 * x[1] ** 2) + 4 * u[0]],
        x0=[-5, -5],
        duration=4.5,
        horizon=45,
        running=lambda x, u: x[0] ** 2 + u[0] ** 2,
        u_min=-1,
        u_max=1,
        x_end=[0, 0],
        x_size=[5, 5],
        u_size=[1],
    )


def bryson_denham() -> Control:
    """A mass is turned back within 1/9, with the least effort. In continuous time that is 4."""
    return Control(
        lambda x, u: [x[1], u[0]],
        x0=[0, 1],
        duration=1,
        horizon=48,
        running=lambda x, u: u[0] ** 2 / 2,
        x_max=[1 / 9, INF],
        x_end=[0, -1],
        x_size=[0.1, 1],
        u_size=[6],
    )


def brachistochrone() -> Control:
    """A bead slides 10 across and 5 down. The cycloid takes 1.8016."""
    return _in_least_time(
        lambda x, u: [x[2] * sin(u[0]), -x[2] * cos(u[0]), 9.80665 * cos(u[0])],
        x0=[0, 10, 0],
        horizon=30,
        u_min=[0, 0.5],
        u_max=[pi, 10],
        u_guess=[1, 2],
        x_end=[10, 5, None],
        x_size=[10, 5, 10],
        u_size=[1, 2],
    )


def moon_lander() -> Control:
    """A soft landing on the least fuel, at a free time. In continuous time that is 2√17."""
    return Control(
        lambda x, u: [u[1] * x[1], u[1] * (u[0] - 1.5)],
        x0=[10, -2],
        duration=1,
        horizon=30,
        running=lambda x, u: u[0] * u[1],
        u_min=[0, 1],
        u_max=[3, 10],
        u_guess=[1.5, 4],
        x_min=[0, -INF],
        x_end=[0, 0],
        x_size=[10, 4],
        u_size=[1.5, 3],
    )


def parking() -> Control:
    """A car moves sideways by its wheelbase in the least time, from rest to rest."""
    return _in_least_time(
        lambda x, u: [x[3] * cos(x[2]), x[3] * sin(x[2]), x[3] * np.tan(u[1]) / 2.5, u[0]],
        x0=[0, 0, 0, 0],
        horizon=30,
        u_min=[-1, -0.6, 2],
        u_max=[1, 0.6, 30],
        u_guess=[0.1, 0.1, 10],
        x_min=[-INF, -INF, -INF, -2],
        x_max=[INF, INF, INF, 2],
        x_end=[0, 2.5, 0, 0],
        x_size=[3, 2.5, 1, 2],
        u_size=[1, 0.6, 8],
    )


def pendulum() -> Control:
    """A swing-up in the least time, by a torque of half the weight's."""
    return _in_least_time(
        lambda x, u: [x[1], u[0] - sin(x[0])],
        x0=[0, 0],
        horizon=40,
        u_min=[-0.5, 1],
        u_max=[0.5, 20],
        u_guess=[0.1, 10],
        x_end=[pi, 0],
        x_size=[pi, 2],
        u_size=[0.5, 8],
    )


def cart_pole() -> Control:
    """A swing-up in two seconds with the least effort, on a short track."""

    def f(x, u):
        cart, pole, length, g = 1.0, 0.3, 0.5, 9.81
        s, c = sin(x[1]), cos(x[1])
        acceleration = (u[0] + pole * s * (length * x[3] ** 2 + g * c)) / (cart + pole * s**2)
        return [x[2], x[3], acceleration, -(acceleration * c + g * s) / length]

    return Control(
        f,
        x0=[0, 0, 0, 0],
        duration=2,
        horizon=40,
        running=lambda x, u: u[0] ** 2,
        u_min=-20,
        u_max=20,
        x_min=[-2, -INF, -INF, -INF],
        x_max=[2, INF, INF, INF],
        x_end=[1, pi, 0, 0],
        x_size=[1, pi, 2, 6],
        u_size=[10],
    )


def acrobot() -> Control:
    """Two links of unit mass, length and inertia swing up with the least effort, driven at the elbow alone."""

    def f(x, u):
        shoulder, elbow, shoulder_rate, elbow_rate = x
        m11, m12, m22 = 3.5 + cos(elbow), 1.25 + cos(elbow) / 2, 1.25
        weight = 4.9 * sin(shoulder + elbow)
        first = sin(elbow) * elbow_rate * (shoulder_rate + elbow_rate / 2) - 14.7 * sin(shoulder) - weight
        second = u[0] - sin(elbow) * shoulder_rate**2 / 2 - weight
        determinant = m11 * m22 - m12**2
        accelerations = (m22 * first - m12 * second) / determinant, (m11 * second - m12 * first) / determinant
        return [shoulder_rate, elbow_rate, *accelerations]

    return Control(
        f,
        x0=[0, 0, 0, 0],
        duration=4,
        horizon=50,
        running=lambda x, u: u[0] ** 2,
        u_min=-15,
        u_max=15,
        x_end=[pi, 0, 0, 0],
        x_size=[pi, 2, 4, 6],
        u_size=[10],
    )


def fishing() -> Control:
    """Lotka and Volterra's prey and predators are fished to their steady state. In continuous time that costs 1.344."""
    return Control(
        lambda x, u: [x[0] * (1 - x[1] - 0.4 * u[0]), x[1] * (x[0] - 1 - 0.2 * u[0])],
        x0=[0.5, 0.7],
        duration=12,
        horizon=60,
        running=lambda x, u: (x[0] - 1) ** 2 + (x[1] - 1) ** 2,
        u_min=0,
        u_max=1,
        x_min=0,
        x_size=[1, 1],
        u_size=[1],
    )


def batch_reactor() -> Control:
    """The temperature that yields the most B in A → B → C. In continuous time that is 0.6108."""

    def f(x, u):
        first, second = 4000 * exp(-2500 / u[0]) * x[0] ** 2, 620_000 * exp(-5000 / u[0]) * x[1]
        return [-first, first - second]

    return Control(
        f,
        x0=[1, 0],
        duration=1,
        horizon=40,
        terminal=lambda x: -x[1],
        u_min=298,
        u_max=398,
        u_guess=340,
        x_size=[1, 0.6],
        u_size=[50],
    )


def fed_batch_reactor() -> Control:
    """Park and Ramirez's feed of glucose for the most secreted protein. In continuous time that is 32.7."""

    def f(x, u):
        secreted, protein, cells, glucose, volume = x
        growth = 21.87 * glucose / ((glucose + 0.4) * (glucose + 62.5))
        expression = glucose * exp(-5 * glucose) / (0.1 + glucose)
        dilution = u[0] / volume
        return [
            4.75 * growth / (0.12 + growth) * (protein - secreted) - dilution * secreted,
            expression * cells - dilution * protein,
            (growth - dilution) * cells,
            dilution * (20 - glucose) - 7.3 * growth * cells,
            u[0],
        ]

    return Control(
        f,
        x0=[0, 0, 1, 5, 1],
        duration=15,
        horizon=30,
        substeps=4,
        terminal=lambda x: -x[0] * x[4],
        u_min=0,
        u_max=2,
        u_guess=0.5,
        x_min=[0, 0, 0, 0, 1],
        x_size=[2, 2, 2, 5, 10],
        u_size=[1],
    )


def stirred_tank() -> Control:
    """An exothermic reactor is cooled to its unstable steady state. It has local optima near 0.133 and 0.244."""

    def f(x, u):
        reaction = (x[1] + 0.5) * exp(25 * x[0] / (x[0] + 2))
        return [reaction - (2 + u[0]) * (x[0] + 0.25), 0.5 - x[1] - reaction]

    return Control(
        f,
        x0=[0.09, 0.09],
        duration=0.78,
        horizon=39,
        running=lambda x, u: x[0] ** 2 + x[1] ** 2 + 0.1 * u[0] ** 2,
        u_min=0,
        u_max=5,
        u_guess=1,
        x_size=[0.2, 0.4],
        u_size=[4],
    )


def zermelo() -> Control:
    """A boat crosses a sheared current in the least time, and keeps clear of two islands."""
    return _in_least_time(
        lambda x, u: [cos(u[0]) - x[1], sin(u[0])],
        x0=[3.66, -1.86],
        horizon=40,
        u_min=[-INF, 2],
        u_max=[INF, 12],
        u_guess=[2, 6],
        path=Rows(lambda x: [(x[0] - 4.2) ** 2 + x[1] ** 2, (x[0] - 2) ** 2 + (x[1] - 1.2) ** 2], 0.5**2, INF),
        x_end=[0, 0],
        x_size=[4, 2],
        u_size=[2, 4],
    )


def orbit_raising() -> Control:
    """A spacecraft with a small thrust reaches the largest circular orbit. Bryson and Ho find a radius of 1.525."""

    def f(x, u):
        radius, radial, tangential, mass = x
        thrust = 0.1405 / mass
        return [
            radial,
            tangential**2 / radius - radius**-2 + thrust * sin(u[0]),
            -radial * tangential / radius + thrust * cos(u[0]),
            0 * mass - 0.0749,
        ]

    return Control(
        f,
        x0=[1, 0, 1, 1],
        duration=3.32,
        horizon=40,
        terminal=lambda x: -x[0],
        end=Rows(lambda x: [x[1], x[2] - 1 / sqrt(x[0])]),
        x_min=[0.5, -INF, -INF, 0.1],
        x_size=[0.5, 0.3, 0.3, 0.25],
        u_size=[pi],
    )


# With the lowest cost that any solver has reached on that grid.
PROBLEMS: dict[Callable[[], Control], float] = {
    van_der_pol: 3.762635,
    rayleigh: 45.90889,
    bryson_denham: 4.003914,
    brachistochrone: 1.80186,
    moon_lander: 8.246211,
    parking: 8.337887,
    pendulum: 7.586477,
    cart_pole: 58.57149,
    acrobot: 123.1011,
    fishing: 1.380243,
    batch_reactor: -0.610663,
    fed_batch_reactor: -32.56787,
    stirred_tank: 0.1333991,
    zermelo: 5.493558,
    orbit_raising: -1.525122,
}
