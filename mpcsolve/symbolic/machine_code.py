"""Compile graphs with LLVM, load the result, and keep it on disk for the next process."""

import contextlib
import ctypes
import functools
import hashlib
import json
import os
import sys
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

from llvmlite import binding as llvm
from numba import config
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler_lock import global_compiler_lock

from mpcsolve._base.interrupts import deliver_interrupt, guard_interrupts
from mpcsolve.symbolic.graph import LOCK, Graph
from mpcsolve.symbolic.llvm_writer import LIBRARY, PREFIX
from mpcsolve.symbolic.lowering import handed_on, lower

_CACHE_BYTES = 200e6
# Read on import, since by the first model an upgrade may have replaced the sources.
_SOURCE_HASH = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.rglob("*.py"))))).hexdigest()
_loaded: "weakref.WeakValueDictionary[str, MachineCode]" = weakref.WeakValueDictionary()


class MachineCode:
    """A function at `address`, valid while this object lives. It writes `n_places` vectors, its outputs first."""

    def __init__(self, entry: bytes) -> None:
        header, _, code = entry.partition(b"\n")
        self.n_places, self.notes = json.loads(header)
        _declare_library()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address = self._engine.get_function_address("evaluate")


def machine_code(description: object, build: Callable[[], tuple[Graph, Any]]) -> MachineCode:
    """The code for the graph that `build` returns, with its notes. Equal descriptions must mean equal graphs."""
    key = hashlib.sha256(repr((description, _environment())).encode()).hexdigest()
    with LOCK, guard_interrupts():
        if (code := _loaded.get(key)) is None:
            entry = _read(key)
            if entry is None:
                _write(key, entry := _compile(*build()))
            with global_compiler_lock, guard_interrupts(defer=True):
                code = _loaded[key] = MachineCode(entry)
        return code


def _compile(graph: Graph, notes: Any) -> bytes:
    header = json.dumps([len(graph.outputs) + len(handed_on(graph)), notes])
    assembly = lower("evaluate", graph)
    with global_compiler_lock, guard_interrupts(defer=True):
        return header.encode() + b"\n" + _object_code(assembly)


def _object_code(assembly: str) -> bytes:
    machine = _target_machine()
    module = llvm.parse_assembly(assembly)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    deliver_interrupt()
    return machine.emit_object(module)


def _processor() -> tuple[str, str]:
    """The name and features of the host, or as for the kernels what Numba's settings put in their place."""
    features = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    if not config.ENABLE_AVX and "-avx" in features.split(","):
        features += ",-avx"  # the last word counts, and features such as FMA would turn AVX on again
    return config.CPU_NAME or llvm.get_host_cpu_name(), features


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = _processor()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(name, features, opt=2, jit=True)


@functools.cache
def _declare_library() -> None:
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    for name in LIBRARY:
        llvm.add_symbol(PREFIX + name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)


@functools.cache
def _environment() -> tuple[Any, ...]:
    with guard_interrupts(defer=True):
        return _SOURCE_HASH, llvm.llvm_version_info, llvm.get_process_triple(), _processor()


def _folder() -> Path:
    if config.CACHE_DIR:
        return Path(config.CACHE_DIR, "mpcsolve-models")
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(base or Path.home() / ".cache", "mpcsolve", "models")


def _read(key: str) -> bytes | None:
    """A missing or damaged entry costs a compilation, not the run."""
    try:
        stored = (_folder() / key).read_bytes()
    except (OSError, RuntimeError):
        return None
    checksum, entry = stored[:32], stored[32:]
    return entry if checksum == hashlib.sha256(key.encode() + entry).digest() else None


def _write(key: str, entry: bytes) -> None:
    """Store the entry if there is a place for it, and drop the oldest ones when the folder has grown too large."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = _folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(hashlib.sha256(key.encode() + entry).digest() + entry)
        os.replace(file.name, folder / key)
        total = 0
        for _, size, path in sorted((-(s := p.stat()).st_mtime, s.st_size, p) for p in folder.iterdir()):
            total += size
            if total > _CACHE_BYTES:
                path.unlink()
