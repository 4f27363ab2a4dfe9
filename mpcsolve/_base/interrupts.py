"""Make Ctrl-C come out of the compilers as KeyboardInterrupt.

Python raises it in whatever code is running. In a ctypes callback or a finaliser of llvmlite it is printed and
dropped, CasADi turns it into other errors, and Numba's registries do not survive it.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


class _Handler:
    """Stands in for the program's own handler of SIGINT, and remembers what that has raised."""

    def __init__(self, original: Callable[[int, FrameType | None], Any]) -> None:
        self.original = original
        self.is_deferring = False
        self._is_pending = False
        self._raised: BaseException | None = None

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.is_deferring:
            self._is_pending = True
        else:
            self._pass_on(frame)

    def deliver(self) -> None:
        if self._is_pending:
            self._is_pending = False
            self._pass_on(None)
        if self._raised is not None:
            raise self._raised from None

    def _pass_on(self, frame: FrameType | None) -> None:
        try:
            self.original(signal.SIGINT, frame)
        except BaseException as error:
            self._raised = error
            raise


@contextmanager
def guard_interrupts(*, defer: bool = False) -> Iterator[None]:
    """An interrupt leaves the block as itself, even if the code inside drops it or raises something else.

    With `defer` that code is not interrupted at all, except where it calls `deliver_interrupt` or opens another guard.
    """
    found = _python_handler()
    if found is None:
        yield
        return
    handler = found if isinstance(found, _Handler) else _Handler(found)
    handler.deliver()
    was_deferring = handler.is_deferring
    try:
        handler.is_deferring = defer or was_deferring
        signal.signal(signal.SIGINT, handler)
        yield
    finally:
        handler.is_deferring = True  # so that nothing comes between here and the old handler's return
        if signal.getsignal(signal.SIGINT) is handler:
            signal.signal(signal.SIGINT, found)
        handler.is_deferring = was_deferring
        handler.deliver()


def deliver_interrupt() -> None:
    """Raise an interrupt that was deferred or dropped, if there is one."""
    if isinstance(handler := _python_handler(), _Handler):
        handler.deliver()


def _python_handler() -> Any:
    """None if SIGINT runs no Python code in this thread."""
    if threading.current_thread() is not threading.main_thread():
        return None
    handler = signal.getsignal(signal.SIGINT)
    return handler if callable(handler) else None
