import runpy
from pathlib import Path

import pytest

from tests.tiers import quick_except

# test_mpi.py runs the one for a cluster.
EXAMPLES = sorted(path for path in (Path(__file__).parents[1] / "examples").glob("*.py") if "cluster" not in path.name)
SLOW = [path for path in EXAMPLES if path.stem == "damped_wave"]


@pytest.mark.parametrize("script", quick_except(SLOW, EXAMPLES), ids=lambda script: script.stem)
def test_the_example_reports_and_saves_its_figure(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
    assert [file.name for file in tmp_path.iterdir()] == [f"{script.stem}.png"]
