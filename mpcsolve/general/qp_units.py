"""Natural units for a general quadratic program. They change along with the user's, so the iterates do not."""

import numpy as np

from mpcsolve.backends.contract import Array
from mpcsolve.backends.indices import owners_of
from mpcsolve.general.qp_data import QPData
from mpcsolve.kernels.log_scaling import LogFit, fit_scales
from mpcsolve.kernels.sparse import equilibrate
from mpcsolve.kernels.tiles import operand, vectors

_RUIZ_PASSES = 10
# The vectors depend on the origin, and may hold huge penalties and limits. They settle what the matrices leave open.
_SAY_OF_VECTORS = 0.03


def natural_units(data: QPData) -> Array:
    """Of each variable and then each constraint. In them the largest entries of P and C are near one."""
    n = len(data.q)
    scale = np.exp(_fitted_logarithms(data))
    scale[n:] = 1 / scale[n:]
    equilibrate(data.slack_matrices, _RUIZ_PASSES, 1.0, scale, np.empty(len(scale)))
    scale[n:] = 1 / scale[n:]
    return scale


def _fitted_logarithms(data: QPData) -> Array:
    """Of units in which C and the diagonal of P are near one, and q and the limits near a common size."""
    C, n, common = data.C, len(data.q), len(data.lower)
    curvature, width = data.P.diagonal(), data.upper - data.lower
    limit = np.maximum(np.where(width < np.inf, width, 0.0), np.minimum(np.abs(data.lower), np.abs(data.upper)))
    curved, sloped, limited = (np.flatnonzero((each != 0) & np.isfinite(each)) for each in (curvature, data.q, limit))
    groups = [
        (C.indices, n + owners_of(C.indptr), -1.0, C.data, 1.0),
        (curved, common, 0.0, np.sqrt(curvature[curved]), 1.0),
        (sloped, common, -1.0, data.q[sloped], _SAY_OF_VECTORS),
        (limited, common, 1.0, 1 / limit[limited], _SAY_OF_VECTORS),
    ]
    ends = np.cumsum([0, *(len(group[0]) for group in groups)])
    (first, second), (sign, size, importance) = np.empty((2, ends[-1]), np.int64), np.empty((3, ends[-1]))
    for group, begin, end in zip(groups, ends, ends[1:], strict=False):
        for column, values in zip((first, second, sign, size, importance), group, strict=True):
            column[begin:end] = values
    fit = LogFit(
        first=first,
        second=second,
        sign=sign,
        size=np.log(np.abs(size)),
        importance=importance,
        weight=operand(len(size)),
        **vectors(common + 1, "scale", "diagonal", "residual", "direction", "product"),
    )
    fit_scales(fit)
    # A huge price would shrink the unit of a variable that is in no constraint, until its size dwarfs all the others.
    is_alone = np.append(curvature == 0, np.zeros(common - n, bool))
    is_alone[C.indices] = False
    alone = limited[is_alone[limited]]
    fit.scale[alone] = np.maximum(fit.scale[alone], np.log(limit[alone]) - fit.scale[common])
    return fit.scale[:common].clip(-300.0, 300.0)
