"""Benchmarks of mpcsolve against other solvers. Run `python -m benchmarks.closed_loop --help`."""
