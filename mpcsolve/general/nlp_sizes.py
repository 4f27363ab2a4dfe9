"""How far each variable of a general nonlinear program has to go, whatever its unit and origin.

Over its size, a variable should change the cost and each of its constraints about as much as the others do, by gradient
and by curvature alike. It should also span its bounds, and be able to mend what is violated. The sizes are the best
compromise between these wishes.
"""

import numpy as np

from mpcsolve._base.array_types import Array, irregular
from mpcsolve.backends.indices import owners_of
from mpcsolve.general.log_fit import Products, fitted_scales
from mpcsolve.general.nlp_check import FINEST, Sizes
from mpcsolve.general.nlp_problem import NEARBY, Derivatives, GeneralNLP
from mpcsolve.problems.nonlinear_units import move_about

_LENIENCE, _PASSES = 0.2, 10  # a derivative may happen to be small, or a bound to be far, and then says little
_SAY_OF_BOUNDS, _SAY_OF_VALUE, _SAY_OF_SMALL_VALUE, _SAY_OF_LIMITS = 3.0, 1.0, 0.3, 0.2
_SAY_OF_FIRST_GUESS, _REFITS = 0.1, 8
_TELLING = 1e-3, 1e4  # the value of a variable says nothing of its size if it is not within these multiples of it


def fitted_sizes(problem: GeneralNLP, x: Array) -> Sizes:
    """At a point within the bounds. This moves the iterate."""
    rows, at = problem.rows, problem.derivatives(x, 0.0)
    distance = np.abs(np.maximum(problem.iterate.values - rows.upper, rows.lower - problem.iterate.values))
    distance[distance <= 1e-12 * problem.row_sums(at.coefficients * np.abs(x)[rows.column])] = 0.0
    distance[: rows.n_bounds] = 0.0
    sizes = _fit(problem, at, 0 * x, distance, x, _SAY_OF_FIRST_GUESS)

    # The curvature of the rows is judged beside their sizes, and says in turn how large those are.
    for _ in range(_REFITS):
        curvature = _curvature_of_rows(problem, x, at, sizes)
        previous, sizes = sizes, _fit(problem, at, curvature, distance, 0 * x) if curvature.any() else sizes
        if np.abs(np.log(sizes.x / previous.x)).max() < 1:
            break

    move_about(near := x.copy(), sizes.x, *problem.bounds)
    nearby = problem.derivatives(near, 0.0)
    curvature = np.maximum(curvature, NEARBY * _curvature_of_rows(problem, near, nearby, sizes))
    is_telling = (np.abs(x) > _TELLING[0] * sizes.x) & (np.abs(x) < _TELLING[1] * sizes.x)
    sizes = _fit(problem, at.or_near(nearby), curvature, distance, x * is_telling)

    # From a start that is all but the solution, there seems to be no way to go.
    factor = max(1.0, FINEST * float(np.median((np.abs(x) / sizes.x)[x != 0]))) if x.any() else 1.0
    return Sizes(factor * sizes.x, factor * sizes.rows, factor * sizes.cost)


def plain_sizes(problem: GeneralNLP, x: Array) -> Array:
    """Those of variables in sensible units: one, or their value if that is larger, within their bounds."""
    lower, upper = problem.bounds
    return np.minimum(np.maximum(np.abs(x), 1.0), np.where(upper > lower, upper - lower, 1.0))


def _curvature_of_rows(problem: GeneralNLP, x: Array, at: Derivatives, sizes: Sizes) -> Array:
    """The diagonal of the Hessian of an irregular sum of the rows, each divided by its size."""
    signs = np.sign(irregular(len(sizes.rows)))
    curvature = np.abs(problem.derivatives(x, signs * sizes.cost / sizes.rows).curvature - at.curvature)
    return np.where(curvature > 1e-10 * at.curvature, curvature / sizes.cost, 0.0)


def _fit(
    problem: GeneralNLP, derivatives: Derivatives, curvature: Array, distance: Array, value: Array, say: float = 1.0
) -> Sizes:
    """With the rows' `curvature` and `distance` from their limits. All rows of a variable have one say together."""
    rows, n, (lower, upper) = problem.rows, len(value), problem.bounds
    variable, row = np.arange(n), n + np.arange(len(distance))
    cost, one = n + len(distance), n + len(distance) + 1
    share = 1 / np.bincount(rows.column, minlength=n)[rows.column]
    wishes = [
        Products(np.ones(1), one, one, 0.0, 1e6 * n),
        Products(derivatives.coefficients, rows.column, n + owners_of(rows.start), -1.0, share),
        Products(derivatives.gradient, variable, cost, -1.0),
        Products(np.sqrt(derivatives.curvature), variable, cost, -0.5),
        Products(np.sqrt(curvature), variable, one, 0.0),
        Products(1 / (upper - lower), variable, one, 0.0, _SAY_OF_BOUNDS),
        Products(value, one, variable, -1.0, say * _SAY_OF_VALUE),
        Products(1 / value, variable, one, 0.0, say * _SAY_OF_SMALL_VALUE),
        Products(distance, one, row, -1.0, _SAY_OF_LIMITS),
    ]
    scales = fitted_scales(wishes, one + 1, lenience=_LENIENCE, passes=_PASSES)
    return Sizes(scales[:n], scales[n:cost], float(scales[cost]))
