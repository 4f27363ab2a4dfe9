"""The user's functions, rewritten for the signals of the stage-wise problem.

They take the plant's state, the rest of the stage (w, u), and parameters q. Beside the user's p, those say what differs
from stage to stage, so that one compiled function serves all stages and outlasts a change of weights.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mpcsolve._base.array_types import Array
from mpcsolve.backends.indices import owners_of
from mpcsolve.models.algebra import SPARSE
from mpcsolve.models.delay import Lag
from mpcsolve.models.nonlinear import NonlinearModel
from mpcsolve.problems.horizon_nlp import Dynamics, Functions, Term, is_worth_curving
from mpcsolve.problems.row_blocks import RowBlock
from mpcsolve.reformulation.layout import WIDE, Layout
from mpcsolve.symbolic.graph import LOCK, Graph, as_casadi


class Parameters(NamedTuple):
    """The lengths of the parts of q, or the parts themselves."""

    p: Any
    y_ref: Any
    output_root: Any  # a square root of Qy, row by row; if it is sparse, the entries that any stage has
    load: Any  # the estimated disturbance of offset-free tracking
    is_held: Any
    is_frozen: Any


class _Signature(NamedTuple):
    n_plant: int
    n_inputs: int
    n_remembered: int
    parameters: Parameters

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.n_plant, (self.n_remembered + 1) * self.n_inputs, sum(self.parameters)


class AugmentedFunctions:
    """`output` is the model's output function, if it has a weight.

    With sparse matrices a constant weight is compiled into it, and `output_roots` has the parameters for each stage of
    any other. A residual that reads many signals would make the Hessian dense, so it is one of the `wide_residuals`:
    soft rows that hold it at zero.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        formulation = layout.formulation
        model = formulation.model
        is_function = isinstance(model, NonlinearModel)
        self.output = model.output if isinstance(model, NonlinearModel) and formulation.weighs_outputs else None
        self._is_sparse = formulation.algebra.is_sparse
        if self._is_sparse and formulation.weighs_outputs and not self.output:
            states = range(model.n_states)
            self.output = Graph(
                (model.n_states, model.n_inputs, model.n_params), tuple(("input", i) for i in states), tuple(states)
            )
        ny = model.n_outputs if self.output else 0
        self.output_roots = np.zeros((1, 0))
        if self._is_sparse and self.output:
            self._root, self.output_roots = _sparse_roots(formulation.Qy.matrices)
        is_used = not formulation.is_linear
        self.parameters = Parameters(
            p=model.n_params * is_used,
            y_ref=ny,
            output_root=self.output_roots.shape[1] if self._is_sparse else ny * ny,
            load=model.n_states if is_function and formulation.observer_gain else 0,
            is_held=int(is_used and formulation.blocking.holds),
            is_frozen=int(is_function and layout.last < layout.horizon),
        )
        self._signature = _Signature(layout.n_plant, layout.n_inputs, layout.n_remembered, self.parameters)
        self._terms = self._augmented_terms()
        self.wide_residuals = list[RowBlock]()
        if self._is_sparse:
            self._terms = [narrow for term in self._terms if (narrow := self._without_wide(term)).function.outputs]

    def augment(self, graph: Graph) -> Graph:
        """For a function of the user's (x, u, p)."""
        return graph if graph.sizes == self._signature.sizes else _augmented(graph, self._signature)

    def all(self) -> Functions:
        return Functions(self._signature.sizes, self._dynamics(), self._terms)

    def _augmented_terms(self) -> list[Term]:
        layout = self._layout
        formulation = layout.formulation
        terms = [
            term._replace(function=self.augment(term.function), stages=layout.shifted(term.stages))
            for term in formulation.terms
        ]
        if self.output:  # the infinite horizon has the last outputs in its own cost
            stages = range(1, layout.last + (formulation.Qf is not None))
            terms.append(Term(self._weighted(self.output), stages, True, False))
        return [term for term in terms if term.stages]

    def _weighted(self, output: Graph) -> Graph:
        import casadi

        if not self._is_sparse:
            return _output_residual(output, self._signature)

        def residual(x: Any, recent: list[Any], q: Parameters) -> Any:
            root = as_casadi(self._root)
            root = root if q.output_root.is_empty() else casadi.SX(root.sparsity(), q.output_root)
            return root @ (output.function(x, recent[0], q.p) - q.y_ref)

        return _graph(self._signature, residual)

    def _without_wide(self, term: Term) -> Term:
        is_wide = np.diff(SPARSE.pattern(term.function).indptr) > WIDE
        if not (term.is_squared and is_wide.any()):
            return term
        wide = term.function.select(np.flatnonzero(is_wide))
        zeros = np.zeros(is_wide.sum())
        self.wide_residuals.append(RowBlock(SPARSE.pattern(wide), term.stages, zeros, zeros, zeros + 1, zeros, wide))
        return term._replace(function=term.function.select(np.flatnonzero(~is_wide)))

    def _dynamics(self) -> Dynamics | None:
        formulation = self._layout.formulation
        model = formulation.model
        signature = self._signature
        if not isinstance(model, NonlinearModel):
            return None
        step = model._step
        lag = self._layout.lag
        is_curved = is_worth_curving(step, formulation.hessian)
        if step.sizes == signature.sizes and not signature.n_remembered:
            return Dynamics(step, model._sensitivity, model._is_reverse, is_curved)
        jacobian = None if lag.fraction else partial(_step_jacobian, model._sensitivity, signature, lag)
        return Dynamics(_augmented_step(step, signature, lag), jacobian, model._is_reverse, is_curved)


