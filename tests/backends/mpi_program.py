"""What each rank does in test_mpi.py. `python -m tests.backends.mpi_program` under mpiexec runs every check."""

import copy
import pickle
import sys
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import mpcsolve
from mpcsolve import InfeasibleError, LinearModel, MovingHorizonEstimator, MPCController, NonlinearModel, Status
from mpcsolve.backends import ranks
from tests.generators.random_records import random_record
from tests.properties import linear_varying, nonlinear_varying

RANK, SIZE = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
CLOSE = {"rtol": 0, "atol": 1e-8}


def own_rows(count, seed=0):
    """Parts of uneven lengths, down to one row."""
    edges = [0, *np.sort(np.random.default_rng(seed).choice(np.arange(1, count), SIZE - 1, replace=False)), count]
    return slice(edges[RANK], edges[RANK + 1])


def check_the_backend_conforms():
    mpcsolve.check_backend("mpi", horizons=(1, 3, 17))


def check_records_whole_and_in_parts(seeds=range(12)):
    for seed in seeds:
        record = random_record(seed, bounded=["", "x", "xwv"][seed % 3], count=[25, 9, 60, 3][seed % 4])
        serial, shared = (record.estimator(backend=backend) for backend in ("riccati", "mpi"))
        expected, found = (each.solve(record.Y, record.U, p=record.p) for each in (serial, shared))
        assert found.status is Status.SOLVED
        for name in "x", "w", "v", "cost":
            assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7, atol=1e-7)
        covariances = serial.smooth(record.Y, record.U, p=record.p, return_cov=True)[1]
        assert_allclose(shared.smooth(record.Y, record.U, p=record.p, return_cov=True)[1], covariances, **CLOSE)
        if len(record.Y) >= SIZE:
            part = record[rows := own_rows(len(record.Y), seed)]
            x, P = part.estimator(backend="mpi").smooth(part.Y, part.U, p=part.p, in_parts=True, return_cov=True)
            assert_allclose(x, expected.x[rows], rtol=1e-7, atol=1e-7)
            assert_allclose(P, covariances[rows], **CLOSE)


def check_a_part_without_measurements_and_a_delay_across_parts():
    model = LinearModel.from_continuous([[0, 1], [-1, -0.5]], [0, 1], [1, 0], dt=0.1, delay=0.35)
    Y, U = np.random.default_rng(0).normal(size=(2, 2000))
    Y[3:1600] = np.nan
    serial, shared = (
        MovingHorizonEstimator(3, 0.1, 1, x0=0, P0=1, x_max=0.5, backend=backend).fit(model)
        for backend in ("auto", "mpi")
    )
    edges = {1: [0, 2000], 2: [0, 1000, 2000], 3: [0, 2, 1000, 2000], 4: [0, 500, 502, 1500, 2000]}[SIZE]
    rows = slice(*edges[RANK : RANK + 2])
    expected = serial.smooth(Y, U, u_prev=2)
    assert_allclose(shared.smooth(Y[rows], U[rows], u_prev=2, in_parts=True), expected[rows], atol=1e-7)


