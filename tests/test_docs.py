"""The examples in the README and the docs run, and their links lead somewhere."""

import inspect
import re
import shlex
from pathlib import Path

import pytest

import mpcsolve
from mpcsolve.cli import main
from tests.tiers import thorough

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[name].read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


COMMANDS = sorted(
    {line for name in PAGES for text in blocks(name, "sh") for line in re.findall(r"\bmpcsolve ([^#\n]*[^#\s])", text)}
)


@pytest.mark.parametrize(
    "name", [name for name in PAGES if blocks(name, "python") and name != "mpi.md"]
)  # see test_mpi
def test_the_python_examples_of_a_page_run_in_order(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(name, "python")), name, "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out


@pytest.mark.parametrize("command", [each if "aircraft" in each else thorough(each) for each in COMMANDS])
def test_the_shell_example_runs(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(command)) == 0
    assert [file.name for file in tmp_path.iterdir()] == re.findall(r"--plot (\S+)", command)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files(name):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", PAGES[name].read_text(encoding="utf-8"))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


@pytest.mark.parametrize("name", ["architecture.md", "CONTRIBUTING.md"])
def test_the_files_that_a_page_names_exist(name):
    files = [path.as_posix() for folder in ("mpcsolve", "tests") for path in (ROOT / folder).rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", PAGES[name].read_text(encoding="utf-8"))
    assert named
    assert [each for each in named if not any(path.endswith(f"/{each}") for path in files)] == []


def test_the_example_backend_is_short():
    assert len(blocks("writing-a-backend.md", "python")[0].splitlines()) < 50


def test_the_reference_names_everything_public():
    reference = PAGES["reference.md"].read_text(encoding="utf-8")
    names = [*mpcsolve.__all__, *mpcsolve.plants.__all__, *mpcsolve.backends.__all__, *mpcsolve.solvers.__all__]
    for kind in mpcsolve.MPCController, mpcsolve.MovingHorizonEstimator:
        names += [*inspect.signature(kind).parameters, *(name for name in dir(kind) if not name.startswith("_"))]
    assert [name for name in names if not re.search(rf"\b{name}\b", reference)] == []
