"""Depth-first branch and bound over the rows that must take whole values.

The path from the root is a stack of branchings. A first child goes on from its parent's factor, and a second starts
from its parent's multipliers. A node is closed once its bound reaches the cutoff, just below the incumbent's cost.
Nothing here has to be believed but the bounds: the caller checks the incumbent, and compares it with `least_bound`.

`explore` can return early with an event, and resumes where it left off.
"""

import math

from mpcsolve.kernels.kkt.kkt_conditions import Iterate
from mpcsolve.kernels.linalg.dense import copy, fill
from mpcsolve.kernels.qp.relaxation_bounds import (
    INTERRUPTED,
    OPTIMAL,
    REFUTED,
    UNDECIDED,
    Relaxation,
    forget_ray,
    go_on_with,
    keep_multipliers,
    move_centre,
    primal_cost,
    relax,
    reset_centre,
    start_from,
    write_rhs,
)
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Matrix, Vector

START, RESUME, SETTLED = range(3)
FINISHED, PAUSED, UNSETTLED, OUT_OF_NODES, NO_WHOLE_VALUE = range(5)
# What is left to the caller: the nodes that the search cannot settle; also each plan and each ray; or every node.
TRUSTING, WARY, DISTRUSTING = range(3)
# The limits that `impose` gives the whole rows of the program.
GIVEN, OF_NODE, OF_VALUES, OF_INCUMBENT = range(4)

WHOLE = 1e-7  # the distance from a whole number that counts as none
_CENTRINGS = 12


class SearchTree(Struct):
    relaxation: Relaxation
    iterate: Iterate  # the program's
    guess: Vector  # of the multipliers

    # One entry for each whole row. They are in the order of their stages.
    whole: Indices
    given_lower: Vector
    given_upper: Vector
    value: Vector  # at the present node
    trial: Vector  # values to try before the root; NaN for none
    incumbent: Vector

    # The first inputs are also limited by the inputs before them.
    first_signals: Indices
    previous: Vector
    rate_lower: Vector
    rate_upper: Vector

    # One entry for each branching on the path.
    branched: Indices  # the place among the whole rows
    outer_lower: Vector  # its limits at the parent
    outer_upper: Vector
    split: Vector  # the children's values are at most this, and above it
    waiting: Indices  # the child that is still open: -1 for the lower, 1 for the upper, or 0
    waiting_bound: Vector
    multipliers: Matrix  # the parent's

    total: Vector  # the incumbent's multipliers, as `keep_multipliers` has them
    exact: Vector
    cost: float = 0.0  # the incumbent's; infinite without one
    rounding: float = 0.0  # of that cost
    is_checked: int = 0  # whether the caller has found the incumbent

    tol: float
    caution: int = TRUSTING
    nodes: int = 0
    most_nodes: int = 0
    depth: int = 0
    is_trial: int = 0
    centrings: int = 0  # at this node
    bound: float = 0.0  # of this node
    closed_bound: float = 0.0  # the least of the closed nodes
    least_bound: float = 0.0  # of all nodes, when `explore` last returned


@inline
def _cutoff(tree: SearchTree) -> float:
    return tree.cost - 0.5 * (tree.tol * abs(tree.cost) + tree.rounding) if tree.cost < math.inf else math.inf


@inline
def _nearest_whole(value: float) -> float:
    return _floor(value + 0.5)


@inline
def _floor(value: float) -> float:
    return float(math.floor(value)) if abs(value) < 4e15 else value


@routine
def _round_limits(tree: SearchTree) -> bool:
    """Give the search the limits of the root. False if those of some row have no whole number between them."""
    rows = tree.relaxation.search.rows
    is_possible = True
    for i in range(len(tree.whole)):
        lower, upper = tree.given_lower[i], tree.given_upper[i]
        if i < len(tree.first_signals):
            signal = tree.first_signals[i]
            lower = max(lower, tree.previous[signal] + tree.rate_lower[signal])
            upper = min(upper, tree.previous[signal] + tree.rate_upper[signal])
        row = tree.whole[i]
        rows.lower[row], rows.upper[row] = -_floor(-lower), _floor(upper)
        is_possible &= rows.lower[row] <= rows.upper[row]
    return is_possible


@routine
def _open_root(tree: SearchTree, multipliers: Vector) -> None:
    _round_limits(tree)
    start_from(tree.relaxation, multipliers)
    tree.is_trial = tree.centrings = 0
    tree.bound = -math.inf
    tree.nodes += 1


