"""Linear estimation, against statsmodels' Kalman filter and smoother and against Clarabel."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.datasets
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

from mpcsolve import InfeasibleError, LinearModel, MovingHorizonEstimator, SolverError, Status
from mpcsolve.solvers.registry import EXACT_BACKENDS
from tests.generators.random_records import FEATURES, random_record
from tests.memory import traced
from tests.oracles.estimation_oracle import by_clarabel, kalman
from tests.tiers import quick_first

CLOSE = {"rtol": 1e-9, "atol": 1e-9}
NEAR = {"rtol": 1e-6, "atol": 1e-6}


def assert_is_kalman(record, estimator, **tolerance):
    filtered, smoothed = kalman(record)
    found = zip(*((x, estimator.covariance_) for x in record.steps(estimator)), strict=True)
    for ours, theirs in zip(
        [*found, *estimator.smooth(record.Y, record.U[:-1], p=record.p, return_cov=True)],
        [*filtered, *smoothed],
        strict=True,
    ):
        assert_allclose(ours, theirs, **tolerance or CLOSE)


@pytest.mark.parametrize("horizon", [1, 2, 7, 40])
@pytest.mark.parametrize("feature", ["plain", *FEATURES])
def test_without_bounds_any_window_is_the_kalman_filter(feature, horizon):
    record = random_record(horizon, [feature])
    assert_is_kalman(record, record.estimator(horizon))


@pytest.mark.parametrize("seed", range(40))
def test_so_is_any_mix_of_features(seed):
    record = random_record(seed)
    assert_is_kalman(record, record.estimator(1 + seed % 7))


@pytest.mark.parametrize("backend", ["riccati", "parallel_riccati", "tree_reduction"])
def test_a_record_long_enough_to_settle_between_its_gaps(backend):
    record = random_record(4, ["correlated"], count=1500)
    record.Y[200:210], record.Y[1300, 0] = np.nan, np.nan
    assert_is_kalman(record, record.estimator(3, backend=backend))


@pytest.mark.parametrize(
    ("name", "structure", "variances"),
    [
        ("nile", {"level": "local level"}, [15099.0, 1469.1]),
        ("co2", {"level": "smooth trend", "freq_seasonal": [{"period": 52.18, "harmonics": 2}]}, [0.09, 1e-4, 1e-4]),
    ],
)
def test_on_real_data(name, structure, variances):
    """The Nile's yearly flow at Aswan, and Mauna Loa's weekly CO₂ with its gaps, as statsmodels ships them."""
    series = getattr(statsmodels.datasets, name).load_pandas().data.iloc[:, -1]
    peer = UnobservedComponents(series.to_numpy(), **structure, tolerance=0)
    x0, P0 = series.iloc[0] * np.eye(peer.k_states)[0], variances[0] * 10 * np.eye(peer.k_states)
    peer.ssm.initialize_known(x0, P0)
    expected, model = peer.smooth(variances, return_ssm=True), LinearModel(peer["transition"], None, peer["design"])
    options = {"x0": x0, "P0": P0, "G": peer["selection"]}
    estimator = MovingHorizonEstimator(12, peer["state_cov"], peer["obs_cov"], **options).fit(model)
    assert series.isna().any() == (name == "co2")
    assert_allclose([estimator.step(y) for y in series], expected.filtered_state.T, rtol=0, atol=1e-8)
    assert_allclose(estimator.smooth(series), expected.smoothed_state.T, rtol=0, atol=1e-8)


def assert_is_clarabels(record, **options):
    (x, cost), estimator = by_clarabel(record), record.estimator(len(record.Y), **options)
    found = estimator.solve(record.Y, record.U, p=record.p)
    assert_allclose(list(record.steps(estimator))[-1], x[-1], **NEAR)
    for each in found, estimator.solution_:
        assert each.status is Status.SOLVED
        assert_allclose(each.x, x, **NEAR)
        assert_allclose(each.cost, cost, rtol=1e-7)
        assert_allclose(each.v, record.Y - (record.C @ x[..., None])[..., 0], **NEAR)
        moved = (record.A @ x[..., None] + record.G @ each.w[..., None])[..., 0] + record.drive
        assert_allclose(moved[:-1], x[1:], **NEAR)
    return found


@pytest.mark.parametrize("seed", quick_first(12, range(48)))
def test_with_bounds_it_is_clarabels_result(seed):
    assert_is_clarabels(random_record(seed, bounded=["x", "w", "v", "xw", "wv", "xwv"][seed % 6], count=12))


@pytest.mark.parametrize("backend", EXACT_BACKENDS)
@pytest.mark.parametrize("solver", ["auto", "active_set", "interior_point"])
def test_under_every_solver_and_backend(solver, backend):
    record = random_record(5, ["correlated", "missing"], bounded="xwv", count=10)
    found = assert_is_clarabels(record, solver=solver, backend=backend)
    assert found.method == solver.replace("auto", "interior_point")
    assert np.abs(found.x - kalman(record)[1][0]).max() > 0.01, "the bounds are active"


@pytest.mark.parametrize("solver", ["aihs", "ihs"])
def test_under_the_horizon_splitting_methods(solver):
    assert_is_clarabels(random_record(3, [], bounded="x", count=3), solver=solver)


@pytest.mark.parametrize("seed", range(10))
def test_dropping_a_sample_does_not_move_the_solution(seed):
    """The arrival cost keeps what the bounds did, so a sample that says nothing leaves the other states as they are."""
    record = random_record(seed, ["correlated"] * (seed % 2), bounded="wv", count=12)
    record.bounds["w_max"], record.bounds["w_min"] = np.inf, np.minimum(record.bounds["w_min"], 0)
    estimator = record.estimator(3)
    list(record.steps(estimator))
    before = estimator.solution_.x
    estimator.step(None, record.U[-1], p=0)
    assert_allclose(estimator.solution_.x[:-1], before[1:], **NEAR)


def test_the_arrival_cost_remembers_the_bounds():
    """A level that can only rise: a window of two is far nearer to the whole record's estimate than the filter is."""
    rng = np.random.default_rng(0)
    Y = np.cumsum(np.abs(rng.normal(0, 0.1, 150)) * (rng.random(150) < 0.2)) + rng.normal(0, 0.3, 150)
    short, whole, free = (
        MovingHorizonEstimator(horizon, 0.01, 0.09, x0=0, P0=1, w_min=least).fit(LinearModel(1, None))
        for horizon, least in ((4, 0), (150, 0), (4, None))
    )
    short, whole, free = (np.array([each.step(y) for y in Y]) for each in (short, whole, free))
    assert np.abs(short - whole).mean() < 0.5 * np.abs(free - whole).mean()


