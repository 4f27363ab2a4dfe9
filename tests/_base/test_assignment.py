"""Parameters that are changed behind a fitted object's back."""

import copy
import pickle

import numpy as np
import pytest
from sklearn.base import clone

from mpcsolve import LinearModel, MovingHorizonEstimator, MPCController, ScenarioTree

FAR = [-9.0]  # the input is then at its upper bound


def controller(model=None):
    return MPCController(5, 1, 0.01, u_max=np.array([1.0]), constraints=[]).fit(model or LinearModel(0.9, 1))


def estimator():
    return MovingHorizonEstimator(3, 1, 1, x0=[0], P0=1).fit(LinearModel(0.9, 1))


def assign(mpc):
    mpc.u_max = 0.25


def scale(mpc):
    mpc.u_max *= 0.25


def edit_entry(mpc):
    mpc.u_max[0] = 0.25


@pytest.mark.parametrize("edit", [assign, scale, edit_entry])
@pytest.mark.parametrize("use", ["step", "solve", "to_qp", "simulate"])
def test_the_next_use_warns_once_and_update_applies_the_edit(edit, use):
    mpc = controller()
    mpc.step(FAR)
    edit(mpc)
    with pytest.warns(UserWarning, match="u_max.*update") as caught:
        getattr(mpc, use)(FAR, *[2] * (use == "simulate"))
    assert caught[0].filename == __file__
    assert mpc.step(FAR) == pytest.approx(1)
    assert mpc.update().step(FAR) == pytest.approx(0.25)


@pytest.mark.parametrize("edit", [assign, scale, edit_entry])
@pytest.mark.parametrize(
    "renew", [lambda mpc: mpc.update(), lambda mpc: mpc.fit(0.9, 1), lambda m: clone(m).fit(0.9, 1)]
)
def test_an_edit_before_fit_or_update_needs_no_warning(edit, renew):
    edit(mpc := controller())
    assert renew(mpc).step(FAR) == pytest.approx(0.25)


def test_what_changes_nothing_needs_no_warning():
    limit = np.array([1.0])
    mpc = MPCController(5, 1, 0.01, u_max=limit).fit(0.9, 1)
    limit[0] = 0.5  # the controller has its own copy
    mpc.R = 0.01
    mpc.horizon = 7
    mpc.horizon = 5
    mpc.note = repr(mpc)
    assert mpc.u_max is limit
    assert mpc.set_params(Q=2).step(FAR) == pytest.approx(1)
    assert mpc._unedited_fit is not None


def test_a_warning_that_is_an_error_comes_until_it_is_heeded():
    mpc = controller()
    mpc.constraints.append(None)
    for _ in range(2):
        with pytest.raises(UserWarning, match="constraints"):
            mpc.step(FAR)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_knows_of_the_edit_and_has_its_own(duplicate):
    mpc = controller()
    assign(duplicate(mpc))
    assert mpc.step(FAR) == pytest.approx(1)
    assign(mpc)
    with pytest.warns(UserWarning, match="u_max"):
        duplicate(mpc).step(FAR)
    assert duplicate(mpc).update().step(FAR) == pytest.approx(0.25)


def test_an_attribute_of_the_fitted_model():
    mpc = controller()
    model = mpc.model_
    mpc.step(FAR)
    model.B = np.array([[100.0]])
    with pytest.warns(UserWarning, match=r"model_\.B"):
        mpc.step(FAR)
    assert mpc.update().step(FAR) == pytest.approx(controller(LinearModel(0.9, 100)).step(FAR))
    model.B = np.array([[2.0]])  # no longer the controller's
    mpc.step(FAR)
    mpc.model_.B = np.array([[1.0]])
    assert mpc.update(model=mpc.model_).step(FAR) == pytest.approx(1)


def test_an_attribute_of_a_fitted_tree():
    mpc = controller(ScenarioTree([(0.9, 1), (0.9, 2)], [0.5, 0.5]))
    mpc.model_.robust_horizon = 2
    with pytest.warns(UserWarning, match="robust_horizon"):
        mpc.step(FAR)


@pytest.mark.parametrize("use", ["step", "smooth", "solve"])
def test_an_estimator_warns_too(use):
    mhe = estimator()
    mhe.measurement_cov = 3
    with pytest.warns(UserWarning, match="measurement_cov.*fit"):
        getattr(mhe, use)([1.0])
    mhe.x0[0] = 1
    assert mhe.fit(0.9, 1).step(5.0) == pytest.approx(2)
