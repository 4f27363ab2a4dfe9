"""Turn what users pass into fresh float arrays, or say what is wrong with it."""

import functools
import math
import reprlib
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured
from scipy import sparse

from mpcsolve._base.array_types import Array
from mpcsolve._base.notices import warn

NO_BOUND = 1e20
# Entries of an array that is built from a much smaller description, such as a sparse matrix or a broadcast view.
MOST_ENTRIES = 10**8
_MOST_WEIGHT_ENTRIES = 2 * 10**8
MOST_WORKSPACE = 5 * 10**8  # entries, where no memory_limit is known: those of the default one
_FLOAT = np.dtype(float)


def check_entries(name: str, shape: Sequence[int], most: int = MOST_ENTRIES) -> None:
    """Refuse to build a dense array of this shape, if it is huge."""
    if (count := math.prod(map(int, shape))) > most:
        raise ValueError(
            f"{name} is too large: as a dense array of shape {tuple(map(int, shape))} it would take "
            f"{8e-9 * count:.3g} GB of memory, and the most is {8e-9 * most:.3g} GB"
        )


def as_array(name: str, value: Any, *, missing: float | None = None) -> Array:
    """A new array of finite numbers. With `missing`, None and pandas' NA stand for it, and either sign is allowed."""
    array = as_floats(name, value, missing)
    check_finite(name, array, missing)
    return array


def as_floats(name: str, value: Any, missing: float | None) -> Array:
    """The first half of `as_array`."""
    if type(value) is np.ndarray and value.size <= MOST_ENTRIES and _is_native(value.dtype):
        return value.copy()
    return np.array(value, float) if type(value) is float or _is_plain(value) else _converted(name, value, missing)


def _is_native(dtype: Any) -> bool:
    return dtype is _FLOAT or (dtype == _FLOAT and dtype.byteorder == "=")


def is_moderate(array: Array) -> bool:
    """A quick test that implies that all entries are finite."""
    return bool(np.vdot(array, array) < math.inf)


def check_finite(name: str, array: Array, missing: float | None, place_of: Callable[..., str] | None = None) -> None:
    """The second half of `as_array`. `place_of` puts the indices of an entry into words."""
    if is_moderate(array):
        return
    is_wrong = ~np.isfinite(array) if missing is None else np.isinf(array) if missing != missing else np.isnan(array)
    if is_wrong.any():
        demand = "be finite" if missing is None else "be finite or NaN" if math.isnan(missing) else "not be NaN"
        indices = np.argwhere(is_wrong)[0]
        place = place_of(*indices) if place_of else f"at index {', '.join(map(str, indices))}" * bool(array.ndim)
        raise ValueError(f"{name} must {demand}, got {array[is_wrong][0]} {place}".rstrip())


def _is_plain(value: Any) -> bool:
    """A short list of floats, which a loop may pass at every step."""
    return type(value) is list and len(value) < 100 and set(map(type, value)) <= {float, np.float64}


def _converted(name: str, value: Any, missing: float | None) -> Array:
    if shape := unstored_shape(value):
        check_entries(name, shape)
    try:
        given = _as_numbers(value, missing)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be an array of real numbers, got {reprlib.repr(value)}") from None
    # Unlike astype, this drops a byte order that is spelt out, which kernels do not take.
    array = np.empty(given.shape)
    array[...] = given
    return array


def _as_numbers(value: Any, missing: float | None) -> Any:
    """An array of any real type, which may share the value's memory."""
    if sparse.issparse(value):
        value = value.toarray()
    elif _is_from_pandas(value) and hasattr(value, "isna") and np.any(np.asarray(value.isna())):
        value = value.astype(object)  # keeps NA apart from NaN
    array = np.asarray(value)
    if array.dtype.names:  # a record, or rows of them
        array = structured_to_unstructured(array)
    if array.dtype == object:
        entries: list[Any] = [missing if _is_missing(entry) else entry for entry in array.flat]
        if any(entry is None or isinstance(entry, str | bytes | np.complexfloating) for entry in entries):
            raise TypeError
        array = np.array([float(entry) for entry in entries]).reshape(array.shape)
    if array.dtype.kind not in "biuf" or np.ma.is_masked(value):
        raise TypeError
    return array


