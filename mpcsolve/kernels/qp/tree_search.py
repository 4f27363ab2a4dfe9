"""Depth-first branch and bound over the rows that must take whole values.

A node is closed once its bound reaches the cutoff, just below the incumbent's cost. Otherwise it fixes the rows whose
multipliers rule out any other value, and branches on one that is not whole. Under a quadratic cost nearly all are
not, and the earliest is best, since it decides most. Under a linear one few are, and all of those are probed. Nothing
here has to be believed but the bounds: the caller checks the incumbent, and compares it with `least_bound`.

The heuristics are further nodes, within the root, that are put on top of the stack: first the last sample's plan. If
the whole rows are many, then the root's values rounded, and in a long search the incumbent with a few rows set free.

`explore` can return early with an event, and resumes where it left off.
"""

import math

from mpcsolve.kernels.kkt.kkt_conditions import Iterate
from mpcsolve.kernels.linalg.dense import fill, largest
from mpcsolve.kernels.qp.child_bounds import Probe, enter_child, least_gain, probe_row
from mpcsolve.kernels.qp.open_nodes import OpenNodes, pop, push
from mpcsolve.kernels.qp.relaxation_bounds import (
    INTERRUPTED,
    OPTIMAL,
    REFUTED,
    UNDECIDED,
    Relaxation,
    keep_multipliers,
    move_centre,
    primal_cost,
    relax,
    reset_centre,
    start_from,
)
from mpcsolve.kernels.runtime.jit import inline, kernel, routine
from mpcsolve.kernels.runtime.structs import Struct
from mpcsolve.kernels.runtime.views import Indices, Vector

# A search may have to start without the Gram matrix, and may be repeated with the same incumbent.
START, START_UNAIDED, REPEAT, RESUME, SETTLED = range(5)
FINISHED, PAUSED, UNSETTLED, OUT_OF_NODES, NO_WHOLE_VALUE = range(5)
# What is left to the caller: the nodes that the search cannot settle; also each plan and each ray; or every node.
TRUSTING, WARY, DISTRUSTING = range(3)

WHOLE = 1e-7  # the distance from a whole number that counts as none
_CENTRINGS = 12
# The rows that a heuristic node sets free, and the nodes for each whole row before the first such node.
_WINDOW, _PATIENCE = 12, 3


class SearchTree(Struct):
    relaxation: Relaxation
    open: OpenNodes
    probe: Probe
    iterate: Iterate  # the program's
    guess: Vector  # of the multipliers
    is_whole: Indices  # for each row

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

    total: Vector  # the incumbent's multipliers, as `keep_multipliers` has them
    exact: Vector
    cost: float = 0.0  # the incumbent's; infinite without one
    rounding: float = 0.0  # of that cost
    is_checked: int = 0  # whether the caller has found the incumbent

    tol: float
    probes_all: int
    caution: int = TRUSTING
    nodes: int = 0
    most_nodes: int = 0
    centrings: int = 0  # at this node
    bound: float = 0.0  # of this node
    closed_bound: float = 0.0  # the least of the closed nodes
    least_bound: float = 0.0  # of all nodes, when `explore` last returned

    n_proper: int = -1  # under a heuristic node, the open nodes that are none of its; otherwise -1
    may_round: int = 0  # whether the root's values have yet to be tried
    window: int = 0  # the first row of the next one
    windows_left: int = 0  # before all have been tried on this incumbent


@inline
def _cutoff(tree: SearchTree) -> float:
    return tree.cost - 0.5 * (tree.tol * abs(tree.cost) + tree.rounding) if tree.cost < math.inf else math.inf


@inline
def _floor(value: float) -> float:
    return float(math.floor(value)) if abs(value) < 4e15 else value


@inline
def _ceil(value: float) -> float:
    return float(math.ceil(value)) if abs(value) < 4e15 else value


@inline
def nearest_whole(value: float) -> float:
    return _floor(value + 0.5)


