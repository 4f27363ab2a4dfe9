"""Natural units for a general quadratic program. They change along with the user's, so the iterates do not."""

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.backends.indices import owners_of
from mpcsolve.general.log_fit import Products, fitted_scales
from mpcsolve.general.qp_data import QPData
from mpcsolve.kernels.qp.sparse_products import equilibrate

_RUIZ_PASSES = 10
# The vectors depend on the origin, and may hold huge penalties and limits. They settle what the matrices leave open.
_WEIGHT_OF_VECTORS = 0.03


def natural_units(data: QPData) -> Array:
    """Of each variable and then each constraint. In them the largest entries of P and C are near one."""
    n = len(data.q)
    scale = _fitted_units(data)
    scale[n:] = 1 / scale[n:]
    equilibrate(data.slack_matrices, _RUIZ_PASSES, scale, np.empty(len(scale)))
    scale[n:] = 1 / scale[n:]
    return scale


def _fitted_units(data: QPData) -> Array:
    """Those in which C and the diagonal of P are near one, and q and the limits near a common size."""
    C = data.C
    n = len(data.q)
    common = len(data.lower)
    variable = np.arange(n)
    curvature = np.abs(data.P.diagonal())
    width = data.upper - data.lower
    limit = np.maximum(np.where(width < np.inf, width, 0.0), np.minimum(np.abs(data.lower), np.abs(data.upper)))
    is_limited = (limit != 0) & np.isfinite(limit)
    products = [
        Products(C.data, C.indices, n + owners_of(C.indptr), -1.0),
        Products(np.sqrt(curvature), variable, common, 0.0),
        Products(data.q, variable, common, -1.0, _WEIGHT_OF_VECTORS),
        Products(1 / np.where(is_limited, limit, np.inf), np.arange(common), common, 1.0, _WEIGHT_OF_VECTORS),
    ]
    scale = fitted_scales(products, common + 1)
    # A huge penalty weight would shrink the unit of a variable in no constraint, until its size dwarfs all the others.
    is_alone = (curvature == 0) & is_limited[:n]
    is_alone[C.indices] = False
    if len(alone := np.flatnonzero(is_alone)):
        is_limited[alone] = False
        usual = np.exp(np.median(np.log((limit / scale[:common])[is_limited]))) if is_limited.any() else np.inf
        scale[alone] = np.maximum(scale[alone], limit[alone] / min(usual, scale[common]))
    return scale[:common]
