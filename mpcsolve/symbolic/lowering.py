"""Write a graph in LLVM's assembly language, for four stages at a time.

The result is `void name(inputs, outputs)`, where each input and each output is a vector with one lane per stage.
"""

from mpcsolve.kernels.linalg.tiles import LANES
from mpcsolve.symbolic.graph import Graph
from mpcsolve.symbolic.llvm_writer import VECTOR, Writer, constant
from mpcsolve.symbolic.sines import write_sines

# The time to compile a function grows faster than its length, so a long graph is cut into pieces of this many nodes.
_PIECE = 2000
# So does the time for a run of stores. A value that is so many outputs, as in a stencil, is stored by a loop.
_MANY_COPIES = 64
_SPREAD = f"""define internal void @spread(ptr %out, ptr %places, i32 %count, {VECTOR} %value) noinline nounwind {{
entry:
br label %loop
loop:
%i = phi i32 [0, %entry], [%next, %loop]
%listed = getelementptr inbounds i32, ptr %places, i32 %i
%place = load i32, ptr %listed
%address = getelementptr inbounds {VECTOR}, ptr %out, i32 %place
store {VECTOR} %value, ptr %address, align 8
%next = add i32 %i, 1
%goes_on = icmp slt i32 %next, %count
br i1 %goes_on, label %loop, label %end
end:
ret void
}}"""


def lower(name: str, graph: Graph) -> str:
    """One module. Values that a later piece needs are handed on through the places after the outputs."""
    module = Writer()
    write_sines(module, VECTOR, LANES)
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
    module: Writer, graph: Graph, piece: range, places: dict[int, int], stores: dict[int, list[int]]
) -> None:
    values: dict[int, str] = {}
    module.sines.clear()

    def value(node: int) -> str:
        if node not in values:
            name, first, *_ = graph.nodes[node]
            source = ("in", first) if name == "input" else ("out", places.get(node, 0))
            values[node] = constant(first) if name == "const" else module.load(*source)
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
                f"call void @spread(ptr %out, ptr @places{node}, i32 {len(wanted)}, {VECTOR} {value(node)})"
            )
            continue
        for place in wanted:
            module.lines.append(f"store {VECTOR} {value(node)}, ptr {module.address('out', place)}, align 8")
