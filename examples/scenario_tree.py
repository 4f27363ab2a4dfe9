"""Park a cart against a wall without knowing how well its brakes work.

A controller for the most probable brakes hits the wall when they are weak. One for the tree of scenarios does not.
"""

import matplotlib.pyplot as plt

from mpcsolve import LinearModel, MPCController, ScenarioTree

weak, usual, strong = (LinearModel.from_continuous([[0, 1], [0, 0]], [0, gain], dt=0.2) for gain in (0.6, 1.0, 1.3))
tree = ScenarioTree([weak, usual, strong], [0.2, 0.6, 0.2], robust_horizon=2)
mpc = MPCController(horizon=25, Q=[10, 0.1], R=0.1, u_min=-1, u_max=1, x_max=[0, None], soft_l1=1e4)
start = [-4.0, 1.0]

figure, (plans, loops) = plt.subplots(1, 2, figsize=(7.2, 2.8), sharey=True, layout="constrained")
for name, model, style in ("the usual brakes", usual, "--"), ("the tree", tree, "-"):
    loop = mpc.fit(model).simulate(start, steps=50, plant=weak)
    print(f"Planning for {name}, with weak brakes: {max(loop.x[:, 0].max(), 0):.2f} m into the wall.")
    loops.plot(loop.t, loop.x[:, 0], style, label=f"planned for {name}")

scenarios = mpc.solve(start).scenarios
plans.plot(loop.t[:26], scenarios.x[:, :, 0].T, linewidth=0.9)
for ax, title in (plans, f"The first plan, in {tree.n_scenarios} scenarios"), (loops, "Closed loops with weak brakes"):
    ax.axhline(0, color="black", linestyle=":")
    ax.set(title=title, xlabel="time [s]")
plans.set_ylabel("position [m]")
loops.legend(loc="lower right")
figure.savefig("scenario_tree.png", dpi=200)
plt.close(figure)
