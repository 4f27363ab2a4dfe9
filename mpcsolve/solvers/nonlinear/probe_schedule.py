"""Which steps of a closed loop are probed for a saddle.

A plan stays on a saddle only by symmetry, and gets there when the task changes or the loop comes to a halt. Both show
in the cost. Probes are rationed, so that a healthy loop is not slowed.
"""

import math

# Changes of the cost, as shares of it: a rise, a halt, and what sets a halt apart from the one last probed.
_RISE, _HALT, _ELSEWHERE = 0.1, 1e-9, 1e-3
_INTERVAL = 500  # steps that pay for one probe
_SAVINGS = 4 * _INTERVAL  # a loop that has saved so much is probed anyway


class ProbeSchedule:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._savings = _SAVINGS
        self._probed = self._last = self._lowest = math.nan  # costs: at the last probe and step, and since that probe

    def is_due(self, cost: float) -> bool:
        size = abs(cost)
        if abs(cost - self._last) <= _HALT * size:
            return not abs(cost - self._probed) <= _ELSEWHERE * size
        return self._savings >= (0 if cost - self._lowest > _RISE * size else _SAVINGS)

    def advance(self, cost: float, was_probed: bool) -> None:
        """A step has ended at this cost."""
        self._last = cost
        if was_probed:
            self._probed = self._lowest = cost
            self._savings = max(min(self._savings, _SAVINGS), 0) - _INTERVAL
        else:
            self._savings += 1
            if cost < self._lowest:
                self._lowest = cost
