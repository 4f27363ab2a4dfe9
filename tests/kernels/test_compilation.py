"""The kernels' disk cache, Ctrl-C in the compilers, and the choice of processor, on functions that compile at once."""

import ctypes
import importlib.util
import os
import platform
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest
from llvmlite import binding as llvm
from numba.core import event
from numba.core.caching import IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary

from mpcsolve._base.interrupts import guard_interrupts
from mpcsolve.kernels.runtime import jit
from mpcsolve.symbolic import machine_code as compiler
from mpcsolve.symbolic.graph import Graph

SOURCE = """
from mpcsolve.kernels.runtime.jit import kernel, routine

@routine
def factor() -> float:
    return {factor}

@kernel
def scaled(x: float) -> float:
    return factor() * x
"""
PRODUCT = Graph((2,), (("input", 0), ("input", 1), ("mul", 0, 1)), (2,))


@pytest.fixture(autouse=True)
def ctrl_c_interrupts():
    """A shell makes its background jobs ignore Ctrl-C, and the tests may be one."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Gives a kernel as a new process would find it, in a release whose callee returns `factor`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(factor, source_hash="a" * 64):
        monkeypatch.setattr(jit, "_source_hash", lambda: source_hash)
        (tmp_path / "tiny.py").write_text(SOURCE.format(factor=factor))
        spec = importlib.util.spec_from_file_location("tiny", tmp_path / "tiny.py")
        monkeypatch.setitem(sys.modules, "tiny", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.scaled

    return load


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def full_disk(*_):
    raise OSError("No space left on device")


@pytest.mark.parametrize("upgraded", ["mpcsolve", "numba"])
def test_old_code_is_not_loaded_after_an_upgrade_and_a_failed_write(install, monkeypatch, upgraded):
    assert install(2.0)(1.0) == 2
    monkeypatch.setattr(jit, "_remove_stale_files", lambda *_: None)
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full_disk)
    if upgraded == "numba":
        monkeypatch.setattr(numba, "__version__", "99.0")
    source_hash = "b" * 64 if upgraded == "mpcsolve" else "a" * 64
    assert [install(3.0, source_hash)(1.0) for _ in range(2)] == [3, 3]


def test_the_cache_is_used_and_keeps_one_release(install, tmp_path):
    install(2.0)(1.0)
    (folder,) = (tmp_path / "cache").iterdir()
    (other_python := folder / "tiny.scaled-8.py27.nbi").touch()
    install(3.0, "b" * 64)(1.0)
    names = [path.name for path in folder.iterdir() if path != other_python]
    assert len(names) == 2 and all("b" * 16 in name and numba.__version__ in name for name in names)
    assert other_python.exists()
    with event.install_recorder("numba:run_pass") as passes:
        assert install(3.0, "b" * 64)(1.0) == 3
    assert not passes.buffer


def test_the_hash_covers_subfolders(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "__file__", str(tmp_path / "runtime" / "jit.py"))
    before = jit._source_hash.__wrapped__()
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner" / "callee.py").write_text("pass")
    assert jit._source_hash.__wrapped__() != before


def test_ctrl_c_in_a_callback_of_llvm_stops_the_compilation_and_a_later_one_works(install, monkeypatch):
    finalize = JITCodeLibrary._finalize_specific
    libraries = []

    def interrupted(library):
        libraries.append(library.name)
        ctypes.CFUNCTYPE(None)(press_ctrl_c)()
        finalize(library)

    scaled = install(2.0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(JITCodeLibrary, "_finalize_specific", interrupted)
        scaled(1.0)
    assert len(libraries) == 1
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert scaled(1.0) == 2


@pytest.mark.parametrize("where", ["derivatives", "parse_assembly", "create_mcjit_compiler"])
def test_ctrl_c_comes_out_of_the_compilation_of_a_model(tmp_path, monkeypatch, where):
    monkeypatch.setattr(compiler, "_folder", lambda: tmp_path)

    def build_as_casadi_does():
        try:
            press_ctrl_c()
        except KeyboardInterrupt:
            raise RuntimeError("KeyboardInterrupt") from None

    def in_a_callback(function):
        return lambda *arguments: ctypes.CFUNCTYPE(None)(press_ctrl_c)() or function(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        if where != "derivatives":
            patch.setattr(llvm, where, in_a_callback(getattr(llvm, where)))
        compiler.machine_code(where, build_as_casadi_does if where == "derivatives" else lambda: (PRODUCT, None))
    assert compiler.machine_code(where, lambda: (PRODUCT, "built")).address


def test_a_programs_own_handler_is_called_once_and_put_back():
    calls = []
    before = signal.signal(signal.SIGINT, handler := lambda *_: calls.append("handler"))
    try:
        with guard_interrupts(), guard_interrupts(defer=True):
            press_ctrl_c()
            calls.append("work")
        assert signal.getsignal(signal.SIGINT) is handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert calls == ["work", "handler"]


def test_another_thread_can_compile(install):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(install(2.0), 1.0).result() == 2


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="only these processors have AVX")
def test_models_heed_the_setting_that_turns_avx_off():
    program = """
from llvmlite import binding as llvm
from mpcsolve.symbolic import graph, lowering, machine_code
product = graph.Graph((2,), (("input", 0), ("input", 1), ("mul", 0, 1)), (2,))
print(machine_code._target_machine().emit_assembly(llvm.parse_assembly(lowering.lower("evaluate", product))))
"""
    environment = os.environ | {"NUMBA_ENABLE_AVX": "0"}
    root = Path(__file__).parents[2]
    assembly = subprocess.check_output([sys.executable, "-c", program], env=environment, cwd=root, text=True)
    assert "mulpd" in assembly and "vmulpd" not in assembly and "ymm" not in assembly
