import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text

from mpcsolve import LinearConstraint, LinearModel, MPCController, plants
from mpcsolve.plotting import Timing, plot_comparison, plot_fields, plot_tree
from mpcsolve.plotting.style import add_legend
from mpcsolve.plotting.text import as_text, wrapped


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


def state_label(name, path):
    loop = MPCController(3, 1, 1).fit(LinearModel(0.5, 1.0, state_names=[name])).simulate([1], 2)
    return loop.plot(path).axes[0].get_ylabel()


@pytest.mark.parametrize(
    "name", ["$ in, % of $", "from $5 to $10", "[$/kg] or [$/t]", r"$\nocommand$", "$a^$", "$$", "_hidden", "$ # & {"]
)
def test_a_name_that_is_no_formula_is_drawn_as_written(name):
    assert wrapped(name, width=40) == as_text(name) == name.replace("$", r"\$")


@pytest.mark.parametrize("name", ["$x$", "$ x + y $", "$dx / dt$", r"$\alpha_1$ and $T$ [K]", r"$c$ in \$", r"5\$"])
def test_formulas_and_escapes_are_kept(name):
    assert wrapped(name, width=40) == as_text(name) == name


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["the sum that is spent in $ and all that is saved, % of $", "x" * 5000, "a\0\tb" * 99]
)
def test_any_name_can_be_drawn_in_a_few_lines(name, tmp_path):
    assert len(state_label(name, tmp_path / "a.svg").splitlines()) <= 5


def test_names_are_text_in_the_other_figures(tmp_path):
    name = "_ $ % $"
    timings = [Timing(name, 1e-7, 2e-7, 1e-3, np.inf), Timing("long " * 200, np.nan, np.nan, np.nan, np.nan)]
    fields = {name: np.array([[[1, np.nan], [np.inf, 2]]])}
    figures = [
        plot_comparison(timings, tmp_path / "a.svg"),
        plot_fields(fields, [name], name, np.eye(2, dtype=bool), tmp_path / "b.svg"),
        plot_tree(np.array([-1]), np.array([1]), [name], np.array([0]), tmp_path / "c.svg"),
    ]
    assert all(any(r"_ \$ % \$" in text.get_text() for text in figure.findobj(Text)) for figure in figures)


def test_an_output_that_is_a_state_shares_its_panel():
    model = LinearModel(0.5 * np.eye(2), [1, 2], [[0, 1], [1, 1]], output_names=["level", "sum"])
    mpc = MPCController(3, [0, 1], Qy=[1, 0], R_delta=1, y_max=[2.5, None], x_min=[None, -1]).fit(model)
    figure = mpc.simulate([0, 0], 4, x_ref=1, y_ref=2).plot()
    assert labels(figure)[:-1] == ["sum", "x[0]", "level", "u[0]"]
    drawn = [
        [[line.get_ydata()[0] for line in lines(ax, kind)] for ax in figure.axes] for kind in ("reference", "bound")
    ]
    assert drawn == [[[], [], [1, 2], [], []], [[], [], [-1, 2.5], [], []]]


@pytest.mark.parametrize(("scale", "origin"), [(1e-15, 0), (1e200, 0), (1, 1e7), (1e-3, 1e7)])
def test_a_signal_fills_its_panel_in_any_units(scale, origin, tmp_path):
    loop = scalar_loop()
    x = origin + scale * loop.x
    bottom, top = replace(loop, x=x, u=1e4 * loop.u).plot(tmp_path / "a.svg").axes[0].get_ylim()
    assert bottom < x.min() < x.max() < top and np.ptp(x) > 0.5 * (top - bottom)


@pytest.mark.thorough
@pytest.mark.parametrize("lost", [np.nan, np.inf, 1e308])
@pytest.mark.parametrize("first", [0, 5])
def test_values_that_cannot_be_drawn_are_counted(lost, first, tmp_path):
    loop = scalar_loop()
    loop.x[first:] = lost
    assert loop.plot(tmp_path / "a.svg").axes[0].get_title("right") == f"{9 - first} not finite"


def test_a_long_legend_takes_more_rows():
    figure = Figure(figsize=(4, 3), layout="constrained")
    ax = figure.add_subplot()
    for index in range(4):
        ax.plot([0, 1], label=f"a rather long entry, number {index}")
    add_legend(figure)
    figure.draw_without_rendering()
    (box,) = [legend.get_window_extent() for legend in figure.legends]
    assert 0 < box.x0 < box.x1 < figure.bbox.x1


def test_a_bound_that_moves_is_a_staircase_with_gaps():
    mpc = MPCController(3, 1, 1, u_max=1, x_min=-9, x_ref=5).fit(0.9, 1.0)
    figure = mpc.simulate([0], 5, u_max=[1, 2, np.inf, 1, 1], x_min=[0.5, 1, None, 2, None]).plot()
    state, push = figure.axes[:2]
    (on_input,) = lines(push, "bound")
    expected = [[0, 1], [1, 1], [1, 2], [2, 2], [2, np.nan], [3, np.nan], [3, 1], [5, 1]]
    np.testing.assert_array_equal(on_input.get_xydata(), expected)
    (on_state,) = lines(state, "bound")
    corners = on_state.get_xydata().tolist()
    assert corners[:3] == [[0, 0.5], [2, 0.5], [2, 1]]  # x[2] has the bound 1, and may rise to it from x[1]
    (alone,) = lines(state, "_bound")
    assert alone.get_xydata().tolist() == [[4, 2]]
    assert len(state.collections) == len(push.collections) == 1


def test_prices_rates_and_constraints_get_a_panel_if_they_vary():
    model = LinearModel(0.9, [[1, 1]], dt=3600.0, input_names=["pump [kW]", "fan"])
    rules = [LinearConstraint(D=[1, 1], upper=5, name="supply"), LinearConstraint([2], upper=9, name="twice")]
    mpc = MPCController(3, 1, 1, u_cost=[1, 1], du_max=4, constraints=rules).fit(model)
    assert labels(mpc.simulate([0], 4).plot())[:-1] == ["x[0]", "pump [kW]", "fan"]
    moving = {"u_cost": [[1, 1], [2, 1]], "limits": {"supply": (None, [4, 3]), "twice": (None, [9, 8])}}
    loop = mpc.simulate([1], 48, du_max=[[4, 4], [3, 3]], **moving)
    figure = loop.plot()
    added = ["twice", "change of pump [kW]", "change of fan", "supply", "price of pump per kW"]
    assert labels(figure)[3:-1] == added
    np.testing.assert_allclose(lines(figure.axes[3], "constraint")[0].get_ydata(), 2 * loop.x[:, 0])
    np.testing.assert_allclose(lines(figure.axes[6], "constraint")[0].get_ydata()[:-1], loop.u.sum(axis=1))
    time = figure.axes[-1]
    assert time.get_xlabel() == "time [h]" and "24" in [label.get_text() for label in time.get_xticklabels()]


def test_a_whole_valued_input_has_whole_ticks():
    loop = scalar_loop(u_min=0, u_max=1)
    ticks = replace(loop, u=np.arange(8.0)[:, None] % 2).plot().axes[1].get_yticks()
    np.testing.assert_array_equal(ticks, ticks.round())
