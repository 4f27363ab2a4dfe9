"""The options that `solve_qp` and `solve_nlp` share."""

from time import perf_counter
from typing import Any

from mpcsolve._base.options import Options, read_options
from mpcsolve.solvers.deadline import Deadline
from mpcsolve.solvers.registry import backend_for_graph


def start_options(**params: Any) -> Options:
    """The time limit counts from now."""
    start = perf_counter()
    backend = backend_for_graph(params["backend"], "a general problem")
    return read_options(params, None, backend, is_tol_relative=False)._replace(start=start)


def deadline_of(options: Options) -> Deadline:
    deadline = Deadline(options.time_limit)
    deadline.at = options.start + options.time_limit
    return deadline
