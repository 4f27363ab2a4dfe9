"""The options that `solve_qp` and `solve_nlp` share."""

from typing import Any, NamedTuple

from mpcsolve._base.options import as_time_limit, iteration_limit
from mpcsolve._base.scalar_arguments import as_limit, as_positive
from mpcsolve.backends import CliqueTree, NewtonStepBackend
from mpcsolve.solvers.deadline import Deadline
from mpcsolve.solvers.registry import as_backend, check_takes_any_structure


class Settings(NamedTuple):
    tol: float
    max_iter: int | None
    deadline: Deadline
    backend: NewtonStepBackend
    memory_limit: float

    def less(self, needed: float) -> "Settings":
        """With so many bytes set aside for the problem itself."""
        if needed > self.memory_limit:
            raise ValueError(
                f"the problem needs at least {needed / 1e9:.3g} GB, above the memory_limit of "
                f"{self.memory_limit / 1e9:.3g} GB. Raise memory_limit."
            )
        return self._replace(memory_limit=self.memory_limit - needed)


def settings_of(tol: Any, max_iter: Any, time_limit: Any, backend: Any, memory_limit: Any, start: float) -> Settings:
    """The time limit counts from `start`."""
    backend, deadline = as_backend(backend, CliqueTree), Deadline(as_time_limit(time_limit))
    check_takes_any_structure(backend, "a general problem")
    deadline.at = start + deadline.seconds
    limit = as_limit("memory_limit", memory_limit)
    return Settings(as_positive("tol", tol), iteration_limit(max_iter), deadline, backend, limit)
