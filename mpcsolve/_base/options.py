"""How problems are to be solved, as distinct from what they are."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from mpcsolve._base.memory_limit import check_memory
from mpcsolve._base.scalar_arguments import as_choice, as_count, as_flag, as_limit, as_positive, as_scalar

_MOST_ITERATIONS = 2**62  # the kernels count in 64 bits


class Options(NamedTuple):
    """Those of a controller, an estimator, `solve_qp` or `solve_nlp`, as `read_options` has checked them."""

    solver: Any  # a `Solver`; None for `solve_qp` and `solve_nlp`, which have their own
    backend: Any  # a `NewtonStepBackend`
    tol: float
    max_iter: int | None  # None leaves it to the solver
    time_limit: float  # in seconds
    warm_start: bool
    falls_back: bool  # whether a step that fails goes on with the last good plan, rather than raise
    memory_limit: float  # the bytes that are left
    start: float = math.inf  # for options that serve one solve: when it began, on `perf_counter`'s clock
    integer_inputs: tuple[int, ...] = ()  # of a controller: those that branch and bound is to make whole

    def set_aside(self, needed: float, claim: str = "the problem needs at least", **advice: str) -> "Options":
        """These options with so many fewer bytes left, or a refusal in the words of `check_memory`."""
        check_memory(needed, self.memory_limit, claim, **advice)
        return self._replace(memory_limit=self.memory_limit - needed)

    def can_share_workspace(self, other: "Options") -> bool:
        """Whether a solver that was prepared under these options would serve under the others."""
        return self._replace(falls_back=other.falls_back, memory_limit=other.memory_limit) == other


def read_options(params: Mapping[str, Any], solver: Any, backend: Any, *, is_tol_relative: bool = True) -> Options:
    """Check the user's arguments, which may lack `time_limit`, `warm_start` and `on_failure`.

    The solver and the backend come from `solvers.registry`.
    """
    tol = as_positive("tol", params["tol"])
    if is_tol_relative and tol >= 1:
        raise ValueError(f"tol is a relative error and must be below 1, got {tol:g}")
    max_iter = params["max_iter"]
    time_limit = params.get("time_limit")
    warm_start = as_scalar(params.get("warm_start", True))
    return Options(
        solver=solver,
        backend=backend,
        tol=tol,
        max_iter=None if max_iter is None else min(as_count("max_iter", max_iter), _MOST_ITERATIONS),
        time_limit=math.inf if time_limit is None else as_limit("time_limit", time_limit),
        # Programs rely on any integer passing for this one flag.
        warm_start=bool(warm_start) if isinstance(warm_start, int) else as_flag("warm_start", warm_start),
        falls_back=as_choice("on_failure", params.get("on_failure", "raise"), ("raise", "fallback")) == "fallback",
        memory_limit=as_limit("memory_limit", params["memory_limit"]),
    )
