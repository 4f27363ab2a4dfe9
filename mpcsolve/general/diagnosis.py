"""Find out whether a quadratic program that was not solved is infeasible or unbounded.

Each question is answered by another program that always has a solution, and the answer is then checked on the data.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from mpcsolve.backends.contract import Array
from mpcsolve.general.qp_data import QPData
from mpcsolve.kernels.certificate import CUTOFFS

# From a program to its best point and multipliers.
Solve = Callable[[QPData], tuple[Array, Array]]
# A sum is zero if it is this small beside its terms: one that is linear in the ray, and the curvature along it.
_CANCELLED, _FLAT = 1e-10, 1e-15


def least_violation(data: QPData, unit: Array, solve: Solve) -> tuple[Array, Array]:
    """The x within its bounds that comes nearest to the constraints, and the multipliers of the limits there.

    If it does not meet them, those multipliers are nearly a proof that nothing does.
    """
    (m, n), free = data.C.shape, np.full(data.C.shape[0], np.inf)
    P = sparse.diags_array(np.append(np.zeros(n), unit[n:] ** -2), format="csr")
    C = sparse.hstack([data.C, -sparse.eye_array(m)], format="csr")
    lower, upper = np.insert(data.lower, n, -free), np.insert(data.upper, n, free)
    x, multipliers = solve(QPData(P, np.zeros(n + m), C, lower, upper, data.n_inequalities))
    return x[:n], np.delete(multipliers, np.s_[n : n + m])


def descent_ray(data: QPData, unit: Array, solve: Solve) -> Array | None:
    """A direction in which the cost falls for ever and no limit is in the way."""
    n = len(data.q)
    unit, steepest = unit[:n], np.abs(data.q * unit[:n]).max()
    if not steepest:
        return None
    curved = data.P[np.flatnonzero(np.diff(data.P.indptr))]
    lower, upper = (
        np.append(np.where(np.isfinite(limits), 0.0, limits), np.zeros(curved.shape[0]))
        for limits in (data.lower, data.upper)
    )
    C = sparse.vstack([data.C, curved], format="csr")
    scaled = sparse.csr_array(C @ sparse.diags_array(unit))
    sizes = np.sqrt((scaled**2).sum(axis=1))
    scaled = sparse.csr_array(sparse.diags_array(1 / np.where(sizes > 0, sizes, 1.0)) @ scaled)
    identity = sparse.eye_array(n, format="csr")
    found = solve(replace(data, P=identity, q=data.q * unit / steepest, C=scaled, lower=lower, upper=upper))[0]
    for share in CUTOFFS:
        ray = np.where(np.abs(found) > share * np.abs(found).max(), found * unit, 0.0).clip(lower[:n], upper[:n])
        values, noise = C @ ray, _CANCELLED * (abs(C) @ np.abs(ray))
        is_free = np.all(values <= upper[n:] + noise) and np.all(values >= lower[n:] - noise)
        is_flat = ray @ (data.P @ ray) <= _FLAT * (np.abs(ray) @ (abs(data.P) @ np.abs(ray)))
        if is_free and is_flat and data.q @ ray < -1e3 * _CANCELLED * (np.abs(data.q) @ np.abs(ray)):
            return ray / np.abs(ray).max()
    return None
