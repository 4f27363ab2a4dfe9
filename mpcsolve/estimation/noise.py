"""The covariances of the noise, and the noise in terms of independent parts of unit variance.

Of one sample's measurement noise v, only the observed entries count. With those,

    W v has unit covariance,    and the process noise is    w = J v + L ξ

where J v is the mean of w given v, and ξ has unit covariance and is independent of v. So the cost of the noise is
½‖W v‖² + ½‖ξ‖². That is the cost of (2) in Nielsen and Axehill's paper on moving horizon estimation, but needs no
inverse of the covariance of w, which may be singular.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpcsolve._base.array_arguments import as_array, as_matrix, as_weight
from mpcsolve._base.array_types import Array
from mpcsolve.kernels.linalg.tiles import as_operand
from mpcsolve.kernels.linalg.whitening import whiten

Times = NDArray[np.int64]
# With a unit diagonal: the eigenvalue that counts as zero, and the least that a measurement's covariance may have.
_ZERO, _DEFINITE = 1e-14, 1e-12


class Factors(NamedTuple):
    """Stacks with a matrix for each sample asked for, or one for all."""

    W: Array
    J: Array
    L: Array
    G: Array


def at(stack: Array, times: Times) -> Array:
    """The matrices of these samples, or the one of all. The last sample of a record needs none for its step."""
    return stack if len(stack) == 1 else stack[np.minimum(times, len(stack) - 1)]


class Noise:
    """`Q`, `R`, `S` and `G` are stacks. `rank` is the length of ξ, and `patterns` says what can be nonzero."""

    def __init__(self, params: Mapping[str, Any], n_states: int, n_outputs: int) -> None:
        self.G = np.eye(n_states)[None] if params["G"] is None else _as_stack("G", params["G"], n_states, None)
        self.n_channels = nw = self.G.shape[2]
        self.Q = _as_covariances("process_cov", params["process_cov"], nw)
        self.R = _as_covariances("measurement_cov", params["measurement_cov"], n_outputs)
        if (index := _first_below(self.R, _DEFINITE)) is not None:
            raise ValueError(
                f"{_entry('measurement_cov', self.R, index)} must be positive definite. For a measurement without "
                "noise, give it a variance far below that of the signal."
            )
        cross = np.zeros((nw, n_outputs)) if params["cross_cov"] is None else params["cross_cov"]
        self.S = _as_stack("cross_cov", cross, nw, n_outputs)
        self.is_correlated = bool(self.S.any())
        self._has_diagonal_R = _is_diagonal(self.R)
        if self.is_correlated:
            self._check_joint_covariance()

        is_diagonal = _is_diagonal(self.Q)
        roots = np.sqrt(self.Q) if is_diagonal else _roots(self.Q, _diagonals(self.Q))
        self._L = roots[:, :, roots.any(axis=(0, 1)) | (np.arange(nw) == 0) * (not roots.any())]
        self.rank = self._L.shape[2]
        self.patterns = Factors(
            W=np.eye(n_outputs) if self._has_diagonal_R else np.tri(n_outputs).T,
            J=np.full((nw, n_outputs), float(self.is_correlated)),
            L=np.array(self._L.any(axis=0) | self.is_correlated, float),
            G=np.array(self.G.any(axis=0), float),
        )
        self.deviations = np.sqrt(np.concatenate([_diagonals(each).mean(axis=0) for each in (self.Q, self.R)]))

    def whitening(self, times: Times, observed: NDArray[np.bool_]) -> Array:
        """The stack of W. `observed` has a row for each of the `times`, or one for all."""
        R = at(self.R, times)
        identity = np.eye(observed.shape[1])
        if len(R) == 1 and observed.all():
            observed = observed[:1]
        if self._has_diagonal_R:
            return identity * (observed / np.sqrt(_diagonals(R)))[:, None]
        both = observed[:, None] & observed[:, :, None]
        masked = np.where(both, R, identity)
        W = as_operand(masked.ravel())
        whiten(W, np.zeros(len(identity)))
        return W.reshape(masked.shape) * both

    def process(self, times: Times, observed: NDArray[np.bool_], W: Array | None = None) -> tuple[Array, Array]:
        """The stacks of J and L. `W` is their `whitening`, if it is at hand."""
        if not self.is_correlated:
            return self.patterns.J[None], at(self._L, times)
        Q = at(self.Q, times)
        W = self.whitening(times, observed) if W is None else W
        correlated = at(self.S, times) @ W.mT
        return correlated @ W, _roots(Q - correlated @ correlated.mT, _diagonals(Q))[:, :, -self.rank :]

    def factors(self, times: Times, observed: NDArray[np.bool_]) -> Factors:
        W = self.whitening(times, observed)
        return Factors(W, *self.process(times, observed, W), at(self.G, times))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Gaussian (w, v) for the first `count` samples, as rows."""
        W, J, L, _ = self.factors(np.arange(count), np.ones((1, self.R.shape[1]), bool))
        v = np.linalg.inv(W) @ rng.normal(size=(count, self.R.shape[1], 1))
        return np.hstack([J @ v + L @ rng.normal(size=(count, self.rank, 1)), v])[:, :, 0]

    def _check_joint_covariance(self) -> None:
        count = min((len(each) for each in (self.Q, self.S, self.R) if len(each) > 1), default=1)
        Q, S, R = (np.broadcast_to(each[:count], (count, *each.shape[1:])) for each in (self.Q, self.S, self.R))
        joint = np.block([[Q, S], [S.mT, R]])
        if (index := _first_below(joint, -1e-9)) is not None:
            raise ValueError(
                f"{_entry('cross_cov', joint, index)} is too large for process_cov and measurement_cov: the joint "
                "covariance of w and v must be positive semidefinite"
            )


