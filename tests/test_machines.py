"""Other processors and installations. Each test compiles the kernels afresh in a process of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mpcsolve

pytestmark = pytest.mark.thorough

ROOT = Path(__file__).parents[1]
CORE = [
    "tests/kernels/test_kernels.py",
    "tests/backends/test_backends.py",
    "tests/problems/test_stagewise.py",
    "tests/control/test_controller.py",
    "tests/reformulation/test_features.py::test_each_step_of_a_loop_remembers_the_inputs_before",
    "tests/backends/test_cliques.py::test_any_sparsity_gives_the_dense_step_and_threads_change_no_bit",
]
PROGRAM = "import mpcsolve; print(f'{mpcsolve.MPCController(1, 1, 1).fit(1, 1).step(1)[0]:.6f}')"


@pytest.mark.parametrize(
    "setting",
    [{"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}, {"NUMBA_BOUNDSCHECK": "1"}],
    ids=["without AVX or FMA", "with bounds checking"],
)
def test_the_core_tests_pass(setting):
    command = [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", *CORE]
    result = subprocess.run(command, cwd=ROOT, env=os.environ | setting, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-3000:]


def on_a_terminal(folder, **setting):
    """What PROGRAM prints, and what it says on a terminal."""
    pty = pytest.importorskip("pty")
    screen, terminal = pty.openpty()
    try:
        command, environment = [sys.executable, "-c", PROGRAM], os.environ | setting
        output = subprocess.check_output(command, cwd=folder, env=environment, stderr=terminal, text=True)
        os.write(terminal, b".")  # so that there is something to read
        return output.strip(), os.read(screen, 10_000).decode()
    finally:
        os.close(screen), os.close(terminal)


def test_without_a_compiler_or_a_place_for_the_cache_it_compiles_and_says_so(tmp_path):
    package = shutil.copytree(Path(mpcsolve.__file__).parent, tmp_path / "mpcsolve", ignore=lambda *_: ["__pycache__"])
    # A file in the way stops even the superuser from making a folder.
    blocked = package / "kernels" / "__pycache__"
    blocked.touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "PATH"], str(blocked))
    output, said = on_a_terminal(tmp_path, **nowhere)
    assert output == "-0.500000" and said.count("compiling") == 1


def test_a_later_process_compiles_nothing(integrator):
    integrator()
    assert on_a_terminal(ROOT) == ("-0.500000", ".")
