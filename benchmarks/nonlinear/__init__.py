"""Nonlinear MPC against other solvers, each tuned for speed and timed around its own solve call only."""