def unstored_shape(value: Any) -> tuple[int, ...]:
    """The shape of a value that may stand for far more numbers than it stores, and otherwise ()."""
    if isinstance(value, np.ndarray):
        is_stored = value.size <= MOST_ENTRIES or (value.flags.forc and not isinstance(value, np.memmap))
        return () if is_stored else value.shape
    if not isinstance(value, list | tuple | range):
        return value.shape if sparse.issparse(value) else ()
    shape: list[int] = []  # the rows of a list may all be one object
    while isinstance(value, list | tuple | range) and value and len(shape) < 64:
        shape.append((value[-1] - value[0]) // value.step + 1 if isinstance(value, range) else len(value))
        value = value[0]
    return *shape, *getattr(value, "shape", ())


def _is_from_pandas(value: Any) -> bool:
    """The rows of `itertuples` claim that origin too, but are plain tuples."""
    return type(value).__module__.startswith("pandas") and not isinstance(value, tuple)


def _is_missing(entry: Any) -> bool:
    return entry is None or (type(entry).__name__ == "NAType" and _is_from_pandas(entry))


def with_nan(value: Any) -> Any:
    """The marks that NumPy and pandas have for a missing number become NaN. In a list, one may stand for a row."""
    if _is_plain(value) or math.prod(unstored_shape(value)) > MOST_ENTRIES:  # `as_array` refuses the latter
        return value
    try:
        if _is_from_pandas(value) and hasattr(value, "isna"):
            is_numeric = all(kind.kind in "biuf" for kind in np.ravel(np.array(value.dtypes, object)))
            return value.to_numpy(float, na_value=math.nan) if is_numeric else with_nan(value.to_numpy(object))
        if isinstance(value, np.ndarray):
            if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf":
                return np.ma.filled(value.astype(float), math.nan)
            return with_nan(value.tolist()) if value.dtype == object else value
        if isinstance(value, list | tuple | deque):
            entries = [each if type(each) is float else with_nan(each) for each in value]
            if shape := next((np.shape(each) for each in entries if type(each) is not float and np.ndim(each)), ()):
                return [np.full(shape, math.nan) if not np.ndim(each) and each != each else each for each in entries]
            return entries
    except (TypeError, ValueError, AttributeError):
        pass  # `as_array` will explain
    return math.nan if _is_missing(value) else value


def as_vector(name: str, value: Any, size: int, *, spread: bool = False, missing: float | None = None) -> Array:
    """`size` numbers, from a flat, row or column vector. With `spread`, one number stands for all."""
    array = as_array(name, value, missing=missing)
    if spread and array.shape in {(), (1, 1)}:  # a .mat file has no other form for a number
        return np.full(size, array.item())
    if array.size != size or array.ndim > 2 or (array.ndim == 2 and 1 not in array.shape):
        raise ValueError(f"{name} must be {'a number or ' * spread}a vector of length {size}, got {_shape(array)}")
    return array.reshape(size)


def as_reference(name: str, value: Any, size: int) -> Array:
    """One or more rows of `size` numbers."""
    return in_rows(name, as_array(name, value), size, "sample")


def in_rows(name: str, array: Array, size: int, each: str) -> Array:
    """`each` is what a row is for."""
    if array.shape in {(), (1, 1)} or not (size or array.size):
        return np.full((1, size), array.item() if size else 0.0)
    is_vector = array.shape in {(size,), (size, 1)} or (size == 1 and array.ndim == 1)
    if not array.size or not (is_vector or (array.ndim == 2 and array.shape[1] == size)):
        raise ValueError(f"{name} must be a vector of length {size}, or one such row per {each}, got {_shape(array)}")
    return array.reshape(-1, size)


def as_matrix(name: str, value: Any, rows: int | None, columns: int | None, *, stack: bool = False) -> Array:
    """A matrix, or with `stack` also a stack of them. A size that is None is free; a flat vector fills the other."""
    array = as_array(name, value)
    given = array
    if array.ndim < 2:
        array = array.reshape((-1, 1) if rows == array.size or (columns == 1 and rows is None) else (1, -1))
    height, width = array.shape[-2:]
    if array.ndim > 2 + stack or (rows or height) != height or (columns or width) != width or not array.size:
        sizes = [f"{size} {word}" for size, word in ((rows, "rows"), (columns, "columns")) if size]
        raise ValueError(f"{name} must be a matrix{' with ' * bool(sizes)}{' and '.join(sizes)}, got {_shape(given)}")
    return array


def as_weight(name: str, value: Any, size: int, *, is_balanced: bool = False) -> Array:
    """A positive semidefinite matrix, from None, a number, a diagonal or a matrix.

    It `is_balanced` if its signals are known to be in comparable units, so that any tiny entry may be rounding.
    """
    array = as_array(name, 0.0 if value is None else value)
    if array.shape in {(), (1, 1), (size,), (size, 1), (1, size)}:
        check_entries(name, (size, size), _MOST_WEIGHT_ENTRIES)
        diagonal, array = array.ravel(), np.zeros((size, size))
        array.ravel()[:: size + 1] = diagonal
    if array.shape != (size, size):
        raise ValueError(
            f"{name} must be a number, a diagonal of length {size} or a {size} by {size} matrix, got {_shape(array)}"
        )
    if np.count_nonzero(array) == np.count_nonzero(array.diagonal() > 0):  # a diagonal without a negative entry
        return array
    rounding = 1e-6 if is_single_precision(value) else 1e-9
    try:
        return _without_rounding(name, array, rounding, is_balanced)
    except ValueError as flaw:
        mended = _with_enough_diagonal(_without_rounding(name, array, rounding, is_balanced=True))
        warn(f"{flaw}. That is tiny beside its largest entry, so it is taken for rounding and removed.")
        return mended


def as_sound_weights(stack: Array, size: int) -> tuple[Array, Array]:
    """What `as_weight` makes of each of these finite matrices, and whether that is sure. If not, ask `as_weight`."""
    count = len(stack)
    if stack.shape[1:] in {(1, 1), (size, 1), (1, size)}:
        check_entries("the stack of weights", (count, size, size), _MOST_WEIGHT_ENTRIES)
        stack = stack.reshape(count, 1, -1) * np.eye(size)
    if stack.shape[1:] != (size, size):
        return stack, np.zeros(count, bool)
    diagonal = stack.diagonal(0, 1, 2)
    if np.count_nonzero(stack) == np.count_nonzero(diagonal > 0):
        return stack, np.ones(count, bool)
    with np.errstate(all="ignore"):  # beside a zero on the diagonal, any entry is a flaw
        root = np.sqrt(diagonal)
        scaled = np.where(stack == 0, 0.0, stack / root[:, None] / root[:, :, None])
        is_sound = ((np.abs(scaled - scaled.mT) <= 1e-6) & (np.abs(scaled) <= 2)).all(axis=(1, 2))
    scaled[~is_sound] = 0.0
    return (stack + stack.mT) / 2, is_sound & (np.linalg.eigvalsh(scaled + scaled.mT)[:, 0] >= -2e-13)


def _without_rounding(name: str, array: Array, rounding: float, is_balanced: bool) -> Array:
    """The symmetric semidefinite matrix that this one is but for its rounding."""
    root = np.sqrt(_row_sizes(array, rounding, is_balanced))
    scaled = array / root / root[:, None]
    if np.abs(scaled - scaled.T).max() > 1e3 * rounding:
        i, j = np.unravel_index(np.abs(scaled - scaled.T).argmax(), scaled.shape)
        raise ValueError(
            f"{name} must be symmetric, got {array[i, j]:g} at ({i}, {j}) and {array[j, i]:g} at ({j}, {i})"
        )
    array = (array + array.T) / 2
    eigenvalues, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    if eigenvalues[0] < -rounding or (array.diagonal() < -1e-15 * np.abs(array).max()).any():
        quotient = eigenvalues[0] * np.linalg.norm(vectors[:, 0] / root) ** -2  # keeps its sign in any units
        least = min(np.linalg.eigvalsh(array)[0], array.diagonal().min(), quotient)
        raise ValueError(f"{name} must be positive semidefinite, got an eigenvalue of {least:.3g}")
    if eigenvalues[0] < -1e-13:
        half = (root * array.any(axis=1))[:, None] * vectors * np.sqrt(eigenvalues.clip(0))
        array = half @ half.T
    np.fill_diagonal(array, array.diagonal().clip(0))
    return array


def _with_enough_diagonal(weight: Array) -> Array:
    """Add to the diagonal what makes the weight semidefinite in any units, by a modified Cholesky factorisation.

    Eigenvalues cannot show a flaw far below the largest entry. Pivoting from the largest down leaves large rows alone.
    """
    schur = weight
    added = np.zeros(len(weight))
    rest = np.arange(len(weight))
    while len(rest):
        k = int(schur.diagonal().argmax())
        column = np.delete(schur[k], k)
        pivot = max(schur[k, k], np.abs(column).max(initial=0.0))
        added[rest[k]] = pivot - schur[k, k]
        rest = np.delete(rest, k)
        schur = np.delete(np.delete(schur, k, axis=0), k, axis=1) - np.outer(column / (pivot or 1.0), column)
    return weight + np.diag(added)


def _row_sizes(weight: Array, rounding: float, is_balanced: bool) -> Array:
    """What each row's flaws are relative to: its own diagonal entry, so that units do not hide a negative eigenvalue.

    A small entry may be what cancellation has left of large ones. It may then have their rounding, up to a thousandth
    of itself. Only a row that is all rounding, even where it meets the heavy rows, is judged by those alone.
    """
    entries = np.maximum(np.abs(weight), np.abs(weight.T))
    own = entries.diagonal()
    largest = entries.max()
    floor = 1e-5 * largest
    is_faint = entries.max(axis=1) <= 2e-14 * largest
    is_noise = is_faint & entries[:, own >= floor].any(axis=1)
    is_noise |= is_faint & entries[:, is_noise].any(axis=1)
    sizes = np.maximum(own, np.where(is_noise | is_balanced, floor, np.minimum(floor, 1e-3 / rounding * own)))
    # Beside a zero on the diagonal any entry is a flaw, so there the size is one that makes the row's largest show.
    partners = np.where(sizes > 0, sizes, np.maximum(entries.max(axis=1), 1e-300))
    return np.where(sizes > 0, sizes, np.maximum((entries / partners * entries).max(axis=1), 1e-300))


def is_single_precision(value: Any) -> bool:
    """Whether the entries of an accepted array have been rounded to float32, in whatever container and byte order."""
    dtype = value.dtype if sparse.issparse(value) else _as_numbers(value, None).dtype
    return bool(dtype.kind == "f" and dtype.itemsize <= 4)


def square_root(weight: Array) -> Array:
    """A matrix S with SᵀS = weight, or a stack. It is found with a unit diagonal, so small entries stay accurate."""
    size = np.sqrt(weight.diagonal(0, -2, -1))[..., None, :]
    if np.count_nonzero(weight) == np.count_nonzero(size):
        return np.sqrt(weight)
    divisor = np.where(size > 0, size, 1.0)
    eigenvalues, vectors = np.linalg.eigh(weight / (divisor.mT * divisor))
    return np.sqrt(np.where(eigenvalues > 1e-14, eigenvalues, 0.0))[..., None] * vectors.mT * size


def as_limits(names: tuple[str, str], lower: Any, upper: Any, size: int) -> tuple[Array, Array]:
    """Lower and upper limits, infinite where there is none."""
    low, high = (
        as_vector(name, value, size, spread=True, missing=math.inf)
        for name, value in zip(names, (lower, upper), strict=True)
    )
    low[np.abs(low) >= NO_BOUND], high[np.abs(high) >= NO_BOUND] = -math.inf, math.inf
    for i in np.flatnonzero(low > high)[:1]:
        raise ValueError(f"{names[0]} must not exceed {names[1]}, got {low[i]:g} > {high[i]:g} at index {i}")
    return low, high


def as_penalties(prefix: str, soft: Any, soft_l1: Any, size: int) -> tuple[Array, Array]:
    """Quadratic and linear penalties. A row with neither, or with an infinite one, is hard and gets (0, inf)."""
    if soft is None and soft_l1 is None:
        return np.zeros(size), np.full(size, math.inf)
    penalties = []
    for name, value in (f"{prefix}soft", soft), (f"{prefix}soft_l1", soft_l1):
        if isinstance(value, bool | np.bool_):
            raise ValueError(f"{name} must be a penalty weight such as 1000, or None for hard limits, got {value}")
        penalty = as_vector(name, value, size, spread=True, missing=0.0)
        if (penalty < 0).any():
            raise ValueError(f"{name} must not be negative, got {penalty.min():g}")
        penalties.append(penalty)
    total = penalties[0] + penalties[1]
    is_hard = (total == 0) | (total >= 1e100)
    return np.where(is_hard, 0.0, penalties[0]), np.where(is_hard, math.inf, penalties[1])


def as_names(argument: str, names: Sequence[str] | None, letter: str, size: int) -> tuple[str, ...]:
    if names is None:
        return _numbered(letter, size)
    found = tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)
    if len(found) != size or not all(isinstance(name, str) for name in found):
        raise ValueError(f"{argument} must be {size} strings, got {names!r}")
    return tuple(map(str, found))


@functools.lru_cache(maxsize=16)
def _numbered(letter: str, size: int) -> tuple[str, ...]:
    return tuple(f"{letter}[{i}]" for i in range(size))


def _shape(array: Array) -> str:
    return f"shape {array.shape}" if array.ndim else "a single number"
