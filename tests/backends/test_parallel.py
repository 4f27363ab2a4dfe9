"""The parallel backends' options, their trees, and their conduct among other threads and processes."""

import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mpcsolve import LinearModel, MPCController, plants
from mpcsolve.backends import CyclicReduction, ParallelRiccati, Riccati, TreeReduction
from mpcsolve.backends.threads import available_threads
from mpcsolve.problems.sample_problems import PLANTS, sample_problem
from mpcsolve.solvers import registry as strategies
from tests.memory import traced
from tests.outcomes import solved

every_kind = pytest.mark.parametrize("kind", [ParallelRiccati, TreeReduction, CyclicReduction])


def newton_system(backend, horizon, plant="unstable A"):
    """A function of a seed that factors for random weights, and returns the step for a random right-hand side."""
    problem = sample_problem(PLANTS[plant], horizon, np.random.default_rng(0))
    system = backend.prepare(problem)

    def step(seed):
        rng = np.random.default_rng(seed)
        rhs, out = rng.normal(size=(2, problem.n_variables + problem.n_equalities))
        assert system.factor(rng.uniform(0.1, 10, problem.n_rows), np.zeros(problem.n_variables))
        system.solve(rhs, out)
        return out

    return system, step


def helpers():
    return [thread for thread in threading.enumerate() if thread.name == "mpcsolve"]


