"""Other solvers of nonlinear MPC problems, each tuned for speed and timed around its own solve call only."""
