"""A nonlinear program over a horizon, whose expansion about the iterate is a `StagewiseQP`; see `expansion`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from mpcsolve._base.array_types import Array
from mpcsolve._base.memory_limit import Size
from mpcsolve.backends.workspaces import scratch
from mpcsolve.kernels.linalg.tiles import LANES, operand, vectors
from mpcsolve.kernels.nlp.expansion import (
    SQUARES,
    TERM_FIELDS,
    Expansion,
    SerialExpansion,
    curve,
    linearise,
    measure_expansion,
)
from mpcsolve.kernels.nlp.stage_functions import StageCode, Table, tabulate
from mpcsolve.problems.horizon_nlp import Functions, HorizonNLP, changed
from mpcsolve.problems.natural_units import usable
from mpcsolve.problems.stagewise_qp import StageData, StagewiseQP, set_hessians, stages_of
from mpcsolve.solvers.deadline import Deadline
from mpcsolve.symbolic.derivatives import StageFunctions
from mpcsolve.symbolic.graph import Graph

_EXPLOSIVE = 30.0  # times the least growth of a state over one stage


class Linearisation(StagewiseQP):
    varies = True
    expansion: Expansion


class StagewiseNLP(HorizonNLP):
    qp: Linearisation
    expansion: Expansion
    takes_differences = True

    def __init__(self, data: StageData, functions: Functions, is_exact: bool, deadline: Deadline) -> None:
        super().__init__(data, functions, is_exact)
        horizon, (_, nx, width), (n_plant, _, n_params) = len(data.dynamics_at), data.dynamics.shape, functions.sizes
        is_reverse = self.is_reverse
        self.qp = qp = Linearisation(*self._spread(data), deadline=deadline)
        self.program, self.iterate = qp.program, qp.iterate
        qp.program.has_prices = self.has_linear_costs
        qp.stages.is_dense[:] |= self.has_curvature

        moving, terms = self._compile_dynamics(horizon), self._compile_terms(qp.table)
        terms += [self._compile(StageFunctions(), range(0), [], False)] * (len(TERM_FIELDS) - len(terms))
        self._codes = [moving, *terms]
        defect, n_reversed = operand(horizon, nx), horizon * is_reverse
        stacks = qp.stages.dynamics, qp.stages.dynamics_transposed, qp.stages.dynamics_at
        tracking = stages_of(*stacks, data.hessians, data.hessian_at)
        self.expansion = qp.expansion = Expansion(
            program=qp.program,
            iterate=qp.iterate,
            stages=qp.stages,
            tracking=tracking,
            flat_hessians=_flat(qp.stages.hessian),
            flat_tracking=_flat(tracking.hessian),
            **_named(self._codes),
            parameters=operand(horizon, n_params),
            tracking_gradient=operand(qp.n_variables),
            **vectors(horizon + 1, "tracking_constant", "intercept"),
            defect=defect,
            mismatch=operand(horizon, nx) if is_reverse else defect,
            backward=operand(n_reversed, n_plant, width),
            oversight=operand(n_reversed, n_plant),
            buffer_size=self._buffer_size(),
        )
        self.tracking_diagonal = tracking.diagonal
        self._bind_kernels()
        self._multiply = qp.bind_product(operand(qp.n_variables), qp.iterate.curved, qp.iterate.coupled)

    def has_structure_of(self, data: StageData, functions: Functions, is_exact: bool) -> bool:
        """Whether `assign` can make this that program."""
        return (
            (functions.identity, is_exact) == (self.functions.identity, self._is_asked_exact)
            and np.array_equal(data.hessian_at, self.expansion.tracking.hessian_at)
            and self.qp.has_structure_of(self._spread(data))
        )

    def assign(self, data: StageData) -> None:
        """Take other weights, limits and linear dynamics in place. The program must then be linearised again."""
        self.qp.assign(self._spread(data))
        self.qp.stages.is_dense[:] |= self.has_curvature
        set_hessians(self.expansion.tracking, data.hessians)
        self.expansion.tracking_gradient[:] = self.expansion.tracking_constant[:] = 0.0

    def bind_table(self, function: Graph, stages: range, values: Array, jacobians: Array) -> Callable[[int], None]:
        """A function that writes the values and Jacobians at the iterate, for so many of these stages."""
        code = self._compile(StageFunctions(rows=(function,)), stages, [], is_exact=False)
        buffers = operand(2, LANES * (self._machine_code[-1].n_places + sum(function.sizes)))
        point, parameters = self.iterate.point, self.expansion.parameters
        return tabulate.bind(
            Table(code=code, point=point, parameters=parameters, buffers=buffers, values=values, jacobians=jacobians)
        )

    def diagonal(self) -> Array:
        return self.qp.stages.diagonal

    def gain(self) -> Array:
        """Stages at which a poor guess makes the model explode do not count."""
        dynamics = usable(self.qp.stages.dynamics)
        growth = abs(dynamics.diagonal(axis1=1, axis2=2)).max(axis=1)
        tame = dynamics[growth <= _EXPLOSIVE * max(growth.min(), 1.0)]
        return np.einsum("kij,kij->ij", tame, tame) / len(tame)

    def make_convex(self) -> bool:
        """Mirror the negative eigenvalues of each stage's Hessian, in natural units."""
        qp = self.qp
        hessians, unit = qp.stages.hessian, qp.program.unit[: qp.n_states + qp.n_inputs]
        if not np.isfinite(hessians).all():
            return False
        eigenvalues, vectors = np.linalg.eigh(hessians * np.outer(unit, unit))
        if eigenvalues.min() < -1e-12:
            hessians[:] = (vectors * np.abs(eigenvalues)[:, None]) @ vectors.mT / np.outer(unit, unit)
            qp.stages.diagonal[:] = np.diagonal(hessians, axis1=1, axis2=2).ravel()[: qp.n_variables]
        return True

    @contextmanager
    def in_use(self, increments: Array) -> Iterator[None]:
        """The program that this is a variant of may have constant Hessians, which its stages share."""
        stages = self.qp.stages
        arrays = stages.hessian, stages.hessian_at, stages.is_dense, stages.diagonal
        kept = [array.copy() for array in arrays]
        try:
            stages.hessian[: len(stages.hessian_at)] = stages.hessian[stages.hessian_at]
            stages.hessian_at[:] = np.arange(len(stages.hessian_at))
            stages.is_dense[:] = 1
            with super().in_use(increments):
                yield
        finally:
            for array, values in zip(arrays, kept, strict=True):
                array[:] = values

    def _expand_by(self, codes: list[StageCode]) -> None:
        exact = {"may_approximate": 0, "has_oversight": 0}
        self.expansion = changed(self.expansion, **_named(codes), **exact, buffer_size=self._buffer_size())
        self._bind_kernels()

    def _bind_kernels(self) -> None:
        serial = SerialExpansion(
            work=self.expansion,
            buffers=operand(2, self.expansion.buffer_size),
            scratch=scratch(SQUARES, self.qp.n_states + self.qp.n_inputs),
        )
        self.linearise_stages = linearise.bind(serial)  # from the first to before the second
        self.linearise = linearise.bind(serial, 0, self.qp.horizon + 1)
        self.measure = measure_expansion.bind(self.expansion, True)
        self.fill_residuals = measure_expansion.bind(self.expansion, False)
        self.curve = curve.bind(serial) if self.has_curvature else lambda: None

    def _spread(self, data: StageData) -> StageData:
        """Give each stage its own copy of the matrices that the expansion writes to."""
        stages = np.arange(len(data.hessian_at))
        if self.functions.dynamics:
            data = data._replace(dynamics=data.dynamics[data.dynamics_at], dynamics_at=stages[:-1])
        if self.has_curvature:
            return data._replace(hessians=data.hessians[data.hessian_at], hessian_at=stages)
        # Shared Hessians stay in the cache. Only a variant writes to the spare ones.
        padded = np.minimum(np.arange(max(len(stages), len(data.hessians))), len(data.hessians) - 1)
        return data._replace(hessians=data.hessians[padded], hessian_at=data.hessian_at.copy())


def _named(codes: list[StageCode]) -> dict[str, Any]:
    return dict(zip(("dynamics", *TERM_FIELDS), codes, strict=True))


def _flat(stack: Array) -> Array:
    """Each matrix of an operand as one vector, with its padding."""
    return as_strided(stack, (len(stack), stack.strides[0] // 8), (stack.strides[0], 8))


def extra_memory(size: Size, n_params: int) -> float:
    """The bytes beyond those of a `StagewiseQP` of this size: matrices for every stage, and the starting points."""
    width = size.width + 3
    per_stage = 7 * (size.n_states + 3) * width + 3 * width**2 + 30 * width + n_params
    return 8.0 * (size.horizon * per_stage + 90 * size.n_rows)
