"""Calm a plucked string with three actuators.

The damped wave equation with a stiffening spring, on 100 points, has 200 states. Its derivatives are sparse.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

from mpcsolve import MPCController, NonlinearModel

n, dt, steps = 100, 0.02, 100
position = np.arange(1, n + 1) / (n + 1)
laplacian = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
actuators = sparse.csr_array(np.maximum(1 - np.abs(position[:, None] - [0.2, 0.5, 0.8]) / 0.1, 0))


def string(x, u):
    deflection, speed = x[:n], x[n:]
    return [speed, 0.25 * (laplacian @ deflection) - 0.05 * speed - 2 * deflection**3 + actuators @ u]


model = NonlinearModel(string, 2 * n, 3, dt=dt, integrator="reverse_euler")
mpc = MPCController(horizon=25, Q=[10] * n + [1] * n, R=0.2, u_min=-10, u_max=10, backend="jacobi").fit(model)
plucked = np.concatenate([0.5 * np.exp(-50 * (position - 0.35) ** 2), np.zeros(n)])
loop = mpc.simulate(plucked, steps)

free = [plucked]
for _ in range(steps):
    free.append(model.advance(free[-1], np.zeros(3)))
print(loop, f"with {loop.iterations.mean():.0f} sweeps per step")
print(
    f"The largest deflection ends at {abs(loop.x[-1, :n]).max():.3f}, or {abs(free[-1][:n]).max():.3f} without control."
)

figure, axes = plt.subplots(1, 2, figsize=(7.2, 2.8), sharey=True, layout="constrained")
for ax, title, x in zip(axes, ("without control", "with MPC"), (np.array(free), loop.x), strict=True):
    image = ax.pcolormesh(loop.t, position, x[:, :n].T, cmap="RdBu_r", vmin=-0.3, vmax=0.3)
    ax.set(title=title, xlabel="time [s]")
axes[0].set_ylabel("position")
figure.colorbar(image, ax=axes, label="deflection", extend="max")
figure.savefig("damped_wave.png", dpi=200)
plt.close(figure)
