"""Matrix products held in vector registers, written in LLVM's portable vector operations.

    row_product(out, alpha, a, b, beta, base)       out = alpha * a @ b + beta * base, for vectors out, a and base
    two_rows(...), four_rows(...)                   the same for the first two or four rows of matrices

The shape of `out` and the last axis of `a` give the sizes. `base` is not read when `beta` is zero, and may be `out`.
Exactly `out` is written, but up to three numbers past each row of `b` are read and ignored: `b` must lie in an array
from `operand`. LLVM splits or widens the vectors to fit the processor, so the result does not depend on AVX2.
"""

import contextlib
import math
import mmap
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from mpcsolve.kernels.runtime.views import I32, I64, require_at_most, unpack

LANES = 4
_DOUBLE = ir.DoubleType()
_FLAGS = ["contract"]
_CLAIMS_PAGES = ContextVar("claims_pages", default=True)
_MANY = 10_000  # entries
_HUGE_PAGE = 2**21  # bytes


@contextlib.contextmanager
def on_demand() -> Iterator[None]:
    """For a problem that is solved once: its operands take memory only when, and if, they are written to."""
    token = _CLAIMS_PAGES.set(False)
    try:
        yield
    finally:
        _CLAIMS_PAGES.reset(token)


def _zeros(size: int) -> NDArray[np.float64]:
    if size < _MANY // 20:  # less than a page
        return np.zeros(size)
    if _CLAIMS_PAGES.get() or size < _MANY:
        return np.full(size, 0.0)  # unlike np.zeros, this claims the pages now and not in a step
    # np.zeros would often reuse memory, and have to clear it. Huge pages are claimed far faster than many small ones.
    length = 8 * size if 16 * size < _HUGE_PAGE else -(-8 * size // _HUGE_PAGE) * _HUGE_PAGE
    pages = mmap.mmap(-1, length, access=mmap.ACCESS_COPY)
    if length >= _HUGE_PAGE:
        with contextlib.suppress(AttributeError, OSError):
            pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, count=size)


