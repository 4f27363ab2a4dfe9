"""The flat vectors that every quadratic program has, whatever its structure."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.kernels.kkt.kkt_conditions import Iterate, Program
from mpcsolve.kernels.linalg.tiles import operand, vectors
from mpcsolve.kernels.qp.infeasibility_certificate import Certificate


def program_for(rows: Rows, n_variables: int, n_equalities: int) -> Program:
    """With no gradient or target, and as yet no units."""
    program = Program(
        rows=rows,
        **vectors(n_variables, "target", "gradient", "stiffness"),
        **vectors(n_variables + n_equalities, "rhs", "unit", "inverse_unit", "is_seen"),
    )
    program.stiffness[:] = program.is_seen[:] = 1.0
    return program


def iterate_for(program: Program) -> Iterate:
    return Iterate(
        curved=operand(len(program.target)),
        travel=operand(len(program.rhs) - len(program.target)),
        **vectors(len(program.rhs), "point", "coupled", "residual"),
        **vectors(len(program.rows.lower), "multipliers", "values"),
    )


def certificate_for(program: Program, iterate: Iterate, input_bound: NDArray[np.int64]) -> Certificate:
    return Certificate(
        program=program,
        iterate=iterate,
        input_bound=input_bound,
        multipliers=operand(len(iterate.multipliers)),
        **vectors(len(program.target), "unbalanced", "terms"),
    )


def hard_bounds(rows: Rows, n_variables: int) -> NDArray[np.int64]:
    """For each variable, the first hard row that bounds it, or -1."""
    found, hard = np.full(n_variables, -1), np.flatnonzero(rows.soft_l1[: rows.n_bounds] == math.inf)[::-1]
    found[rows.column[hard]] = hard
    return found


def row_matrix(rows: Rows, n_variables: int) -> sparse.csr_array:
    return sparse.csr_array((rows.coefficient, rows.column, rows.start), (len(rows.lower), n_variables), copy=True)
