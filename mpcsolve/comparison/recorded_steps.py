"""The steps of a closed loop, so that they can be posed again."""

from typing import Any

from mpcsolve._base.array_types import Array
from mpcsolve.control.session import Session
from mpcsolve.reformulation.loader import Past
from mpcsolve.simulation.closed_loop import ClosedLoop
from mpcsolve.simulation.schedule import Schedules


class Recording:
    """A step's problem depends on the inputs before it, and on the observer. `session` goes through them again."""

    def __init__(self, session: Session, loop: ClosedLoop, schedules: Schedules, u_prev: Array | None) -> None:
        self._x = loop.x
        self._schedules = schedules
        self._pasts = []
        session.loader.restore(Past(None if u_prev is None else u_prev[::-1]))
        for k, u in enumerate(loop.u):
            self._pasts.append(session.loader.past())
            session.load(*self.recall(session, k))
            session.loader.advance(u)

    def __len__(self) -> int:
        return len(self._pasts)

    def recall(self, session: Session, k: int) -> tuple[Any, ...]:
        """Give a session the past of step k, and return that step's arguments."""
        session.loader.restore(self._pasts[k])
        return self._x[k], (*self._schedules.signals(k), None), self._schedules.varying(k)
