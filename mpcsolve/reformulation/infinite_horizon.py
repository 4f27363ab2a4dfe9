"""The cost of the infinite horizon without constraints."""

import itertools
import warnings
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning, block_diag, solve_discrete_are, solve_discrete_lyapunov
from scipy.linalg.lapack import dposv

from mpcsolve._base.array_arguments import as_weight
from mpcsolve._base.array_types import Array
from mpcsolve.problems.natural_units import natural_units
from mpcsolve.reformulation.build_cache import twin_of
from mpcsolve.reformulation.modes import RANK, without_unseen_integrators

_DOUBLINGS = 40
# Added to the inputs' weights, in natural units, where inputs that cost nothing leave the equation singular.
_LEAST_EFFORTS = 0.0, 1e-10, 1e-7
_DAMPED = 0.999
_NEWTON_STEPS = 8
# A closed loop that has not died down within two to this power of samples is left to the general methods.
_MOST_SQUARINGS = 18


class InfiniteHorizon:
    """The cost-to-go ½ xᵀP x − βᵀx of x⁺ = F z + e under the stage cost ½ zᵀH z − bᵀz, where z = (x, u).

    Where b and e leave a cost at rest, it is the excess over that. All is computed in natural units.
    """

    def __init__(self, F: Array, H: Array) -> None:
        self._given = F.tobytes(), H.tobytes()
        reduce, restore = without_unseen_integrators(F, H)
        nx, signals = len(reduce), block_diag(restore, np.eye(F.shape[1] - len(F)))
        F, H = reduce @ F @ signals, signals.T @ H @ signals
        weights = H.diagonal().clip(0)
        unit = natural_units(F[None], weights, weights[:nx], horizon=nx + 20)[0]
        # From the user's state to the one that the equation is solved for, and back from that and the input.
        self._reduce, self._signals = reduce / unit[:nx, None], signals * unit
        F, H = F * unit / unit[:nx, None], (H + H.T) / 2 * np.outer(unit, unit)
        inputs = np.diag(np.arange(len(H)) >= nx)
        for effort, method in itertools.product(_LEAST_EFFORTS, (_solve_by_schur_form, _solve_by_doubling)):
            try:
                with warnings.catch_warnings(action="ignore", category=LinAlgWarning), np.errstate(all="ignore"):
                    P = method(F[:, :nx], F[:, nx:], H + effort * inputs)
                    self._P = as_weight("Qf", P, nx, is_balanced=True)
                    self._policy = _checked_policy(F, H + effort * inputs, self._P)
                break
            except (np.linalg.LinAlgError, ValueError):
                continue
        else:
            raise ValueError(
                'Qf="dare" needs a plant that feedback can stabilise. The Riccati equation of this one has no '
                "stabilising solution; give Qf as a matrix."
            )
        if effort and np.abs(np.linalg.eigvals(F @ self._policy)).max() < _DAMPED:
            self._P, self._policy = _without_effort(F, H, effort, self._policy)
        self._complete(F, H, not effort)

    def revised(self, F: Array, H: Array) -> "InfiniteHorizon | None":
        """For other matrices, by Newton's method from this solution. None unless both problems are plainly regular."""
        given = F.tobytes(), H.tobytes()
        if given == self._given:
            return self
        if not self._is_exact or len(self._P) < len(F):
            return None
        F, H = self._reduce @ F @ self._signals, self._signals.T @ H @ self._signals
        with np.errstate(all="ignore"):
            found = _solve_by_newton(F, H, self._P)
        if found is None:
            return None
        revised = twin_of(self)
        revised._given = given
        revised._P, revised._policy = found
        revised._complete(F, H, True)
        return revised if revised._is_exact else None

    def _complete(self, F: Array, H: Array, is_effortless: bool) -> None:
        nx = len(F)
        P, self._closed_loop = self._reduce.T @ self._P @ self._reduce, F @ self._policy
        self.P = (P + P.T) / 2
        self._F, self._H = F, H
        curvatures = np.abs(np.linalg.eigvalsh((H + F.T @ self._P @ F)[nx:, nx:]))
        self._is_exact = is_effortless and curvatures.max() < 1e8 * curvatures.min()

    def linear_term(self, b: Array, e: Array) -> Array:
        """β, for each column of b and e.

        Where inputs cost nothing, the policy is only nearly optimal, and a far origin would magnify its error. It is
        then applied only to the deviation from the best steady state.
        """
        if not self._P.any():
            return 0 * e
        nx = len(self._P)
        b, e = self._signals.T @ b, self._reduce @ e
        motion = self._F - np.eye(*self._F.shape)
        rest = np.zeros(b.shape)
        if not self._is_exact:
            kkt = np.block([[self._H, motion.T], [motion, np.zeros((nx, nx))]])
            rest = (np.linalg.pinv(kkt, RANK, hermitian=True) @ np.vstack([b, -e]))[: len(b)]
        closed = self._closed_loop
        forcing = self._policy.T @ (b - self._H @ rest) - closed.T @ self._P @ (e + motion @ rest)
        return self._reduce.T @ (self._P @ rest[:nx] + np.linalg.solve(np.eye(nx) - closed.T, forcing))


