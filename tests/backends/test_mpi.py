"""The MPI backend, on ranks that mpiexec starts on this machine. The checks are in mpi_program.py."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from mpcsolve import LinearModel, MovingHorizonEstimator, MPCController
from mpcsolve.backends import ranks
from tests.test_docs import blocks

ROOT = Path(__file__).parents[2]
MPIEXEC = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))
needs_mpi = pytest.mark.skipif(not MPIEXEC and sys.platform == "win32", reason="the mpi extra has no MPI for Windows")


def launch(count, *arguments, folder=ROOT):
    command = [MPIEXEC, "-n", str(count), sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=400, stdin=subprocess.DEVNULL)


@pytest.mark.thorough
@needs_mpi
def test_the_ranks_give_the_serial_results_and_share_their_failures():
    for count in 1, 2, 3, 4:  # one after the other, so that only the first compiles
        run = launch(count, "-m", "tests.backends.mpi_program")
        assert run.returncode == 0, run.stderr
        assert run.stdout.count(f"of {count} passed 8 checks") == count


@pytest.mark.thorough
@needs_mpi
def test_a_rank_whose_program_ends_early_does_not_leave_the_others_waiting():
    run = launch(2, "-m", "tests.backends.mpi_program", "end_early")
    assert run.returncode and "the user's own mistake" in run.stderr and "another MPI rank has ended" in run.stderr


@pytest.mark.thorough
@needs_mpi
def test_the_example_runs_on_two_ranks(tmp_path):
    run = launch(2, str(ROOT / "examples" / "cluster_smoothing.py"), folder=tmp_path)
    assert run.returncode == 0, run.stderr
    assert "2 ranks" in run.stdout and (tmp_path / "cluster_smoothing.png").exists()


@needs_mpi
def test_the_example_in_the_docs_runs_on_two_ranks():
    run = launch(2, "-c", "\n".join(blocks("mpi.md", "python")))
    assert run.returncode == 0 and run.stdout.count("(10000, 1)") == 2, run.stderr


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    assert ranks.world.cache_info().currsize == 0, "MPI must not start in the process of the tests"
    for unfitted in MovingHorizonEstimator(3, 1, 1, x0=0, P0=1, backend="mpi"), MPCController(3, 1, 1, backend="mpi"):
        with pytest.raises(ImportError, match=r'pip install "\.\[mpi\]"'):
            unfitted.fit(LinearModel(1, 1))