@routine
def _open_trial(tree: SearchTree) -> None:
    rows = tree.relaxation.search.rows
    for i in range(len(tree.whole)):
        row = tree.whole[i]
        rows.lower[row] = rows.upper[row] = min(max(tree.trial[i], rows.lower[row]), rows.upper[row])
    start_from(tree.relaxation, tree.guess)
    tree.is_trial = 1
    tree.centrings = 0
    tree.bound = -math.inf


@routine
def _read_values(tree: SearchTree) -> bool:
    """Return whether they are all whole."""
    search = tree.relaxation.search
    is_whole = True
    for i in range(len(tree.whole)):
        row = tree.whole[i]
        tree.value[i] = value = min(max(search.iterate.values[row], search.rows.lower[row]), search.rows.upper[row])
        is_whole &= abs(value - _nearest_whole(value)) <= WHOLE
    return is_whole


@routine
def _choose_branching(tree: SearchTree) -> int:
    """The earliest row whose value is not whole, or else one that is not fixed. -1 if all are."""
    rows = tree.relaxation.search.rows
    choice = -1
    farthest = -1.0
    for i in range(len(tree.whole)):
        if rows.lower[tree.whole[i]] < rows.upper[tree.whole[i]]:
            distance = abs(tree.value[i] - _nearest_whole(tree.value[i]))
            if distance > WHOLE:
                return i
            if distance > farthest:
                choice, farthest = i, distance
    return choice


@inline
def _limit_child(tree: SearchTree, level: int, side: int) -> None:
    rows = tree.relaxation.search.rows
    row = tree.whole[tree.branched[level]]
    rows.lower[row] = tree.split[level] + 1.0 if side > 0 else tree.outer_lower[level]
    rows.upper[row] = tree.outer_upper[level] if side > 0 else tree.split[level]
    tree.centrings = 0
    tree.nodes += 1


@routine
def _branch(tree: SearchTree, choice: int, keeps_factor: bool) -> None:
    """Enter the child that is nearer to the value."""
    relaxation = tree.relaxation
    search = relaxation.search
    row = tree.whole[choice]
    level = tree.depth
    tree.depth += 1
    tree.branched[level] = choice
    tree.outer_lower[level], tree.outer_upper[level] = search.rows.lower[row], search.rows.upper[row]
    tree.split[level] = min(_floor(tree.value[choice]), search.rows.upper[row] - 1.0)
    side = 1 if tree.value[choice] > tree.split[level] + 0.5 else -1
    tree.waiting[level] = -side
    tree.waiting_bound[level] = tree.bound
    copy(tree.multipliers[level], search.iterate.multipliers)
    _limit_child(tree, level, side)
    if keeps_factor and search.iterate.multipliers[row] == 0.0:
        go_on_with(relaxation, row)
    else:
        start_from(relaxation, tree.multipliers[level])


@routine
def _backtrack(tree: SearchTree) -> bool:
    """Close this node, and enter the deepest one that is open. False if there is none."""
    rows = tree.relaxation.search.rows
    tree.closed_bound = min(tree.closed_bound, tree.bound)
    tree.bound = math.inf
    while tree.depth > 0:
        level = tree.depth - 1
        row = tree.whole[tree.branched[level]]
        side = tree.waiting[level]
        tree.waiting[level] = 0
        if side != 0 and tree.waiting_bound[level] < _cutoff(tree):
            tree.bound = tree.waiting_bound[level]
            _limit_child(tree, level, side)
            tree.multipliers[level, row] = -side * 1e-100  # the new limit will be active
            start_from(tree.relaxation, tree.multipliers[level])
            return True
        if side != 0:
            tree.closed_bound = min(tree.closed_bound, tree.waiting_bound[level])
        rows.lower[row], rows.upper[row] = tree.outer_lower[level], tree.outer_upper[level]
        tree.depth = level
    return False


@routine
def _leave(tree: SearchTree, may_branch: bool, keeps_factor: bool) -> bool:
    """Go on to the next node. False if there is none."""
    if tree.is_trial:
        _open_root(tree, tree.guess)
        return True
    if may_branch and tree.bound < _cutoff(tree) and tree.depth < len(tree.branched):
        choice = _choose_branching(tree)
        if choice >= 0:
            _branch(tree, choice, keeps_factor)
            return True
    return _backtrack(tree)


@routine
def _offer(tree: SearchTree, cost: float) -> None:
    """Make the node's solution the incumbent, if it is better."""
    if cost < tree.cost:
        tree.cost = cost
        tree.rounding = keep_multipliers(tree.relaxation, tree.total, tree.exact)
        tree.is_checked = 0
        for i in range(len(tree.whole)):
            tree.incumbent[i] = _nearest_whole(tree.value[i])


