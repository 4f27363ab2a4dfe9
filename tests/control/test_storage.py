"""`stored/` has controllers in each format, with the inputs that they went on to give."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from mpcsolve import LinearModel
from tests.generators.random_plants import FEATURES, random_case


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[1] / "stored").glob("*.pickle")), ids=lambda path: path.stem
)
def test_every_format_opens_and_continues(path):
    for stored, expected in pickle.loads(path.read_bytes()):
        for mpc in pickle.loads(stored), pickle.loads(pickle.dumps(pickle.loads(stored))):
            assert mpc.solution_.x[0, 0] == 0.99 and mpc.get_params()["on_failure"] == "raise"
            np.testing.assert_allclose([mpc.step(x) for x in ([0.05, -0.1], [0.04, -0.1])], expected, atol=1e-6)


def test_the_first_format_yields_the_last_input():
    stored = pickle.loads(((Path(__file__).parents[1] / "stored") / "format_1.pickle").read_bytes())[0][0]
    mpc = pickle.loads(stored)
    last = mpc.solution_.u[0]
    assert mpc.update(du_max=0.01).step([-5, 0]) == pytest.approx(last + 0.01)


@pytest.mark.parametrize("seed", range(10))
def test_a_controller_with_every_feature_continues(seed):
    case = random_case(seed, set(FEATURES) - {"varying", "constraints"})
    mpc, states = (
        case.controller(soft=10, offset_free=True),
        np.random.default_rng(seed).normal(size=(12, len(case.x0))),
    )
    mpc.step(case.x0, **case.step)
    for x in states[:6]:
        mpc.step(x)
    stored = pickle.dumps(mpc)
    twin = pickle.loads(stored)
    np.testing.assert_allclose([twin.step(x) for x in states[6:]], [mpc.step(x) for x in states[6:]], atol=1e-7)
    assert b"kernels" not in stored and b"reformulation" not in stored and b"Session" not in stored


def test_a_model_from_a_newer_release_is_refused():
    with pytest.raises(ValueError, match="Upgrade mpcsolve"):
        LinearModel(1, 1).__setstate__(LinearModel(1, 1).__getstate__() | {"version": 99})
