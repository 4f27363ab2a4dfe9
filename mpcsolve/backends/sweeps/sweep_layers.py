"""One iteration of the upper layer, and how fast the two layers converge."""

import math
from collections.abc import Callable

import numpy as np

from mpcsolve._base.array_types import Array, irregular
from mpcsolve.backends.sweeps.block_splitting import Splitting
from mpcsolve.backends.sweeps.sweep_options import METHODS, MOST_ITERATIONS, SweepOptions

_LOWER_ERROR = 0.2  # what the lower layer may leave of its error, unless it is told how often to iterate
_STIFF = 0.35  # a convergence factor of the lower layer


class Layers:
    def __init__(self, splitting: Splitting, options: SweepOptions) -> None:
        self._splitting = splitting
        self._options = options
        self._omega = float(options.omega)
        self._passes = [(back, self._omega * earlier, float(later)) for back, earlier, later in METHODS[options.method]]
        splitting.blocks.input_iterations = int(options.input_iterations)

    def correct(self, residual: Array, out: Array) -> None:
        for each in self._passes:
            self._splitting.sweep(*each, residual, out)
        if self._omega != 1:
            # A lone sweep must take an input all the way to its bound, or the heavy weight makes a huge multiplier.
            out *= 1 + (self._omega - 1) * self._splitting.freedom if self._options.sweeps else self._omega

    def tune_lower(self) -> float:
        """Choose the number of iterations on the states. Return their convergence factor."""
        splitting = self._splitting
        factor = 0.0
        count = 1
        if splitting.has_lower_layer:
            error = self._any_error()
            blocks = splitting.blocks
            parts = error.reshape(len(blocks.inverse), -1)
            parts[:, : blocks.first_state] = parts[:, blocks.first_multiplier :] = 0.0
            factor = self._growth(splitting.shrink_state_errors, np.abs(error), 24)
            blocks.is_stiff = factor > _STIFF or len(blocks.pairs) > 0
            wanted = math.log(_LOWER_ERROR) / math.log(factor) if 0 < factor < 1 else 2
            count = self._options.state_iterations or min(max(math.ceil(wanted), 2), MOST_ITERATIONS)
        splitting.blocks.state_iterations = int(count)
        return factor

    def upper_factor(self, iterations: int, has_fixed_reference: bool = False) -> float:
        """The spectral radius of the plain iteration. With a fixed reference, γ is a part of the problem itself."""
        # An error can grow for as long as it takes to cross the horizon and come back, whatever happens after that.
        return self._upper_growth(iterations + 8 * len(self._splitting.blocks.inverse), has_fixed_reference)

    def symmetric_growth(self) -> float:
        """Roughly the same for symmetric sweeps, each of which crosses the horizon."""
        return self._upper_growth(6, False)

    def _upper_growth(self, iterations: int, has_fixed_reference: bool) -> float:
        splitting = self._splitting
        residual, correction = np.zeros((2, self._splitting.size))

        def shrink(error: Array) -> None:
            splitting.apply(error, residual)
            self.correct(residual + splitting.regularization_on(error) if has_fixed_reference else residual, correction)
            error -= correction

        return self._growth(shrink, self._any_error(), iterations)

    def _any_error(self) -> Array:
        splitting = self._splitting
        error = np.zeros(self._splitting.size)
        error[splitting.place] = irregular(len(splitting.place))
        return error * splitting.scale

    def _growth(self, shrink: Callable[[Array], None], error: Array, iterations: int) -> float:
        """Power iteration. The mean over its second half holds for a complex pair of eigenvalues too."""
        logarithms = []
        with np.errstate(all="ignore"):
            for _ in range(iterations):
                shrink(error)
                if not 0 < (size := float(np.linalg.norm(error / self._splitting.scale))) < math.inf:
                    return math.inf if size else 0.0
                error /= size
                logarithms.append(math.log(size))
        return math.exp(np.mean(logarithms[-(iterations // 4) * 2 :]))
