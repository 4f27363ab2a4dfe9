"""Round off the kinks of a graph, as the method of multipliers does.

Every kink is the norm |s| of a number or a vector: `abs` is one, and `maximum` or a condition has the sign s / |s|.
For a width w and a multiplier θ in the unit ball, |s| is replaced by

    max over |t| <= 1 of  tᵀs − ½ w |t − θ|²,

which has a continuous gradient: the best t. It is exact at s = 0, where its gradient is θ, and wherever θ = s / |s|.
So once the multipliers are right, the width need not be small. A width of zero gives the function as it was.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from mpcsolve._base.array_types import Integers
from mpcsolve.symbolic.graph import LOCK, Graph

_KINKED = {"fabs", "fmax", "fmin", "lt", "le", "sign", "copysign", "hypot", "sqrt"}
_CONDITIONS = {"lt", "le", "not", "and", "or"}
_STEPWISE = {"input", "const", "eq", "ne", "floor", "ceil"}  # no derivative passes through these
_ROOTS = {"sqrt", "pow", "constpow", "log"}
_FACTORS = {"mul", "div", "neg", "twice", "fmin", "if_else_zero"}  # these pass a zero on
_UNLIMITED = 1e19  # a constant that stands for no limit


class Kink(NamedTuple):
    """s is the difference of two nodes, or one node alone, or the vector of the `entries` times their factors."""

    entries: tuple[tuple[int, float], ...]
    less: int | None = None


class Smoothed(NamedTuple):
    """The graphs have one more argument: the multiplier of each entry of s, and then the width of each kink."""

    function: Graph
    arguments: Graph  # s for all the kinks
    owner: Integers  # the kink of each entry of s
    n_kinks: int


class _Selection(NamedTuple):
    signal: int
    knot: float
    comparison: int
    holds_above: bool  # whether the comparison holds above the knot
    branches: dict[bool, int]  # by whether they are chosen above it; one that is zero is missing


def find_kinks(graph: Graph) -> dict[int, Kink]:
    """The nodes at which a derivative of the outputs may jump."""
    nodes, found = graph.nodes, dict[int, Kink]()
    if _KINKED.isdisjoint(node[0] for node in nodes):
        return found
    matters, guards = set(graph.outputs), _guards_of_roots(graph)
    for index in reversed(range(len(nodes))):
        name, *operands = nodes[index]
        if index not in matters or name in _STEPWISE:
            continue
        matters.update(operands[1:] if name == "if_else_zero" and index in guards else operands)
        if name in _KINKED and index not in guards and (kink := _kink_at(graph, index)):
            found[index] = kink
    return found


def kinked_graph(x: Any, *results: Any) -> Graph | None:
    """The graph of these CasADi expressions, if they have kinks. Most have none, and are spared the graph."""
    import casadi

    with LOCK:
        function = casadi.Function("f", [x], [casadi.vertcat(*results)])
        codes = set(map(function.instruction_id, range(function.n_instructions())))
        if casadi.OP_CALL in codes or codes.isdisjoint(getattr(casadi, f"OP_{name.upper()}") for name in _KINKED):
            return None
        graph = Graph.of([x], casadi.vertcat(*results))
    return graph if find_kinks(graph) else None


def smooth(graph: Graph) -> Smoothed:
    import casadi

    at = find_kinks(graph)
    kinks, guards = list(dict.fromkeys(at.values())), _guards_of_roots(graph)
    whole = _whole_choices(graph)
    counts = [len(kink.entries) for kink in kinks]
    with LOCK:
        symbols, tuning = graph.symbols(), casadi.SX.sym("t", sum(counts) + len(kinks))
        multipliers = casadi.vertsplit(tuning[: sum(counts)], np.cumsum([0, *counts]).tolist())
        tuned = {kink: (multipliers[k], tuning[sum(counts) + k]) for k, kink in enumerate(kinks)}
        inputs, values, arguments = casadi.vertcat(*symbols), list[Any](), dict[Kink, Any]()
        sharp = list[Any]()  # the same, but a condition is zero or one
        for index, (name, *operands) in enumerate(graph.nodes):
            if name in ("input", "const"):
                values.append(inputs[operands[0]] if name == "input" else casadi.SX(operands[0]))
                sharp.append(values[-1])
                continue
            given, is_stepwise = [values[i] for i in operands], name in _STEPWISE or name in _CONDITIONS
            value = exact = _operation(name, [sharp[i] for i in operands] if is_stepwise else given)
            is_soft = [values[i] is not sharp[i] for i in operands]
            if kink := at.get(index):
                s = casadi.vertcat(*(factor * values[i] for i, factor in kink.entries))
                s = arguments.setdefault(kink, s if kink.less is None else s - values[kink.less])
                is_reversed = kink.entries[0][0] != operands[0]
                value = _rounded(name, given, s, *tuned[kink], is_reversed)
            elif name in ("not", "and", "or") and any(is_soft):
                truths = [each if soft else each != 0 for each, soft in zip(given, is_soft, strict=True)]
                value = _logic(name, truths[0], truths[-1])
            elif name == "if_else_zero" and is_soft[0]:
                is_guard = index in guards
                value = _operation(name, [sharp[operands[0]], given[1]]) if is_guard else _share(*given)
            if index not in guards and index in whole:
                value = value + _passed_on(graph, at, index, values)
            values.append(value)
            sharp.append(exact if is_stepwise else value)
        results = [values[i] for i in graph.outputs], [arguments[kink] for kink in kinks]
        graphs = [Graph.of([*symbols, tuning], casadi.vertcat(casadi.SX(0, 1), *each)) for each in results]
    return Smoothed(graphs[0], graphs[1], np.repeat(np.arange(len(kinks)), counts), len(kinks))


def _kink_at(graph: Graph, index: int) -> Kink | None:
    name, *operands = graph.nodes[index]
    if name == "sqrt":
        entries = _squares(graph, operands[0])
        return Kink(entries) if entries else None
    if name == "hypot":
        return Kink(tuple((operand, 1.0) for operand in operands))
    if name in ("fabs", "sign", "copysign"):
        return Kink(((operands[-1], 1.0),)) if _constant(graph, operands[-1]) is None else None
    if any(abs(_constant(graph, operand) or 0.0) >= _UNLIMITED for operand in operands):
        return None
    # Both orders of the operands give the same kink, with a constant second.
    first, second = sorted(operands, key=lambda operand: (_constant(graph, operand) is not None, operand))
    return Kink(((first, 1.0),), None if _constant(graph, second) == 0 else second)


def _constant(graph: Graph, index: int) -> float | None:
    return graph.nodes[index][1] if graph.nodes[index][0] == "const" else None


def _squares(graph: Graph, index: int) -> tuple[tuple[int, float], ...]:
    """If the node is a weighted sum of squares, what is squared and the roots of the weights."""
    entries, open_terms = list[tuple[int, float]](), [(index, 1.0)]
    while open_terms and len(entries) <= len(graph.nodes):
        term, weight = open_terms.pop()
        name, *operands = graph.nodes[term]
        if name not in ("add", "sq", "twice", "mul", "div"):
            return ()
        a, b = operands[0], operands[-1]
        if name == "sq" or (name == "mul" and a == b):
            entries.append((a, math.sqrt(weight)))
        elif name in ("add", "twice"):
            open_terms += [(a, weight), (b, weight)] if name == "add" else [(a, 2 * weight)]
        elif (factor := _constant(graph, b) or 0.0) > 0:
            open_terms.append((a, weight * factor if name == "mul" else weight / factor))
        elif name == "mul" and (factor := _constant(graph, a) or 0.0) > 0:
            open_terms.append((b, weight * factor))
        else:
            return ()
    return () if open_terms else tuple(entries)


def _guards_of_roots(graph: Graph) -> set[int]:
    """The kinks that keep the argument of a root from being negative. Rounded off, they would not."""
    nodes, guards, seen = graph.nodes, set[int](), set[int]()
    open_nodes = [node[1] for node in nodes if node[0] in _ROOTS]
    while open_nodes:
        if (index := open_nodes.pop()) in seen:
            continue
        seen.add(index)
        name, *operands = nodes[index]
        if name == "add" and any(nodes[operand][0] == "if_else_zero" for operand in operands):
            open_nodes += [nodes[each][2] if nodes[each][0] == "if_else_zero" else each for each in operands]
        elif name in _FACTORS:
            open_nodes += operands
        has_floor = name == "fmax" and any((_constant(graph, operand) or 0.0) > 0 for operand in operands)
        if name in ("fabs", "fmax", "if_else_zero") and not has_floor:
            guards.add(index)
    return guards


def _whole_choices(graph: Graph) -> set[int]:
    """A choice is the sum of two terms, each zero unless it is chosen, or one such term alone."""
    terms = {index for index, node in enumerate(graph.nodes) if node[0] == "if_else_zero"}
    sums = {index for index, node in enumerate(graph.nodes) if node[0] == "add" and terms.issuperset(node[1:])}
    return sums | terms.difference(term for index in sums for term in graph.nodes[index][1:])


def _selection(graph: Graph, kinks: dict[int, Kink], index: int | None) -> _Selection | None:
    """The node as a choice between two branches, on whether a signal is above a constant."""
    node = () if index is None else graph.nodes[index]
    terms = [graph.nodes[each] for each in node[1:]] if node[:1] == ("add",) else [node]
    if any(term[:1] != ("if_else_zero",) for term in terms):
        return None
    comparisons, branches = set[int](), dict[bool, int]()
    for _, condition, branch in terms:
        is_negated = graph.nodes[condition][0] == "not"
        comparisons.add(comparison := graph.nodes[condition][1] if is_negated else condition)
        if graph.nodes[comparison][0] not in ("lt", "le") or comparison not in kinks:
            return None
        holds_above = graph.nodes[comparison][2] == kinks[comparison].entries[0][0]
        branches[holds_above != is_negated] = branch
    kink = kinks[comparison]
    knot = 0.0 if kink.less is None else _constant(graph, kink.less)
    if knot is None or len(comparisons) > 1 or len(branches) < len(terms):
        return None
    return _Selection(kink.entries[0][0], knot, comparison, holds_above, branches)


def _passed_on(graph: Graph, kinks: dict[int, Kink], index: int, values: Sequence[Any]) -> Any:
    """In a chain of choices on one signal, as in a table, what rounding the inner ones adds beyond this one.

    Without it the two branches would not meet. With it the chain is a sum of rounded hinges, however wide they are.
    """
    total, outer = 0, _selection(graph, kinks, index)
    if outer is None:
        return total
    for is_above, branch in outer.branches.items():
        nearest: int | None = branch
        while (inner := _selection(graph, kinks, nearest)) and inner.signal == outer.signal:
            if inner.knot == outer.knot or (inner.knot > outer.knot) != is_above:
                break
            nearest = inner.branches.get(not is_above)
        if nearest != branch:
            holds = values[outer.comparison]
            elsewhere = 1 - holds if outer.holds_above == is_above else holds
            total += _share(elsewhere, values[branch] - (0 if nearest is None else values[nearest]))
    return total


def _operation(name: str, operands: Sequence[Any]) -> Any:
    import casadi

    build = casadi.SX.unary if len(operands) == 1 else casadi.SX.binary
    return build(getattr(casadi, f"OP_{name.upper()}"), *operands)


def _logic(name: str, a: Any, b: Any) -> Any:
    return 1 - a if name == "not" else a * b if name == "and" else a + b - a * b


def _share(weight: Any, branch: Any) -> Any:
    """A branch need not be defined where it is not chosen."""
    import casadi

    return casadi.if_else(casadi.logic_and(weight != 0, casadi.fabs(branch) < math.inf), weight * branch, 0)


def _rounded(name: str, operands: Sequence[Any], s: Any, multiplier: Any, width: Any, is_reversed: bool) -> Any:
    """With `is_reversed`, s is the second operand less the first."""
    import casadi

    exact, has_width = _operation(name, operands), width > 0
    width = casadi.if_else(has_width, width, 1)
    if name in ("sqrt", "hypot"):
        return _rounded_norm(s, multiplier, width, has_width)
    pushed = multiplier + s / width
    is_inside, side = casadi.fabs(pushed) <= 1, casadi.sign(pushed)
    outside = side - width * (side - multiplier) ** 2 / (2 * casadi.if_else(is_inside, 1, s))
    sign = casadi.if_else(is_inside, multiplier + s / (2 * width), outside)  # the rounded |s|, over s
    a, b, is_larger = operands[0], operands[-1], (1 - sign if is_reversed else 1 + sign) / 2
    match name:
        case "fabs" | "sign" | "copysign":
            value = sign * (s if name == "fabs" else 1 if name == "sign" else casadi.fabs(a))
        case "lt" | "le":
            value = 1 - is_larger
        case _:
            share = is_larger if name == "fmax" else 1 - is_larger
            value = share * a + (1 - share) * b
    return casadi.if_else(has_width, value, exact)


def _rounded_norm(s: Any, multiplier: Any, width: Any, has_width: Any) -> Any:
    import casadi

    width = width * has_width
    square = casadi.sumsqr(s + width * multiplier)
    is_inside = square <= width**2
    inside = casadi.dot(multiplier, s) + casadi.sumsqr(s) / (2 * casadi.if_else(has_width, width, 1))
    outside = casadi.sqrt(casadi.if_else(is_inside, 1, square)) - width * (1 + casadi.sumsqr(multiplier)) / 2
    return casadi.if_else(is_inside, inside, outside)


def joined(graphs: Sequence[Graph]) -> Graph:
    """One graph with the outputs of all, so that they share their kinks."""
    import casadi

    with LOCK:
        symbols = graphs[0].symbols()
        return Graph.of(symbols, reduce(casadi.vertcat, (graph.function(*symbols) for graph in graphs)))
