"""A stage-wise quadratic program of which each MPI rank holds one part, in the order of the ranks.

A part is a `StagewiseQP` whose last state and multiplier are copies of the next part's first. That state has no cost
and no rows. The first state of a later part is not given: its equality ties it to the copy.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.backends.ranks import Ranks
from mpcsolve.kernels.kkt.kkt_conditions import TINY
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.qp.infeasibility_certificate import CUTOFFS, Certificate, prove_part
from mpcsolve.problems.stagewise_qp import StagewiseQP
from mpcsolve.solvers.consensus import Consensus, Measure


class _RankConsensus(Consensus):
    is_alone = False

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks

    def largest(self, value: float) -> float:
        return float(self._ranks.largest([float(value)])[0])

    def on_largest(self, measure: Measure) -> Measure:
        return lambda *arguments: self.largest(measure(*arguments))

    def on_least(self, measure: Measure) -> Measure:
        return lambda *arguments: -self.largest(-measure(*arguments))

    def on_mean(self, measure: Measure, count: int) -> Measure:
        def mean(*arguments: Any) -> float:
            total, all_count = self._ranks.total([count * measure(*arguments), count])
            return float(total / max(all_count, 1))

        return mean


class SharedQP(StagewiseQP):
    """Its products, its check and its proofs are those of the whole problem, so all ranks must ask for them at once."""

    def __init__(self, ranks: Ranks, *data: Any, **options: Any) -> None:
        self._ranks = ranks
        self.consensus = _RankConsensus(ranks)
        super().__init__(*data, **options)
        self.prove_infeasible = partial(_prove_infeasible, ranks, self.certificate, self.stages)

    def bind_product(self, origin: Array, curved: Array, coupled: Array) -> Callable[[Array], None]:
        multiply_own = super().bind_product(origin, curved, coupled)
        ranks = self._ranks
        n, nx = self.n_variables, self.n_states
        last_state = slice(n - nx, n)
        first_multiplier = slice(n, n + nx)

        def multiply(point: Array) -> None:
            multiply_own(point)
            with ranks.exchange("product"):
                coupled[first_multiplier] += ranks.pass_along(point[last_state], +1)
                coupled[last_state] += ranks.pass_along(point[first_multiplier], -1)

        return multiply

    def check(self) -> float:
        ranks = self._ranks
        iterate = self.iterate
        self.program.least_level = 0.0
        error = super().check()
        level, gradient_norm = ranks.largest([iterate.level, iterate.gradient_norm]).tolist()
        if iterate.level < 0.1 * level:  # the rounding errors of the larger parts reach this one
            self.program.least_level = level
            error = self._measure()
        own = [
            error,
            iterate.primal_error,
            iterate.dual_error * (iterate.gradient_norm + TINY),
            iterate.complementarity,
        ]
        error, iterate.primal_error, dual_residual, complementarity = ranks.largest(own).tolist()
        iterate.cost, gap, gap_scale = ranks.total([iterate.cost, iterate.gap, iterate.gap_scale]).tolist()
        iterate.level = level
        iterate.gradient_norm = gradient_norm
        iterate.dual_error = dual_residual / (gradient_norm + TINY)
        iterate.gap_error = max(gap / gap_scale, complementarity)
        return math.nan if math.isnan(error) else max(iterate.primal_error, iterate.dual_error, iterate.gap_error)


def _prove_infeasible(ranks: Ranks, certificate: Certificate, stages: Stages, ray: Array, tolerance: float) -> bool:
    """The proof runs from the last part to the first."""
    prove = prove_part.bind(certificate, stages, tolerance, ray)
    (largest,) = ranks.largest([np.abs(ray * certificate.program.rows.unit).max(initial=0.0)])
    for share in CUTOFFS if len(ray) else ():
        ends = np.zeros(2 * stages.dynamics.shape[1])
        with ranks.exchange("proof"):
            if not ranks.is_last:
                ranks.receive(ends, ranks.rank + 1)
            margin = prove(share * largest, ends)
            if not ranks.is_first:
                ranks.send(ends, ranks.rank - 1)
        if ranks.total([margin])[0] < 0:
            return True
    return False
