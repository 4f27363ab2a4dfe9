"""Drive a wheeled robot to a goal, past a pillar and a person who walks across its way.

The person's predicted position is a parameter, with one row for each stage of the plan.
"""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from mpcsolve import MPCController, NonlinearConstraint, NonlinearModel

PILLAR, GOAL, CLEARANCE = np.array([2.0, 0.2]), [7.0, 0.0, 0.0], 0.7


def robot(x, u):
    speed, turning = u
    return [speed * np.cos(x[2]), speed * np.sin(x[2]), turning]


def person(t):
    return [4.6, 2.2 - 0.5 * t]


def squared_distances(x, u, p):
    return [np.sum((x[:2] - PILLAR) ** 2), np.sum((x[:2] - p) ** 2)]


model = NonlinearModel(robot, 3, 2, dt=0.1, n_params=2)
keep_away = NonlinearConstraint(squared_distances, lower=CLEARANCE**2, name="clearance")
mpc = MPCController(40, Q=[1, 1, 0], R=0.3, x_ref=GOAL, u_min=[0, -1], u_max=1, constraints=[keep_away]).fit(model)

# Row k of p goes with the state at the end of stage k, so it looks one sample ahead.
loop = mpc.simulate([0, 0, 0], steps=110, p=lambda t: person(t + model.dt), preview=True)
walk = np.array([person(t) for t in loop.t])
distances = np.linalg.norm(loop.x[:, :2] - walk, axis=1)
closest = distances.argmin()
assert distances[closest] > CLEARANCE - 1e-5 and np.linalg.norm(loop.x[-1, :2] - GOAL[:2]) < 0.1
print(f"The robot passed the person at {distances[closest]:.3f} m, after {loop.t[closest]:.1f} s.")

figure = Figure(figsize=(8, 4.5), layout="constrained")
axes = figure.subplots()
axes.add_patch(Circle(PILLAR, CLEARANCE, color="0.8", label="pillar, with clearance"))
axes.add_patch(Circle(walk[closest], CLEARANCE, color="C1", alpha=0.3, label="person at the closest moment"))
axes.plot(*walk.T, "C1--", label="person")
axes.plot(*loop.x[:, :2].T, "C0o-", markevery=[closest], label="robot")
axes.plot(*GOAL[:2], "k*", markersize=12, label="goal")
axes.set(aspect="equal", xlabel="x [m]", ylabel="y [m]", ylim=(-2, 2.3))
axes.legend(loc="upper left", fontsize="small")
figure.savefig("obstacle_avoidance.png")
