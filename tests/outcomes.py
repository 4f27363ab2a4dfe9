"""`solve` returns a failure where `step` raises it, and two failures can agree. So a test says which end it expects."""

import numpy as np

from mpcsolve import Status


def ended(solution, status):
    assert solution.status is status, solution.message
    assert np.isfinite(solution.x).all()  # NumPy's assertions take one NaN to equal another
    return solution


def solved(solution):
    return ended(solution, Status.SOLVED)


def approximate(solution):
    return ended(solution, Status.APPROXIMATE)