def _sparse_roots(weights: Sequence[Any]) -> tuple[Any, Array]:
    """The square root of a lone weight. Of several, the pattern of all roots, and each one's entries by columns."""
    roots = [SPARSE.square_root(weight) for weight in weights]
    if len(roots) == 1:
        return roots[0], np.zeros((1, 0))
    pattern = sparse.csc_array(sum(map(abs, roots)) != 0, dtype=float).sorted_indices()
    return pattern, np.array([root[pattern.indices, owners_of(pattern.indptr)] for root in roots])


def _unpack(signature: _Signature, rest: Any, q: Any) -> tuple[list[Any], Parameters]:
    """The recent inputs, as `Layout.recent_inputs` has them, and the parts of q."""
    import casadi

    edges = [sum(signature.parameters[:end]) for end in range(len(signature.parameters) + 1)]
    parts = Parameters(*casadi.vertsplit(q, edges))
    *remembered, u = casadi.vertsplit(rest, signature.n_inputs)
    return [u if parts.is_held.is_empty() else _blend(parts.is_held, remembered[0], u), *remembered], parts


def _blend(flag: Any, chosen: Any, otherwise: Any) -> Any:
    return flag * chosen + (1 - flag) * otherwise


def _graph(signature: _Signature, value: Callable[[Any, list[Any], Parameters], Any]) -> Graph:
    import casadi

    with LOCK:
        x, rest, q = arguments = [casadi.SX.sym("v", size) for size in signature.sizes]
        return Graph.of(arguments, value(x, *_unpack(signature, rest, q)))


@lru_cache(32)
def _augmented(graph: Graph, signature: _Signature) -> Graph:
    return _graph(signature, lambda x, recent, q: graph.function(x, recent[0], q.p))


@lru_cache(8)
def _output_residual(output: Graph, signature: _Signature) -> Graph:
    ny = signature.parameters.y_ref
    return _graph(
        signature,
        lambda x, recent, q: q.output_root.reshape((ny, ny)).T @ (output.function(x, recent[0], q.p) - q.y_ref),
    )


@lru_cache(8)
def _augmented_step(step: Graph, signature: _Signature, lag: Lag) -> Graph:
    import casadi

    def value(x: Any, recent: list[Any], q: Parameters) -> Any:
        moved = step.function(x, casadi.vertcat(*recent[lag.whole : lag.depth + 1]), q.p)
        moved = moved if q.load.is_empty() else moved + q.load
        return moved if q.is_frozen.is_empty() else _blend(q.is_frozen, x, moved)

    return _graph(signature, value)


def _step_jacobian(sensitivity: Callable[..., Any], signature: _Signature, lag: Lag, x: Any, rest: Any, q: Any) -> Any:
    """The Jacobian of the augmented step, by the chain rule from the model's own."""
    import casadi

    recent, parts = _unpack(signature, rest, q)
    z = casadi.vertcat(x, rest)
    acting = recent[lag.whole]
    own = [casadi.SX.sym("v", each.numel()) for each in (x, acting, parts.p)]
    jacobian = casadi.Function("f", own, [sensitivity(*own)])(x, acting, parts.p) @ casadi.jacobian(
        casadi.vertcat(x, acting), z
    )
    return jacobian if parts.is_frozen.is_empty() else _blend(parts.is_frozen, casadi.jacobian(x, z), jacobian)
