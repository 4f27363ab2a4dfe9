import pytest

from mpcsolve import LinearModel, MPCController

A, B = [[1, 0.1], [0, 1]], [[0.005], [0.1]]


@pytest.fixture
def integrator():
    """Builds a fitted controller for the double integrator, with any parameters replaced."""

    def build(model=None, **changes):
        params = {"horizon": 20, "Q": 1, "R": 1, "u_min": -1, "u_max": 1} | changes
        return MPCController(**params).fit(model or LinearModel(A, B, dt=0.1))

    return build


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="check every step of the largest closed loops too")
