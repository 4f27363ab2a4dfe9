"""Turn a satellite with as little fuel as possible.

Fuel goes with the size of the thrust, not with its square. With that l1 cost it pushes, coasts and brakes.
"""

from mpcsolve import L1Cost, LinearModel, MPCController

model = LinearModel.from_continuous(
    [[0, 1], [0, 0]], [0, 0.02], dt=1.0, state_names=["angle [rad]", "rate [rad/s]"], input_names=["thrust"]
)
loops = {}
for name, cost in ("quadratic", {"R": 2}), ("l1", {"R": 0.001, "costs": L1Cost(D=1, weight=2)}):
    mpc = MPCController(horizon=60, Q=[1, 1], Qf=1000, u_min=-1, u_max=1, **cost).fit(model)
    loops[name] = loop = mpc.simulate([1.0, 0.0], steps=50)
    print(f"The {name} cost fires in {(abs(loop.u) > 1e-6).sum()} of 50 samples and burns {abs(loop.u).sum():.1f}.")
loops["l1"].plot("sparse_thrust.png")
