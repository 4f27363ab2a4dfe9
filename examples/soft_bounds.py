"""Heat a room that starts too cold, with a plant of your own and soft bounds.

No input can bring the air into the comfort band within one sample, so hard bounds would leave the first problem without
a solution. Soft bounds make the controller return to the band as fast as the heater allows.
"""

from mpcsolve import InfeasibleError, LinearModel, MPCController

# Temperatures above that outside. The heater warms a radiator, which warms the air, which loses heat through the walls.
radiator, air = 200e3, 900e3  # heat capacities, J/K
transfer, loss = 120.0, 60.0  # W/K
model = LinearModel.from_continuous(
    A=[[-transfer / radiator, transfer / radiator], [transfer / air, -(transfer + loss) / air]],
    B=[[1000 / radiator], [0.0]],
    dt=300.0,
    state_names=["radiator [K]", "air [K]"],
    input_names=["heater [kW]"],
)
mpc = MPCController(
    horizon=24,
    Q=[0, 1],
    R=1,
    x_ref=[30, 20],  # the equilibrium that 1.2 kW holds
    u_ref=1.2,
    u_min=0,
    u_max=4,
    x_min=[None, 19],
    x_max=[40, 22],
)
cold = [12.0, 12.0]

try:
    mpc.fit(model).step(cold)
except InfeasibleError as error:
    print("With hard bounds:", error)

# The radiator's limit stays hard. A linear penalty that is high enough keeps the air's whenever that is possible.
mpc.set_params(soft=[None, 10], soft_l1=[None, 100]).fit(model)
loop = mpc.simulate(cold, steps=48)
print(f"With soft bounds the air is in the band after {loop.t[loop.x[:, 1] >= 19][0] / 60:.0f} minutes.")
loop.plot("soft_bounds.png")