@routine
def _limit_to_root(tree: SearchTree) -> bool:
    """Round the given limits inward. False if those of some row have no whole number between them."""
    rows = tree.relaxation.search.rows
    is_possible = True
    for i in range(len(tree.whole)):
        lower, upper = tree.given_lower[i], tree.given_upper[i]
        if i < len(tree.first_signals):
            signal = tree.first_signals[i]
            lower = max(lower, tree.previous[signal] + tree.rate_lower[signal])
            upper = min(upper, tree.previous[signal] + tree.rate_upper[signal])
        row = tree.whole[i]
        rows.lower[row], rows.upper[row] = _ceil(lower), _floor(upper)
        is_possible &= rows.lower[row] <= rows.upper[row]
    return is_possible


@inline
def _count_node(tree: SearchTree, bound: float) -> None:
    tree.bound = bound
    tree.centrings = 0
    tree.nodes += 1


@routine
def _enter_near(tree: SearchTree, values: Vector, multipliers: Vector, first: int, end: int) -> None:
    """Enter a heuristic node: at these values, or within one of them from the `first` row to before the `end`."""
    rows = tree.relaxation.search.rows
    _limit_to_root(tree)
    for i in range(len(tree.whole)):
        row = tree.whole[i]
        value = min(max(values[i], rows.lower[row]), rows.upper[row])
        leeway = 1.0 if first <= i < end else 0.0
        rows.lower[row], rows.upper[row] = max(rows.lower[row], value - leeway), min(rows.upper[row], value + leeway)
    start_from(tree.relaxation, multipliers)
    tree.n_proper = tree.open.count
    _count_node(tree, -math.inf)


@routine
def _enter_rounded(tree: SearchTree) -> None:
    """Put this node off, and try its sum-up rounding: each input makes up for the error of the one before."""
    search = tree.relaxation.search
    tree.may_round = 0
    period = len(tree.first_signals)
    for first in range(period):
        owed = 0.0
        for i in range(first, len(tree.whole), period):
            owed += search.iterate.values[tree.whole[i]]
            tree.value[i] = nearest_whole(owed)
            owed -= tree.value[i]
    push(tree.open, tree.bound, -1)
    _enter_near(tree, tree.value, search.iterate.multipliers, 0, 0)


@inline
def _close(tree: SearchTree, bound: float) -> None:
    if tree.n_proper < 0:
        tree.closed_bound = min(tree.closed_bound, bound)


@routine
def _backtrack(tree: SearchTree) -> bool:
    """Close this node, and enter the next. False if there is none."""
    nodes = tree.open
    count = len(tree.whole)
    _close(tree, tree.bound)
    tree.bound = math.inf
    while nodes.count > 0:
        if nodes.count == tree.n_proper:
            tree.n_proper = -1
        bound = nodes.bound[nodes.count - 1]
        if bound >= _cutoff(tree):
            _close(tree, bound)
            nodes.count -= 1
        elif tree.n_proper < 0 and tree.windows_left > 0 and tree.nodes > _PATIENCE * count:
            _enter_near(tree, tree.incumbent, tree.exact, tree.window, tree.window + _WINDOW)
            tree.windows_left -= 1
            tree.window = tree.window + _WINDOW // 2 if tree.window + _WINDOW < count else 0
            return True
        else:
            pop(nodes)
            _count_node(tree, bound)
            return True
    return False


@routine
def _read_values(tree: SearchTree) -> int:
    """Return the first row whose value is not whole, or -1."""
    search = tree.relaxation.search
    for i in range(len(tree.whole)):
        row = tree.whole[i]
        tree.value[i] = value = min(max(search.iterate.values[row], search.rows.lower[row]), search.rows.upper[row])
        if not abs(value - nearest_whole(value)) <= WHOLE:
            return i
    return -1


@routine
def _strongest_row(tree: SearchTree, first: int) -> int:
    """From the first that is not whole: the one with the largest product of its children's gains. It is left probed."""
    relaxation = tree.relaxation
    search = relaxation.search
    least = tree.tol * abs(relaxation.cost) + relaxation.noise
    choice = last = first
    best = -1.0
    for i in range(first, len(tree.whole)):
        row = tree.whole[i]
        tree.value[i] = value = min(max(search.iterate.values[row], search.rows.lower[row]), search.rows.upper[row])
        fraction = value - _floor(value)
        if i == first or WHOLE < fraction < 1.0 - WHOLE:
            probe_row(tree.probe, row)
            last = i
            down, up = least_gain(tree.probe, -fraction), least_gain(tree.probe, 1.0 - fraction)
            if relaxation.dual_cost + min(down, up) >= _cutoff(tree):
                return i
            if (down + least) * (up + least) > best:
                choice, best = i, (down + least) * (up + least)
    if choice != last:
        probe_row(tree.probe, tree.whole[choice])
    return choice


