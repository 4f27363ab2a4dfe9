"""The estimator on random records, as they are built and in other units or origins.

Without bounds the reference is statsmodels' Kalman filter and smoother. With bounds it is Clarabel for the whole
record, and the record as built for the moving window. Errors count in the units as built, which are near one.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mpcsolve import MovingHorizonEstimator, NonlinearModel, SolverError, Status
from tests.generators.random_records import random_record
from tests.oracles.estimation_oracle import by_clarabel, kalman

KINDS = "", "x", "", "xwv", "w", "v", "nonlinear"  # the letters say what has bounds
FRAMES = "as built", "units", "origin", "units and origin", "one unit", "cost"
_COUNT, _TOLERANCE = 10, 1e-4


@dataclass(frozen=True)
class Frame:
    """The estimator sees (signal + origin) / unit, and all covariances over `on_cost`."""

    x: np.ndarray
    u: np.ndarray
    y: np.ndarray
    w: np.ndarray
    x_origin: np.ndarray
    u_origin: np.ndarray
    on_cost: float

    def states(self, x):
        return (x + self.x_origin) / self.x

    def error(self, found, expected):
        return np.abs(np.asarray(found) * self.x - self.x_origin - expected).max() / max(1, np.abs(expected).max())

    def record(self, built):
        x, noise = self.x[:, None], np.append(self.w, self.y)
        seen_as = {"x": self.states, "w": lambda w: w / self.w, "v": lambda v: v / self.y}
        return replace(
            built,
            A=built.A * self.x / x,
            B=built.B * self.u / x,
            C=built.C * self.x / self.y[:, None],
            E=built.E / x,
            offset=(built.offset + self.x_origin - built.A @ self.x_origin - built.B @ self.u_origin) / self.x,
            G=built.G * self.w / x,
            joint=built.joint / np.outer(noise, noise) / self.on_cost,
            x0=self.states(built.x0),
            P0=built.P0 / np.outer(x, x) / self.on_cost,
            Y=(built.Y + built.C @ self.x_origin) / self.y,
            U=(built.U + self.u_origin) / self.u,
            bounds={name: seen_as[name[0]](limit) for name, limit in built.bounds.items()},
        )


def frame(seed, *sizes):
    """For so many states, inputs, outputs and noise channels."""
    rng, name = np.random.default_rng([seed, 2]), FRAMES[seed % len(FRAMES)]
    if name == "one unit":
        units = [np.full(size, 10.0 ** rng.choice([-9, 0, 9])) for size in sizes]
    else:
        units = [10 ** (rng.uniform(-9, 9, size) * ("units" in name)) for size in sizes]
    origins = [1e7 * rng.choice([-1, 0, 1, 1], n) * rng.uniform(0.5, 1, n) * ("origin" in name) for n in sizes[:2]]
    return Frame(*units, *origins, 10 ** (rng.uniform(-9, 9) * ("units" in name or name == "cost")))


def judge(seed):
    kind = KINDS[seed % len(KINDS)]
    try:
        errors = _nonlinear_errors(seed) if kind == "nonlinear" else _linear_errors(seed, kind)
    except SolverError as failure:
        status = failure.solution.status
        return status.name, "wrong: " * (status is Status.INFEASIBLE) + "the record has an estimate"
    faults = [f"{name} off by {error:.1e}" for name, error in errors.items() if not error <= _TOLERANCE]
    return "SOLVED", "wrong: " + ", ".join(faults) if faults else ""


def _linear_errors(seed, bounded):
    rng, built = np.random.default_rng([seed, 1]), random_record(seed, count=_COUNT, bounded=bounded)
    seen = frame(seed, len(built.x0), built.U.shape[1], built.Y.shape[1], built.G.shape[2])
    # Once the window moves, its prior may rule out all that keeps bounds on the noise.
    horizon = int(rng.integers(1, 6)) if not bounded or (bounded == "x" and _has_full_noise(built)) else _COUNT
    record = seen.record(built)
    estimator = record.estimator(horizon, solver=rng.choice(["auto", "auto", "interior_point"]).item())
    filtered, errors = list(record.steps(estimator)), {}
    if bounded:
        smoothed = by_clarabel(built)[0]
        expected = list(built.steps(built.estimator(horizon)))
        expected[-1] = smoothed[-1] if horizon == _COUNT else expected[-1]
    else:
        (expected, covariances), (smoothed, _) = kalman(built)
        covariance = estimator.covariance_ * np.outer(seen.x, seen.x) * seen.on_cost
        errors["the covariance is"] = np.abs(covariance - covariances[-1]).max() / max(1, covariances[-1].max())
    errors["the steps are"] = seen.error(filtered, expected)
    errors["the smoothed record is"] = seen.error(estimator.smooth(record.Y, record.U, p=record.p), smoothed)
    return errors


def _has_full_noise(record):
    return np.linalg.eigvalsh(record.joint).min() > 1e-6 and record.G.shape[1] == record.G.shape[2]


def _swing(x, u):
    return np.array([x[0] + 0.2 * x[1], x[1] + 0.2 * (u[0] - np.sin(x[0]) - 0.1 * x[1])])


def _sense(x):
    return np.array([x[0] + 0.2 * np.sin(x[0]), x[1] + 0.1 * x[0] ** 2])


@cache
def _pendulum():
    """Its parameters are the frame, so that it is compiled once: the units of x, u and y, then the origins."""

    def step(x, u, p):
        return (_swing(x * p[:2] - p[5:7], u * p[2] - p[7]) + p[5:7]) / p[:2]

    def output(x, u, p):
        return (_sense(x * p[:2] - p[5:7]) + p[5:7]) / p[3:5]

    return NonlinearModel(step, 2, 1, dt=1, n_params=8, integrator="discrete", output=output)


def _nonlinear_errors(seed):
    rng = np.random.default_rng([seed, 1])
    U, x = rng.uniform(-1, 1, (_COUNT, 1)), [rng.uniform(-1, 1, 2)]
    for u in U[:-1]:
        x.append(_swing(x[-1], u) + 0.05 * rng.normal(size=2))
    Y, x0 = _sense(np.transpose(x)).T + 0.1 * rng.normal(size=(_COUNT, 2)), x[0] + 0.3 * rng.normal(size=2)
    horizon, x_max = int(rng.integers(1, 6)), np.quantile(x, 0.8, axis=0) + rng.choice([0, np.inf], 2)

    def estimates(seen):
        p = np.concatenate([seen.x, seen.u, seen.y, seen.x_origin, seen.u_origin])
        Q, R, P0 = ((size / unit) ** 2 / seen.on_cost for size, unit in ((0.05, seen.w), (0.1, seen.y), (0.3, seen.x)))
        options = {"x0": seen.states(x0), "P0": P0, "G": np.diag(seen.w / seen.x), "x_max": seen.states(x_max)}
        estimator = MovingHorizonEstimator(horizon, Q, R, **options).fit(_pendulum())
        measured, applied = (Y + seen.x_origin) / seen.y, (U + seen.u_origin) / seen.u
        steps = [estimator.step(y, u, p=p) for y, u in zip(measured, [None, *applied], strict=False)]
        return steps, estimator.smooth(measured, applied, p=p)

    seen = frame(seed, 2, 1, 2, 2)
    errors = map(seen.error, estimates(seen), estimates(frame(0, 2, 1, 2, 2)))
    return dict(zip(("the steps are", "the smoothed record is"), errors, strict=True))
