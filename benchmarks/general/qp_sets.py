"""Two public sets of QPs, and an account of an answer's accuracy that owes nothing to the solver.

The problems are not part of this repository. They are read from `$MPCSOLVE_SETS`: `maros_meszaros` has the .mat files
of github.com/qpsolvers/maros_meszaros_qpbenchmark, and `mpc_qpbenchmark` the .npz files of the repository of that name.
"""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import qpsolvers
from scipy import io, sparse

SETS = {"maros_meszaros": "*.mat", "mpc_qpbenchmark": "*.npz"}


def paths(name: str) -> list[Path]:
    """None if `MPCSOLVE_SETS` is not set."""
    return sorted(Path(os.environ["MPCSOLVE_SETS"], name).glob(SETS[name])) if "MPCSOLVE_SETS" in os.environ else []


def load(path: Path) -> qpsolvers.Problem:
    if path.suffix == ".npz":
        fields = {}
        with np.load(path) as stored:
            for name in stored:
                with contextlib.suppress(ValueError):  # an absent field is a pickled None
                    fields[name] = stored[name]
        return qpsolvers.Problem(**fields)
    stored = io.loadmat(path)
    q, lower, upper = (stored[name].ravel().astype(float) for name in "qlu")
    lower[lower < -9e19], upper[upper > 9e19], n = -np.inf, np.inf, len(q)
    # The last rows are the bounds of the variables.
    rows, lb, ub, lower, upper = stored["A"].astype(float).tocsr()[:-n], lower[-n:], upper[-n:], lower[:-n], upper[:-n]
    is_equality = upper - lower < 1e-10
    limits = np.append(upper[~is_equality], -lower[~is_equality])
    G = sparse.vstack([rows[~is_equality], -rows[~is_equality]], "csr")[np.isfinite(limits)]
    inequalities = (G.tocsc(), limits[np.isfinite(limits)]) if G.shape[0] else (None, None)
    equalities = (rows[is_equality].tocsc(), upper[is_equality]) if is_equality.any() else (None, None)
    return qpsolvers.Problem(stored["P"].astype(float).tocsc(), q, *inequalities, *equalities, lb, ub)


def largest_error(problem: qpsolvers.Problem, answer: Any) -> float:
    """Of the primal residual, the dual residual and the gap, as qpsolvers measures them."""
    solution = qpsolvers.Solution(problem, found=True, x=answer.x, y=answer.y, z=answer.z, z_box=answer.z_box)
    return float(np.max([solution.primal_residual(), solution.dual_residual(), solution.duality_gap()]))
