"""Small objects that stand for huge arrays are refused by their size, before anything is allocated."""

import numpy as np
import pytest
from scipy import sparse

from mpcsolve import (
    L1Cost,
    LinearConstraint,
    LinearModel,
    MovingHorizonEstimator,
    MPCController,
    NetworkModel,
    ScenarioTree,
    solve_nlp,
    solve_qp,
)
from tests.memory import traced
from tests.tiers import quick_first

N = 100_000
IDENTITY, MODEL = sparse.eye(N, format="csr"), LinearModel(0.9 * np.eye(2), [1, 1])


def view(*shape):
    return np.broadcast_to(1.0, shape)


def controller(model=MODEL, **params):
    return MPCController(**{"horizon": 5, "Q": 1, "R": 1} | params).fit(model)


def estimator(model=MODEL, **params):
    return MovingHorizonEstimator(3, **{"process_cov": 1, "measurement_cov": 1, "x0": 0, "P0": 1} | params).fit(model)


CASES = {
    "sparse A": lambda: LinearModel(IDENTITY, np.ones(N)),
    "broadcast A": lambda: LinearModel(view(10**9, 2, 2), [1, 1]),
    "one row repeated": lambda: LinearModel([[0.0] * N] * N, 1),
    "sampling": lambda: LinearModel.from_continuous(1, np.ones((1, N)), dt=1),
    "outputs": lambda: controller(LinearModel(1, 1, np.ones((20_000, 1)))),
    "disturbances": lambda: controller(LinearModel(1, 1, E=np.ones((1, N)))),
    "weight": lambda: controller(Q=IDENTITY),
    "bound": lambda: controller(u_max=view(10**10)),
    "constraint": lambda: controller(constraints=LinearConstraint(sparse.coo_array((10**9, 2)), upper=1)),
    "constraints": lambda: controller(constraints=[LinearConstraint([1, 1], upper=1)] * 10**6),
    "l1 cost": lambda: controller(costs=L1Cost(view(10**9, 2))),
    "state": lambda: controller().step(range(10**10)),
    "reference": lambda: controller().step([0, 0], x_ref=view(10**10, 2)),
    "noise": lambda: controller().simulate([0, 0], 3, noise=(None, view(10**10, 2))),
    "sensors": lambda: estimator(LinearModel(1, 1, np.ones((N, 1)))),
    "noise channels": lambda: estimator(G=np.ones((2, 10_000))),
    "covariances": lambda: estimator(process_cov=view(10**9, 2, 2)),
    "record": lambda: estimator().smooth([[1.0] * N] * N),
    "scenarios": lambda: ScenarioTree([MODEL] * 10**6, view(10**6)),
    "network": lambda: NetworkModel([(np.eye(500), None)] * 10**4),
    "qp": lambda: solve_qp(view(N, N), np.ones(N)),
    "nlp": lambda: solve_nlp(lambda x: x[0], view(10**10)),
}


@pytest.mark.parametrize("case", quick_first(3, CASES))
def test_it_is_refused_by_its_size(case):
    def attempt():
        with pytest.raises(ValueError, match=r"\d GB|may list \d+"):
            CASES[case]()

    controller(), estimator()  # to compile takes memory too
    assert max(traced(attempt)) < 50e6