def _solve_by_schur_form(A: Array, B: Array, H: Array) -> Array:
    nx = len(A)
    return solve_discrete_are(A, B, H[:nx, :nx], H[nx:, nx:], s=H[:nx, nx:] if H[:nx, nx:].any() else None)


def _solve_by_doubling(A: Array, B: Array, H: Array) -> Array:
    """The limit of horizons of 2ᵏ stages. It exists also where the weights overlook an undamped oscillation."""
    nx = len(A)
    gain, spread = np.hsplit(np.linalg.solve(H[nx:, nx:], np.hstack([H[nx:, :nx], B.T])), [nx])
    A, G, P = A - B @ gain, B @ spread, H[:nx, :nx] - H[:nx, nx:] @ gain
    for _ in range(_DOUBLINGS):
        damped_A, damped_G = np.hsplit(np.linalg.solve(np.eye(nx) + G @ P, np.hstack([A, G])), 2)
        growth = A.T @ P @ damped_A
        A, G, P = A @ damped_A, G + A @ damped_G @ A.T, P + (growth + growth.T) / 2
        if np.abs(growth).max() <= 1e-10 * np.abs(P).max():
            return P
    raise np.linalg.LinAlgError


def _solve_by_newton(F: Array, H: Array, P: Array) -> tuple[Array, Array] | None:
    """P and its policy by Hewer's policy iteration, if that soon settles on a closed loop that dies down."""
    nx = len(F)
    policy = np.eye(len(H), nx)
    is_settled = False
    for _ in range(_NEWTON_STEPS):
        M = H + F.T @ P @ F
        _, gain, flaw = dposv(M[nx:, nx:], M[nx:, :nx])
        if flaw:
            return None
        policy[nx:] = -gain
        if is_settled:
            return P, policy
        before, P = P, _cost_of_loop(F @ policy, policy.T @ H @ policy)
        if P is None:
            return None
        sizes = np.sqrt(np.abs(P.diagonal()))
        # The next change would be about the square of this one.
        is_settled = (np.abs(P - before) <= 1e-7 * sizes * sizes[:, None] + 1e-15 * sizes.max() ** 2).all()
    return None


def _cost_of_loop(closed: Array, running: Array) -> Any:
    """The solution of Lyapunov's equation by Smith's doubling, or None if the loop does not die down."""
    for _ in range(_MOST_SQUARINGS):
        running = running + closed.T.dot(running).dot(closed)
        closed = closed.dot(closed)
        if np.vdot(closed, closed) < 1e-20:
            return (running + running.T) / 2
    return None


def _without_effort(F: Array, H: Array, effort: float, policy: Array) -> tuple[Array, Array]:
    """P and the policy, after proximal steps of policy iteration. An effort pulls to the origin, which may be far."""
    nx, better = len(F), policy
    for _ in range(3):
        policy = better
        P = solve_discrete_lyapunov((F @ policy).T, policy.T @ H @ policy)
        M, better = H + F.T @ P @ F, policy.copy()
        better[nx:] -= np.linalg.solve(M[nx:, nx:] + effort * np.eye(len(H) - nx), M[nx:] @ policy)
        if not np.abs(np.linalg.eigvals(F @ better)).max() < _DAMPED:
            break
    return (P + P.T) / 2, policy


def _checked_policy(F: Array, H: Array, P: Array) -> Array:
    """The matrix from x to the best (x, u). Without a solution, SciPy may return a huge P instead of raising."""
    nx, M = len(F), H + F.T @ P @ F
    policy = np.vstack([np.eye(nx), -np.linalg.lstsq(M[nx:, nx:], M[nx:, :nx])[0]])
    running, closed = policy.T @ H @ policy, F @ policy
    if not np.abs(running + closed.T @ P @ closed - P).max() <= 1e-3 * np.abs(running).max() + 1e-12:
        raise np.linalg.LinAlgError
    if np.abs(np.linalg.eigvals(closed)).max() > 1 + 1e-7:  # an oscillation that has no cost may be left as it is
        raise np.linalg.LinAlgError
    return policy
