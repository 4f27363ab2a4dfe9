import dataclasses
import subprocess
import sys

import pytest

import mpcsolve
from mpcsolve import cli, plants
from mpcsolve.cli import main


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("plant", ["aircraft", "linear_quadrotor", "mass_chain"])
def test_run(plant, capsys):
    assert main(["run", plant]) == 0
    out, err = capsys.readouterr()
    assert f"{getattr(plants, plant)().run().cost:.6g}" in out and not err


def test_options_reach_the_controller(capsys, tmp_path):
    options = "--masses 3 --steps 4 --horizon 7 --solver interior_point --backend sparse_lu --tol 1e-7 --plot a.png"
    assert main(["run", "mass_chain", *options.split()]) == 0
    out = capsys.readouterr().out
    loop = plants.mass_chain(3).run(4, horizon=7, solver="interior_point", backend="sparse_lu", tol=1e-7)
    for part in "6 states", "horizon 7", "1e-07", f"{loop.cost:.6g}", f"{loop.iterations.max()} worst":
        assert part in out
    assert (tmp_path / "a.png").stat().st_size


def test_compare_with_chosen_solvers(capsys, tmp_path):
    assert main(["compare", "aircraft", "--steps", "3", "--solvers", "daqp", "--plot", "a.svg"]) == 0
    out = capsys.readouterr().out
    assert "daqp" in out and "osqp" not in out and (tmp_path / "a.svg").stat().st_size


def test_a_new_process_prints_nothing_but_the_table():
    command = [sys.executable, "-m", "mpcsolve", "compare", "aircraft", "--steps", "3"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    starts = [line.split()[0] for line in result.stdout.splitlines()]
    assert starts == ["aircraft:", "Time", "solver", "mpcsolve", "osqp", "qpoases", "qpsolvers"] and not result.stderr


def test_version(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["--version"])
    assert stop.value.code == 0 and capsys.readouterr().out == f"mpcsolve {mpcsolve.__version__}\n"


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ("", "required"),
        ("run boat", "aircraft"),
        ("run aircraft --steps 0", "--steps"),
        ("run aircraft --horizon 2.5", "--horizon"),
        ("run aircraft --horizon 1000000000", "memory_limit"),
        ("run aircraft --tol nan", "tol"),
        ("run aircraft --solver osqp", "interior_point"),
        ("run aircraft --backend none", "riccati"),
        ("run aircraft --masses 3", "--masses"),
        ("run mass_chain --masses 1", "--masses"),
        ("run aircraft --plot a.doc", "image format"),
        ("compare aircraft --plot missing/a.png", "folder"),
        ("compare aircraft --solvers nope", "osqp"),
    ],
)
def test_bad_arguments_give_one_line_before_any_run(arguments, word, capsys):
    assert main(arguments.split()) == 2
    out, err = capsys.readouterr()
    assert not out and len(err.splitlines()) == 1 and word in err


@pytest.mark.parametrize("command", ["run", "compare"])
def test_a_solver_failure_gives_one_line(command, monkeypatch, capsys):
    chain = plants.mass_chain()
    monkeypatch.setitem(cli._PLANTS, "mass_chain", lambda: dataclasses.replace(chain, x0=100 * chain.x0))
    assert main([command, "mass_chain"]) == 1
    err = capsys.readouterr().err
    assert len(err.splitlines()) == 1 and "infeasible" in err
