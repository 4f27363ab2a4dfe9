"""The nonlinear plants of section 5.6 of Deng's thesis, "Fast Optimization Methods for Model Predictive Control via
Parallelization and Sparsity Exploitation".

Each is sampled faster than the stages of its plan, and is simulated by the classical Runge-Kutta method.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.plants.benchmark import GRAVITY, Benchmark, setpoint
from mpcsolve.plants.iiwa import iiwa_accelerations
from mpcsolve.simulation.schedule import Schedule

# The elevation that the helicopter holds with 7.5 V on both motors.
_HOVER = 0.418


def quadrotor(integrator: str = "reverse_heun") -> Benchmark:
    """A quadrotor steered by its thrust per mass and its body rates, flying from the origin to (1, 1, 1).

    This is from section 5.6 of Deng's thesis.

    Parameters
    ----------
    integrator : str, default="reverse_heun"
        That of the controller's model: any of `NonlinearModel`'s but "discrete". The plant is simulated by "rk4".

    Returns
    -------
    Benchmark
        A nonlinear model with 9 states and 4 inputs, sampled at 100 Hz for 3 s.

    Examples
    --------
    >>> from mpcsolve import plants
    >>> plants.quadrotor().model.input_names[0]
    'thrust [m/s²]'
    """
    translation = [name for axis in "XYZ" for name in (f"{axis} [m]", f"{axis} velocity [m/s]")]
    settings = {
        "horizon": 24,
        "Q": [10, 1, 10, 1, 10, 1, 1, 1, 1],
        "R": 0.01,
        "u_min": [0, -1, -1, -1],
        "u_max": [11, 1, 1, 1],
        "x_ref": [1, 0, 1, 0, 1, 0, 0, 0, 0],
        "u_ref": [GRAVITY, 0, 0, 0],
        "sample_time": 0.01,
    }
    states = [*translation, "roll [rad]", "pitch [rad]", "yaw [rad]"]
    inputs = ["thrust [m/s²]", "X rate [rad/s]", "Y rate [rad/s]", "Z rate [rad/s]"]
    return _benchmark(_quadrotor, states, inputs, 0.5 / 24, integrator, settings, np.zeros(9), 300, None)


def helicopter(integrator: str = "reverse_rk4") -> Benchmark:
    """Quanser's laboratory helicopter with three degrees of freedom, following steps and then a sine in yaw.

    The model is that of Brentari, Bosetti, Queinnec and Zaccarian (2018). Section 5.6 of Deng's thesis gives the form
    of the reference, but not its numbers.

    Parameters
    ----------
    integrator : str, default="reverse_rk4"
        That of the controller's model: any of `NonlinearModel`'s but "discrete". The plant is simulated by "rk4".

    Returns
    -------
    Benchmark
        A nonlinear model with 6 states and 2 inputs, sampled at 200 Hz for 90 s.

    Examples
    --------
    >>> from mpcsolve import plants
    >>> plants.helicopter().model.input_names
    ('front motor [V]', 'back motor [V]')
    """
    settings = {
        "horizon": 24,
        "Q": [10, 10, 10, 0.1, 0.1, 0.1],
        "R": 0.1,
        "u_min": 5,
        "u_max": 10,
        "x_ref": [_HOVER, 0, 0, 0, 0, 0],
        "u_ref": 7.5,
        "sample_time": 0.005,
    }
    angles = "elevation", "pitch", "yaw"
    states = [*(f"{angle} [rad]" for angle in angles), *(f"{angle} rate [rad/s]" for angle in angles)]
    inputs, x0 = ["front motor [V]", "back motor [V]"], np.array([_HOVER, 0, 0, 0, 0, 0])
    return _benchmark(_helicopter, states, inputs, 4 / 24, integrator, settings, x0, 18_000, _helicopter_reference)


def manipulator(integrator: str = "reverse_euler") -> Benchmark:
    """The seven joints of a KUKA LBR iiwa 14 without gravity, moving between two poses.

    This is from section 5.6 of Deng's thesis. The speed limits are soft. Each joint pays for its own violation, where
    the thesis charges a stage for its worst.

    Parameters
    ----------
    integrator : str, default="reverse_euler"
        That of the controller's model: any of `NonlinearModel`'s but "discrete". The plant is simulated by "rk4".

    Returns
    -------
    Benchmark
        A nonlinear model with 14 states and 7 inputs, sampled at 1 kHz for 8 s.

    Examples
    --------
    >>> from mpcsolve import plants
    >>> arm = plants.manipulator()
    >>> arm.model.n_states, arm.steps
    (14, 8000)
    """
    settings = {
        "horizon": 18,
        "Q": [1] * 7 + [0.1] * 7,
        "R": 0.001,
        "u_min": -10,
        "u_max": 10,
        "x_min": [None] * 7 + [-math.pi / 2] * 7,
        "x_max": [None] * 7 + [math.pi / 2] * 7,
        "soft": 1000,
        "sample_time": 0.001,
    }
    states = [
        f"{signal} {joint} [{unit}]" for signal, unit in (("angle", "rad"), ("speed", "rad/s")) for joint in range(1, 8)
    ]
    inputs = [f"torque {joint} [N m]" for joint in range(1, 8)]
    return _benchmark(
        _manipulator, states, inputs, 1 / 18, integrator, settings, np.zeros(14), 8000, _manipulator_reference
    )


def _benchmark(
    f: Callable[[Array, Array], Any],
    states: list[str],
    inputs: list[str],
    dt: float,
    integrator: str,
    settings: dict[str, Any],
    x0: Array,
    steps: int,
    x_ref: Schedule,
) -> Benchmark:
    if integrator == "discrete":
        raise ValueError('integrator must not be "discrete", because this plant is in continuous time')
    sizes = len(states), len(inputs)
    model = NonlinearModel(f, *sizes, dt=dt, integrator=integrator, state_names=states, input_names=inputs)
    return Benchmark(model, settings, x0, steps, x_ref, NonlinearModel(model.f, *sizes, dt=settings["sample_time"]))


def _quadrotor(x: Array, u: Array) -> list[Any]:
    thrust, rate_x, rate_y, rate_z = u
    (sin_roll, sin_pitch, sin_yaw), (cos_roll, cos_pitch, cos_yaw) = np.sin(x[6:]), np.cos(x[6:])
    roll_rate = (rate_x * cos_roll + rate_y * sin_roll) / cos_pitch
    return [
        x[1],
        thrust * (cos_roll * sin_pitch * cos_yaw + sin_roll * sin_yaw),
        x[3],
        thrust * (cos_roll * sin_pitch * sin_yaw - sin_roll * cos_yaw),
        x[5],
        thrust * cos_roll * cos_pitch - GRAVITY,
        roll_rate,
        rate_y * cos_roll - rate_x * sin_roll,
        roll_rate * sin_pitch + rate_z,
    ]


def _helicopter(x: Array, u: Array) -> list[Any]:
    (sin_elevation, sin_pitch), (cos_elevation, cos_pitch) = np.sin(x[:2]), np.cos(x[:2])
    lift, twist = 0.1188 * (u[0] + u[1]), 0.1188 * (u[0] - u[1])
    return [
        x[3:],
        0.719 * cos_pitch * lift - sin_elevation * (2.356 + 0.799 * cos_pitch) - 0.053 * x[3],
        9.336 * twist + 0.858 * cos_elevation * sin_pitch - 0.048 * x[4],
        0.327 * cos_elevation * sin_pitch * lift - 0.274 * x[5],
    ]


def _manipulator(x: Array, u: Array) -> list[Any]:
    return [x[7:], iiwa_accelerations(x[:7], x[7:], u)]


def _helicopter_reference(t: float) -> list[float]:
    """Yaw steps after 1 s, 15 s, 30 s and 45 s, and from 60 s a sine whose steepest slope is π/2 rad/s."""
    if t < 60:
        return setpoint([[_HOVER, 0, yaw * (t >= 1), 0, 0, 0] for yaw in (1.5, -1.5, 3.0, 0.0)], 15.0, t)
    return [_HOVER, 0, math.pi * math.sin((t - 60) / 2), 0, 0, 0]


def _manipulator_reference(t: float) -> Array:
    """Every second joint at a quarter turn, and after 4 s the others. The reference moves at 4π rad/s."""
    first, second = (min(max(4 * math.pi * (t - start), 0.0), math.pi / 2) for start in (0.0, 4.0))
    return np.array([second, first - second] * 3 + [second] + [0.0] * 7)
