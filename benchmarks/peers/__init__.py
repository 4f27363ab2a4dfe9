"""Other solvers, each driven through its own interface for repeated solves.

A peer is a module with a `LABEL`, a function `version()` and a class `Controller` that follows `Peer`.
Importing it raises `ImportError` when the solver is not installed.
"""

from typing import Protocol

from benchmarks.cases import Array, Case

NAMES = ("daqp", "daqp_shifted", "hpipm", "hpipm_warm", "piqp", "qpoases", "osqp")
TOLERANCE = 1e-6


class Peer(Protocol):
    def __init__(self, case: Case) -> None:
        """Do all that can be done before the first state is known, for the reference of step 0."""

    def step(self, x: Array, x_ref: Array | None) -> Array | None:
        """Return the first input, or None if the solver reports failure. `x_ref` is None unless it has changed."""
