"""The sine and cosine of a whole vector, in LLVM's assembly language. Mechanical models spend most of their time here.

The angle is reduced by the nearest multiple of π/2, in parts whose products with it are exact (Cody and Waite). Taylor
series finish the job. Angles too large for that go to the C library.
"""

import math
from fractions import Fraction

from mpcsolve.symbolic.llvm_writer import Writer

_HALF_PI = Fraction("1.5707963267948966192313216916397514420985846996875529104874722961539")
_LARGEST = 1e6
# Adding this rounds to an integer, which then stands in the lowest bits.
_ROUNDER = 1.5 * 2.0**52


def _parts_of_half_pi() -> list[float]:
    parts, rest = [], _HALF_PI
    for bits in 32, 64, 96:
        parts.append(Fraction(round(rest * 2**bits), 2**bits))
        rest -= parts[-1]
    return [*map(float, parts), float(rest)]


def write_sines(code: Writer, vector: str, lanes: int) -> None:
    """Define `@sines`, from an angle to the pair of its sine and cosine."""
    do, emit, pair, integers = code.operation, code.emit, f"{{{vector}, {vector}}}", f"<{lanes} x i64>"

    def finish(sine: str, cosine: str) -> None:
        half = emit(f"insertvalue {pair} poison, {vector} {sine}, 0")
        code.lines.append(f"ret {pair} {emit(f'insertvalue {pair} {half}, {vector} {cosine}, 1')}")

    def series(first_power: int) -> str:
        """Of the terms from this power on, divided by it."""
        total: str | float = 0.0
        for power in range(first_power + 14, first_power - 1, -2):
            term = (-1) ** (power // 2) / math.factorial(power)
            total = do("add", do("mul", total, square), term) if total else term
        return str(total)

    def has_bit(number: str, bit: int) -> str:
        bits = emit(f"bitcast {vector} {number} to {integers}")
        masked = emit(f"and {integers} {bits}, <{', '.join([f'i64 {bit}'] * lanes)}>")
        return emit(f"icmp ne {integers} {masked}, zeroinitializer")

    def quarter_turned(turns: str) -> str:
        """The sine of the rest plus so many quarter turns."""
        size = code.select(has_bit(turns, 1), cosine, sine)
        return code.select(has_bit(turns, 2), do("neg", size), size)

    code.lines.append(f"define internal {pair} @sines({vector} %angle) noinline nounwind {{")
    is_small = code.compare("olt", do("fabs", "%angle"), _LARGEST)
    are_small = emit(f"icmp eq i{lanes} {emit(f'bitcast <{lanes} x i1> {is_small} to i{lanes}')}, -1")
    code.lines += [f"br i1 {are_small}, label %small, label %large", "large:"]
    finish(code.lane_by_lane("sin", ["%angle"]), code.lane_by_lane("cos", ["%angle"]))
    code.lines.append("small:")
    turns, rest = do("add", do("mul", "%angle", 2 / math.pi), _ROUNDER), "%angle"
    count = do("sub", turns, _ROUNDER)
    for part in _parts_of_half_pi():
        rest = do("sub", rest, do("mul", count, part))
    square = do("sq", rest)
    sine = do("add", rest, do("mul", do("mul", rest, square), series(3)))
    cosine = do("add", 1.0, do("mul", square, series(2)))
    finish(quarter_turned(turns), quarter_turned(do("add", turns, 1.0)))
    code.lines.append("}")
