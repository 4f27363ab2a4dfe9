"""Products and proofs for a problem whose matrices are sparse, with no other structure.

Equality i reads  links[i] · z − z[defines[i]],  and its links are to variables that no later equality defines.
"""

import math

from mpcsolve.kernels.linalg.dense import fill, largest_product
from mpcsolve.kernels.qp.infeasibility_certificate import CUTOFFS, Certificate, cancel_entry, margin, select_rows
from mpcsolve.kernels.runtime.jit import inline, kernel
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Vector


class Compressed(Struct):
    """A matrix in compressed sparse rows."""

    start: Indices
    column: Indices
    entry: Vector


class Sparse(Struct):
    hessian: Compressed
    links: Compressed
    defines: Indices
    is_defined: Indices  # for each variable


@kernel
def apply_sparse(matrices: Sparse, origin: Vector, curved: Vector, coupled: Vector, point: Vector) -> None:
    """curved = H (z − origin) and coupled = (Eᵀλ, E z)."""
    H = matrices.hessian
    links = matrices.links
    n = len(curved)
    at = 0
    for i in range(n):
        total = 0.0
        end = H.start[i + 1]
        while at < end:
            total += H.entry[at] * (point[H.column[at]] - origin[H.column[at]])
            at += 1
        curved[i] = total
    fill(coupled[:n], 0.0)
    at = 0
    for i in range(len(matrices.defines)):
        total = 0.0
        multiplier = point[n + i]
        end = links.start[i + 1]
        while at < end:
            j = links.column[at]
            entry = links.entry[at]
            total += entry * point[j]
            coupled[j] += entry * multiplier
            at += 1
        coupled[n + i] = total - point[matrices.defines[i]]
        coupled[matrices.defines[i]] -= multiplier


@inline
def _balance(proof: Certificate, matrices: Sparse) -> bool:
    """Choose λ to cancel the entries of the defined variables, and the multipliers of bounds to cancel the others."""
    links = matrices.links
    rest = proof.unbalanced
    for i in range(len(matrices.defines) - 1, -1, -1):
        defined = matrices.defines[i]
        if not cancel_entry(proof, defined, True):
            return False
        for at in range(links.start[i], links.start[i + 1] if rest[defined] != 0.0 else links.start[i]):
            term = links.entry[at] * rest[defined]
            rest[links.column[at]] += term
            proof.terms[links.column[at]] += abs(term)
    j = 0
    while j < len(rest) and (matrices.is_defined[j] or cancel_entry(proof, j, False)):
        j += 1
    return j == len(rest)


@kernel
def prove_sparse_infeasible(proof: Certificate, matrices: Sparse, ray: Vector, tolerance: float) -> bool:
    """Try to turn `ray`, an estimate of y, into a proof; see `kernels.qp.infeasibility_certificate`."""
    largest = largest_product(ray, proof.program.rows.unit)
    e = proof.program.rhs[len(proof.unbalanced) :]
    for share in CUTOFFS:
        select_rows(proof, ray, share * largest)
        if _balance(proof, matrices):
            total, terms = 0.0, 0.0
            for i in range(len(e)):
                term = -proof.unbalanced[matrices.defines[i]] * e[i]
                total, terms = total + term, terms + abs(term)
            if margin(proof, tolerance, total, terms) < 0.0:
                return True
    return False


@kernel
def equilibrate(matrices: Sparse, passes: int, scale: Vector, largest: Vector) -> None:
    """Improve `scale` for [H Cᵀ; C 0] as Ruiz does. The links C read the first variables and define the rest."""
    H = matrices.hessian
    links = matrices.links
    n = len(scale) - len(matrices.defines)
    for _ in range(passes):
        fill(largest, 0.0)
        for i in range(n):
            for at in range(H.start[i], H.start[i + 1]):
                largest[i] = max(largest[i], abs(H.entry[at]) * scale[i] * scale[H.column[at]])
        for i in range(len(matrices.defines)):
            for at in range(links.start[i], links.start[i + 1]):
                j = links.column[at]
                size = abs(links.entry[at]) * scale[n + i] * scale[j]
                largest[j], largest[n + i] = max(largest[j], size), max(largest[n + i], size)
        for i in range(len(scale)):
            scale[i] /= math.sqrt(largest[i]) if largest[i] > 0.0 else 1.0
