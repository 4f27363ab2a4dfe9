"""Steer a car through road works, where the lane narrows and swerves, while it slows from 100 to 50 km/h.

The lateral dynamics depend on the speed, so each sample brings a new model with a matrix for each stage. The corridor
is given along the road, so each sample also brings the bounds of the places that the plan will reach.
"""

import numpy as np
from matplotlib.figure import Figure

from mpcsolve import LinearModel, MPCController

MASS, INERTIA = 1600.0, 2900.0  # kg and kg m²
FRONT, REAR = 1.15, 1.55  # m from the centre of mass to each axle
GRIP_FRONT, GRIP_REAR = 110e3, 120e3  # N/rad, the cornering stiffness of each axle
HALF_WIDTH = 0.9  # m, of the car
CLEARANCE = HALF_WIDTH + 0.2  # m from its centre to an edge
DT, HORIZON, STEPS = 0.05, 40, 280


def car(speeds: np.ndarray) -> LinearModel:
    """The single-track model, with a stage for each speed.

    The states are the offset from the old lane's centre, the heading, the sideways speed and the yaw rate.
    """
    moment = REAR * GRIP_REAR - FRONT * GRIP_FRONT
    A = np.zeros((len(speeds), 4, 4))
    A[:, 0, 1], A[:, 0, 2], A[:, 1, 3] = speeds, 1, 1
    A[:, 2, 2] = -(GRIP_FRONT + GRIP_REAR) / (MASS * speeds)
    A[:, 2, 3] = moment / (MASS * speeds) - speeds
    A[:, 3, 2] = moment / (INERTIA * speeds)
    A[:, 3, 3] = -(FRONT**2 * GRIP_FRONT + REAR**2 * GRIP_REAR) / (INERTIA * speeds)
    B = [[0], [0], [GRIP_FRONT / MASS], [FRONT * GRIP_FRONT / INERTIA]]
    return LinearModel.from_continuous(A, B, C=[1, 0, 0, 0], dt=DT)


t = DT * np.arange(STEPS + HORIZON + 1)
speed = np.interp(t, [1, 6], [100 / 3.6, 50 / 3.6])
distance = DT * np.append(0, speed[:-1].cumsum())
left = np.interp(distance, [60, 120, 165, 195], [1.75, 2.75, 2.75, 0.7])
right = np.interp(distance, [70, 130, 160, 190], [-1.75, 0.25, 0.25, -1.8])

steering, rate = np.radians(10), np.radians(15) * DT
mpc = MPCController(
    HORIZON,
    Q=[0.05, 20, 0, 20],
    R_delta=3000,
    u_min=-steering,
    u_max=steering,
    du_min=-rate,
    du_max=rate,
    y_min=-1,  # any finite bounds will do here: each step gives its own
    y_max=1,
    soft_l1=1000,
).fit(car(speed[:HORIZON]))

x, u = np.zeros((STEPS + 1, 4)), np.zeros((STEPS, 1))
for k in range(STEPS):
    model = car(speed[k : k + HORIZON])
    ahead = slice(k + 1, k + 1 + HORIZON)  # row 0 of a bound on the outputs is for the next sample
    u[k] = mpc.update(model=model).step(x[k], y_min=right[ahead] + CLEARANCE, y_max=left[ahead] - CLEARANCE)
    x[k + 1] = model.A[0] @ x[k] + model.B[0] @ u[k]

s, left, right, speed = (each[: STEPS + 1] for each in (distance, left, right, speed))
gap = np.minimum(left - x[:, 0], x[:, 0] - right).min() - HALF_WIDTH
sideways = np.abs(speed * x[:, 3]).max()
print(f"The car keeps {gap:.2f} m from the edges, and turns with {sideways:.1f} m/s² at most.")

figure = Figure(figsize=(7.2, 5.0), layout="constrained")
road, wheel, pace = figure.subplots(3, sharex=True, height_ratios=[2, 1, 1])
for edge, outside in (left, 3.2), (right, -2.4):
    road.plot(s, edge, ":", color="#D55E00", label="edge of the corridor" if outside > 0 else None)
    road.fill_between(s, edge, outside, color="#D55E00", alpha=0.1, linewidth=0)
road.fill_between(s, x[:, 0] - HALF_WIDTH, x[:, 0] + HALF_WIDTH, color="#0072B2", alpha=0.2, linewidth=0, label="car")
road.plot(s, x[:, 0], color="#0072B2", label="its centre")
road.set(ylabel="offset [m]", xlim=(0, s[-1]), ylim=(-2.4, 3.2))
wheel.step(s[:-1], np.degrees(u), where="post", color="#009E73")
wheel.set(ylabel="steering [°]")
pace.plot(s, 3.6 * speed, color="#555555")
pace.set(xlabel="distance [m]", ylabel="speed [km/h]")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
figure.align_ylabels()
figure.savefig("lane_keeping.png", dpi=200)
