"""Pass limits and plans between the search of `tree_search` and the program, in which they are solved and checked."""

import math

from mpcsolve.kernels.kkt.kkt_conditions import ROUNDING, TINY
from mpcsolve.kernels.linalg.dense import copy, fill
from mpcsolve.kernels.qp.relaxation_bounds import (
    write_rhs,
)
from mpcsolve.kernels.qp.tree_search import DISTRUSTING, SearchTree, improve, nearest_whole
from mpcsolve.kernels.runtime.jit import brief, inline
from mpcsolve.kernels.runtime.views import Indices, Vector

# Who has found the incumbent.
NO_INCUMBENT, FROM_SEARCH, FROM_CALLER = range(3)


@inline
def _write_limits(tree: SearchTree, lower: Vector, upper: Vector) -> None:
    rows = tree.relaxation.program.rows
    for i in range(len(tree.whole)):
        rows.lower[tree.whole[i]], rows.upper[tree.whole[i]] = lower[i], upper[i]
    rows.revision += 1


@brief
def impose(tree: SearchTree, is_fixed: bool) -> None:
    """Give the program's whole rows the node's limits, or fix them at its values."""
    rows = tree.relaxation.program.rows
    own = tree.relaxation.search.rows
    for i in range(len(tree.whole)):
        row = tree.whole[i]
        fixed = nearest_whole(tree.value[i])
        rows.lower[row], rows.upper[row] = (fixed, fixed) if is_fixed else (own.lower[row], own.upper[row])
    rows.revision += 1


@brief
def impose_incumbent(tree: SearchTree) -> int:
    """Fix them at its values, and give the iterate its multipliers, with the plan's right-hand side as the residual."""
    if not tree.cost < math.inf:
        return NO_INCUMBENT
    _write_limits(tree, tree.incumbent, tree.incumbent)
    copy(tree.iterate.multipliers, tree.exact)
    write_rhs(tree.relaxation, tree.total, tree.iterate.residual)
    return FROM_CALLER if tree.is_checked else FROM_SEARCH


@brief
def release(tree: SearchTree) -> int:
    """Give them their own limits back, and return the number of nodes."""
    _write_limits(tree, tree.given_lower, tree.given_upper)
    return tree.nodes


@brief
def make_whole(tree: SearchTree) -> None:
    """Put the iterate's inputs exactly within the program's limits, which fix the whole ones."""
    rows = tree.relaxation.program.rows
    point = tree.iterate.point
    for i in range(len(tree.relaxation.inputs)):
        row = tree.relaxation.inputs[i]
        point[rows.column[row]] = min(max(point[rows.column[row]], rows.lower[row]), rows.upper[row])


@brief
def adopt_iterate(tree: SearchTree) -> bool:
    """Make it the incumbent if it is better. It has passed the check, within the program's present limits."""
    iterate = tree.iterate
    if not iterate.cost < tree.cost:
        return False
    improve(tree, iterate.cost)
    terms = 0.0
    for i in range(len(iterate.values)):
        tree.exact[i] = iterate.multipliers[i]
        terms += abs(iterate.multipliers[i] * iterate.values[i])
    tree.rounding = ROUNDING * terms + tree.relaxation.negligible
    tree.is_checked = 1
    for i in range(len(tree.whole)):
        tree.incumbent[i] = tree.relaxation.program.rows.lower[tree.whole[i]]
    return True


@brief
def measure_gap(tree: SearchTree) -> float:
    """From the iterate, which has passed as the incumbent, down to the least bound. NaN if that bound is none."""
    iterate = tree.iterate
    rounding = tree.rounding
    excess = iterate.cost - tree.least_bound
    if -excess > tree.tol * abs(iterate.cost) + rounding and tree.caution != DISTRUSTING:
        return math.nan
    gap = max(excess - rounding, 0.0) / (abs(iterate.cost) + TINY**2)
    iterate.gap_error = max(iterate.gap_error, gap)
    return gap


@brief
def shift_incumbent(tree: SearchTree, successor: Indices) -> None:
    """Make it the next sample's trial. With no successors there is none."""
    fill(tree.trial, math.nan)
    for i in range(len(successor)):
        tree.trial[i] = tree.incumbent[successor[i]]