def operand(*shape: int) -> NDArray[np.float64]:
    """Zeros whose rows start on a vector boundary and can be read in whole vectors from any column."""
    if len(shape) == 1:
        memory = _zeros(shape[0] + 4 * LANES)
        start = -memory.ctypes.data % 64 // 8
        return memory[start : start + shape[0]]
    padded = (*shape[:-1], -(-shape[-1] // LANES) * LANES)
    size = math.prod(padded)
    memory = _zeros(size + 3 * LANES)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(padded)[..., : shape[-1]]


def as_operand(array: NDArray[np.float64], spare: int = 0) -> NDArray[np.float64]:
    """A copy, with `spare` more entries along the first axis."""
    padded = operand(len(array) + spare, *array.shape[1:])
    padded[: len(array)] = array
    return padded


def vectors(size: int, *names: str) -> dict[str, Any]:
    """One `operand` of this size for each name, as keyword arguments for a `Struct`."""
    if size < _MANY:  # one allocation is quicker
        return dict(zip(names, operand(len(names), size), strict=True))
    return {name: operand(size) for name in names}


class _Panel:
    """Emits the product for a fixed number of rows, as a loop over strips of columns."""

    def __init__(self, context: Any, builder: Any, sig: Any, args: Sequence[Any], rows: int) -> None:
        self.builder, self.rows = builder, rows
        self.out, self.a, self.b, self.base = (unpack(builder, sig.args[i], args[i]) for i in (0, 2, 3, 5))
        self.alpha, self.beta = args[1], args[4]
        self.columns, self.depth = self.out[1][-1], self.a[1][-1]
        require_at_most(context, builder, self.columns, self.b[1][1])
        require_at_most(context, builder, self.columns, self.base[1][-1])
        require_at_most(context, builder, self.depth, self.b[1][0])
        for _, shape, _ in (self.out, self.a, self.base) if rows > 1 else ():
            require_at_most(context, builder, I64(rows), shape[0])

    def emit(self, widths: Sequence[int]) -> None:
        """Cover the columns with strips, each of the largest of `widths` (in vectors, descending) that fits."""
        builder = self.builder
        position = cgutils.alloca_once_value(builder, I64(0))
        edge = [cgutils.alloca_once(builder, ir.VectorType(_DOUBLE, LANES)) for _ in range(self.rows)]
        choose, finish, done = (builder.append_basic_block(name) for name in ("choose", "finish", "done"))
        builder.cbranch(builder.icmp_signed(">", self.columns, I64(0)), choose, done)

        builder.position_at_end(choose)
        column = builder.load(position)
        remaining = builder.sub(self.columns, column)
        for width in widths:
            strip, narrower = builder.append_basic_block("strip"), builder.append_basic_block("narrower")
            builder.cbranch(builder.icmp_signed(">", remaining, I64(LANES * (width - 1))), strip, narrower)
            builder.position_at_end(strip)
            sums = self._accumulate(column, width)
            for j in range(width - 1):
                self._write([row[j] for row in sums], builder.add(column, I64(LANES * j)), LANES)
            for row, slot in zip(sums, edge, strict=True):
                builder.store(row[-1], slot)
            builder.store(builder.add(column, I64(LANES * (width - 1))), position)
            builder.branch(finish)
            builder.position_at_end(narrower)
        builder.unreachable()

        # A strip's last vector may stick out of the matrix, so all strips share the code that writes it.
        builder.position_at_end(finish)
        column, sums = builder.load(position), [builder.load(slot) for slot in edge]
        remaining = builder.sub(self.columns, column)
        whole = builder.append_basic_block("whole")
        switch = builder.switch(remaining, whole)
        for lanes in range(1, LANES):
            builder.position_at_end(builder.append_basic_block("part"))
            switch.add_case(I64(lanes), builder.block)
            self._write(sums, column, lanes)
            builder.branch(done)
        builder.position_at_end(whole)
        self._write(sums, column, LANES)
        builder.store(builder.add(column, I64(LANES)), position)
        builder.cbranch(builder.icmp_signed(">", remaining, I64(LANES)), choose, done)
        builder.position_at_end(done)

    def _accumulate(self, column: Any, width: int) -> list[list[Any]]:
        builder = self.builder
        zero = ir.Constant(ir.VectorType(_DOUBLE, LANES), None)
        sums = [[cgutils.alloca_once_value(builder, zero) for _ in range(width)] for _ in range(self.rows)]
        with cgutils.for_range(builder, self.depth) as loop:
            starts = [builder.add(column, I64(LANES * j)) for j in range(width)]
            right = [builder.load(self._address(self.b, loop.index, start, LANES), align=8) for start in starts]
            for i, row in enumerate(sums):
                left = self._spread(builder.load(self._address(self.a, I64(i), loop.index)), LANES)
                for total, vector in zip(row, right, strict=True):
                    product = builder.fmul(left, vector, flags=_FLAGS)
                    builder.store(builder.fadd(builder.load(total), product, flags=_FLAGS), total)
            latch = builder.block
        _forbid_unrolling(builder.module, latch.terminator)
        return [[builder.load(total) for total in row] for row in sums]

    def _write(self, sums: Sequence[Any], column: Any, lanes: int) -> None:
        builder = self.builder
        keep = ir.Constant(ir.VectorType(I32, lanes), list(range(lanes)))
        alpha, beta = self._spread(self.alpha, lanes), self._spread(self.beta, lanes)
        scaled = [builder.fmul(alpha, builder.shuffle_vector(total, total, keep), flags=_FLAGS) for total in sums]
        with builder.if_else(builder.fcmp_ordered("==", self.beta, _DOUBLE(0))) as (overwrite, add):
            with overwrite:
                for i, value in enumerate(scaled):
                    builder.store(value, self._address(self.out, I64(i), column, lanes), align=8)
            with add:
                for i, value in enumerate(scaled):
                    base = builder.load(self._address(self.base, I64(i), column, lanes), align=8)
                    value = builder.fadd(value, builder.fmul(beta, base, flags=_FLAGS), flags=_FLAGS)
                    builder.store(value, self._address(self.out, I64(i), column, lanes), align=8)

    def _address(self, view: Any, row: Any, column: Any, lanes: int = 0) -> Any:
        builder, (data, _, strides) = self.builder, view
        if len(strides) == 2:
            data = builder.gep(data, [builder.mul(row, strides[0])])
        address = builder.gep(data, [builder.mul(column, strides[-1])])
        return builder.bitcast(address, ir.VectorType(_DOUBLE, lanes).as_pointer()) if lanes else address

    def _spread(self, number: Any, lanes: int) -> Any:
        first = self.builder.insert_element(ir.Constant(ir.VectorType(_DOUBLE, lanes), None), number, I32(0))
        return self.builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(I32, lanes), None))


def _forbid_unrolling(module: Any, branch: Any) -> None:
    """The loops are short, so unrolling adds more in remainder code and compile time than it saves."""
    option = module.add_metadata(["llvm.loop.unroll.disable"])
    loop = module.add_metadata([f"loop{len(module.metadata)}", option])
    loop.operands = (loop, option)  # LLVM identifies a loop by a node that refers to itself
    branch.set_metadata("llvm.loop", loop)


def _panel_product(rows: int, widths: Sequence[int]) -> Any:
    @intrinsic
    def product(typing_context: Any, out: Any, alpha: Any, a: Any, b: Any, beta: Any, base: Any) -> Any:
        assert out.dense and b.dense and base.dense

        def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
            _Panel(context, builder, sig, args, rows).emit(widths)

        return types.none(out, types.float64, a, b, types.float64, base), emit

    return product


# The widest strips fill the sixteen registers of AVX2, or give both of its multipliers enough independent sums.
row_product = _panel_product(1, (8, 4, 3, 2, 1))
two_rows = _panel_product(2, (4, 2, 1))
four_rows = _panel_product(4, (3, 2, 1))
