"""Remove the bias that a constant load, or any other error of the model, leaves in an estimate at rest.

An estimator that does not know of the load settles at a compromise between its model and the measurements, so the
outputs of its estimate are not the measured ones. Offset-free tracking would then hold the wrong point. Here the
estimate x̂ gets a correction e, and the inputs a load d, such that at rest

    h(x̂ + e) = y,    and as nearly as that allows    f(x̂ + e, u + d) = x̂ + e.

Each sample moves them a share of a Gauss-Newton step towards that. Nothing is fed back to the estimator, except in
gaps of the measurements. For a load on the inputs, or a wrong input gain, the unmeasured states come out right too,
provided that the sensors can tell the inputs apart.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from mpcsolve._base.array_types import Array
from mpcsolve.estimation.estimation_problem import EstimationProblem
from mpcsolve.models.linear import LinearModel
from mpcsolve.problems.natural_units import HUGE
from mpcsolve.reformulation.modes import least_squares, scaled_for, slow_units

# A load that the sensors hardly see at rest is learnt slowly, since it would take a huge one to explain them.
_DAMPING = 1e-3
_LONGEST_GAP = 30  # samples; a sensor that is gone for longer does not slow the others further


class _Gains(NamedTuple):
    """From the errors of the two equations to the step in (e, d)."""

    on_outputs: Array
    on_dynamics: Array


class BiasCorrection:
    """`revised` is the estimate before the last, under the present correction."""

    revised: Array | None = None

    def __init__(self, problem: EstimationProblem, share: float, past_inputs: Array) -> None:
        """`past_inputs` are those before the first sample, newest first."""
        self._problem = problem
        self._model = model = problem.model
        self._share = share
        self._inputs = deque(past_inputs[: model._lag.depth + 1], maxlen=model._lag.depth + 1)
        self._deviations = problem.noise.deviations[-model.n_outputs :]
        self._correction = np.zeros(model.n_states)
        self._load = np.zeros(model.n_inputs)
        self._mean_defect = np.zeros(model.n_states)  # of the dynamics lately, which is a load on the states
        self._has_measured = np.zeros(model.n_outputs, bool)
        self._gap = np.zeros(model.n_outputs, np.int64)  # the samples that each sensor has now missed in a row
        self._last_gap = np.zeros(model.n_outputs, np.int64)
        self._last: tuple[Array, Array] | None = None  # the estimate and p
        self._unit: Array | None = None
        self._gains: _Gains | None = None

    def completed(self, y: Array, u: Array | None, p: Array) -> Array:
        """The measurement, with its gaps filled in by the model under the load.

        Left to its own model, the estimator would drift off in a gap. `u` has been applied since the last sample.
        """
        is_gap = np.isnan(y) & self._has_measured
        self._has_measured |= ~np.isnan(y)
        self._last_gap = np.where(is_gap, self._last_gap, self._gap)
        self._gap = np.where(is_gap, self._gap + 1, 0)
        if self._last is None or u is None:
            return y
        self._inputs.appendleft(u)
        if not is_gap.any():
            return y
        model = self._model
        x = self._last[0] + self._correction
        last_p = self._last[1]
        if isinstance(model, LinearModel):
            x = model._present_step() @ np.concatenate([x, self._acting(), last_p, [1.0]])
        else:
            try:
                x = model._follow(x, self._acting(), last_p)
            except ValueError:  # an implicit step has no solution
                return y
        expected = model._linearised_output(x - self._mean_defect, p)[0]
        return np.where(is_gap & np.isfinite(expected), expected, y)

    def corrected(self, estimate: Array, y: Array, p: Array) -> Array:
        """For the estimate that was made from the `completed` measurement."""
        if self._last is not None:
            self._learn(estimate, y, p, *self._last)
            self.revised = self._problem.clip(self._last[0] + self._correction)
        self._last = estimate, p
        corrected = self._problem.clip(estimate + self._correction)
        self._correction = corrected - estimate
        return corrected

    def _learn(self, estimate: Array, y: Array, p: Array, last_estimate: Array, last_p: Array) -> None:
        before, after = (self._problem.clip(each + self._correction) for each in (last_estimate, estimate))
        with np.errstate(all="ignore"):
            defect, jacobian = self._dynamics_defect(before, after, last_p)
            outputs, C = self._model._linearised_output(after, p)
        if not all(np.abs(each).max() < HUGE for each in (defect, jacobian, outputs, C)):
            self._correction /= 2  # it has left the model's domain
            self._load /= 2
            return
        if self._gains is None or not isinstance(self._model, LinearModel):
            self._gains = self._gains_for(jacobian, C)
        unexplained = np.where(np.isnan(y), 0.0, y - outputs)
        # Over the samples from one measurement to the next, the shares must not add up to more than the whole.
        share = self._share / (1 + self._share * min(max(self._gap.max(), self._last_gap.max()), _LONGEST_GAP))
        step = share * (self._gains.on_outputs @ unexplained + self._gains.on_dynamics @ defect)
        self._correction += step[: len(estimate)]
        self._load += step[len(estimate) :]
        self._mean_defect += share * (defect - self._mean_defect) + jacobian @ step

    def _acting(self) -> Array:
        """The inputs of the last step, with the load."""
        lag = self._model._lag
        ages = np.minimum(np.arange(lag.whole, lag.depth + 1), len(self._inputs) - 1)
        return np.concatenate([self._inputs[age] + self._load for age in ages])

    def _dynamics_defect(self, before: Array, after: Array, p: Array) -> tuple[Array, Array]:
        """By how much the model's step from `before` passes `after`, and the Jacobian of that in (e, d)."""
        model = self._model
        lag = self._model._lag
        nx = len(before)
        acting = self._acting()
        if isinstance(model, LinearModel):
            F = model._present_step()
            sign = 1
            excess = F @ np.concatenate([before, acting, p, [1.0]]) - after
        else:
            sign, start, end = (-1, after, before) if model._is_reverse else (1, before, after)
            value, F = model._step.linearise(start, acting, p)
            excess = value - end
        B = F[:, nx : nx + len(acting)].reshape(nx, lag.n_acting, -1).sum(axis=1)
        return sign * excess, sign * np.hstack([F[:, :nx] - np.eye(nx), B])

    def _gains_for(self, jacobian: Array, C: Array) -> _Gains:
        nx, width = jacobian.shape
        sensors = np.hstack([C / self._deviations[:, None], np.zeros((len(C), width - nx))])
        if self._unit is None:
            self._unit = slow_units(jacobian + np.eye(nx, width), sensors.T @ sensors)
        unit = self._unit
        sensor_rows = scaled_for(np.eye(len(C)), sensors * unit)
        to_outputs, unseen = least_squares(sensor_rows @ sensors * unit)
        on_outputs = to_outputs @ sensor_rows / self._deviations
        rows = scaled_for(np.eye(nx), jacobian * unit)
        balance = rows @ jacobian * unit
        U, values, Vt = np.linalg.svd(balance @ unseen, full_matrices=False)
        to_balance = -unseen @ Vt.T * (values / (values**2 + _DAMPING**2)) @ U.T
        on_outputs += to_balance @ balance @ on_outputs
        return _Gains(unit[:, None] * on_outputs, unit[:, None] * to_balance @ rows)
