"""The operations of a graph as instructions of LLVM's assembly language, on vectors with one lane per stage."""

import math
import struct
from collections.abc import Iterator

from mpcsolve.kernels.linalg.tiles import LANES

VECTOR, _MASK = f"<{LANES} x double>", f"<{LANES} x i1>"
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"sqrt": "sqrt", "fabs": "fabs", "floor": "floor", "ceil": "ceil", "copysign": "copysign"}
_INTRINSICS |= {"fmin": "minnum", "fmax": "maxnum"}
# The functions of the C library, which are called lane by lane, and how many operands each has.
LIBRARY = dict.fromkeys(("exp", "log", "log1p", "expm1", "erf", "erfc", "sin", "cos", "asin", "acos", "atan"), 1)
LIBRARY |= dict.fromkeys(("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"), 1)
LIBRARY |= dict.fromkeys(("pow", "fmod", "remainder", "atan2", "hypot"), 2)
PREFIX = "mpcsolve_"


def constant(number: float) -> str:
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
        return self.emit(f"getelementptr inbounds {VECTOR}, ptr %{array}, i64 {place}")

    def load(self, array: str, place: int) -> str:
        return self.emit(f"load {VECTOR}, ptr {self.address(array, place)}, align 8")

    def operation(self, name: str, *operands: str | float) -> str:
        values = [each if isinstance(each, str) else constant(each) for each in operands]
        a, b, do = values[0], values[-1], self.operation
        if name in _ARITHMETIC:
            return self.emit(f"{_ARITHMETIC[name]} contract {VECTOR} {a}, {b}")
        if name in _COMPARISONS:
            return self._choose(_COMPARISONS[name], a, b, constant(1.0), constant(0.0))
        if name in _INTRINSICS:
            return self._call(VECTOR, f"llvm.{_INTRINSICS[name]}.v{LANES}f64", values)
        if name in ("sin", "cos"):
            if a not in self.sines:
                self.sines[a] = self.emit(f"call {{{VECTOR}, {VECTOR}}} @sines({VECTOR} {a})")
            return self.emit(f"extractvalue {{{VECTOR}, {VECTOR}}} {self.sines[a]}, {int(name == 'cos')}")
        if name in LIBRARY:
            return self.lane_by_lane(name, values)
        match name:
            case "neg":
                return self.emit(f"fneg {VECTOR} {a}")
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
                return self._choose("une", a, constant(0.0), b, constant(0.0))
            case "sign":
                return self._choose("one", a, constant(0.0), do("copysign", 1.0, a), a)
        assert name == "erfinv", name
        return self._inverse_error_function(a)

    def _choose(self, comparison: str, a: str, b: str, then: str, otherwise: str) -> str:
        return self.select(self.compare(comparison, a, b), then, otherwise)

    def compare(self, comparison: str, a: str, b: str | float) -> str:
        return self.emit(f"fcmp {comparison} {VECTOR} {a}, {b if isinstance(b, str) else constant(b)}")

    def select(self, holds: str, then: str, otherwise: str) -> str:
        return self.emit(f"select {_MASK} {holds}, {VECTOR} {then}, {VECTOR} {otherwise}")

    def _call(self, kind: str, function: str, operands: list[str]) -> str:
        self.declarations.add(f"declare {kind} @{function}({', '.join([kind] * len(operands))}) nounwind memory(none)")
        return self.emit(f"call {kind} @{function}({', '.join(f'{kind} {each}' for each in operands)})")

    def lane_by_lane(self, name: str, vectors: list[str]) -> str:
        result = "poison"
        for lane, operands in enumerate(self._lanes(vectors)):
            scalar = self._call("double", PREFIX + name, operands)
            result = self.emit(f"insertelement {VECTOR} {result}, double {scalar}, i32 {lane}")
        return result

    def _lanes(self, vectors: list[str]) -> Iterator[list[str]]:
        for lane in range(LANES):
            yield [self.emit(f"extractelement {VECTOR} {each}, i32 {lane}") for each in vectors]

    def _inverse_error_function(self, a: str) -> str:
        """The C library has none. Take Newton steps from √(−log(1 − a²)), which is within 13% of it."""
        do = self.operation
        size = do("fabs", a)
        y = start = do("sqrt", do("neg", do("log1p", do("neg", do("sq", size)))))
        for _ in range(6):
            # Near one, erf has no digits left. The logarithm of erfc is nearly a parabola there.
            tail = do("erfc", y)
            far = do("mul", tail, do("log", do("div", tail, do("sub", 1.0, size))))
            miss = self._choose("olt", size, constant(0.5), do("sub", size, do("erf", y)), far)
            y = do("add", y, do("mul", miss, do("mul", math.sqrt(math.pi) / 2, do("exp", do("sq", y)))))
        return do("copysign", self._choose("olt", size, constant(1.0), y, start), a)
