"""Linear plants."""

import itertools
from functools import partial

import numpy as np

from mpcsolve._base.scalar_arguments import as_count
from mpcsolve.models.constraints import LinearConstraint
from mpcsolve.models.linear import LinearModel
from mpcsolve.plants.benchmark import GRAVITY, Benchmark, setpoint


def aircraft() -> Benchmark:
    """The unstable pitch dynamics of the AFTI-16, pointing its nose up and down in level flight.

    The model is that of Kapasouris, Athans and Stein (1988), with the numbers of the ferreau/mpcBenchmarking
    collection. The weights and bounds are those of section 3.6.1 of Deng's thesis, "Fast Optimization Methods for Model
    Predictive Control via Parallelization and Sparsity Exploitation".

    Returns
    -------
    Benchmark
        A linear model with 4 states and 2 inputs, a soft bound on the pitch rate, and 80 steps of 0.05 s.

    Examples
    --------
    >>> from mpcsolve import plants
    >>> loop = plants.aircraft().run()
    >>> loop.u.shape, bool(abs(loop.u).max() <= 25)
    ((80, 2), True)
    """
    A = [
        [-0.0151, -60.5651, 0.0, -32.174],
        [-0.0001, -1.3411, 0.9929, 0.0],
        [0.00018, 43.2541, -0.86939, 0.0],
        [0.0, 0.0, 1.0, 0.0],
    ]
    B = [[-2.516, -13.136], [-0.1689, -0.2514], [-17.251, -1.5766], [0.0, 0.0]]
    model = LinearModel.from_continuous(
        A,
        B,
        dt=0.05,
        state_names=["forward velocity [ft/s]", "angle of attack [deg]", "pitch rate [deg/s]", "pitch angle [deg]"],
        input_names=["elevator [deg]", "flaperon [deg]"],
    )
    settings = {
        "horizon": 20,
        "Q": [0.01, 10, 0.01, 1],
        "R": 0.01,
        "u_min": -25,
        "u_max": 25,
        "x_min": [None, None, -15, None],
        "x_max": [None, None, 15, None],
        "soft": 1000,
    }
    # The two angles are equal in level flight. Any other pair changes the speed, which these weights do not allow.
    x_ref = partial(setpoint, [[0, 2, 0, 2], [0, -2, 0, -2], [0, 2, 0, 2], [0, 0, 0, 0]], 1.0)
    return Benchmark(model, settings, x0=np.array([0.0, -2.0, 0.0, -2.0]), steps=80, x_ref=x_ref)


def linear_quadrotor() -> Benchmark:
    """A quadrotor linearised about hover, flying between waypoints, as in section 3.6.2 of Deng's thesis.

    The first input is the thrust per mass above that of hover. The angle bounds are soft. The power constraint
    thrust + |ωx| + |ωy| + |ωz| <= 2 is eight linear rows.

    Returns
    -------
    Benchmark
        A linear model with 9 states and 4 inputs, and 160 steps of 0.05 s.

    Examples
    --------
    >>> from mpcsolve import plants
    >>> plants.linear_quadrotor().run(steps=80).x[-1, [0, 2, 4]].round(1)  # the first waypoint
    array([1., 1., 1.])
    """
    A, B = np.zeros((9, 9)), np.zeros((9, 4))
    A[0, 1] = A[2, 3] = A[4, 5] = 1.0
    A[1, 7], A[3, 6] = GRAVITY, -GRAVITY
    B[5:] = np.eye(4)
    translation = [name for axis in "XYZ" for name in (f"{axis} [m]", f"{axis} velocity [m/s]")]
    model = LinearModel.from_continuous(
        A,
        B,
        dt=0.05,
        state_names=[*translation, "roll [rad]", "pitch [rad]", "yaw [rad]"],
        input_names=["extra thrust [m/s²]", "roll rate [rad/s]", "pitch rate [rad/s]", "yaw rate [rad/s]"],
    )
    power = [[1, *signs] for signs in itertools.product([1, -1], repeat=3)]
    settings = {
        "horizon": 20,
        "Q": [10, 1, 2, 1, 10, 1, 1, 1, 1],
        "R": 1,
        "u_min": [-GRAVITY, -1, -1, -1],
        "u_max": [11 - GRAVITY, 1, 1, 1],
        "x_min": [None] * 6 + [-0.2] * 3,
        "x_max": [None] * 6 + [0.2] * 3,
        "soft": 1000,
        "constraints": [LinearConstraint(D=power, upper=2, name="power")],
    }
    x_ref = partial(setpoint, [[1, 0, 1, 0, 1, 0, 0, 0, 0], [-1, 0, 0, 0, 0.5, 0, 0, 0, 0]], 4.0)
    return Benchmark(model, settings, x0=np.array([0.0] * 8 + [0.15]), steps=160, x_ref=x_ref)


def mass_chain(n: int = 6) -> Benchmark:
    """Unit masses joined to each other and to two walls by unit springs, to be brought to rest.

    The states are the positions, then the velocities. Each input pulls two neighbours together. The forces and the
    positions are bounded.

    Parameters
    ----------
    n : int, default=6
        The number of masses, from 2 to 1000.

    Returns
    -------
    Benchmark
        A linear model with 2n states and n − 1 inputs, and 50 steps of 0.5 s.

    Examples
    --------
    >>> from mpcsolve import plants
    >>> plants.mass_chain(3).model
    <LinearModel: 6 states, 2 inputs, dt=0.5>
    """
    n = as_count("n", n)
    if not 2 <= n <= 1000:
        raise ValueError(f"n must be from 2 to 1000 masses, got {n}")
    springs = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    model = LinearModel.from_continuous(
        np.block([[np.zeros((n, n)), np.eye(n)], [springs, np.zeros((n, n))]]),
        np.vstack([np.zeros((n, n - 1)), np.eye(n, n - 1) - np.eye(n, n - 1, k=-1)]),
        dt=0.5,
        state_names=[f"{signal} {i + 1}" for signal in ("position", "velocity") for i in range(n)],
        input_names=[f"force {i + 1}" for i in range(n - 1)],
    )
    settings = {
        "horizon": 30,
        "Q": 1,
        "R": 1,
        "u_min": -0.5,
        "u_max": 0.5,
        "x_min": [-4] * n + [None] * n,
        "x_max": [4] * n + [None] * n,
    }
    return Benchmark(
        model, settings, x0=np.concatenate([3.5 * np.sin(2.0 * np.arange(1, n + 1)), np.zeros(n)]), steps=50
    )
