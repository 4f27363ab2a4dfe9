"""Make a figure for the screen or for a file, and save it."""

import os
from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

ImagePath = str | os.PathLike[str] | None


def check_image_path(name: str, path: object) -> None:
    """Raise `ValueError` unless a figure can be saved at `path`. Nothing is written."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"{name} must be a file name, got {type(path).__name__}")
    file = Path(path)
    formats = sorted(FigureCanvasBase.get_supported_filetypes())
    if file.suffix[1:].lower() not in formats:
        raise ValueError(f"{name} must end in an image format ({', '.join(formats)}), got {os.fspath(path)!r}")
    if not os.path.isdir(file.parent):
        raise ValueError(f"{name} must be in a folder that exists, got {os.fspath(path)!r}")
    if os.path.isdir(file) or not os.access(file if os.path.exists(file) else file.parent, os.W_OK):
        raise ValueError(f"{name} must be a file that can be written, got {os.fspath(path)!r}")


def new_figure(width: float, height: float, path: ImagePath) -> Figure:
    """pyplot can show the figures that it makes, but keeps them until they are closed; a saved one is spared that."""
    if path is not None:
        check_image_path("path", path)
        return Figure(figsize=(width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def saved(figure: Figure, path: ImagePath) -> Figure:
    if path is not None:
        figure.savefig(path, dpi=200)
    return figure
