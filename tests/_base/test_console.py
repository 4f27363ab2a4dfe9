"""Programs whose stderr is missing, closed or not quite a file."""

import io
import sys
from types import SimpleNamespace

import pytest

from mpcsolve import cli
from mpcsolve._base import console
from mpcsolve.kernels.runtime import jit


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


def broken_pipe(*_):
    raise BrokenPipeError


STREAMS = {
    "none": lambda: None,
    "closed": closed,
    "write only": lambda: SimpleNamespace(write=len),
    "binary": io.BytesIO,
    "broken terminal": lambda: SimpleNamespace(write=broken_pipe, flush=broken_pipe, isatty=lambda: True),
}


@pytest.mark.parametrize("stream", STREAMS)
def test_nothing_depends_on_stderr(stream, capsys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(console, "_BAR_DELAY", 0)
        patch.setattr(sys, "stderr", STREAMS[stream]())
        jit._announce.__wrapped__()
        for progress in None, True, False:
            with console.progress_bar("simulate", "step", 3, progress) as bar:
                bar.update(3)
        assert cli.main(["run", "no such plant"]) == 2
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("is_terminal", [False, True])
def test_by_default_only_a_terminal_gets_a_bar(is_terminal, monkeypatch):
    written = []
    stream = SimpleNamespace(write=written.append, **({"isatty": lambda: True} if is_terminal else {}))
    monkeypatch.setattr(console, "_BAR_DELAY", 0)
    monkeypatch.setattr(sys, "stderr", stream)
    console.progress_bar("simulate", "step", 3, None).close()
    assert ("simulate" in "".join(written)) == is_terminal
