"""Turn the user's measurements, inputs and parameters into the rows of samples; see `EstimationProblem`."""

import math
from typing import Any

import numpy as np

from mpcsolve._base.array_arguments import as_array, as_reference, as_vector, with_nan
from mpcsolve._base.array_types import Array, held
from mpcsolve.backends.ranks import Ranks
from mpcsolve.estimation.estimation_problem import EstimationProblem
from mpcsolve.models.linear import LinearModel

# Y, U, p and u_prev, as the user gave them.
Record = tuple[Any, Any, Any, Any]
_FLOAT = np.dtype(float)


def as_sample(problem: EstimationProblem, y: Any, u: Any, p: Any) -> list[float]:
    """y, then u, then p, for one step."""
    model = problem.model
    n_params, nu, ny = model.n_params, model.n_inputs, model.n_outputs
    measured = _plain(y, ny) or _measurement(y, ny)
    applied = [0.0] * nu if u is None else _plain(u, nu) or _one_row("u", as_inputs(problem, "u", u))
    parameters = [] if p is None and not n_params else _plain(p, n_params) or _one_row("p", as_parameters(problem, p))
    return measured + applied + parameters


def as_parameters(problem: EstimationProblem, p: Any) -> Array:
    model = problem.model
    if p is None and model.n_params and not isinstance(model, LinearModel):
        raise ValueError(f"p must be given, since the model has {model.n_params} parameters")
    if p is not None and not model.n_params:
        raise ValueError("p must be None, since the model has no parameters and no E")
    return np.zeros((1, model.n_params)) if p is None else as_reference("p", with_nan(p), model.n_params)


def as_inputs(problem: EstimationProblem, name: str, value: Any) -> Array:
    size = problem.model.n_inputs
    value = None if value is None else as_array(name, with_nan(value))
    if value is None or not value.size:
        return np.zeros((1 if value is None or not size else 0, size))
    if not size:
        raise ValueError(f"{name} must be None, since the model has no inputs")
    return as_reference(name, value, size)


def as_record(problem: EstimationProblem, record: Record, ranks: Ranks | None) -> Array:
    """One row for each row of Y. With `ranks`, each has its own part of the record."""
    Y, U, p, u_prev = record
    model = problem.model
    ends_record = ranks is None or ranks.is_last
    measured = as_array("Y", with_nan(Y), missing=math.nan)
    if measured.shape[1:] != (model.n_outputs,) and (measured.ndim, model.n_outputs) != (1, 1):
        raise ValueError(f"Y must have one row of {model.n_outputs} outputs per sample, got shape {measured.shape}")
    if not (count := len(measured)):
        raise ValueError("Y must have at least one row" + " on every rank" * bool(ranks))
    problem.check_length(count, ends_record)
    inputs = as_inputs(problem, "U", _without_unused_row(U, count) if ends_record else U)
    parameters = as_parameters(problem, p)
    output = getattr(model, "output", None)
    is_measured = bool(output and output.sparsity[:, model.n_states + model.n_inputs :].nnz)
    for name, rows, least in (
        ("U", inputs, count - ends_record),
        ("p", parameters, count - (ends_record and not is_measured)),
    ):
        if len(rows) not in (1, least, count):
            allowed = " or ".join(map(str, sorted({least, count})))
            raise ValueError(f"{name} must be one vector, or {allowed} rows for {count} rows of Y, got {len(rows)}")

    samples = np.ones((count, problem.n_columns))
    samples[:, problem.y] = measured.reshape(count, -1)
    samples[:, problem.p] = held(parameters, count)
    inputs = held(inputs, count) if len(inputs) else np.zeros((count, model.n_inputs))
    samples[:, problem.u] = _acting(problem, inputs, as_inputs(problem, "u_prev", u_prev), ranks)
    return samples


def _plain(value: Any, size: int) -> list[float] | None:
    """The short way, for a vector of finite floats."""
    if type(value) is np.ndarray and value.shape == (size,) and value.dtype == _FLOAT:
        entries: list[float] = value.tolist()
        return entries if math.isfinite(sum(entries)) else None
    return None


def _measurement(y: Any, size: int) -> list[float]:
    """One None or NaN stands for all outputs."""
    array = as_array("y", with_nan(y), missing=math.nan)
    return list(as_vector("y", array, size, spread=bool(np.isnan(array).all()), missing=math.nan))


def _without_unused_row(U: Any, count: int) -> Any:
    """No step follows the last sample, so its input may be missing, as it is in a shifted table."""
    if U is None:
        return None
    array = as_array("U", with_nan(U), missing=math.nan)
    return array[:-1] if array.shape[:1] == (count,) and np.isnan(array[-1]).all() else array


def _one_row(name: str, rows: Array) -> list[float]:
    if len(rows) != 1:
        raise ValueError(f"{name} must be a vector of length {rows.shape[1]}, got {rows.size} numbers")
    return list(rows[0])


def _acting(problem: EstimationProblem, inputs: Array, before: Array, ranks: Ranks | None) -> Array:
    """The inputs that act after each sample, under the model's delay. The first of `before` was held until then."""
    lag = problem.lag
    if not len(before):
        raise ValueError("u_prev must be a vector or rows, oldest first, got an empty array")
    if ranks and lag.depth:
        tails = ranks.collect((before, inputs[-lag.depth :]))
        before = np.vstack([tails[0][0], *(tail for _, tail in tails[: ranks.rank])])
    sent = np.vstack([before, inputs])
    times = len(before) + np.arange(len(inputs))
    return np.hstack([sent[np.maximum(times - age, 0)] for age in range(lag.whole, lag.depth + 1)])
