"""How often does a cart overshoot its stop, when its mass, its delay and the slope are not known? Needs joblib.

A fitted controller is pickled to the workers, where it fits again. `simulate` starts from a reset controller and leaves
it as it was, so a run does not depend on which worker has it.
"""

import numpy as np
from joblib import Parallel, delayed
from matplotlib.figure import Figure

from mpcsolve import LinearModel, MPCController

RUNS, BATCHES, DT = 200, 4, 0.05


def cart(mass: float, delay: float) -> LinearModel:
    return LinearModel.from_continuous([[0, 1], [0, -0.2]], [0, 1 / mass], [1, 0], dt=DT, delay=delay)


def run(mpc: MPCController, seed: int) -> np.ndarray:
    """The position over time for one random cart."""
    rng = np.random.default_rng(seed)
    level = cart(mass=rng.uniform(0.8, 1.3), delay=0)
    plant = LinearModel(level.A, level.B, offset=level.B * rng.normal(0, 0.3), dt=DT, delay=DT * rng.integers(1, 4))
    return mpc.simulate([0, 0], 160, plant=plant, y_ref=1).y[:, 0]


def batch(mpc: MPCController, seeds: np.ndarray) -> list[np.ndarray]:
    """Runs go in batches, so that a worker loads the controller once for many."""
    return [run(mpc, seed) for seed in seeds]


if __name__ == "__main__":
    settings = {"Qy": 10, "Q": [0, 2], "R_delta": 5, "u_min": -2, "u_max": 2, "y_max": 1.05, "soft": 1e3}
    figure = Figure(figsize=(7.2, 2.8), layout="constrained")
    for axes, offset_free in zip(figure.subplots(1, 2, sharey=True), (False, True), strict=True):
        mpc = MPCController(40, **settings, offset_free=offset_free).fit(cart(mass=1.0, delay=0.1))
        batches = Parallel(n_jobs=2)(delayed(batch)(mpc, seeds) for seeds in np.array_split(range(RUNS), BATCHES))
        positions = np.concatenate(batches)
        print(
            f"offset_free={offset_free}: {np.mean(positions.max(axis=1) > 1.05):.0%} of {RUNS} runs pass the stop, and "
            f"the worst ends {1e3 * np.abs(positions[:, -1] - 1).max():.1f} mm off"
        )
        axes.plot(DT * np.arange(positions.shape[1]), positions.T, color="#0072B2", alpha=0.15, linewidth=0.7)
        axes.axhline(1.05, color="#D55E00", linestyle=":")
        axes.set(title=f"offset_free={offset_free}", xlabel="time [s]", ylabel="position [m]")
        axes.label_outer()
    figure.savefig("monte_carlo.png", dpi=200)
