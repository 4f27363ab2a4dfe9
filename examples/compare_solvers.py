"""Give OSQP and qpOASES the problems of a closed loop, and read their time beside their error."""

import mpcsolve

quadrotor = mpcsolve.plants.linear_quadrotor()
mpc = quadrotor.controller(horizon=15)

table = mpcsolve.compare(mpc, quadrotor.x0, steps=40, solvers=["osqp", "qpoases"], x_ref=quadrotor.x_ref)
print(table, end="\n\n")
table.plot("compare_solvers.png")

# A controller must finish within the sample time at every step, so the worst time matters more than the mean.
for row in table.values():
    print(f"{row.label} used up to {row.worst / quadrotor.model.dt:.1%} of a sample, at step {row.times.argmax()}.")
