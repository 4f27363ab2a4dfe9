"""Follow the iterations of the interior-point method from one start, and say what they call for."""

from mpcsolve.kernels.kkt.kkt_conditions import Iterate

_SHORT_STEP = 0.1
_MOST_STALLS = 8


class ProgressMonitor:
    """`record` sets the flags. The method is stuck after `patience` short steps in a row, or when the error stays.

    With `polish_early`, polishing is due well before the error reaches `tol`. Without, only once μ has vanished.
    """

    is_stuck = needs_refinement = is_polishing_due = may_be_infeasible = False

    def __init__(self, iterate: Iterate, tol: float, patience: int, polish_early: bool = False) -> None:
        self._iterate = iterate
        self._tol = tol
        self._patience = patience
        self._short_steps = self._stalls = 0
        # The active set can mostly be guessed long before the error is small.
        self._polish_at_error = max(100 * tol, min(1e4 * tol, 1e-2)) if polish_early else 0.0

    def begin(self, error: float, mu: float) -> None:
        self._error, self._mu = error, mu
        self._violation = self._iterate.primal_error
        self._polish_at_mu = 1e-16 * mu
        self.needs_refinement = error < 1e-3

    def record(self, length: float, error: float, mu: float) -> None:
        """A step of this length has led to an iterate, just checked, with this error and duality measure."""
        self._count_stalls(length, error, mu)
        self.is_polishing_due = error <= self._polish_at_error or mu < self._polish_at_mu
        if self.is_polishing_due:
            self._polish_at_error = min(self._polish_at_error, 0.01 * error)
            self._polish_at_mu = min(self._polish_at_mu, 1e-4 * mu)
        violation = self._iterate.primal_error
        self.may_be_infeasible = not error < 0.5 * self._error and violation > max(self._tol, 0.7 * self._violation)
        self._error, self._mu = error, mu
        self._violation = violation

    def _count_stalls(self, length: float, error: float, mu: float) -> None:
        iterate = self._iterate
        is_short = length < _SHORT_STEP and error > self._error and iterate.primal_error > self._tol
        # The gap is relative to the cost, so it stays put while both fall towards a cost of nearly zero.
        is_closing = max(iterate.primal_error, iterate.dual_error) <= self._tol and mu < 0.5 * self._mu
        self._short_steps = self._short_steps + 1 if is_short else 0
        self._stalls = 0 if error < 0.9 * self._error or is_closing else self._stalls + 1
        self.needs_refinement = error < 1e-3 or self._stalls > 0
        self.is_stuck = self._short_steps >= self._patience or self._stalls >= _MOST_STALLS
