"""Messages and progress bars on a stderr that may be None, closed, or any object with a `write`."""

import contextlib
import sys
from typing import Any

_STREAM_ERRORS = AttributeError, OSError, TypeError, ValueError
_BAR_DELAY = 2.0  # seconds


class Stderr:
    """The present `sys.stderr`. What it cannot take is dropped, since no message is worth the end of a run."""

    def __init__(self) -> None:
        self._stream: Any = sys.stderr

    def write(self, text: str) -> None:
        with contextlib.suppress(*_STREAM_ERRORS):
            self._stream.write(text)

    def flush(self) -> None:
        with contextlib.suppress(*_STREAM_ERRORS):
            self._stream.flush()

    def isatty(self) -> bool:
        try:
            return bool(self._stream.isatty())
        except _STREAM_ERRORS:
            return False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def progress_bar(title: str, unit: str, total: int, progress: bool | None) -> Any:
    """A tqdm bar. With `progress=None` it appears only on a terminal, and only in a long run."""
    from tqdm import tqdm

    stream = Stderr()
    options = {"desc": title, "unit": unit, "total": total, "file": stream, "dynamic_ncols": stream.isatty()}
    if progress is None:
        return tqdm(delay=_BAR_DELAY, leave=False, disable=not stream.isatty(), **options)
    return tqdm(disable=not progress, **options)
