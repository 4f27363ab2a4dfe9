"""Prove a problem infeasible.

Multipliers (y, λ) with Gᵀy + Eᵀλ = 0 give 0 = yᵀG z + λᵀe for every z that obeys the dynamics. Within the limits,
yᵀG z is at most the support Σ y·limit. So if support + λᵀe < 0, no z is feasible (Farkas' lemma).

Each entry of Gᵀy + Eᵀλ must vanish beside the terms that it sums. The proof is then exact for matrices within a
relative 1e-10 of the given ones, entry by entry, whatever the units and however large a feasible point would be.
Far from the origin such a change of the matrices would move the limits a long way, so there the margin need only
cover what the entries really leave over, at the iterate.
"""

import math

from mpcsolve.kernels.kkt.inequality_rows import Rows, subtract_row
from mpcsolve.kernels.kkt.kkt_conditions import ROUNDING, Iterate, Program, violation_scale
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.linalg.dense import copy, fill, largest_product
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Vector

_CANCELLED = 1e-10
# The rounding of the data and of the proof's sums, and the least share of its scale by which a limit gives way.
_LAST_DIGITS, _LEAST_TOLERANCE = 1e-15, 1e-8
# The entries of a ray below these shares of its largest may be noise, so they are tried last.
CUTOFFS = 1e-3, 1e-6, 1e-9, 1e-12, 0.0


class Certificate(Struct):
    program: Program
    iterate: Iterate
    input_bound: Indices  # for each variable with a hard bound that no equality defines, that row; otherwise -1
    multipliers: Vector  # y
    unbalanced: Vector  # −(Gᵀy + Eᵀλ) so far; it ends as −λ in the places of the states
    terms: Vector  # the sum of the magnitudes behind each entry of `unbalanced`
    leak: float = 0.0  # a bound on (Gᵀy + Eᵀλ)ᵀz at the iterate


@inline
def _limit(rows: Rows, i: int, y: float) -> float:
    return (rows.upper[i] if y > 0.0 else rows.lower[i]) - (rows.offset[i] if len(rows.offset) else 0.0)


@routine
def select_rows(proof: Certificate, ray: Vector, cutoff: float) -> None:
    """Take y from the entries of `ray` above `cutoff` that belong to a hard limit other than an input's bound."""
    rows = proof.program.rows
    fill(proof.unbalanced, 0.0)
    fill(proof.terms, 0.0)
    proof.leak = 0.0
    for i in range(len(ray)):
        y = ray[i]
        is_input_bound = i < rows.n_bounds and proof.input_bound[rows.column[i]] == i
        is_hard = rows.soft_l1[i] == math.inf and abs(_limit(rows, i, y)) < math.inf
        proof.multipliers[i] = 0.0
        if is_hard and not is_input_bound and abs(y) * rows.unit[i] > cutoff:
            proof.multipliers[i] = y
            subtract_row(rows, i, y, proof.unbalanced)
            for entry in range(rows.start[i], rows.start[i + 1]):
                proof.terms[rows.column[entry]] += abs(y * rows.coefficient[entry])


@inline
def cancel_entry(proof: Certificate, i: int, is_defined: bool) -> bool:
    """Variable i has all its terms. If they do not cancel, its equality or else its bound must take them up."""
    if not proof.terms[i] < math.inf:
        return False
    proof.leak += _LAST_DIGITS * proof.terms[i] * abs(proof.iterate.point[i])
    if abs(proof.unbalanced[i]) <= _CANCELLED * proof.terms[i]:
        proof.leak += abs(proof.unbalanced[i] * proof.iterate.point[i])
        proof.unbalanced[i] = 0.0
    elif not is_defined:
        if proof.input_bound[i] < 0:
            return False
        proof.multipliers[proof.input_bound[i]] = proof.unbalanced[i]
    return True


@routine
def _balance(proof: Certificate, stages: Stages) -> bool:
    """Choose λ to cancel the states' entries, and the multipliers of input bounds to cancel the inputs'."""
    rest = proof.unbalanced
    horizon = len(stages.dynamics_at)
    _, nx, width = stages.dynamics.shape
    for i in range(len(rest) - 1, -1, -1):
        k = i // width
        j = i % width
        if k < horizon:
            column = stages.dynamics_transposed[stages.dynamics_at[k], j]
            for state in range(nx):
                term = column[state] * rest[(k + 1) * width + state]
                rest[i] += term
                proof.terms[i] += abs(term)
        if not cancel_entry(proof, i, j < nx):
            return False
    return True


@routine
def margin(proof: Certificate, tolerance: float, total: float, terms: float) -> float:
    """support + λᵀe, when each limit gives way by `tolerance` and rounding counts against the proof.

    `total` is λᵀe, and `terms` the sum of the magnitudes in it.
    """
    rows = proof.program.rows
    relaxation = excused = 0.0
    for i in range(len(proof.multipliers)):
        y = proof.multipliers[i]
        if y != 0.0:
            limit = _limit(rows, i, y)
            total += y * limit
            relaxation += abs(y) * violation_scale(proof.program, proof.iterate, i)
            terms += abs(y * limit)
            excused += 0.5 * ROUNDING * abs(y * limit)  # the check would pass such a violation
    rounding = proof.leak + _LAST_DIGITS * terms + excused + _LEAST_TOLERANCE * relaxation
    rounding = rounding if rounding < _CANCELLED * terms else _CANCELLED * terms
    return total + rounding + (tolerance * relaxation if tolerance else 0.0)


@routine
def _margin(proof: Certificate, stages: Stages, tolerance: float) -> float:
    e = proof.program.rhs[len(proof.unbalanced) :]
    _, nx, width = stages.dynamics.shape
    total, terms = 0.0, 0.0
    for i in range(len(e)):
        term = -proof.unbalanced[i // nx * width + i % nx] * e[i]
        total += term
        terms += abs(term)
    return margin(proof, tolerance, total, terms)


@kernel
def prove_infeasible(proof: Certificate, stages: Stages, ray: Vector, tolerance: float) -> bool:
    """Try to turn `ray`, an estimate of y, into a proof."""
    if not len(ray):
        return False
    largest = largest_product(ray, proof.program.rows.unit)
    for share in CUTOFFS:
        select_rows(proof, ray, share * largest)
        if _balance(proof, stages) and _margin(proof, stages, tolerance) < 0.0:
            return True
    return False


@kernel
def prove_part(proof: Certificate, stages: Stages, tolerance: float, ray: Vector, cutoff: float, ends: Vector) -> float:
    """The share in the margin of one part of a horizon; infinite if it does not balance.

    `ends` has `unbalanced` and then `terms` at the first state of the next part, and gets those of this one.
    """
    select_rows(proof, ray, cutoff)
    nx = len(ends) // 2
    copy(proof.unbalanced[len(proof.terms) - nx :], ends)
    copy(proof.terms[len(proof.terms) - nx :], ends[nx:])
    is_balanced = _balance(proof, stages)
    copy(ends[:nx], proof.unbalanced)
    copy(ends[nx:], proof.terms)
    return _margin(proof, stages, tolerance) if is_balanced else math.inf