@routine
def _fix_rows(tree: SearchTree) -> None:
    """A row that leaves its limit does so by one at least, and raises the bound by its multiplier."""
    relaxation = tree.relaxation
    search = relaxation.search
    rows = search.rows
    room = _cutoff(tree) - relaxation.bound
    for i in range(search.factor.size):
        row = search.member[i]
        if tree.is_whole[row] and rows.lower[row] < rows.upper[row]:
            y = search.iterate.multipliers[row]
            exact = y + relaxation.curvature[row] * (search.aim[i] - relaxation.centre[row])
            if abs(exact) >= room and y * exact > 0.0:
                _close(tree, relaxation.bound + abs(exact))
                rows.lower[row] = rows.upper[row] = search.aim[i]
                search.least[i], search.most[i] = -math.inf, math.inf


@routine
def _split(tree: SearchTree, row: int, below: float, goes_up: bool, other_bound: float, is_solved: bool) -> None:
    """Take the limits of one child, and open the other. Their values are at most `below`, and above it."""
    rows = tree.relaxation.search.rows
    lower, upper = rows.lower[row], rows.upper[row]
    if other_bound < _cutoff(tree) and tree.open.count < len(tree.open.bound):
        rows.lower[row], rows.upper[row] = (lower, below) if goes_up else (below + 1.0, upper)
        push(tree.open, other_bound, row if is_solved else -1)
    else:
        _close(tree, other_bound)
    rows.lower[row], rows.upper[row] = (below + 1.0, upper) if goes_up else (lower, below)


@routine
def _branch(tree: SearchTree, choice: int) -> bool:
    """From a node that the search has solved. False if no node is left."""
    relaxation = tree.relaxation
    _fix_rows(tree)
    if tree.probes_all:
        choice = _strongest_row(tree, choice)
    else:
        probe_row(tree.probe, tree.whole[choice])
    row = tree.whole[choice]
    value = tree.value[choice]
    below = _floor(value)
    gain_down, gain_up = least_gain(tree.probe, below - value), least_gain(tree.probe, below + 1.0 - value)
    down, up = max(tree.bound, relaxation.dual_cost + gain_down), max(tree.bound, relaxation.dual_cost + gain_up)
    if min(down, up) >= _cutoff(tree):
        tree.bound = min(down, up)
        return _backtrack(tree)
    by_gain = max(down, up) >= _cutoff(tree) or (tree.probes_all and gain_up != gain_down)
    goes_up = gain_up < gain_down if by_gain else value > below + 0.5
    _split(tree, row, below, goes_up, down if goes_up else up, True)
    enter_child(tree.probe, row, below + goes_up - value)
    _count_node(tree, up if goes_up else down)
    return True


@routine
def _branch_anew(tree: SearchTree) -> bool:
    """From a node whose values the caller has found. If they are whole, on any row that is not fixed."""
    search = tree.relaxation.search
    choice = -1
    farthest = -1.0
    for i in range(len(tree.whole)):
        distance = abs(tree.value[i] - nearest_whole(tree.value[i]))
        if search.rows.lower[tree.whole[i]] < search.rows.upper[tree.whole[i]] and farthest < min(distance, WHOLE):
            choice, farthest = i, distance
    if choice < 0 or tree.bound >= _cutoff(tree):
        return _backtrack(tree)
    below = min(_floor(tree.value[choice]), search.rows.upper[tree.whole[choice]] - 1.0)
    _split(tree, tree.whole[choice], below, tree.value[choice] > below + 0.5, tree.bound, False)
    start_from(tree.relaxation, search.iterate.multipliers)
    _count_node(tree, tree.bound)
    return True


