"""Shrink a proof of infeasibility, so that it names few limits and early stages."""

from time import perf_counter

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.problems.stagewise_qp import StagewiseQP

_MOST_ATTEMPTS = 40


def plainest_certificate(problem: StagewiseQP, tolerance: float, deadline: float) -> Array:
    """The multipliers of the problem's certificate, or of a smaller one that has been checked as well.

    An interior-point method's certificate involves every limit that could help. Often one row is beyond the inputs'
    reach by itself. If not, the proof may do without its late stages, or without some signals.
    """
    best = problem.certificate.multipliers.copy()
    stage, signal = problem.row_labels()
    # The proof chooses the multipliers of the inputs' bounds itself.
    is_chosen = np.ones(problem.n_rows, bool)
    is_chosen[problem.certificate.input_bound[problem.certificate.input_bound >= 0]] = False

    def proves(ray: Array) -> bool:
        if perf_counter() > deadline or not problem.prove_infeasible(ray, tolerance):
            return False
        best[:] = problem.certificate.multipliers
        return True

    def involved(labels: np.ndarray) -> np.ndarray:
        return np.unique(labels[(best != 0) & is_chosen])

    sign = np.sign(np.bincount(signal, best * is_chosen))[signal]
    candidates = np.flatnonzero((sign != 0) & (stage <= involved(stage).max(initial=0)))
    for row in candidates[np.argsort(stage[candidates], kind="stable")][:_MOST_ATTEMPTS]:
        if proves(np.where(np.arange(len(best)) == row, sign, 0.0)):
            return best
    for last in involved(stage)[:-1][:_MOST_ATTEMPTS]:
        if proves(best * (stage <= last)):
            break
    for dropped in involved(signal)[:_MOST_ATTEMPTS]:
        proves(best * (signal != dropped))
    return best


def strongest_multipliers(problem: StagewiseQP) -> Array:
    """Of a nonlinear program's hard rows at their least violation, where they are nearly a certificate."""
    rows = problem.program.rows
    weights = np.where(np.isinf(rows.soft_l1), problem.iterate.multipliers * rows.unit, 0.0)
    return np.where(np.abs(weights) < 1e-5 * np.abs(weights).max(), 0.0, weights)
