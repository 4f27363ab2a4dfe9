"""Put some of a test's cases into the thorough tier. A whole test or file takes `pytest.mark.thorough`."""

import pytest


def thorough(*values):
    """One case of `parametrize`, for the thorough tier."""
    return pytest.param(*values, marks=pytest.mark.thorough)


def quick_first(count, values):
    """The values of one parameter. The first `count` are in the quick tier."""
    return [value if place < count else thorough(value) for place, value in enumerate(values)]


def quick_except(chosen, values):
    """The values of one parameter. Those in `chosen` are in the thorough tier."""
    assert all(each in values for each in chosen)
    return [thorough(value) if value in chosen else value for value in values]