@every_kind
@pytest.mark.parametrize(
    "options", [{"threads": 0}, {"threads": 1.5}, {"threads": True}, {"segment": 1}, {"segment": "2"}]
)
def test_a_bad_option_is_named(kind, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be None or a whole number"):
        kind(**options)


@pytest.mark.thorough
@every_kind
def test_any_horizon_goes_with_any_segment_length_and_thread_count(kind):
    for horizon in range(1, 20):
        expected = newton_system(Riccati(), horizon)[1](0)
        for options in {"segment": np.int8(3)}, {"segment": 4}, {"segment": 10**30}, {"threads": 5}, {"threads": 2}:
            np.testing.assert_allclose(newton_system(kind(**options), horizon)[1](0), expected, atol=1e-8)


@every_kind
@pytest.mark.parametrize(("horizon", "segment", "levels"), [(1023, 2, 10), (1024, 2, 11), (999, 10, 3), (999, None, 2)])
def test_the_tree_has_logarithmic_depth(kind, horizon, segment, levels):
    system, _ = newton_system(kind(threads=2, segment=segment), horizon)
    assert len(set(system.queue.level_end)) == 3 * levels


@every_kind
@pytest.mark.parametrize("plant", ["unstable A", "singular A", "an uncontrollable state"])
def test_segments_longer_than_the_closed_loop_remembers(kind, plant):
    expected = newton_system(Riccati(), 5000, plant)[1](0)
    for backend in kind(threads=3), kind(segment=2):
        np.testing.assert_allclose(newton_system(backend, 5000, plant)[1](0), expected, atol=1e-8)


@every_kind
def test_the_step_does_not_depend_on_who_computes_it(kind):
    (_, alone), (_, shared) = (newton_system(kind(threads=threads, segment=3), 300) for threads in (1, 4))
    for seed in range(300):
        np.testing.assert_array_equal(shared(seed), alone(seed))


@every_kind
def test_helpers_take_tasks_and_leave_afterwards(kind):
    system, step = newton_system(kind(threads=2, segment=8), 2000)
    (work,) = system.run.owners
    scratch = getattr(work, "tree", work).scratch
    assert any(step(seed).any() and scratch[len(scratch) // 2 :].any() for seed in range(200))
    for thread in helpers():
        thread.join(10)
    assert not helpers()


def test_a_thread_number_has_one_helper_however_many_are_started():
    system, step = newton_system(ParallelRiccati(threads=2, segment=8), 2000)
    expected, (helper,) = step(0), system._helpers
    for _ in range(50):
        threading.Thread(target=helper._serve).start()
        np.testing.assert_array_equal(step(0), expected)


@pytest.mark.thorough
def test_python_exits_while_a_daemon_thread_is_solving():
    program = """
import threading, time, mpcsolve
plant = mpcsolve.plants.mass_chain(10)
mpc = plant.controller(horizon=300, solver="interior_point", backend=mpcsolve.backends.ParallelRiccati(threads=2))
solving = threading.Thread(target=lambda: [mpc.step(plant.x0) for _ in range(10**6)], daemon=True)
solving.start()
time.sleep(0.1)
assert solving.is_alive()
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=200).returncode == 0


@pytest.mark.parametrize("order", [2, 3, 4])
def test_cyclic_reduction_with_a_weight_on_one_end_of_a_finely_sampled_chain(order):
    model, x = LinearModel.from_continuous(np.eye(order, k=1), np.eye(order)[-1], dt=0.01), np.eye(order)[0]
    serial, cyclic = (
        solved(MPCController(500, x, 0.1, u_min=-1, u_max=1, backend=backend).fit(model).solve(x))
        for backend in ("riccati", "cyclic_reduction")
    )
    assert cyclic.status.name == "SOLVED" and cyclic.cost == pytest.approx(serial.cost, rel=1e-6)


def test_it_works_alone_when_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    expected = newton_system(ParallelRiccati(threads=2), 50)[1](0)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    np.testing.assert_array_equal(newton_system(ParallelRiccati(threads=2), 50)[1](0), expected)


@every_kind
def test_wrong_arrays_are_refused_and_leave_the_system_usable(kind):
    system, step = newton_system(kind(threads=2), 10)
    expected = step(0)
    with pytest.raises(ValueError, match="one weight for each row"):
        system.factor(np.ones(3), np.ones(3))
    with pytest.raises(ValueError, match="one entry for each variable"):
        system.solve(expected, expected[1:])
    np.testing.assert_array_equal(step(0), expected)


@every_kind
def test_user_threads_can_share_a_backend(kind):
    def inputs(backend):
        return plants.aircraft().run(20, horizon=60, solver="interior_point", backend=backend).u

    backend = pickle.loads(pickle.dumps(kind(threads=2)))
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(inputs, [backend] * 8)), [inputs(backend)] * 8)


WORKERS = """
import multiprocessing, os, joblib, numba, threadpoolctl, mpcsolve

def settings():
    return dict(os.environ), numba.config.NUMBA_NUM_THREADS, threadpoolctl.threadpool_info()

def first_inputs(controllers):
    return [mpc.solve([0, 2, 0, 2]).u[0].tolist() for mpc in controllers]

def inherited(_):
    return first_inputs(controllers)

if __name__ == "__main__":
    before, kinds = settings(), [getattr(mpcsolve.backends, name) for name in NAMES]
    aircraft = mpcsolve.plants.aircraft()
    controllers = [aircraft.controller(solver="interior_point", backend=kind(2, 4)) for kind in kinds]
    expected = first_inputs(controllers)
    assert settings() == before
    if "fork" in multiprocessing.get_all_start_methods():
        first_inputs(controllers)  # so that helpers are alive at the fork
        with multiprocessing.get_context("fork").Pool(2) as pool:
            assert pool.map(inherited, range(4)) == [expected] * 4
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(first_inputs, [controllers]) == expected
    assert joblib.Parallel(2)(joblib.delayed(first_inputs)(controllers) for _ in range(2)) == [expected] * 2
    print(first_inputs(controllers) == expected)
"""


@pytest.mark.thorough
def test_worker_processes_agree_and_no_setting_changes(tmp_path):
    script = tmp_path / "workers.py"
    script.write_text(WORKERS.replace("NAMES", '("ParallelRiccati", "TreeReduction", "CyclicReduction")'))
    result = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert (result.returncode, result.stdout) == (0, "True\n"), result.stderr


@pytest.mark.parametrize(("setting", "expected"), [("1", 1), ("3,1", 3), ("64", 8), ("", 8), ("0", 8), ("many", 8)])
def test_the_default_thread_count_heeds_the_environment(monkeypatch, setting, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert available_threads() == expected


@pytest.mark.parametrize(
    ("solver", "horizon", "processors", "expected"),
    [
        ("interior_point", 300, 8, ParallelRiccati(threads=2)),
        ("interior_point", 300, 1, Riccati()),
        ("interior_point", 100, 8, Riccati()),
        ("auto", 300, 8, Riccati()),
    ],
)
def test_auto_takes_two_threads_only_where_they_gain(monkeypatch, solver, horizon, processors, expected):
    monkeypatch.setattr(strategies, "available_threads", lambda: processors)
    assert plants.mass_chain(20).controller(solver=solver, horizon=horizon).backend_ == expected


@pytest.mark.thorough
@every_kind
@pytest.mark.parametrize("segment", [None, 2])
def test_the_memory_limit_counts_the_backend(kind, segment):
    plant, options = plants.mass_chain(8), {"horizon": 300, "backend": kind(threads=2, segment=segment)}
    plant.controller(**options | {"horizon": 2})
    peak = traced(lambda: plant.controller(**options).step(plant.x0))[1]
    with pytest.raises(ValueError, match="memory_limit"):
        plant.controller(**options, memory_limit=peak)
    plant.controller(**options, memory_limit=2 * peak)
    with pytest.raises(ValueError, match="memory_limit"):
        MPCController(10**12, 1, 1, backend=options["backend"]).fit(1, 1)
