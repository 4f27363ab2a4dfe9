"""Warnings that point to the user's own line."""

import sys
import warnings


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    frame = sys._getframe()
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("mpcsolve."):
        frame = frame.f_back
        depth = depth + 1
    warnings.warn(message, category, stacklevel=depth)
