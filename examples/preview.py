"""Move a cart between stations, with a general constraint, a terminal constraint and a reference that is known ahead.

With preview the controller sees each change of the reference coming, and sets off before it.
"""

from mpcsolve import LinearConstraint, LinearModel, MPCController

model = LinearModel.from_continuous(
    A=[[0, 1], [0, -0.1]],
    B=[[0], [1]],
    dt=0.1,
    state_names=["position [m]", "velocity [m/s]"],
    input_names=["force [N]"],
)
constraints = [
    # Back EMF takes from the motor's voltage, so less force is left at speed: |force + 0.8 velocity| <= 2.5.
    LinearConstraint(C=[0, 0.8], D=[1], lower=-2.5, upper=2.5, name="voltage"),
    # Every plan ends at rest. The cart can stay there, so if one step has a solution, then so has the next.
    LinearConstraint(C=[0, 1], lower=0, upper=0, terminal=True, name="at rest"),
]
mpc = MPCController(horizon=25, Q=[10, 0.1], R=0.05, u_min=-2, u_max=2, constraints=constraints).fit(model)


def timetable(t: float) -> list[float]:
    return [3.0 if 3 <= t < 8 else 0.0, 0.0]


surprised = mpc.simulate([0, 0], steps=120, x_ref=timetable)
prepared = mpc.simulate([0, 0], steps=120, x_ref=timetable, preview=True)
print(f"Closed-loop cost: {surprised.cost:.0f} without preview, and {prepared.cost:.0f} with it.")
prepared.plot("preview.png")
