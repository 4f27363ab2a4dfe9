"""Quadratic and nonlinear programs of any form: `solve_qp` and `solve_nlp`."""