@pytest.mark.parametrize("solver", ["auto", "interior_point"])
@pytest.mark.parametrize(("process_cov", "allowed"), [(0, 1e-9), (1e-4, 0.04), (1, 1e-5)])
def test_a_bound_that_was_once_active_leaves_no_lasting_bias(process_cov, allowed, solver):
    estimator = MovingHorizonEstimator(8, process_cov, 1, x0=0, P0=100, x_min=0, solver=solver).fit(
        LinearModel(1, None)
    )
    Y = np.repeat([-1.0, 1.0], [30, 40])
    assert_allclose([estimator.step(y) for y in Y][-1], estimator.smooth(Y)[-1], atol=allowed)


def test_nor_does_it_bias_a_constant_that_drives_the_bounded_state():
    model, Y = LinearModel([[0.5, 0.5], [0, 1]], None, [1, 0]), np.repeat([-1.0, 1.0], [100, 300])
    estimator = MovingHorizonEstimator(10, [0.01, 0], 1, x0=0, P0=1, x_min=[0, None]).fit(model)
    assert_allclose([estimator.step(y) for y in Y][-1], estimator.smooth(Y)[-1], atol=0.01)


def test_equal_bounds_on_the_noise_are_met_exactly():
    record = random_record(1, [], count=10)
    record.bounds = {
        "v_min": [0, *[-np.inf] * (record.Y.shape[1] - 1)],
        "v_max": [0, *[np.inf] * (record.Y.shape[1] - 1)],
    }
    assert np.abs(assert_is_clarabels(record).v[:, 0]).max() < 1e-9


@pytest.mark.parametrize("seed", range(12))
def test_the_units_of_the_signals_do_not_matter(seed):
    record, rng = random_record(seed, bounded="xv" * (seed % 2), count=15), np.random.default_rng(seed)
    x, y, w = (10.0 ** rng.uniform(-6, 6, size) for size in (len(record.x0), record.Y.shape[1], record.G.shape[2]))
    noise = np.append(w, y)
    scaled = replace(
        record,
        **{name: x[:, None] * getattr(record, name) / unit for name, unit in (("A", x), ("B", 1), ("E", 1), ("G", w))},
        C=y[:, None] * record.C / x,
        offset=x * record.offset,
        joint=record.joint * np.outer(noise, noise),
        x0=x * record.x0,
        P0=record.P0 * np.outer(x, x),
        Y=y * record.Y,
        bounds={name: limit * (x if name[0] == "x" else y) for name, limit in record.bounds.items()},
    )
    assert_allclose(list(scaled.steps(scaled.estimator(20))) / x, list(record.steps(record.estimator(20))), **NEAR)
    expected = record.estimator().smooth(record.Y, record.U, p=record.p)
    assert_allclose(scaled.estimator().smooth(scaled.Y, scaled.U, p=scaled.p) / x, expected, **NEAR)