@routine
def _needs_centring(tree: SearchTree, is_whole: bool) -> bool:
    """Whether the proximal term stands in the way of a plan, or of a bound that would close the node."""
    relaxation = tree.relaxation
    if not relaxation.is_proximal or tree.centrings == _CENTRINGS:
        return False
    cost = primal_cost(relaxation)
    is_loose = cost - relaxation.bound > 2.0 * relaxation.noise + 1e-4 * tree.tol * abs(cost)
    return is_loose and (is_whole or cost >= _cutoff(tree) or tree.bound == -math.inf)


@routine
def _visit_nodes(tree: SearchTree) -> int:
    relaxation = tree.relaxation
    while tree.nodes <= tree.most_nodes:
        if tree.caution == DISTRUSTING:
            return UNSETTLED
        outcome = relax(relaxation, _cutoff(tree))
        if outcome == INTERRUPTED:
            return PAUSED
        tree.bound = max(tree.bound, relaxation.bound)
        if outcome == UNDECIDED or (outcome == REFUTED and (tree.caution == WARY or tree.cost < math.inf)):
            return UNSETTLED
        if outcome == OPTIMAL:
            is_whole = _read_values(tree)
            if _needs_centring(tree, is_whole):
                move_centre(relaxation)
                tree.centrings += 1
                continue
            if is_whole and tree.caution == TRUSTING:
                _offer(tree, primal_cost(relaxation))
            is_open = tree.bound < _cutoff(tree) and not (tree.is_trial and tree.caution == TRUSTING)
            if is_open and (is_whole or tree.bound == -math.inf):
                forget_ray(relaxation)
                return UNSETTLED
        if not _leave(tree, outcome == OPTIMAL, True):
            return FINISHED
    tree.nodes -= 1
    return OUT_OF_NODES


@kernel
def explore(tree: SearchTree, start: int) -> int:
    """Run until an event. After UNSETTLED the caller sets the node's `bound` and `value`, and goes on from SETTLED."""
    relaxation = tree.relaxation
    is_finished = False
    if start == START:
        for i in range(len(tree.whole)):
            tree.given_lower[i] = relaxation.program.rows.lower[tree.whole[i]]
            tree.given_upper[i] = relaxation.program.rows.upper[tree.whole[i]]
        if tree.caution == TRUSTING:
            tree.nodes = tree.is_checked = 0
            tree.cost = math.inf
        tree.depth = relaxation.work = 0
        tree.closed_bound = math.inf
        reset_centre(relaxation)
        if not _round_limits(tree):
            return NO_WHOLE_VALUE
        if math.isnan(tree.trial[0]):
            _open_root(tree, tree.guess)
        else:
            _open_trial(tree)
    elif start == SETTLED:
        is_finished = not _leave(tree, True, False)
    event = FINISHED if is_finished else _visit_nodes(tree)
    tree.least_bound = -math.inf if tree.is_trial else min(tree.closed_bound, tree.bound)
    for level in range(tree.depth):
        if tree.waiting[level] != 0:
            tree.least_bound = min(tree.least_bound, tree.waiting_bound[level])
    return event


@kernel
def impose(tree: SearchTree, limits: int) -> None:
    """Give the program other limits on its whole rows. For the incumbent, also write its multipliers and their rhs."""
    rows = tree.relaxation.program.rows
    own = tree.relaxation.search.rows
    for i in range(len(tree.whole)):
        row = tree.whole[i]
        if limits == GIVEN:
            rows.lower[row], rows.upper[row] = tree.given_lower[i], tree.given_upper[i]
        elif limits == OF_NODE:
            rows.lower[row], rows.upper[row] = own.lower[row], own.upper[row]
        else:
            fixed = tree.incumbent[i] if limits == OF_INCUMBENT else _nearest_whole(tree.value[i])
            rows.lower[row] = rows.upper[row] = fixed
    rows.revision += 1
    if limits == OF_INCUMBENT:
        copy(tree.iterate.multipliers, tree.exact)
        write_rhs(tree.relaxation, tree.total, tree.iterate.residual)


@kernel
def make_whole(tree: SearchTree) -> None:
    """Put the program's whole variables exactly on their limits, which are fixed."""
    rows = tree.relaxation.program.rows
    for i in range(len(tree.whole)):
        tree.iterate.point[rows.column[tree.whole[i]]] = rows.lower[tree.whole[i]]


@kernel
def shift_incumbent(tree: SearchTree, successor: Indices) -> None:
    """Make it the next sample's trial. With no successors there is none."""
    fill(tree.trial, math.nan)
    for i in range(len(successor)):
        tree.trial[i] = tree.incumbent[successor[i]]
