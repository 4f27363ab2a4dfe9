import importlib
import pkgutil

import pytest

from mpcsolve import LinearModel, MPCController, kernels
from mpcsolve.kernels.runtime.jit import Kernel

A, B = [[1, 0.1], [0, 1]], [[0.005], [0.1]]


@pytest.fixture
def integrator():
    """Builds a fitted controller for the double integrator, with any parameters replaced."""

    def build(model=None, **changes):
        params = {"horizon": 20, "Q": 1, "R": 1, "u_min": -1, "u_max": 1} | changes
        return MPCController(**params).fit(model or LinearModel(A, B, dt=0.1))

    return build


def pytest_addoption(parser):
    parser.addoption(
        "--thorough",
        action="store_true",
        help="run both tiers, unless -m chooses one, with every step of the largest closed loops and every public QP. "
        "For the thorough tier alone, at its usual size, use -m thorough",
    )


def is_quick_by_default(config):
    return not (config.option.markexpr or config.option.thorough)


def pytest_report_header(config):
    if is_quick_by_default(config):
        return "tier: quick, and all of any file or test that is named. -m thorough runs the rest."
    return None


def pytest_collection_modifyitems(config, items):
    if not is_quick_by_default(config):
        return
    named = {(config.invocation_params.dir / argument.partition("::")[0]).resolve() for argument in config.args}
    left_out = {item for item in items if item.get_closest_marker("thorough") and item.path.resolve() not in named}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


def pytest_collection_finish(session):
    """Before a whole run, the workers of pytest-xdist share the compilation instead of each doing all of it.

    They go through the kernels from opposite ends. Once they have met, each finds the rest in the disk cache.
    """
    config = session.config
    if hasattr(config, "workerinput") and not (config.option.file_or_dir or config.option.keyword):
        is_odd = int(config.workerinput["workerid"].removeprefix("gw")) % 2
        for kernel in all_kernels()[:: -1 if is_odd else 1]:
            kernel.bind()


def all_kernels():
    """Those that Python can call, since only they are cached."""
    names = [module.name for module in pkgutil.walk_packages(kernels.__path__, f"{kernels.__name__}.")]
    return [
        each
        for name in names
        for each in vars(importlib.import_module(name)).values()
        if isinstance(each, Kernel) and each.__module__ == name and "no_cpython_wrapper" not in each._options
    ]
