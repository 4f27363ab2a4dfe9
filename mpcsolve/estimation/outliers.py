"""Find the earlier measurements that are to blame when a step of a nonlinear estimator fails.

An outlier that was accepted can drive the window, and then the arrival cost, to states where the model is useless, as
beyond the stability limit of an explicit integrator. A failed step changes nothing, so all later ones would fail too.
The estimator then goes back to a checkpoint, and takes the steps since then again, with the outliers as missing.
"""

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve._base.conflicts import name_stages
from mpcsolve.estimation.estimation_problem import EstimationProblem
from mpcsolve.estimation.filter_progress import Progress, Step

# An outlier is so many times further from the newest measurement than ordinary ones are.
_FAR = 30.0


def without_outliers(problem: EstimationProblem, start: Progress, steps: list[Step]) -> tuple[list[Step], list[int]]:
    """These steps from `start` with NaN for their outliers, and the numbers of the samples that had any.

    The newest step is the one that failed, and has none. If it is itself far off, no other measurement stands out.
    """
    values = np.array([step.values for step in steps])
    y = values[:, problem.y]
    p = values[:1, problem.y.stop + problem.model.n_inputs :]
    with np.errstate(all="ignore"):
        expected = problem.outputs(problem.clip(start.next_prior[:1]), p)[0]
        newest = np.where(np.isnan(y[-1]), expected, y[-1])
        distance = np.abs(y - newest)
        noise = problem.noise.deviations[problem.noise.n_channels :]
        ordinary = np.fmax.reduce([_lower_quartiles(distance), np.abs(expected - newest), noise])
        is_outlier = distance > _FAR * ordinary
    y[is_outlier] = np.nan
    cleaned = [Step(row, step.has_input) for row, step in zip(values.tolist(), steps, strict=True)]
    return cleaned, (start.count + np.flatnonzero(is_outlier.any(axis=1))).tolist()


def describe(samples: list[int]) -> str:
    where = name_stages(tuple(samples), "sample")
    return (
        f"the estimator could not go on after a measurement far from the others, at {where}. It has taken the "
        "recent steps again, with that as missing. Give such a measurement as NaN."
    )


def _lower_quartiles(table: Array) -> Array:
    """Of each column, without its NaN. Even a long burst of outliers leaves that small."""
    counts = (~np.isnan(table)).sum(axis=0)
    return np.sort(table, axis=0)[counts // 4, np.arange(table.shape[1])]
