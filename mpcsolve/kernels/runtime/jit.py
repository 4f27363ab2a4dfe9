"""Turn annotated Python functions into machine code, once per machine.

Each function has the one signature that its annotations give, so sizes never cause a second compilation. Nothing is
compiled at import: `Kernel.bind` compiles, or loads from the disk cache.
"""

import contextlib
import functools
import hashlib
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar, get_type_hints

import llvmlite
import numba
from numba import config, types
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from mpcsolve._base.console import Stderr
from mpcsolve._base.interrupts import deliver_interrupt, guard_interrupts
from mpcsolve.kernels.runtime.structs import Struct, numba_type

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_OPTIONS = {
    "nopython": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},  # the full set would remove the tests for NaN and infinity
    "no_cfunc_wrapper": True,
    "_nrt": False,  # no reference counting, and so no allocation
}


class Kernel(Generic[Parameters, Result]):
    """A function that other kernels can call, and that Python can call unless it is a routine."""

    def __init__(self, function: Callable[Parameters, Result], **options: bool) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._options = options
        self._dispatcher: Any = None
        self._entry: tuple[Any, Any] | None = None

    def bind(self, *leading: Any) -> Callable[..., Result]:
        """Compile, and fix the leading arguments. The result is the cheapest way in, and keeps them alive."""
        assert "no_cpython_wrapper" not in self._options, "a routine cannot be called from Python"
        if self._entry is None:
            (compiled,) = self._compile().overloads.values()
            self._entry = compiled.entry_point, compiled.signature.args
        entry_point, kinds = self._entry
        arguments = list(leading)
        for place, argument in enumerate(leading):
            if isinstance(argument, Struct):
                assert argument.layout is kinds[place] or argument.layout == kinds[place]
                arguments[place] = argument.address
        bound = functools.partial(entry_point, *arguments)
        vars(bound)["owners"] = leading
        return bound

    def __call__(self, *args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        return self.bind(*args)()

    @property
    def _numba_type_(self) -> Any:
        """Numba asks for this when it meets the function inside another."""
        return types.Dispatcher(self._compile())

    def _compile(self) -> Any:
        if self._dispatcher is not None:  # spare each `bind` the lock
            return self._dispatcher
        with global_compiler_lock:
            if self._dispatcher is None:
                with guard_interrupts(defer=True), event.install_listener("numba:run_pass", _BetweenPasses()):
                    self._dispatcher = self._new_dispatcher()
        return self._dispatcher

    def _new_dispatcher(self) -> Any:
        hints = get_type_hints(self._function, include_extras=True)
        *arguments, result = (numba_type(hint) for hint in hints.values())
        dispatcher = CPUDispatcher(self._function, targetoptions=_OPTIONS | self._options)
        if "no_cpython_wrapper" not in self._options:
            _attach_cache(dispatcher)
        dispatcher.compile(result(*arguments))
        dispatcher.disable_compile()
        return dispatcher


def kernel(function: Callable[Parameters, Result]) -> Kernel[Parameters, Result]:
    """A step that Python calls. It releases the GIL."""
    return Kernel(function, nogil=True)


def brief(function: Callable[Parameters, Result]) -> Kernel[Parameters, Result]:
    """A step that Python calls, and that is so short that to release the GIL would take a good part of its time."""
    return Kernel(function)


def routine(function: Callable[Parameters, Result]) -> Kernel[Parameters, Result]:
    """A function that only kernels call."""
    return Kernel(function, no_cpython_wrapper=True)


def inline(function: Callable[Parameters, Result]) -> Kernel[Parameters, Result]:
    """A routine so small that it is copied into its callers."""
    return Kernel(function, no_cpython_wrapper=True, forceinline=True)


class _BetweenPasses(event.Listener):
    """Lets Ctrl-C through before each of the compiler's passes, where Numba is prepared for an exception."""

    def on_start(self, event: Any) -> None:
        deliver_interrupt()

    def on_end(self, event: Any) -> None:
        pass


class _Cache(FunctionCache):
    """Numba's cache, with all that the code depends on in the names of its files.

    Numba overlooks edits to a callee, and bounds checking. It also writes its index before the code and reuses the
    code's file, so after a failed write the index would vouch for whatever that file held before.
    """

    def __init__(self, function: Callable[..., Any], target: tuple[str, ...]) -> None:
        super().__init__(function)
        variant = hashlib.sha256(repr((target, bool(config.BOUNDSCHECK), llvmlite.__version__)).encode()).hexdigest()
        name = f"{self._impl.filename_base}-{_release()}-{variant[:8]}"
        self._cache_file = IndexDataCacheFile(self._cache_path, name, _source_hash())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            compiled = super().load_overload(sig, target_context)
        except Exception:  # a damaged cache costs a compilation, not the run
            compiled = None
        if compiled is None:
            _announce()
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        _remove_stale_files(self._cache_path, _release())
        try:
            super().save_overload(sig, data)
        except OSError:  # a full disk
            pass
        except Exception:  # a damaged index
            with contextlib.suppress(OSError):
                self.flush()
                super().save_overload(sig, data)


def _attach_cache(dispatcher: Any) -> None:
    try:
        dispatcher._cache = _Cache(dispatcher.py_func, dispatcher.targetctx.codegen().magic_tuple())
    except RuntimeError:  # no folder is writable
        _announce()


def _release() -> str:
    return f"{_source_hash()[:16]}-numba{numba.__version__}"


@functools.cache
def _remove_stale_files(folder: str, release: str) -> None:
    """Remove the code of other releases. Another version of Python may share the folder, and keeps its own."""
    python = f"py{sys.version_info.major}{sys.version_info.minor}{getattr(sys, 'abiflags', '')}"
    for path in Path(folder).glob("*.nb[ic]*"):
        if re.search(rf"\.{python}[.-]", path.name) and f"-{release}-" not in path.name:
            with contextlib.suppress(OSError):
                path.unlink()


@functools.cache
def _source_hash() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


@functools.cache
def _announce() -> None:
    if (stderr := Stderr()).isatty():
        stderr.write("mpcsolve: compiling kernels for this machine; this takes up to a minute, once.\n")


# Read the sources as they are imported. By the first `fit` an upgrade may have replaced them.
_source_hash()
