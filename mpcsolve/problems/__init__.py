"""The problems that solvers see. Private."""
