"""The problem that every nonlinear peer solves, and the derivatives and compiled code that they share."""

import hashlib
import os
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

ACADOS = Path(os.environ.get("MPCSOLVE_PEERS", ""), "acados", "install").resolve()
HAS_ACADOS = "MPCSOLVE_PEERS" in os.environ and os.access(ACADOS / "bin" / "t_renderer", os.X_OK)


@dataclass(frozen=True)
class Tracking:
    """Minimise Σ_{k=1..N} ½|x_k − x_ref|²_Q + Σ_{k=0..N−1} ½|u_k − u_ref|²_R subject to x_{k+1} = step(x_k, u_k).

    Q and R are diagonals, and an absent bound is infinite. State bounds hold on stages 1..N. They are hard if `soft`
    is None; otherwise a violation s of one of them costs ½ soft s². `name` selects each peer's tuned options.
    """

    name: str
    step: ca.Function
    horizon: int
    Q: Array
    R: Array
    u_ref: Array
    u_min: Array
    u_max: Array
    x_min: Array
    x_max: Array
    soft: float | None
    tol: float

    @property
    def bounded_states(self) -> NDArray[np.intp]:
        return np.flatnonzero(np.isfinite(self.x_min) | np.isfinite(self.x_max))

    @property
    def u_cold(self) -> Array:
        return np.clip(self.u_ref, self.u_min, self.u_max)

    def violation(self, x: ca.SX) -> ca.SX:
        """Return how far each bounded state lies beyond its bounds, with its sign."""
        return (x - ca.fmin(ca.fmax(x, self.x_min), self.x_max))[self.bounded_states.tolist()]


class Peer(Protocol):
    def __init__(self, problem: Tracking) -> None:
        """Generate and compile whatever the solver needs."""

    def reset(self, x0: Array) -> None:
        """Forget the last solution, and guess x0 and the clipped u_ref at every stage."""

    def step(self, x: Array, x_ref: Array) -> tuple[Array, float, int, bool]:
        """Solve from the last solution, unshifted. Return the first input, seconds, iterations and convergence."""


def short_jacobian(y: ca.SX, z: ca.SX, symmetric: bool = False) -> ca.SX:
    """Return dy/dz in the mode that takes the fewest operations, which CasADi's own choice often is not."""
    modes = [{"allow_reverse": False}, {"allow_forward": False}] + [{"symmetric": True}] * symmetric
    return min((ca.cse(ca.jacobian(y, z, mode)) for mode in modes), key=ca.n_nodes)


def build_library(target: Path, sources: Sequence[Path], flags: Sequence[str], link: Sequence[str | Path] = ()) -> None:
    """Compile C files into a shared library, reusing the object files of earlier runs."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mpcsolve-benchmarks")
    cache.mkdir(parents=True, exist_ok=True)
    gcc = ["gcc", "-fPIC", "-march=native", "-fno-math-errno", *flags]
    objects = []
    for source in sources:
        # -dD keeps the predefined macros, so the key also covers the compiler's version and the processor.
        text = subprocess.check_output([*gcc, "-E", "-P", "-dD", source])
        cached = cache / f"{hashlib.sha256(text + ' '.join(gcc).encode()).hexdigest()}.o"
        if not cached.exists():
            partial = cached.with_suffix(f".{os.getpid()}")
            subprocess.check_call([*gcc, "-c", source, "-o", partial])
            partial.replace(cached)
        objects.append(cached)
    subprocess.check_call(["gcc", "-shared", *objects, *link, "-lm", "-o", target])
