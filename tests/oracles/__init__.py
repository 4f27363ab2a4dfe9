"""The same problems, written out again for other solvers. They share no code with the package."""
