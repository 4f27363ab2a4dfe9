"""Scale a matrix so that its entries are near one in the geometric mean, as Curtis and Reid do.

Unlike Ruiz's method, this gives the same scaled matrix whatever scaling it had before.
"""

from mpcsolve.kernels.linalg.dense import fill
from mpcsolve.kernels.runtime.jit import inline, kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Vector

_ITERATIONS, _SETTLED = 60, 1e-3
_OUTLIER = 2.0  # a misfit beyond this costs linearly, so that a stray 1e-17 or 1e12 has little say
_HUGE = 10.0


class LogFit(Struct):
    """Term k has the misfit  size[k] + scale[first[k]] + sign[k]·scale[second[k]]."""

    first: Indices
    second: Indices
    sign: Vector
    size: Vector
    importance: Vector
    weight: Vector

    # One entry for each scale.
    scale: Vector
    diagonal: Vector
    residual: Vector
    direction: Vector
    product: Vector

    passes: int = 3
    lenience: float = 1.0  # the weight of a negative misfit. Below one, a huge negative misfit has no say at all.


@inline
def _weigh(fit: LogFit, outlier: float) -> None:
    """Set up the normal equations about the present scales."""
    fill(fit.diagonal, 1e-30)
    fill(fit.residual, 0.0)
    for k in range(len(fit.size)):
        i, j, sign = fit.first[k], fit.second[k], fit.sign[k]
        misfit = fit.size[k] + fit.scale[i] + sign * fit.scale[j]
        weight = fit.importance[k] / max(abs(misfit) / outlier, 1.0)
        if misfit < 0.0 and outlier == _OUTLIER and fit.lenience < 1.0:
            weight *= fit.lenience / max(-misfit / _HUGE, 1.0)
        fit.weight[k] = weight
        fit.diagonal[i] += weight
        fit.diagonal[j] += weight * sign**2
        fit.residual[i] -= weight * misfit
        fit.residual[j] -= weight * misfit * sign


@inline
def _multiply(fit: LogFit) -> float:
    """Apply the normal matrix to the direction, and return the curvature along it."""
    fill(fit.product, 0.0)
    curvature = 0.0
    for k in range(len(fit.size)):
        i, j, sign = fit.first[k], fit.second[k], fit.sign[k]
        change = fit.direction[i] + sign * fit.direction[j]
        fit.product[i] += fit.weight[k] * change
        fit.product[j] += fit.weight[k] * change * sign
        curvature += fit.weight[k] * change**2
    return curvature


@kernel
def fit_scales(fit: LogFit) -> None:
    """Minimise Huber's loss of the misfits, by reweighted least squares and conjugate gradients."""
    for number in range(fit.passes):
        _weigh(fit, _OUTLIER if number else 1e30)
        previous = 1e300
        for _ in range(_ITERATIONS):
            norm, worst = 0.0, 0.0
            for i in range(len(fit.scale)):
                norm += fit.residual[i] ** 2 / fit.diagonal[i]
                worst = max(worst, abs(fit.residual[i]) / fit.diagonal[i])
            if worst < _SETTLED:
                break
            for i in range(len(fit.scale)):
                fit.direction[i] = fit.residual[i] / fit.diagonal[i] + norm / previous * fit.direction[i]
            length, previous = norm / _multiply(fit), norm
            for i in range(len(fit.scale)):
                fit.scale[i] += length * fit.direction[i]
                fit.residual[i] -= length * fit.product[i]
