"""Swing a pole up from hanging, on a cart whose force and track are limited, and balance it."""

import numpy as np

from mpcsolve import LeastSquaresCost, MPCController, NonlinearModel

CART, BOB, LENGTH, GRAVITY = 1.0, 0.1, 0.8, 9.81


def cart_pole(x, u):
    _, angle, speed, rate = x  # the angle is zero when the pole is upright
    sin, cos = np.sin(angle), np.cos(angle)
    acceleration = (u[0] + BOB * sin * (LENGTH * rate**2 - GRAVITY * cos)) / (CART + BOB * sin**2)
    return [speed, rate, acceleration, (GRAVITY * sin - cos * acceleration) / LENGTH]


names = ["position [m]", "angle [rad]", "speed [m/s]", "angular rate [rad/s]"]
model = NonlinearModel(cart_pole, 4, 1, dt=0.05, state_names=names, input_names=["force [N]"])

# The last stage is pulled towards upright by the height of the pole, which treats all full turns alike.
upright = LeastSquaresCost(lambda x: [np.sin(x[1]), 1 - np.cos(x[1])], weight=100, terminal=True)
mpc = MPCController(
    horizon=50,
    Q=[5, 10, 0.1, 0.1],
    R=0.02,
    costs=[upright],
    u_min=-12,
    u_max=12,
    x_min=[-1, None, None, None],
    x_max=[1, None, None, None],
).fit(model)

loop = mpc.simulate([0, np.pi, 0, 0], steps=120)
assert abs(loop.x[-1, 1]) < 0.01
print(
    f"The first step took {loop.iterations[0]} iterations, and the others {loop.iterations[1:].mean():.1f} on average."
)
print(loop)
loop.plot("cart_pole.png")
