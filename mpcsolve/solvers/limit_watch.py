"""Notice that the limits of a program's rows have changed between two solves."""

from mpcsolve.kernels.kkt.inequality_rows import Rows
from mpcsolve.solvers.barrier_workspace import side_pattern


class LimitWatch:
    """For one part that derives something from the limits. It asks when it is used, so an idle part costs nothing."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._revision = rows.revision
        self._pattern = side_pattern(rows)

    def have_moved(self) -> bool:
        """Whether any limit has changed since this was last asked."""
        before, self._revision = self._revision, self._rows.revision
        return before != self._revision

    def has_other_sides(self) -> bool:
        """Whether any has become infinite, finite, or equal or unequal to its other side since this was last asked."""
        before, self._pattern = self._pattern, side_pattern(self._rows)
        return before != self._pattern
