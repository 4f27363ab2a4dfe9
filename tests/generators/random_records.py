"""Seeded records of linear models, with any mix of an estimator's features."""

from dataclasses import dataclass, field, replace

import numpy as np

from mpcsolve import LinearModel, MovingHorizonEstimator

FEATURES = "correlated", "few channels", "singular", "innovations", "missing", "varying", "known start", "driven"


@dataclass
class Record:
    """Every array but x0 and P0 has one entry per sample. `joint` is the covariance of (w, v)."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    E: np.ndarray
    offset: np.ndarray
    G: np.ndarray
    joint: np.ndarray
    x0: np.ndarray
    P0: np.ndarray
    Y: np.ndarray
    U: np.ndarray
    p: np.ndarray
    bounds: dict = field(default_factory=dict)

    def __getitem__(self, rows):
        names = "A", "B", "C", "E", "offset", "G", "joint", "Y", "U", "p"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @property
    def drive(self):
        return (self.B @ self.U[..., None] + self.E @ self.p[..., None])[..., 0] + self.offset

    def estimator(self, horizon=4, **options):
        def given(stack):
            return stack if np.ptp(stack, axis=0).any() else stack[0]

        nw = self.G.shape[2]
        Q, S, R = (given(each) for each in (self.joint[:, :nw, :nw], self.joint[:, :nw, nw:], self.joint[:, nw:, nw:]))
        model = LinearModel(given(self.A), given(self.B), given(self.C), E=given(self.E), offset=given(self.offset))
        options = {"x0": self.x0, "P0": self.P0, "G": given(self.G), "cross_cov": S} | self.bounds | options
        return MovingHorizonEstimator(horizon, Q, R, **options).fit(model)

    def steps(self, estimator, first=0):
        for k in range(first, len(self.Y)):
            yield estimator.step(self.Y[k], self.U[k - 1] if k else None, p=self.p[k])


def random_record(seed, features=None, count=25, bounded=""):
    """`bounded` has some of the letters x, w and v. The true trajectory keeps those bounds, which are tight."""
    rng = np.random.default_rng(seed)
    features = [each for each in FEATURES if rng.random() < 0.3] if features is None else features
    nx, ny, nu = rng.integers(2, 6), rng.integers(1, 4), rng.integers(1, 3)
    nw = rng.integers(1, nx) if "few channels" in features else nx

    def stack(*shape):
        return np.tile(rng.normal(size=shape), (count,) + (1,) * len(shape)) + 0.2 * (
            "varying" in features
        ) * rng.normal(size=(count, *shape))

    A = stack(nx, nx)
    A *= rng.uniform(0.6, 1.03) / np.abs(np.linalg.eigvals(A)).max()
    half = stack(nw + ny, nw + ny) * 0.3
    half[:, nw:, nw:] += np.eye(ny) * np.sign(half[:1, nw:, nw:])
    half[:, nw:, :nw] *= "correlated" in features
    half[:, :nw, nw:] *= 0.2 * ("innovations" in features)
    half[:, :, : nw - 1] *= "singular" not in features
    half[:, :, :nw] *= "innovations" not in features
    G = stack(nx, nw) if "few channels" in features else np.tile(np.eye(nx), (count, 1, 1))
    B, C, E, offset = (
        stack(nx, nu),
        stack(ny, nx),
        stack(nx, 1) * ("driven" in features),
        stack(nx) * ("driven" in features),
    )
    x0, spread = rng.normal(size=nx), rng.normal(size=(nx, 1 if "known start" in features else nx))
    U, p = rng.normal(size=(count, nu)), rng.normal(size=(count, 1))
    record = Record(A, B, C, E, offset, G, half @ half.mT, x0, spread @ spread.T, np.zeros((count, ny)), U, p)

    noise = (half @ rng.uniform(-1, 2 if bounded else 1, size=(count, nw + ny, 1)))[..., 0]
    x = [x0 + spread @ rng.normal(size=spread.shape[1])]
    for k, drive in enumerate(record.drive[:-1]):
        x.append(A[k] @ x[k] + drive + G[k] @ noise[k, :nw])
    record.Y = (C @ np.array(x)[..., None])[..., 0] + noise[:, nw:]
    if "missing" in features:
        record.Y[rng.random(record.Y.shape) < 0.3] = record.Y[count // 2 : count // 2 + 3] = np.nan
    for letter, truth in {"x": np.array(x), "w": noise[:, :nw], "v": noise[:, nw:]}.items():
        if letter in bounded:
            record.bounds[f"{letter}_min"] = truth.min(axis=0) - 0.01
            record.bounds[f"{letter}_max"] = np.where(
                rng.random(truth.shape[1]) < 0.7, truth.max(axis=0) + 0.01, np.inf
            )
    return record
