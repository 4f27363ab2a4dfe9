"""Hold a backend to its contract, against a dense solve of the same systems."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve

from mpcsolve._base.array_types import Array
from mpcsolve._base.scalar_arguments import as_count
from mpcsolve.backends.backend_contract import NewtonStepBackend
from mpcsolve.problems.sample_problems import PLANTS, SINGULAR, sample_problem
from mpcsolve.problems.stagewise_qp import StagewiseQP
from mpcsolve.solvers.newton import Newton
from mpcsolve.solvers.registry import as_backend

# For each kind of system: the orders of magnitude that its weights span either side of one, and the error allowed.
# Adding 1e10 to a Hessian of order one leaves it six digits, and a sound LU factorisation loses one more.
_WEIGHTS = {"no weights": (None, 1e-8), "weights from 1e-2 to 1e2": (2, 1e-8), "weights from 1e-10 to 1e10": (10, 1e-4)}
_LONGEST_HORIZON = 1000
_MOST_LISTED = 12


def check_backend(
    backend: NewtonStepBackend | str, *, horizons: Iterable[int] = (1, 2, 3, 17, 64, 257)
) -> dict[str, float]:
    """Test a backend against dense solves of the same KKT systems.

    The plants are unstable, singular, rank-deficient, uncontrollable or weighted semidefinitely, and the weights of
    the constraints span up to twenty orders of magnitude. A system that `needs_refinement` is judged after refinement,
    and any other as it is. The backend must also report a singular system, and recover from it.

    Parameters
    ----------
    backend : NewtonStepBackend or str
        The backend, or the name of one of the package's.
    horizons : iterable of int, default=(1, 2, 3, 17, 64, 257)
        The horizons to try, each from 1 to 1000. The defaults take about ten seconds.

    Returns
    -------
    dict of str to float
        Each case's error: the larger of those of the primal and the dual step, each relative to its largest entry.

    Raises
    ------
    AssertionError
        If the backend breaks the contract. The message names the cases.
    ValueError
        If `backend` is not a backend, or a horizon is out of range.

    Examples
    --------
    >>> from mpcsolve import check_backend
    >>> errors = check_backend("riccati", horizons=[3])
    >>> len(errors), max(errors.values()) < 1e-4
    (30, True)
    """
    backend = as_backend(backend)
    lengths = [as_count("horizons", each) for each in (horizons if np.iterable(horizons) else [horizons])]
    if not lengths or max(lengths) > _LONGEST_HORIZON:
        raise ValueError(f"horizons must be from 1 to {_LONGEST_HORIZON}, which a dense solve can take, got {lengths}")
    errors = {}
    failures = []
    for horizon in lengths:
        for plant in PLANTS:
            problem, cases = _cases(plant, horizon)
            newton, sibling = (Newton(problem, backend, np.zeros(problem.n_rows)) for _ in range(2))
            for case in cases:
                try:
                    errors[case.name] = _error(newton, sibling, case)
                except _Violation as violation:
                    failures.append(f"{case.name}: {violation}")
                except Exception as error:
                    error.add_note(f"In the case {case.name}.")
                    raise
    failures += _unreported_breakdowns(backend)
    if failures:
        more = [f"and {len(failures) - _MOST_LISTED} more"] * (len(failures) > _MOST_LISTED)
        raise AssertionError("\n  ".join([f"{backend!r} breaks the contract:", *failures[:_MOST_LISTED], *more]))
    return errors


class _Violation(Exception):
    pass


@dataclass(frozen=True)
class _Case:
    name: str
    tolerance: float
    weights: Array
    regularization: Array
    rhs: Array  # one right-hand side per row
    steps: Array


def _error(newton: Newton, sibling: Newton, case: _Case) -> float:
    weights = newton.weights
    regularization = newton.regularization
    n = len(case.regularization)
    weights[:], regularization[:] = case.weights, case.regularization
    if not newton.factor_as_given():
        raise _Violation("factor did not return True")
    sibling.system.factor(weights + 1.0, regularization + 1.0)  # this shows if two systems share their state
    errors = []
    for given, expected in zip(case.rhs, case.steps, strict=True):
        rhs = given.copy()
        step = np.full(len(given), np.nan)
        newton.solve(rhs, step)
        if not all(map(np.array_equal, (rhs, weights, regularization), (given, case.weights, case.regularization))):
            raise _Violation("rhs, weights or regularization was changed")
        if not np.isfinite(step).all():
            raise _Violation("solve did not fill out with finite numbers")
        for name, part in ("primal", slice(n)), ("dual", slice(n, None)):
            errors.append(float(np.abs(step - expected)[part].max() / np.abs(expected[part]).max()))
            if errors[-1] > case.tolerance:
                raise _Violation(f"the {name} step is off by {errors[-1]:.1e}, and {case.tolerance:g} is allowed")
    return max(errors)


def _unreported_breakdowns(backend: NewtonStepBackend) -> Iterator[str]:
    """A system without a solution must not seem to have one, and must leave the backend fit for the next."""
    problem = sample_problem(SINGULAR, 5, np.random.default_rng(0))
    newton = Newton(problem, backend, np.zeros(problem.n_rows))
    rhs = np.ones(problem.n_variables + problem.n_equalities)
    for name, weight in ("a singular system", 0.0), ("weights that are NaN", np.nan), ("a sound system", 1.0):
        newton.weights[:] = weight
        try:
            with np.errstate(all="ignore"):
                is_factored = newton.factor_as_given()
                residual = newton.solve_refined(rhs, np.zeros(len(rhs))) if is_factored else np.inf
        except Exception as error:
            yield f"{name}: {error!r} was raised, where factor should return False"
            continue
        if weight == 1.0 and not residual < 1e-8:
            yield "a sound system was not solved after a breakdown"
        # Solvers notice NaN, and refinement that does not converge.
        elif weight == 0.0 and is_factored and not (newton.system.needs_refinement and residual > 1e-8):
            yield f"{name}: factor did not return False"
        elif np.isnan(weight) and np.isfinite(residual):
            yield f"{name}: they gave a finite step"


@functools.lru_cache(maxsize=100)
def _cases(plant: str, horizon: int) -> tuple[StagewiseQP, list[_Case]]:
    rng = np.random.default_rng([list(PLANTS).index(plant), horizon])
    problem = sample_problem(PLANTS[plant], horizon, rng)
    cases = []
    m = problem.n_rows
    n = problem.n_variables
    size = problem.n_variables + problem.n_equalities
    for name, (orders, tolerance) in _WEIGHTS.items():
        weights = np.zeros(m)
        if orders is not None:
            weights += 10.0 ** rng.integers(-orders, orders + 1, m)
        regularization = rng.random(n) * (orders == 2)
        # The second is of the kind that the active-set method gives: a first state, and gradients in early stages.
        rhs = rng.normal(size=(2, size))
        rhs[1, n // 2 : n] = rhs[1, n + problem.n_states :] = 0.0
        steps = _dense_solve(problem, weights, regularization, rhs.T).T
        cases.append(_Case(f"{plant}, horizon {horizon}, {name}", tolerance, weights, regularization, rhs, steps))
    return problem, cases


def _dense_solve(problem: StagewiseQP, weights: Array, regularization: Array, rhs: Array) -> Array:
    """LU with refinement. The residual keeps the weighted rows apart, and so recovers what adding them rounded away."""
    H, E, G = problem.matrices()
    n = problem.n_variables
    rest = sparse.block_array([[H + sparse.diags_array(regularization), E.T], [E, None]], format="csr")
    weighted = G.T @ sparse.diags_array(weights)
    matrix = rest.toarray(order="F")
    matrix[:n, :n] += (weighted @ G).toarray()
    factors = lu_factor(matrix, overwrite_a=True, check_finite=False)
    step = np.zeros_like(rhs)
    for _ in range(5):
        residual = rhs - rest @ step
        residual[:n] -= weighted @ (G @ step[:n])
        step += lu_solve(factors, residual, check_finite=False)
    return step
