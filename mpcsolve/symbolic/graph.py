"""A function as a list of scalar operations: what tracing yields, what is stored, and what is compiled."""

import hashlib
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from mpcsolve._base.array_types import Array
from mpcsolve._base.lazy import cached_property

# CasADi's expressions share nodes, so only one thread may build them at a time.
LOCK = threading.RLock()

# CasADi's names for its scalar operations.
UNARY = """neg exp log sqrt sq twice sin cos tan asin acos atan not floor ceil fabs sign erf inv sinh cosh tanh asinh
    acosh atanh erfinv log1p expm1""".split()  # noqa: SIM905
BINARY = """add sub mul div pow constpow lt le eq ne and or fmod copysign if_else_zero fmin fmax atan2 hypot
    remainder""".split()  # noqa: SIM905
_PASSING = "assign", "lift", "printme"  # these yield their first operand


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """Vectors of these `sizes` go in, and the nodes listed in `outputs` come out.

    A node is ("input", place among all the arguments' entries), ("const", value), or an operation and earlier nodes.
    """

    sizes: tuple[int, ...]
    nodes: tuple[tuple[Any, ...], ...]
    outputs: tuple[int, ...]

    @classmethod
    def of(cls, arguments: Sequence[Any], result: Any) -> "Graph":
        """From CasADi's symbols and a vector of expressions in them."""
        import casadi

        function = casadi.Function("f", [casadi.vertcat(*arguments)], [casadi.cse(casadi.densify(casadi.vec(result)))])
        names = {getattr(casadi, f"OP_{name.upper()}"): name for name in (*UNARY, *BINARY, *_PASSING)}
        nodes: list[tuple[Any, ...]] = []
        outputs, held = [0] * result.numel(), dict[int, int]()
        for k in range(function.n_instructions()):
            code, read = function.instruction_id(k), function.instruction_input(k)
            written = function.instruction_output(k)
            if code == casadi.OP_OUTPUT:
                outputs[written[1]] = held[read[0]]
                continue
            if code == casadi.OP_INPUT:
                nodes.append(("input", read[1]))
            elif code == casadi.OP_CONST:
                nodes.append(("const", function.instruction_constant(k)))
            elif code not in names:
                raise ValueError("it calls a CasADi function that has no scalar form, such as an interpolant")
            elif names[code] in _PASSING:
                held[written[0]] = held[read[0]]
                continue
            else:
                nodes.append((names[code], *(held[place] for place in read)))
            held[written[0]] = len(nodes) - 1
        return cls(tuple(argument.numel() for argument in arguments), tuple(nodes), tuple(outputs))

    def symbols(self) -> list[Any]:
        """Fresh CasADi symbols for the arguments."""
        import casadi

        return [casadi.SX.sym("v", size) for size in self.sizes]

    @cached_property
    def function(self) -> Any:
        """The same as a `casadi.Function`."""
        import casadi

        with LOCK:
            arguments = self.symbols()
            inputs, values = casadi.vertcat(*arguments), []
            for name, *operands in self.nodes:
                if name in ("input", "const"):
                    values.append(inputs[operands[0]] if name == "input" else casadi.SX(operands[0]))
                else:
                    build = casadi.SX.unary if len(operands) == 1 else casadi.SX.binary
                    values.append(build(getattr(casadi, f"OP_{name.upper()}"), *(values[i] for i in operands)))
            return casadi.Function(
                "f", arguments, [casadi.vertcat(casadi.SX(0, 1), *(values[i] for i in self.outputs))]
            )

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(repr((self.sizes, self.nodes, self.outputs)).encode()).hexdigest()

    @cached_property
    def sparsity(self) -> sparse.csr_array:
        """Ones where an output (row) depends on an entry of the arguments (column)."""
        # A node's inputs are the bits of a mask, counted from the first of them so that a local node's mask is short.
        spans: list[tuple[int, int]] = []
        for name, *operands in self.nodes:
            if name in ("input", "const"):
                spans.append((operands[0], 1) if name == "input" else (sum(self.sizes), 0))
            else:
                (first, mask), (later, other) = sorted((spans[operands[0]], spans[operands[-1]]))
                spans.append((first, mask | other << (later - first)))
        columns = [first + _set_bits(mask) for first, mask in map(spans.__getitem__, self.outputs)]
        start, column = np.cumsum([0, *map(len, columns)]), np.concatenate([np.zeros(0, np.int64), *columns])
        return sparse.csr_array((np.ones(len(column)), column, start), (len(columns), sum(self.sizes)))

    @property
    def reads_input(self) -> bool:
        """Whether an output depends on the second argument."""
        return self.sparsity[:, self.sizes[0] : sum(self.sizes[:2])].nnz > 0

    def select(self, outputs: ArrayLike) -> "Graph":
        return Graph(self.sizes, self.nodes, tuple(self.outputs[i] for i in np.ravel(outputs)))

    def __call__(self, *arguments: ArrayLike) -> Array:
        """The outputs for numbers. Trailing arguments that are left out are zero."""
        missing = [np.zeros(size) for size in self.sizes[len(arguments) :]]
        return self.function(*arguments, *missing).full().ravel()

    def linearise(self, *arguments: Array, is_sparse: bool = False) -> tuple[Array, Any]:
        """The outputs for numbers, and their Jacobian in the first two arguments."""
        value, jacobian = self._with_jacobian(*arguments)
        return value.full().ravel(), jacobian.sparse() if is_sparse else jacobian.full()

    @cached_property
    def _with_jacobian(self) -> Any:
        import casadi

        with LOCK:
            arguments = self.symbols()
            value = self.function(*arguments)
            return casadi.Function("f", arguments, [value, casadi.jacobian(value, casadi.vertcat(*arguments[:2]))])

    def at_rows(self, *arguments: Array) -> Array:
        """One row of outputs for each row of the arguments."""
        return self.function(*(rows.T for rows in arguments)).full().T

    def __deepcopy__(self, memo: Any) -> "Graph":
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {"sizes": self.sizes, "nodes": self.nodes, "outputs": self.outputs}

    def __repr__(self) -> str:
        return f"<traced function: {len(self.outputs)} outputs, {len(self.nodes)} operations>"


def _set_bits(mask: int) -> NDArray[np.int64]:
    octets = np.frombuffer(mask.to_bytes(mask.bit_length() // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(octets, bitorder="little"))


def as_casadi(matrix: Any) -> Any:
    """A dense or sparse matrix as one of CasADi, without its zeros."""
    import casadi

    return casadi.sparsify(casadi.DM(sparse.csc_matrix(matrix) if sparse.issparse(matrix) else matrix))
