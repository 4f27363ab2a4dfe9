"""Other people's solvers behind one interface."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from mpcsolve._base.array_types import Array

_DEFAULT = "osqp", "qpoases"
_MANY, _FEW = 100_000, 500  # iteration limits: first-order and active-set methods, and interior-point methods

# Each solver's names for its tolerances, and its other options.
_OPTIONS: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "clarabel": (("tol_feas", "tol_gap_abs", "tol_gap_rel"), {"max_iter": _FEW}),
    "copt": (("FeasTol", "DualTol"), {}),
    "cvxopt": (("feastol", "abstol", "reltol"), {"maxiters": _FEW}),
    "daqp": (("primal_tol",), {"iter_limit": _MANY}),
    "ecos": (("feastol", "abstol", "reltol"), {"max_iters": _FEW}),
    "gurobi": (("FeasibilityTol", "OptimalityTol"), {}),
    "highs": (("primal_feasibility_tolerance", "dual_feasibility_tolerance"), {}),
    "hpipm": (("tol_eq", "tol_ineq", "tol_comp", "tol_stat"), {"iter_max": _FEW}),
    "jaxopt_osqp": (("tol",), {"maxiter": _MANY}),
    "kvxopt": (("feastol", "abstol", "reltol"), {"maxiters": _FEW}),
    "osqp": (("eps_abs", "eps_rel"), {"max_iter": _MANY, "raise_error": False}),
    "pdhcg": (("OptimalityTol", "FeasibilityTol"), {"IterationLimit": _MANY}),
    "piqp": (("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"), {"max_iter": _FEW}),
    "proxqp": (("eps_abs", "eps_rel"), {"max_iter": _MANY}),
    "pyqpmad": (("tolerance",), {}),
    "qpalm": (("eps_abs", "eps_rel"), {"max_iter": _MANY}),
    "qpax": (("solver_tol",), {}),
    "qpoases": (("terminationTolerance",), {"max_wsr": _MANY, "predefined_options": "mpc"}),
    "qpswift": (("ABSTOL", "RELTOL"), {"MAXITER": 200}),
    "quadprog": ((), {}),
    "scs": (("eps_abs", "eps_rel"), {"max_iters": _MANY}),
    "sip": (("eps_abs", "eps_rel"), {"max_iterations": _FEW}),
}


class NotSolved(Exception):
    """A solver returned without a solution."""


class Peer(Protocol):
    """Only the call that `load` returns is timed."""

    label: str
    is_dense: bool

    def load(self, problem: Any, guess: Array | None) -> Callable[[], Any]:
        """Put a `qpsolvers.Problem` into the solver's types, and return the call that solves it.

        A row whose h or b is infinite does not hold in this step.
        """

    def read(self, result: Any) -> Array:
        """The solution in what that call returned. Raises `NotSolved` if there is none."""

    def reset(self) -> None:
        """Forget earlier problems."""


def find_peers(solvers: Sequence[str] | str | None, tol: float) -> dict[str, Peer]:
    """The solvers of these names, set to this tolerance."""
    from qpsolvers import available_solvers

    installed = sorted({*available_solvers, "qpoases"})
    names = _DEFAULT if solvers is None else solvers
    peers: dict[str, Peer] = {}
    for given in names if np.iterable(names) and not isinstance(names, str) else [names]:
        if not isinstance(given, str) or (name := given.lower()) not in installed:
            raise ValueError(f"solvers must name installed solvers ({', '.join(installed)}), got {given!r}")
        peers[name] = _QpsolversPeer(name, tol) if name in available_solvers else _CasadiQpoases(tol)
    return peers


class _QpsolversPeer:
    def __init__(self, name: str, tol: float) -> None:
        import qpsolvers

        tolerances, others = _OPTIONS.get(name, ((), {}))
        self.label = name if name in _OPTIONS else f"{name} (default tolerance)"
        self.is_dense = name not in qpsolvers.sparse_solvers
        self._solve = partial(qpsolvers.solve_problem, solver=name, **dict.fromkeys(tolerances, tol), **others)

    def load(self, problem: Any, guess: Array | None) -> Callable[[], Any]:
        from qpsolvers import Problem

        # Some solvers scale or factor their arguments in place, and the next solver needs them as they were.
        P, q, G, h, A, b, lb, ub = (None if part is None else part.copy() for part in problem.unpack())
        copy = Problem(P, q, *_in_force(G, h), *_in_force(A, b), lb, ub)
        return partial(self._solve, copy, initvals=guess)

    def read(self, result: Any) -> Array:
        if not result.found:
            raise NotSolved
        return np.array(result.x, float).ravel()

    def reset(self) -> None:
        pass


def _in_force(matrix: Any, limits: Array | None) -> tuple[Any, Array | None]:
    """Not every solver takes an infinite limit."""
    if limits is None or (is_kept := np.isfinite(limits)).all():
        return matrix, limits
    return (matrix[np.flatnonzero(is_kept)], limits[is_kept]) if is_kept.any() else (None, None)


class _CasadiQpoases:
    """The qpOASES inside CasADi. It starts from its own last working set, so it takes no guess."""

    label, is_dense = "qpoases (CasADi)", True

    def __init__(self, tol: float) -> None:
        # The options that differ from the defaults here are qpOASES' own preset for MPC.
        self._options = {
            "printLevel": "none",
            "error_on_fail": False,
            "nWSR": _MANY,
            "terminationTolerance": tol,
            "enableEqualities": True,
            "enableRamping": False,
            "enableFlippingBounds": False,
            "enableRegularisation": True,
            "enableNZCTests": False,
            "enableDriftCorrection": 0,
            "initialStatusBounds": "inactive",
            "numRegularisationSteps": 1,
            "numRefinementSteps": 0,
        }
        self._solver: Any = None

    def load(self, problem: Any, guess: Array | None) -> Callable[[], Any]:
        import casadi

        P, q, G, h, A, b, lb, ub = problem.unpack()
        h, b = (np.zeros(0) if limits is None else limits for limits in (h, b))
        if self._solver is None:
            rows = np.vstack([np.zeros((0, len(q))), *(matrix for matrix in (G, A) if matrix is not None)])
            self._matrices = {"h": casadi.DM(P), "a": casadi.DM(rows)}
            patterns = {name: matrix.sparsity() for name, matrix in self._matrices.items()}
            self._solver = casadi.conic("peer", "qpoases", patterns, self._options)
        lower = np.append(np.full(len(h), -np.inf), np.where(np.isfinite(b), b, -np.inf))
        vectors = {"g": q, "lbx": lb, "ubx": ub, "lba": lower, "uba": np.append(h, b)}
        return partial(self._solver.call, self._matrices | {name: casadi.DM(each) for name, each in vectors.items()})

    def read(self, result: Any) -> Array:
        if not (stats := self._solver.stats())["success"]:
            raise NotSolved(stats["return_status"])
        return result["x"].full().ravel()

    def reset(self) -> None:
        self._solver = None
