"""A controller over a long life: stored, shared between threads, and run many times."""

import copy
import gc
import pickle
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mpcsolve import InfeasibleError, MPCController, plants
from tests.memory import traced

STATES = np.random.default_rng(0).uniform(-1, 1, (40, 9)) * np.repeat([1, 0.2], [6, 3])


def continuation(mpc):
    return [(*mpc.step(x).tolist(), mpc.solution_.iterations) for x in STATES]


@pytest.fixture
def running():
    mpc = plants.linear_quadrotor().controller()
    mpc.step(STATES[0], x_ref=STATES[1])
    return mpc


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda mpc: pickle.loads(pickle.dumps(mpc))])
def test_a_copy_continues_as_the_original_does(running, duplicate):
    twin = duplicate(running)
    np.testing.assert_array_equal(twin.solution_.x, running.solution_.x)
    assert continuation(twin) == continuation(running)


@pytest.mark.thorough
def test_a_pickle_continues_in_another_process(running):
    program = "import pickle, sys; mpc, x = pickle.load(sys.stdin.buffer); print(mpc.step(x).tolist())"
    stored = pickle.dumps((running, STATES[2]))
    result = subprocess.run([sys.executable, "-c", program], input=stored, capture_output=True, check=True)
    assert result.stdout.decode().strip() == str(running.step(STATES[2]).tolist())
    assert len(stored) < 20_000 and b"kernels" not in stored


def test_a_pickle_from_a_newer_release_is_refused(running):
    with pytest.raises(ValueError, match="Upgrade mpcsolve"):
        MPCController(1).__setstate__(running.__getstate__() | {"version": 99})


def test_an_error_survives_the_way_back_from_a_worker(integrator):
    with pytest.raises(InfeasibleError) as error:
        integrator(x_max=1).step([2, 0])
    assert pickle.loads(pickle.dumps(error.value)).solution.message == str(error.value)


def test_threads_get_the_serial_results(running):
    controllers = [copy.deepcopy(running) for _ in range(4)]
    expected = continuation(running)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(continuation, controllers)) == [expected] * 4
        shared = list(pool.map(running.step, np.tile(STATES, (20, 1))))
    np.testing.assert_allclose(shared, np.tile(np.array(expected)[:, :4], (20, 1)), atol=1e-8)


def test_no_step_compiles():
    program = """
import mpcsolve
from numba.core import event
for solver in "active_set", "interior_point":
    with event.install_recorder("numba:compiler_lock") as recorder:
        mpc = mpcsolve.MPCController(9, 1, 1, u_min=-1, x_max=5, solver=solver).fit(1, 1)
    assert recorder.buffer, "the recorder would not notice a compilation"
    with event.install_recorder("numba:compiler_lock") as recorder:
        mpc.step(3, x_ref=-9, u_ref=[[1], [2]])
        print(mpc.solution_.status.name, mpc.solve(50).status.name, len(recorder.buffer))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert result.stdout.splitlines() == ["SOLVED INFEASIBLE 0"] * 2


@pytest.mark.thorough
@pytest.mark.parametrize(("solver", "steps"), [("auto", 100_000), ("interior_point", 2000)])
def test_steps_do_not_grow_memory(integrator, solver, steps):
    mpc, states = integrator(solver=solver), np.random.default_rng(0).normal(size=(100, 2))

    def run():
        for k in range(steps):
            mpc.step(states[k % 100], x_ref=states[k % 7])

    assert traced(run)[1] < 10_000


@pytest.mark.thorough
def test_refits_do_not_grow_memory(integrator):
    mpc = integrator()

    def refit(count):
        for _ in range(count):
            mpc.fit(mpc.model_)

    assert traced(lambda: refit(100))[0] < traced(lambda: refit(3))[0] + 50_000
    blocks = sys.getallocatedblocks()  # tracing a thousand would be slow
    refit(1000)
    gc.collect()
    assert sys.getallocatedblocks() < blocks + 500


@pytest.mark.thorough
@pytest.mark.parametrize("plant", [plants.aircraft(), plants.linear_quadrotor(), plants.mass_chain(10)])
@pytest.mark.parametrize("solver", ["auto", "interior_point"])
def test_the_memory_limit_is_an_upper_bound(plant, solver):
    plant.controller(solver=solver)
    peak = traced(lambda: plant.controller(horizon=300, solver=solver).step(plant.x0))[1]
    with pytest.raises(ValueError, match="memory_limit"):
        plant.controller(horizon=300, solver=solver, memory_limit=peak)
    plant.controller(horizon=300, solver=solver, memory_limit=3 * peak)


@pytest.mark.thorough
def test_interior_point_memory_is_linear_in_the_horizon(integrator):
    short, long = (
        traced(lambda n=n: integrator(horizon=n, solver="interior_point").step([3, 0]))[1] for n in (1000, 10_000)
    )
    assert 8 * short < long < 10.5 * short


@pytest.mark.parametrize("backend", ["riccati", "clique_tree"])
def test_a_dropped_controller_frees_its_workspace_without_the_garbage_collector(integrator, backend):
    mpc = integrator(backend=backend)
    stages = weakref.ref(mpc._session.qp.stages)
    del mpc
    assert stages() is None
