"""Notice that the limits of a program's rows have changed between two solves."""

from mpcsolve.kernels.kkt.inequality_rows import Rows


class LimitWatch:
    """For one part that derives something from the limits. It asks when it is used, so an idle part costs nothing."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._revision = rows.revision

    def have_moved(self) -> bool:
        """Whether any limit has changed since the last `catch_up`."""
        return self._revision != self._rows.revision

    def fall_behind(self) -> None:
        """Count the limits as moved, since something else that was derived with them has changed."""
        self._revision = -1

    def catch_up(self) -> None:
        """Call this when all has been derived anew, so that work that is interrupted is done again."""
        self._revision = self._rows.revision
