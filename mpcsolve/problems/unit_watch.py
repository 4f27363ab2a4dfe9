"""Tell in microseconds whether a problem's natural units still fit, after its numbers have changed.

The units come from sums of squares along the dynamics: what the weights, the rows and the other signals' units pass
back to each signal, and what the inputs pass on to it. A kernel forms such sums as probes. While none has drifted far
from where it was when the units were found, nor become or ceased to be zero, those units are as good as new ones.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.kernels.qp.unit_drift import LINKS, N_PROBES, REACH, RUNNING, Probes, have_drifted
from mpcsolve.problems.row_blocks import RowBlock

_STEPS = 20
_MOST_DRIFT = 2.0  # of a limit's size or of a penalty


class UnitWatch:
    """Made while a `StagewiseQP` has the matrices that its units were found for, and the `blocks` with the limits."""

    def __init__(self, problem: Any, blocks: Sequence[RowBlock]) -> None:
        stages, rows = problem.stages, problem.program.rows
        _, nx, width = stages.dynamics.shape
        unit = problem.program.unit[:width]
        own, total, reference = np.zeros((3, N_PROBES, width))
        own[LINKS], own[REACH] = unit**-2, unit**2
        probes = Probes(
            stages=stages,
            rows=rows,
            row_unit=rows.unit.copy(),
            steps=min(max(_STEPS, nx), max(problem.horizon, nx)),
            gain=np.zeros((nx, width)),
            own=own,
            total=total,
            reference=reference,
            scratch=np.zeros(width),
        )
        self.have_matrices_drifted = have_drifted.bind(probes)
        self.have_matrices_drifted(True)
        reference[:] = total
        self._blocks = blocks
        self._heeds_limits = bool(problem.prices) or not own[RUNNING].all()

    def have_limits_drifted(self, blocks: Sequence[RowBlock]) -> bool:
        """They place the signals that have no weight, and set the scale of prices."""
        for pair in zip(self._blocks, blocks, strict=True) if self._heeds_limits else ():
            if pair[0] is not pair[1]:
                before, after = map(_sizes, pair)
                if ((after > _MOST_DRIFT * before) | (before > _MOST_DRIFT * after)).any():
                    return True
        return False


def _sizes(block: RowBlock) -> Array:
    """The widths of the limits, or else their magnitudes, and the penalties."""
    lower, upper = block.lower, block.upper
    width = upper - lower
    return np.array([np.where(width < np.inf, width, np.minimum(abs(lower), abs(upper))), block.soft, block.soft_l1])
