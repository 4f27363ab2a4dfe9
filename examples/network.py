"""Calm a row of sixty carts that are joined by springs, when only every third has a motor."""

import numpy as np

from mpcsolve import LinearModel, MPCController, NetworkModel

count, names = 60, {"state_names": ["position", "velocity"]}
A = [[0, 1], [-2, -0.1]]  # a spring and a weak damper to either side
driven, idle = LinearModel(A, [0, 1], input_names=["force"], **names), LinearModel(A, None, **names)
network = NetworkModel.from_continuous(
    [driven if i % 3 == 1 else idle for i in range(count)],
    {(i, j): [[0, 0], [1, 0.05]] for i in range(count) for j in (i - 1, i + 1) if 0 <= j < count},
    dt=0.1,
)
mpc = MPCController(horizon=12, Q=np.tile([1, 3], count), R=0.1, u_min=-0.5, u_max=0.5).fit(network)

x0 = np.zeros(network.n_states)
for i in range(27, 33):
    x0[network.states[i]] = 1.0, 0.0
loop = mpc.simulate(x0, steps=150)
print(f"{mpc.cliques()} on {type(mpc.backend_).__name__}; {1e3 * loop.solve_time.mean():.2f} ms per step.")
loop.plot("network.png")
