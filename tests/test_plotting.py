import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from mpcsolve import LinearModel, MPCController, plants


@pytest.fixture(autouse=True)
def _no_display():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def scalar_loop(x0=1.0, steps=8, **settings):
    return MPCController(5, 1, 1, **settings).fit(0.9, 1.0).simulate([x0], steps)


def labels(figure):
    return [" ".join(ax.get_ylabel().split()) for ax in figure.axes]


def lines(ax, label):
    return [line for line in ax.get_lines() if line.get_label() == label]


def test_the_figure_holds_the_run():
    loop = plants.aircraft().run()
    figure = loop.plot()
    model = plants.aircraft().model
    assert labels(figure)[:-1] == [*model.state_names, *model.input_names]
    assert labels(figure)[-1].startswith("solve time")
    rate, pitch, elevator, time = (figure.axes[i] for i in (2, 3, 4, -1))
    np.testing.assert_array_equal(lines(rate, "state")[0].get_xydata(), np.column_stack([loop.t, loop.x[:, 2]]))
    assert [line.get_ydata()[0] for line in lines(rate, "bound")] == [-15, 15]
    np.testing.assert_array_equal(lines(pitch, "reference")[0].get_ydata()[:-1], loop.x_ref[:, 3])
    (steps,) = lines(elevator, "input")
    assert steps.get_drawstyle() == "steps-post"
    np.testing.assert_array_equal(steps.get_ydata(), [*loop.u[:, 0], loop.u[-1, 0]])
    assert time.get_xlabel() == "time [s]"
    (legend,) = figure.legends
    assert [text.get_text() for text in legend.get_texts()] == ["state", "input", "reference", "bound"]


def test_time_is_in_samples_without_dt():
    assert scalar_loop().plot().axes[-1].get_xlabel() == "time [samples]"


def test_far_bounds_are_named_but_do_not_set_the_scale():
    ax = scalar_loop(u_min=-0.6, u_max=1e6).plot().axes[1]
    bottom, top = ax.get_ylim()
    assert -1 < bottom < -0.6 and top < 1
    assert "1e+06" in ax.get_title("right")


def test_the_default_reference_does_not_flatten_a_signal_far_from_zero():
    loop = MPCController(5, 0, 1).fit(0.999, 1.0).simulate([300.0], 5)
    assert loop.plot().axes[0].get_ylim()[0] > 290


def test_one_step_at_rest(tmp_path):
    figure = scalar_loop(x0=0.0, steps=1).plot(tmp_path / "rest.png")
    assert all(low < high for axes in figure.axes for low, high in (axes.get_xlim(), axes.get_ylim()))


def test_many_signals_are_grouped_by_name(tmp_path):
    figure = plants.mass_chain(20).run(3).plot(tmp_path / "chain.png")
    assert labels(figure)[:-1] == ["position 1 to position 20", "velocity 1 to velocity 20", "force 1 to force 19"]
    assert (
        sum(line.get_drawstyle() == "steps-post" and line.get_linestyle() == "-" for line in figure.axes[2].lines) == 19
    )


def test_many_unrelated_names_share_a_panel():
    model = LinearModel(0.5 * np.eye(20), np.ones(20), state_names=list("abcdefghijklmnopqrst"))
    assert labels(MPCController(3, 1, 1).fit(model).simulate(np.ones(20), 3).plot())[:-1] == ["all 20 states", "u[0]"]


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("PDF", b"%PDF"), ("svg", b"<?xml")])
def test_saving_leaves_matplotlib_as_it_was(tmp_path, suffix, start):
    before, path = matplotlib.rcParams.copy(), tmp_path / f"loop.{suffix}"
    assert isinstance(scalar_loop().plot(path), Figure)
    assert path.read_bytes().startswith(start)
    assert not pyplot.get_fignums()
    assert matplotlib.rcParams == before


def test_without_a_path_pyplot_can_show_the_figure():
    assert [scalar_loop().plot().number] == pyplot.get_fignums()


@pytest.mark.parametrize(
    ("name", "expected"),
    [("loop.doc", "image format"), ("loop", "image format"), ("no/loop.png", "exists"), ("folder.png", "written")],
)
def test_bad_paths(tmp_path, name, expected):
    (tmp_path / "folder.png").mkdir()
    with pytest.raises(ValueError, match=f"path must .*{expected}.*{name}"):
        scalar_loop().plot(tmp_path / name)


def test_a_path_of_the_wrong_type():
    with pytest.raises(ValueError, match="path must be a file name, got int"):
        scalar_loop().plot(3)


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, mpcsolve.cli; print(*{'matplotlib', 'qpsolvers', 'casadi', 'tqdm'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"


def test_each_scenario_reaches_a_bound():
    assert np.count_nonzero(np.abs(plants.aircraft().run().x[:, 2]) >= 15) >= 10
    assert np.count_nonzero(np.abs(plants.linear_quadrotor().run().x[:, 7]) >= 0.2) >= 10
    assert np.count_nonzero(np.abs(plants.mass_chain().run().u) >= 0.5 - 1e-9) >= 10


@pytest.mark.parametrize("formula", [r"$\theta_\mathrm{elevation}$", r"$\dot \theta - \omega$"])
def test_a_long_name_is_not_broken_inside_a_formula(formula, tmp_path):
    model = LinearModel(0.5, 1.0, state_names=[f"angular rate {formula} [rad/s]"])
    rows = MPCController(3, 1, 1).fit(model).simulate([1], 2).plot(tmp_path / "a.png").axes[0].get_ylabel().splitlines()
    assert len(rows) > 1 and any(formula in row for row in rows)