def check_parts_whose_noise_differs_in_rank():
    Q, Y = np.array([np.diag([0.1, 0.1 * (k // 5 % 2)]) for k in range(5 * SIZE)]), np.sin(np.arange(5.0 * SIZE))
    rows, model = slice(5 * RANK, 5 * RANK + 5), LinearModel([[1, 0.1], [0, 1]], None, [1, 0])
    found = MovingHorizonEstimator(3, Q[rows], 1, x0=0, P0=1, backend="mpi").fit(model).smooth(Y[rows], in_parts=True)
    assert_allclose(found, MovingHorizonEstimator(3, Q, 1, x0=0, P0=1).fit(model).smooth(Y)[rows], **CLOSE)


def check_only_reduced_blocks_travel():
    record, sizes = random_record(0, [], count=400), []
    nx, part, real = len(record.x0), record[own_rows(400)], ranks.Ranks.send
    estimator = part.estimator(backend="mpi")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            ranks.Ranks, "send", lambda self, message, rank: (sizes.append(message.size), real(self, message, rank))
        )
        patch.delattr(ranks.Ranks, "complete")
        estimator.smooth(part.Y, part.U, in_parts=True)
    assert max(MPI.COMM_WORLD.allgather(max(sizes, default=0))) == (3 * nx * nx if SIZE > 1 else 0)


def check_steps_and_controllers():
    record = random_record(1, bounded="x", count=8)
    serial, shared = (record.estimator(backend=backend) for backend in ("riccati", "mpi"))
    assert_allclose(list(record.steps(shared)), list(record.steps(serial)), **CLOSE)
    assert_allclose(pickle.loads(pickle.dumps(shared)).covariance_, serial.covariance_, **CLOSE)
    aircraft = mpcsolve.plants.aircraft()
    for solver in "active_set", "interior_point":
        assert_allclose(aircraft.run(3, backend="mpi", solver=solver).u, aircraft.run(3).u, atol=1e-6)
    for seed in range(6):
        assert not linear_varying.judge(seed, {"backend": "mpi", "solver": ("auto", "interior_point")[seed % 2]})[1]
    assert not nonlinear_varying.judge(2, ["prices", "blocks", "ring"], {"backend": "mpi"})[1]


def check_a_nonlinear_record():
    model = NonlinearModel(lambda x: [x[1], -np.sin(x[0])], 2, 0, dt=0.1, output=lambda x: [np.sin(x[0])])
    Y = np.sin(np.cos(0.1 * np.arange(40)))
    serial, shared = (
        MovingHorizonEstimator(5, 1e-3, 1e-2, x0=[1, 0], P0=1, backend=b).fit(model) for b in ("auto", "mpi")
    )
    assert_allclose(shared.smooth(Y), serial.smooth(Y), atol=1e-6)
    with pytest.raises(ValueError, match="in_parts needs"):
        shared.smooth(Y, in_parts=True)


def check_a_failure_on_one_rank_is_raised_on_all():
    record, is_culprit = random_record(3, ["correlated"], bounded="wv", count=40), RANK == SIZE - 1
    estimator, part = record.estimator(backend="mpi"), record[rows := own_rows(40)]
    with pytest.raises(ValueError, match="measurement_cov"):
        MovingHorizonEstimator(3, 1, -1 if is_culprit else 1, x0=0, P0=1, backend="mpi").fit(LinearModel(1, 1))
    with pytest.raises(ValueError, match="Y must be finite or NaN") as caught:
        estimator.smooth(part.Y + (np.inf if is_culprit else 0), part.U, in_parts=True)
    assert is_culprit or caught.value.__notes__ == [f"This happened on MPI rank {SIZE - 1}."]
    with pytest.raises(ValueError, match="y must be a vector"):
        estimator.step([0] * 9 if is_culprit else record.Y[0])

    class Overheated(Exception):  # a local class cannot be pickled
        pass

    def plant(x, u):
        if is_culprit:
            raise Overheated("too hot")
        return x

    controller = MPCController(5, 1, 1, backend="mpi").fit(1, 1)
    with pytest.raises(ValueError, match="x must be finite"):
        controller.step([np.nan if is_culprit else 1.0])
    with pytest.raises(Overheated if is_culprit else RuntimeError, match="too hot"):
        controller.simulate([1.0], 3, plant=plant)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(MemoryError):
        if is_culprit:  # in the middle of the iterations
            patch.setattr("mpcsolve.solvers.polish.Polisher.polish", lambda self: np.empty(2**58))
        estimator.smooth(part.Y, part.U, in_parts=True)
    if SIZE > 1:
        with pytest.raises(ValueError, match="different records"):
            estimator.smooth(part.Y, part.U)
        with pytest.raises(ValueError, match="different models, covariances or bounds"):
            record.estimator(backend="mpi", P0=1 + RANK).smooth(record.Y)
        with pytest.raises(RuntimeError, match="different ways"):
            estimator.step(record.Y[0]) if is_culprit else estimator.smooth(record.Y, record.U)

    jump = replace(record, Y=record.Y + 100 * (-1.0) ** np.arange(40)[:, None] * (np.arange(40)[:, None] > 30))
    with pytest.raises(InfeasibleError, match="sample"):
        jump.estimator().smooth(jump.Y, jump.U)
    with pytest.raises(InfeasibleError, match="sample"):
        estimator.smooth(jump.Y[rows], part.U, in_parts=True)
    limits = {"w_min": -1, "w_max": 1, "v_min": -1, "v_max": 1}
    stepping = MovingHorizonEstimator(2, 1, 1, x0=0, P0=1, backend="mpi", **limits).fit(LinearModel(1, None))
    stepping.step(0.3), stepping.step(-0.4)
    with pytest.raises(InfeasibleError):
        stepping.step(25)
    if is_culprit:
        copy.deepcopy(stepping).solution_, stepping.covariance_
    stepping.step(None)
    expected = record.estimator().smooth(record.Y, record.U)
    assert_allclose(estimator.smooth(part.Y, part.U, in_parts=True), expected[rows], atol=1e-7)


def end_early():
    estimator = MovingHorizonEstimator(3, 1, 1, x0=0, P0=1, backend="mpi").fit(LinearModel(1, 1))
    if RANK == 0:
        raise KeyError("the user's own mistake")
    estimator.smooth(np.zeros(10))


if __name__ == "__main__":
    names = sys.argv[1:] or [name for name in list(globals()) if name.startswith("check_")]
    for name in names:
        globals()[name]()
    sys.stdout.write(f"rank {RANK} of {SIZE} passed {len(names)} checks\n")
