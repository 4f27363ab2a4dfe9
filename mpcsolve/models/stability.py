"""Whether an integrator is within its stability limit, judged by the eigenvalues of ∂f/∂x."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import ArpackError, eigs

from mpcsolve._base.array_types import Array, irregular
from mpcsolve._base.lazy import cached_property
from mpcsolve._base.notices import warn
from mpcsolve.models.integrators import REVERSE, amplification
from mpcsolve.symbolic.graph import LOCK, Graph

# A method may grow a mode by this factor in a stage unremarked, as Euler's does with any slow oscillation.
_HARMLESS = 1.1
# The substeps that are advised would also do for modes that are faster by this factor.
_MARGIN = 1.25
# Beyond so many states only the fastest modes are computed.
_MOST_DENSE = 64
_LONGEST_INTERVAL = 32


class Modes:
    """The eigenvalues of ∂f/∂x."""

    def __init__(self, f: Graph) -> None:
        self._f = f
        self.are_all_found = f.sizes[0] <= _MOST_DENSE

    def at(self, x: Array, u: Array, p: Array) -> NDArray[Any]:
        """A derivative that is not finite, as a root's is at zero, counts as zero."""
        jacobian = self.jacobian(x, u, p)
        if self.are_all_found:
            matrix = jacobian.full()
            return np.linalg.eigvals(np.where(np.isfinite(matrix), matrix, 0.0))
        matrix = jacobian.sparse()
        matrix.data[~np.isfinite(matrix.data)] = 0.0
        try:
            start = irregular(len(x))
            return eigs(matrix, 2, v0=start, maxiter=50, tol=1e-2, return_eigenvectors=False)
        except ArpackError as error:
            return np.asarray(getattr(error, "eigenvalues", []))

    def fastest_state(self, x: Array, u: Array, p: Array) -> int:
        """The one with the strongest feedback on itself, directly or through one other."""
        matrix = abs(self.jacobian(x, u, p).sparse())
        return int(np.nan_to_num(matrix.multiply(matrix.T).sum(axis=1), posinf=0.0).argmax())

    @cached_property
    def jacobian(self) -> Any:
        import casadi

        with LOCK:
            arguments = self._f.symbols()
            return casadi.Function("jacobian", arguments, [casadi.jacobian(self._f.function(*arguments), arguments[0])])


def is_unstable(integrator: str, substeps: Any, exponents: Array) -> NDArray[np.bool_]:
    """For each mode, which the equation multiplies by exp(exponent) in a stage: whether the method falsifies it.

    A method does so by amplifying a mode far beyond the equation. A reverse one also does by damping or inverting a
    mode that grows.
    """
    z = exponents / substeps
    with np.errstate(all="ignore"):
        growth = substeps * np.log(np.abs(amplification(integrator, z)))
    allowed = np.where(z.real < -np.log(_HARMLESS), -1e-6, np.log(_HARMLESS))
    amplifies = ~(growth <= 2 * np.maximum(exponents.real, 0) + allowed)
    if not integrator.startswith(REVERSE):
        return amplifies
    is_past_pole = (integrator == "reverse_euler") & (z.real >= 1)
    return amplifies | is_past_pole | ((exponents.real > np.log(_HARMLESS)) & (growth < 0) & (np.abs(z) >= 1))


def describe(integrator: str, substeps: int, exponents: Array, x: Array) -> str:
    """For modes of which some are unstable at the state x."""
    unstable = exponents[is_unstable(integrator, substeps, exponents)]
    worst = unstable[np.abs(unstable).argmax()]
    with np.errstate(all="ignore"):
        found = amplification(integrator, worst / substeps) ** substeps
        true = np.exp(worst.real)
    found = abs(found) if worst.imag else found.real
    counts = np.unique(np.ceil(substeps * 1.1 ** np.arange(1.0, 300.0)))
    enough = counts[~is_unstable(integrator, counts[:, None], _MARGIN * exponents).any(axis=1)]
    remedies = [f"substeps={count:.0f} or more" for count in enough[:1]] + ["a shorter dt"]
    if worst.real < 0 and integrator != "reverse_euler":
        remedies.append('integrator="reverse_euler"')
    return (
        f'integrator="{integrator}" with substeps={substeps} is beyond its stability limit at x = '
        f"{np.array2string(x, precision=4, threshold=12)}: each dt multiplies a mode by {found:.3g}, where the "
        f"differential equation multiplies it by {true:.3g}. Use {', or '.join(remedies)}."
    )


class StabilityMonitor:
    """Warns once of an unstable integrator, and picks the steps of a simulation at which to look for one.

    Those are the first ones, then ever fewer, and any that moves a state more than twice as far as one that was seen.
    """

    def __init__(self) -> None:
        self.has_warned = False
        self.reset()

    def reset(self) -> None:
        self._longest: Any = -1.0
        self._interval = self._countdown = 0

    def is_due(self, move: Array) -> bool:
        self._countdown -= 1
        return not self.has_warned and (self._countdown < 0 or not (np.abs(move) <= self._longest).all())

    def has_seen(self, move: Array) -> None:
        self._longest = np.fmax(self._longest, 2 * np.abs(move))
        self._interval = self._countdown = min(2 * self._interval + 1, _LONGEST_INTERVAL)

    def report(self, instability: str) -> None:
        """A warning that has been made an error is raised every time."""
        if instability and not self.has_warned:
            warn(instability, RuntimeWarning)
            self.has_warned = True
