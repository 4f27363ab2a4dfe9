"""Write a graph in LLVM's assembly language, for four stages at a time.

The result is `void name(inputs, outputs)`, where each input and each output is a vector with one lane per stage.
"""

import math
import struct
from collections.abc import Iterator

from mpcsolve.kernels.linalg.tiles import LANES
from mpcsolve.symbolic.graph import Graph
from mpcsolve.symbolic.sines import write_sines

_V, _MASK = f"<{LANES} x double>", f"<{LANES} x i1>"
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"sqrt": "sqrt", "fabs": "fabs", "floor": "floor", "ceil": "ceil", "copysign": "copysign"}
_INTRINSICS |= {"fmin": "minnum", "fmax": "maxnum"}
# The functions of the C library, which are called lane by lane, and how many operands each has.
LIBRARY = dict.fromkeys(("exp", "log", "log1p", "expm1", "erf", "erfc", "sin", "cos", "asin", "acos", "atan"), 1)
LIBRARY |= dict.fromkeys(("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"), 1)
LIBRARY |= dict.fromkeys(("pow", "fmod", "remainder", "atan2", "hypot"), 2)
PREFIX = "mpcsolve_"
# The time to compile a function grows faster than its length, so a long graph is cut into pieces of this many nodes.
_PIECE = 2000
# So does the time for a run of stores. A value that is so many outputs, as in a stencil, is stored by a loop.
_MANY_COPIES = 64
_SPREAD = f"""define internal void @spread(ptr %out, ptr %places, i32 %count, {_V} %value) noinline nounwind {{
entry:
br label %loop
loop:
%i = phi i32 [0, %entry], [%next, %loop]
%listed = getelementptr inbounds i32, ptr %places, i32 %i
%place = load i32, ptr %listed
%address = getelementptr inbounds {_V}, ptr %out, i32 %place
store {_V} %value, ptr %address, align 8
%next = add i32 %i, 1
%goes_on = icmp slt i32 %next, %count
br i1 %goes_on, label %loop, label %end
end:
ret void
}}"""


def lower(name: str, graph: Graph) -> str:
    """One module. Values that a later piece needs are handed on through the places after the outputs."""
    module = Writer()
    write_sines(module, _V, LANES)
    places = handed_on(graph)
    stores: dict[int, list[int]] = {}
    for place, node in [*enumerate(graph.outputs), *((place, node) for node, place in places.items())]:
        stores.setdefault(node, []).append(place)
    starts = range(0, len(graph.nodes), _PIECE)
    for start in starts:
        module.lines.append(
            f"define internal void @piece{start}(ptr noalias %in, ptr noalias %out) noinline nounwind {{"
        )
        _write_piece(module, graph, range(start, min(start + _PIECE, len(graph.nodes))), places, stores)
        module.lines.append("ret void\n}")
    calls = "".join(f"call void @piece{start}(ptr %in, ptr %out)\n" for start in starts)
    module.lines.append(f"define void @{name}(ptr %in, ptr %out) nounwind {{\n{calls}ret void\n}}")
    return "\n".join([*module.lines, *sorted(module.declarations)])


def handed_on(graph: Graph) -> dict[int, int]:
    """The nodes that are computed in one piece and used in another, with their places in the output."""
    crossing = {
        operand
        for node, (name, *operands) in enumerate(graph.nodes)
        if name not in ("input", "const")
        for operand in operands
        if operand // _PIECE != node // _PIECE and graph.nodes[operand][0] not in ("input", "const")
    }
    return {node: place for place, node in enumerate(sorted(crossing), len(graph.outputs))}


def _write_piece(
    module: "Writer", graph: Graph, piece: range, places: dict[int, int], stores: dict[int, list[int]]
) -> None:
    values: dict[int, str] = {}
    module.sines.clear()

    def value(node: int) -> str:
        if node not in values:
            name, first, *_ = graph.nodes[node]
            source = ("in", first) if name == "input" else ("out", places.get(node, 0))
            values[node] = _constant(first) if name == "const" else module.load(*source)
        return values[node]

    for node in piece:
        name, *operands = graph.nodes[node]
        if name not in ("input", "const"):
            values[node] = module.operation(name, *map(value, operands))
        if len(wanted := stores.get(node, [])) > _MANY_COPIES:
            table = (
                f"@places{node} = private constant [{len(wanted)} x i32] [{', '.join(f'i32 {at}' for at in wanted)}]"
            )
            module.declarations |= {table, _SPREAD}
            module.lines.append(
                f"call void @spread(ptr %out, ptr @places{node}, i32 {len(wanted)}, {_V} {value(node)})"
            )
            continue
        for place in wanted:
            module.lines.append(f"store {_V} {value(node)}, ptr {module.address('out', place)}, align 8")


