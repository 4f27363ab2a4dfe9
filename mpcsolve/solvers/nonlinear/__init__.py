"""The outer loops for nonlinear programs."""