@inline
def improve(tree: SearchTree, cost: float) -> None:
    """A new incumbent has other windows."""
    if cost < _cutoff(tree) and len(tree.whole) > 2 * _WINDOW:
        tree.windows_left = (len(tree.whole) - 1) // (_WINDOW // 2)
    tree.cost = cost


@routine
def _offer(tree: SearchTree, cost: float) -> None:
    """Make the node's solution the incumbent, if it is better."""
    if cost < tree.cost:
        improve(tree, cost)
        tree.rounding = keep_multipliers(tree.relaxation, tree.total, tree.exact)
        tree.is_checked = 0
        for i in range(len(tree.whole)):
            tree.incumbent[i] = nearest_whole(tree.value[i])


@routine
def _needs_centring(tree: SearchTree, is_whole: bool) -> bool:
    """Whether the proximal term stands in the way of a plan, or of a bound that would close the node."""
    relaxation = tree.relaxation
    if not relaxation.is_proximal or tree.centrings == _CENTRINGS:
        return False
    cost = primal_cost(relaxation)
    is_loose = cost - relaxation.bound > 2.0 * relaxation.noise + 1e-4 * tree.tol * abs(cost)
    return is_loose and (is_whole or cost >= _cutoff(tree) or relaxation.bound == -math.inf)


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
        choice = -1
        if outcome == OPTIMAL:
            choice = _read_values(tree)
            if _needs_centring(tree, choice < 0):
                move_centre(relaxation)
                tree.centrings += 1
                continue
            if choice < 0 and tree.caution == TRUSTING:
                _offer(tree, primal_cost(relaxation) + relaxation.noise)
            needs_proof = tree.n_proper < 0 or tree.caution == WARY
            if needs_proof and tree.bound < _cutoff(tree) and (choice < 0 or tree.bound == -math.inf):
                fill(relaxation.search.ray, 0.0)
                return UNSETTLED
        if choice >= 0 and tree.may_round and tree.n_proper < 0:
            _enter_rounded(tree)
        elif not (_branch(tree, choice) if choice >= 0 else _backtrack(tree)):
            return FINISHED
    tree.nodes -= 1
    return OUT_OF_NODES


@routine
def _plant(tree: SearchTree, start: int) -> bool:
    """Enter the first node. False if the limits of some row allow no whole value."""
    relaxation = tree.relaxation
    for i in range(len(tree.whole)):
        tree.given_lower[i] = relaxation.program.rows.lower[tree.whole[i]]
        tree.given_upper[i] = relaxation.program.rows.upper[tree.whole[i]]
    if start != REPEAT:
        tree.caution = TRUSTING if start == START else DISTRUSTING
        tree.nodes = tree.is_checked = 0
        tree.cost = math.inf
    tree.open.count = tree.window = tree.windows_left = relaxation.work = 0
    tree.n_proper = -1
    tree.may_round = len(tree.whole) > 2 * _WINDOW
    tree.closed_bound = math.inf
    reset_centre(relaxation)
    if not _limit_to_root(tree):
        return False
    program = relaxation.program
    least = program.constant if largest(program.gradient) == 0.0 else -math.inf  # the other terms are squares
    if math.isnan(tree.trial[0]):
        start_from(relaxation, tree.guess)
        _count_node(tree, least)
    else:
        fill(relaxation.search.iterate.multipliers, 0.0)
        push(tree.open, least, -1)
        count = len(tree.whole)
        _enter_near(tree, tree.trial, tree.guess, count - tree.probes_all * len(tree.first_signals), count)
    return True


@kernel
def explore(tree: SearchTree, start: int) -> int:
    """Run until an event. After UNSETTLED the caller sets the node's `bound` and `value`, and goes on from SETTLED."""
    if start <= REPEAT and not _plant(tree, start):
        return NO_WHOLE_VALUE
    event = FINISHED if start == SETTLED and not _branch_anew(tree) else _visit_nodes(tree)
    tree.least_bound = min(tree.closed_bound, tree.bound if tree.n_proper < 0 else math.inf)
    for index in range(tree.open.count if tree.n_proper < 0 else tree.n_proper):
        tree.least_bound = min(tree.least_bound, tree.open.bound[index])
    return event