def _constant(number: float) -> str:
    return "<" + ", ".join([f"double 0x{struct.pack('>d', number).hex()}"] * LANES) + ">"


class Writer:
    """The lines of a module. Its methods add instructions, and return the name of the result."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.sines: dict[str, str] = {}  # the pairs that the present function has computed

    def emit(self, instruction: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    def address(self, array: str, place: int) -> str:
        return self.emit(f"getelementptr inbounds {_V}, ptr %{array}, i64 {place}")

    def load(self, array: str, place: int) -> str:
        return self.emit(f"load {_V}, ptr {self.address(array, place)}, align 8")

    def operation(self, name: str, *operands: str | float) -> str:
        values = [each if isinstance(each, str) else _constant(each) for each in operands]
        a, b, do = values[0], values[-1], self.operation
        if name in _ARITHMETIC:
            return self.emit(f"{_ARITHMETIC[name]} contract {_V} {a}, {b}")
        if name in _COMPARISONS:
            return self._choose(_COMPARISONS[name], a, b, _constant(1.0), _constant(0.0))
        if name in _INTRINSICS:
            return self._call(_V, f"llvm.{_INTRINSICS[name]}.v{LANES}f64", values)
        if name in ("sin", "cos"):
            if a not in self.sines:
                self.sines[a] = self.emit(f"call {{{_V}, {_V}}} @sines({_V} {a})")
            return self.emit(f"extractvalue {{{_V}, {_V}}} {self.sines[a]}, {int(name == 'cos')}")
        if name in LIBRARY:
            return self.lane_by_lane(name, values)
        match name:
            case "neg":
                return self.emit(f"fneg {_V} {a}")
            case "sq" | "twice":
                return do("mul" if name == "sq" else "add", a, a)
            case "tan":
                return do("div", do("sin", a), do("cos", a))
            case "inv":
                return do("div", 1.0, a)
            case "constpow":
                return do("pow", a, b)
            case "not":
                return do("eq", a, 0.0)
            case "and" | "or":
                return do("mul" if name == "and" else "fmax", do("ne", a, 0.0), do("ne", b, 0.0))
            case "if_else_zero":
                return self._choose("une", a, _constant(0.0), b, _constant(0.0))
            case "sign":
                return self._choose("one", a, _constant(0.0), do("copysign", 1.0, a), a)
        assert name == "erfinv", name
        return self._inverse_error_function(a)

    def _choose(self, comparison: str, a: str, b: str, then: str, otherwise: str) -> str:
        return self.select(self.compare(comparison, a, b), then, otherwise)

    def compare(self, comparison: str, a: str, b: str | float) -> str:
        return self.emit(f"fcmp {comparison} {_V} {a}, {b if isinstance(b, str) else _constant(b)}")

    def select(self, holds: str, then: str, otherwise: str) -> str:
        return self.emit(f"select {_MASK} {holds}, {_V} {then}, {_V} {otherwise}")

    def _call(self, kind: str, function: str, operands: list[str]) -> str:
        self.declarations.add(f"declare {kind} @{function}({', '.join([kind] * len(operands))}) nounwind memory(none)")
        return self.emit(f"call {kind} @{function}({', '.join(f'{kind} {each}' for each in operands)})")

    def lane_by_lane(self, name: str, vectors: list[str]) -> str:
        result = "poison"
        for lane, operands in enumerate(self._lanes(vectors)):
            scalar = self._call("double", PREFIX + name, operands)
            result = self.emit(f"insertelement {_V} {result}, double {scalar}, i32 {lane}")
        return result

    def _lanes(self, vectors: list[str]) -> Iterator[list[str]]:
        for lane in range(LANES):
            yield [self.emit(f"extractelement {_V} {each}, i32 {lane}") for each in vectors]

    def _inverse_error_function(self, a: str) -> str:
        """The C library has none. Take Newton steps from √(−log(1 − a²)), which is within 13% of it."""
        do = self.operation
        size = do("fabs", a)
        y = start = do("sqrt", do("neg", do("log1p", do("neg", do("sq", size)))))
        for _ in range(6):
            # Near one, erf has no digits left. The logarithm of erfc is nearly a parabola there.
            tail = do("erfc", y)
            far = do("mul", tail, do("log", do("div", tail, do("sub", 1.0, size))))
            miss = self._choose("olt", size, _constant(0.5), do("sub", size, do("erf", y)), far)
            y = do("add", y, do("mul", miss, do("mul", math.sqrt(math.pi) / 2, do("exp", do("sq", y)))))
        return do("copysign", self._choose("olt", size, _constant(1.0), y, start), a)
