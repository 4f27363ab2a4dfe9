"""The inputs that a controller has applied."""

from typing import Any

import numpy as np

from mpcsolve._base.array_arguments import as_reference
from mpcsolve._base.array_types import Array, held
from mpcsolve.kernels.mpc.accepted_plan import History
from mpcsolve.kernels.mpc.argument_writing import write_past
from mpcsolve.kernels.runtime.python_objects import TYPES
from mpcsolve.reformulation.formulation import Formulation
from mpcsolve.reformulation.limit_data import LimitData
from mpcsolve.reformulation.limits import INPUTS, RATES
from mpcsolve.reformulation.whole_inputs import nearest_whole


class InputHistory:
    """`past` has a row for each input in the delay line and for the one before, newest first.

    A step's `u_prev` stands in `past` at once, and is taken back unless an input follows it.
    """

    def __init__(self, formulation: Formulation, limits: LimitData) -> None:
        model = formulation.model
        lower, upper = limits.of(INPUTS)[:, 0]
        rate_lower, rate_upper = limits.of(RATES)[:, 0]
        self.past = np.empty((model._lag.depth + 1, model.n_inputs))
        self.struct = History(
            past=self.past.ravel(),
            lower=lower,
            upper=upper,
            rate_lower=rate_lower,
            rate_upper=rate_upper,
            replaced=np.empty(self.past.size),
        )
        self._whole = formulation.integer_inputs
        self._at_rest = formulation.u_at_rest
        self._write_past = write_past.bind(TYPES, self.struct)
        self.restore(None)

    def assume(self, u_prev: Any) -> None:
        """Take these as the last inputs, oldest first, or with None those that were returned.

        Before any step, the oldest of them has been applied for ever.
        """
        depth, size = self.past.shape
        is_written = self._write_past(None if u_prev is None else as_reference("u_prev", u_prev, size)[-depth:])
        assert is_written

    def rest_at(self, u: Array) -> None:
        """This counts from now on as the input before the first one."""
        self._at_rest = u
        if not self.struct.count:
            self.restore(None)

    def clip(self, u: Array) -> Array:
        """Into the rate bounds and then into the input bounds, which prevail."""
        struct = self.struct
        last = self.past[0]
        reach, bounds = (last + struct.rate_lower, last + struct.rate_upper), (struct.lower, struct.upper)
        u = u.clip(*reach).clip(*bounds)
        return nearest_whole(u, np.array(bounds), np.array(reach), self._whole) if self._whole else u

    def push(self, u: Array) -> None:
        self.past[1:] = self.past[:-1].copy()
        self.past[0] = u
        self.struct.count += 1

    def applied(self) -> Array | None:
        """A copy of `past`, or None before the first step."""
        self.assume(None)
        return self.past.copy() if self.struct.count else None

    def restore(self, applied: Array | None) -> None:
        """If these are too few, the oldest has been applied for ever. Without any, zero has, as far as it may."""
        self.struct.replaced_at = -1
        self.struct.count = applied is not None
        if applied is None:
            self.past[:] = self._at_rest
        else:
            self.past[:] = held(applied, len(self.past))
