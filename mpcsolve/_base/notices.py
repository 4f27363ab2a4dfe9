"""Warnings that point to the user's own line."""

import sys
import warnings


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("mpcsolve."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)