def _as_stack(name: str, value: Any, rows: int, columns: int | None) -> Array:
    matrix = as_matrix(name, value, rows, columns, stack=True)
    return matrix.reshape(-1, *matrix.shape[-2:])


def _as_covariances(name: str, value: Any, size: int) -> Array:
    if value is None or (array := as_array(name, value)).ndim < 3:
        return as_weight(name, value, size)[None]
    stack = _as_stack(name, array, size, size)
    scaled = _with_unit_diagonal(stack)
    suspects = np.flatnonzero(
        (np.abs(scaled - scaled.mT).max(axis=(1, 2)) > 1e-6) | (_diagonals(stack) < 0).any(axis=1)
    )
    if len(suspects) or _first_below(stack, -1e-9) is not None:
        for index in range(len(stack)):  # this raises, unless it can put the flaws down to rounding
            stack[index] = as_weight(f"{name}[{index}]", np.asarray(value[index]), size)
    return (stack + stack.mT) / 2


def _entry(name: str, stack: Array, index: int) -> str:
    return name if len(stack) == 1 else f"{name} of sample {index}"


def _diagonals(stack: Array) -> Array:
    return np.diagonal(stack, axis1=1, axis2=2)


def _is_diagonal(stack: Array) -> bool:
    return np.count_nonzero(stack) == np.count_nonzero(_diagonals(stack))


def _with_unit_diagonal(stack: Array, variances: Array | None = None) -> Array:
    variances = _diagonals(stack) if variances is None else variances
    size = np.sqrt(np.where(variances > 0, variances, 1e-20 * variances.max(axis=1, keepdims=True).clip(1e-200)))
    return stack / size[:, None] / size[:, :, None]


def _first_below(stack: Array, least: float) -> int | None:
    """The first matrix that has, with a unit diagonal, an eigenvalue below `least`."""
    scaled = _with_unit_diagonal(stack)
    try:
        np.linalg.cholesky(scaled - least * np.eye(stack.shape[1]))
    except np.linalg.LinAlgError:
        eigenvalues = np.linalg.eigvalsh(scaled)[:, 0]
        return int(np.argmax(eigenvalues <= max(least, eigenvalues.min())))
    return None


def _roots(stack: Array, variances: Array) -> Array:
    """Matrices L with L Lᵀ in the stack. Their first columns are zero where it is rounding beside the `variances`."""
    eigenvalues, vectors = np.linalg.eigh(_with_unit_diagonal(stack, variances))
    return np.sqrt(variances)[:, :, None] * vectors * np.sqrt(np.where(eigenvalues > _ZERO, eigenvalues, 0.0))[:, None]
