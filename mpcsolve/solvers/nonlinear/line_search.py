"""The rules for accepting a step, of section 5.4 of Deng's thesis. See `line_search_terms` for the terms."""

from abc import ABC, abstractmethod

from mpcsolve.kernels.nlp.line_search_terms import Line, assess, set_penalty_weights

_ARMIJO, _MARGIN = 1e-6, 1e-5
_WORST = 3.0  # no infeasibility is accepted that is so many times the size of the problem
_DEAREST = 1e7  # nor a rise of the objective that values the infeasibility at so many times that size
_ROUNDING = 1e-14


class Acceptance(ABC):
    def __init__(self, line: Line) -> None:
        self._line = line.memory

    def reset(self, is_new_solve: bool) -> None:  # noqa: B027
        """The barrier parameter has changed, and the iterate has been assessed for it."""

    @abstractmethod
    def begin(self, length: float) -> None:
        """The iterate is the start of a line, along which the first trial will be at this length."""

    @abstractmethod
    def accepts(self, length: float) -> bool:
        """The iterate is the trial point at this length, and has been assessed."""


class Whole(Acceptance):
    """Every step is taken, as in (6.13). A few sweeps need not lead downhill, although their repetition converges."""

    def begin(self, length: float) -> None:
        pass

    def accepts(self, length: float) -> bool:
        return True


class Merit(Acceptance):
    """The objective plus the weighted infeasibility (5.14) must fall."""

    def __init__(self, line: Line) -> None:
        super().__init__(line)
        self._set_weights, self._assess = set_penalty_weights.bind(line), assess.bind(line)

    def begin(self, length: float) -> None:
        line = self._line
        self._set_weights(length)
        self._assess()
        # The thesis' penalty weights are a heuristic. They are raised where the step would not lead downhill.
        self._factor = max(1.5, 2 * line.slope / line.penalty) if line.penalty > 0 else 1.5
        self._merit = line.objective + self._factor * line.penalty
        self._slope = line.slope - self._factor * line.penalty

    def accepts(self, length: float) -> bool:
        merit = self._line.objective + self._factor * self._line.penalty
        return bool(merit <= self._merit + _ARMIJO * length * self._slope + _ROUNDING * abs(self._merit))


class Filter(Acceptance):
    """The objective or the infeasibility must fall, against the start and against every pair in the filter.

    This is the rule of Wächter and Biegler. In natural units a cost is the square of an infeasibility, which sets the
    exponents.
    """

    def reset(self, is_new_solve: bool) -> None:
        if is_new_solve:
            self._scale = max(self._line.infeasibility, self._line.error, self._line.mu**0.5)
        self._pairs = [(_WORST * self._scale, -float("inf"))]

    def begin(self, length: float) -> None:
        self._infeasibility, self._objective = self._line.infeasibility, self._line.objective

    def accepts(self, length: float) -> bool:
        line, before = self._line, self._infeasibility
        infeasibility, objective = line.infeasibility, line.objective - _ROUNDING * abs(self._objective)
        for most, highest in self._pairs:
            if not (infeasibility < most or objective < highest):
                return False
        if objective > self._objective + _DEAREST * self._scale * before:
            return False
        is_descent = -length * line.slope > before**2
        has_descended = objective <= self._objective + _ARMIJO * length * line.slope
        if is_descent and before <= 1e-4 * self._scale:
            return bool(has_descended)
        corner = (1 - _MARGIN) * before, self._objective - _MARGIN * before * min(before, self._scale)
        if not (infeasibility <= corner[0] or objective <= corner[1]):
            return False
        if not (is_descent and has_descended):
            self._pairs.append(corner)
        return True
