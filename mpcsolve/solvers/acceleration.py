"""Anderson's acceleration, for iterative refinement that converges slowly or not at all."""

from collections.abc import Callable

import numpy as np

from mpcsolve._base.array_types import Array

_DEPTH = 20


def accelerate(correction_of: Callable[[Array], Array], step: Array, scale: Array, tolerance: float) -> None:
    """Improve `step` in place, until its correction times `scale` is below the tolerance.

    Each trial is the combination of the corrected earlier ones that should need the least correction. For a linear
    system that is GMRES, with the factorisation as its preconditioner.
    """
    trial = step.copy()
    least = np.inf
    corrected: list[Array] = []
    changes: list[Array] = []
    for _ in range(_DEPTH):
        correction = correction_of(trial)
        size = np.abs(correction * scale).max()
        if size < 0.9 * least:
            step[:] = trial
            least = size
        if not tolerance < size < 1e100:
            return
        corrected.append(trial + correction)
        changes.append(correction * scale)
        differences = np.array(changes)[:-1] - changes[-1]
        lengths = np.linalg.norm(differences, axis=1) + 1e-300
        shares = np.linalg.lstsq(differences.T / lengths, -changes[-1], rcond=1e-12)[0] / lengths
        trial = corrected[-1] + shares @ (np.array(corrected)[:-1] - corrected[-1])
