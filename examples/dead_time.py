"""Hold the temperature of an oven whose heater acts late, is weaker than its model, and fights a draught.

A controller that ignores the delay oscillates. One that knows it is stable but misses the setpoint, unless it is
offset-free.
"""

from mpcsolve import LinearModel, MPCController


def oven(gain: float, delay: float) -> LinearModel:
    names = {"state_names": ["wall [K]", "air [K]"], "input_names": ["power [kW]"], "output_names": ["sensor [K]"]}
    A = [[-0.10, 0.05], [0.10, -0.15]]
    return LinearModel.from_continuous(A, [gain, 0], [0.1, 0.9], dt=1.0, delay=delay, **names)


weak = oven(gain=4.0, delay=12.0)
plant = LinearModel(weak.A, weak.B, offset=[0, -0.5], dt=1.0, delay=12.0)
mpc = MPCController(50, Qy=1, R_delta=1500, u_min=0, u_max=3, du_min=-0.3, du_max=0.3).fit(oven(gain=5.0, delay=0.0))

for label, changes in {
    "ignoring the delay": {},
    "knowing the delay": {"model": oven(gain=5.0, delay=12.0)},
    "and offset-free": {"offset_free": True},
}.items():
    loop = mpc.update(**changes).simulate([0, 0], 400, plant=plant, y_ref=lambda t: 50 if t < 200 else 35)
    print(f"{label}: the last 50 s are off by up to {abs(loop.y[-50:] - 35).max():.3f} K")
loop.plot("dead_time.png")
