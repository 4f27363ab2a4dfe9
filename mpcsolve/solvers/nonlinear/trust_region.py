"""Keep Newton steps short where the Hessian is nearly singular, by a proximal term as in Levenberg's method.

A line search shortens all of a step, and so also the part that restores the constraints. The proximal term shortens
only what the constraints leave free.
"""

import numpy as np

from mpcsolve._base.array_types import Array

_RADIUS = 3.0  # at first, in sizes of the problem
_FACTOR = 4.0  # by which the damping changes
_CUT = 0.2  # a step that the line search cuts to this share is followed by a damped one
_LEAST = 1e-10


class TrustRegion:
    """`damping` is the least regularisation for the next step, as a share of each variable's curvature."""

    def __init__(self, step: Array, inverse_unit: Array) -> None:
        self._step, self._inverse_unit = step, inverse_unit
        self.reset(1.0)

    def reset(self, size: float) -> None:
        """For a problem whose gradients and distances are about this large, in units."""
        self._size = size
        self._radius = _RADIUS * size
        self._is_held = False
        self.damping = 0.0

    def damping_for_step(self, correction: float) -> float:
        """The regularisation that would keep the step within the radius, or zero if it has had enough."""
        wanted = self._size / self._radius
        self._is_held = wanted > correction and self._step_length() > self._radius
        return wanted if self._is_held else 0.0

    def _step_length(self) -> float:
        lengths = abs(self._step * self._inverse_unit)
        return float(lengths[lengths.argmax()])  # several times quicker than `max`

    def adapt(self, share: float, correction: float, slope: float) -> None:
        """The line search has taken this share of a step with this regularisation, and this slope of the objective."""
        if share == 1:
            self._radius *= 2.0 if self._is_held else 1.0
            self.damping = self.damping / _FACTOR if self.damping > _LEAST else 0.0
        elif share < _CUT:
            curvature = abs(slope) / max(np.sum((self._step * self._inverse_unit) ** 2), 1e-300)
            self.damping = max(_FACTOR * correction, 0.1 * curvature, _LEAST)
