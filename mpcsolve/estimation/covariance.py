"""The covariances of a window's states, from a Riccati factorisation of its problem without the bounds."""

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.backends.ranks import Ranks
from mpcsolve.backends.workspaces import no_rows, riccati_work
from mpcsolve.kernels.kkt.riccati_recursion import factor_riccati
from mpcsolve.kernels.kkt.stage_products import Stages
from mpcsolve.kernels.kkt.state_covariances import propagate_covariance


class Covariances:
    def __init__(self, stages: Stages) -> None:
        work = riccati_work(stages, no_rows())
        self.stages = stages
        self._chain = work.chain
        self._factor = factor_riccati.bind(work, np.zeros(0), np.zeros(len(stages.diagonal)))
        self._propagate = propagate_covariance.bind(work)

    def compute(self, ranks: Ranks | None) -> Array:
        """One for each state, from the given first one on."""
        covariances = np.zeros(self._chain.cost_to_go.shape)
        if ranks is None:
            is_factored = self._factor()
            self._propagate(covariances.ravel())
        else:
            is_factored = not ranks.largest([not self._relay(ranks, covariances)])[0]
        if not is_factored:
            raise ValueError("the covariance is beyond double precision. Make P0 smaller, or measurement_cov larger.")
        return covariances

    def _relay(self, ranks: Ranks, covariances: Array) -> bool:
        """The ranks take turns: the cost-to-go passes from the last to the first, and the covariance back again."""
        nx = covariances.shape[1]
        before = ranks.rank - 1
        after = ranks.rank + 1
        with ranks.exchange("covariances"):
            if not ranks.is_last:
                ranks.receive(covariances[-1], after)
                self.stages.hessian[self.stages.hessian_at[-1], :nx, :nx] = covariances[-1]
            is_factored = self._factor()
            if not ranks.is_first:
                ranks.send(self._chain.cost_to_go[self._chain.factor_at[0]].copy(), before)
                ranks.receive(covariances[0], before)
            self._propagate(covariances.ravel())
            if not ranks.is_last:
                ranks.send(covariances[-1], after)
        return is_factored