def test_a_far_origin_and_a_vague_prior_cost_no_accuracy():
    """Centimetres, at the Earth's radius."""
    model, Y = LinearModel([[1, 0.1], [0, 1]], None, [1, 0]), np.random.default_rng(0).normal(0, 0.01, 60)
    near, far = (MovingHorizonEstimator(5, [0, 1e-6], 1e-4, x0=[x, 0], P0=1e8).fit(model) for x in (0, 6.4e6))
    assert_allclose([far.step(y + 6.4e6) - [6.4e6, 0] for y in Y], [near.step(y) for y in Y], atol=1e-6)
    assert_allclose(far.solution_.cost, near.solution_.cost, rtol=1e-4)
    line = np.polyfit(0.1 * np.arange(60), Y, 1)
    rigid = MovingHorizonEstimator(5, 0, 1e-4, x0=0, P0=1e8).fit(model)
    assert_allclose(rigid.smooth(Y)[0], line[::-1], atol=1e-12)
    assert_allclose([rigid.step(y) for y in Y][-1], [np.polyval(line, 5.9), line[0]], atol=1e-10)


@pytest.mark.parametrize("delay", [0.2, 0.25])
def test_a_delayed_input_acts_late(delay):
    A, B = [[0, 1], [-2, -1]], [0, 1]
    (U, Y), fine = np.random.default_rng(0).normal(size=(2, 30)), LinearModel.from_continuous(A, B, dt=0.05)
    acting = np.concatenate([np.full(round(delay / 0.05), 0.7), np.repeat(U, 2)])[:60].reshape(30, 2)
    halves = LinearModel(fine.A @ fine.A, np.hstack([fine.A @ fine.B, fine.B]), [1, 0])
    delayed, expected = (
        MovingHorizonEstimator(4, 0.1, 1, x0=0, P0=1).fit(model)
        for model in (LinearModel.from_continuous(A, B, [1, 0], dt=0.1, delay=delay), halves)
    )
    assert_allclose(delayed.smooth(Y, U, u_prev=0.7), expected.smooth(Y, acting), **CLOSE)
    for k, y in enumerate(Y):
        assert_allclose(delayed.step(y, U[k - 1] if k else 0.7), expected.step(y, acting[k - 1]), **CLOSE)


def test_an_outlier_beyond_the_bounds_is_named_and_can_be_skipped():
    estimator, twin = (
        MovingHorizonEstimator(3, 1, 1, x0=0, P0=1, w_min=-1, w_max=1, v_min=-1, v_max=1).fit(LinearModel(1, None))
        for _ in range(2)
    )
    for y in np.zeros(6):
        estimator.step(y), twin.step(y)
    with pytest.raises(InfeasibleError, match=r"v_max of output 0 at sample 6.*w_max of channel 0 at sample") as caught:
        estimator.step(50)
    assert ("v_max", "upper", 0, (6,)) in caught.value.solution.conflict
    assert np.array_equal(estimator.covariance_, twin.covariance_) and estimator.solution_.cost == twin.solution_.cost
    assert [estimator.step(y) for y in (None, 0.5)] == [twin.step(y) for y in (np.nan, 0.5)]
    with pytest.raises(InfeasibleError, match=r"strongest at sample 123[345]\."):
        estimator.smooth(np.where(np.arange(3000) == 1234, 50, np.random.default_rng(0).uniform(-1, 1, 3000)))


def test_a_record_beyond_double_precision_is_not_called_solved():
    """A state that doubles, and that no noise reaches."""
    estimator = MovingHorizonEstimator(3, 0, 1, x0=0, P0=1).fit(LinearModel(2, None))
    with pytest.raises(SolverError, match="double precision"):
        estimator.smooth(np.ones(2000))


@pytest.mark.thorough
def test_a_record_that_is_too_long_is_refused_before_its_problem_is_built():
    estimator = MovingHorizonEstimator(3, 1, 1, x0=0, P0=1, memory_limit=1e8).fit(
        LinearModel(np.eye(30), None, np.ones(30))
    )

    def refuse():
        with pytest.raises(ValueError, match="above the memory_limit"):
            estimator.smooth(np.zeros(100_000))

    assert traced(refuse)[1] < 2e7
    with pytest.raises(ValueError, match="Shorten the horizon"):
        estimator.set_params(horizon=10**9).fit(estimator.model_)


@pytest.mark.thorough
@pytest.mark.parametrize("x_min", [None, [0, None]])
def test_a_window_takes_no_more_than_the_memory_limit(x_min):
    def fit(horizon, **options):
        options |= {"x0": 0, "P0": 1, "x_min": x_min, "solver": "interior_point"}
        MovingHorizonEstimator(horizon, 1, 1, **options).fit(LinearModel(0.9 * np.eye(2), None, [1, 1]))

    fit(2)
    peak = traced(lambda: fit(3000))[1]
    with pytest.raises(ValueError, match="above the memory_limit"):
        fit(3000, memory_limit=peak)
