"""What is drawn for logs, residuals, families and runs."""

import base64
import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.colors import ListedColormap, to_hex
from matplotlib.text import Text
from mpl_toolkits.mplot3d.proj3d import proj_transform
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from setreach import (
    DataDrivenSystem,
    DataError,
    DimensionError,
    LinearSystem,
    Polytope,
    SetTheoreticMPC,
    Trajectory,
    TubeMPC,
)
from tests.plants import chain

ODD_NAMES = ["$x$ $\\nonsense$", "_hidden", "<b>a</b>"]


def printed_texts(figure):
    """The strings that a reader sees. A formula would be split into its glyphs."""
    svg = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg, format="svg")
    texts = ElementTree.fromstring(svg.getvalue()).iterfind(".//{*}text")
    return {(text.text or "").replace("\N{ZERO WIDTH SPACE}", "") for text in texts}


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def labelled(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line


def bar_ticks(ax):
    return [label.get_text() for label in ax.figure.axes[-1].get_yticklabels()]


def motor_run(top_speed=400):
    """Speed in rad/s and current in A. The family fills X, and the current meets its limit."""
    W = Polytope.box([-0.3, -0.01], [0.2, 0.01])
    plant = LinearSystem([[0.954, 1.547], [-0.031, 0.335]], [[0.91], [0.619]], W)
    X, U = Polytope.box([-50, -4], [top_speed, 8]), Polytope.box([-6], [24])
    setpoint = np.linalg.solve(np.eye(2) - plant.A, plant.B @ [10])
    mpc = SetTheoreticMPC(plant, X, U, 20, setpoint=setpoint, Q=np.eye(2), R=0.1)
    return mpc.simulate(plant, [0, 0], steps=20, rng=0)


def legend_is_clear(ax):
    """Whether the legend is in the figure, and off the axes, the colour bar and the titles."""
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    titles = [c for c in ax.get_children() if isinstance(c, Text) and c.get_text()]
    taken = [other.bbox for other in ax.figure.axes] + [t.get_window_extent() for t in titles]
    return ax.figure.bbox.count_contains(box.corners()) == 4 and not box.count_overlaps(taken)


def test_no_legend_covers_the_picture_or_a_later_title(mpc, run, system, plant, constraints):
    tube = TubeMPC(plant, *constraints, horizon=4)
    sets = plant.reach([1, 1], constraints[1], steps=3)
    pictures = [mpc.plot(run, run), tube.plan([-2, 1.1]).plot(), system.plot(), sets.plot(run)]
    for ax, place in zip(pictures, ["center", "left", "right", "center"], strict=True):
        assert legend_is_clear(ax)
        ax.set_title("a title that is long enough to reach the middle\nin two lines", loc=place)
        assert legend_is_clear(ax)


def test_labelled_sets_get_a_legend_that_fits(constraints):
    names = [f"the set with the number {k}" for k in range(6)]
    for k, name in enumerate(names):
        ax = (constraints[0] / (k + 1)).plot(label=name)
    assert legend_of(ax) == names and legend_is_clear(ax)
    own = ax.legend(loc="center")
    assert constraints[0].plot(label="later").get_legend() is own


def test_given_axes_get_a_legend_only_on_request(constraints):
    X, ax = constraints[0], plt.subplots(layout="constrained")[1]
    assert X.plot(ax=ax, label="a").get_legend() is None
    assert X.plot(label="b", legend=False).get_legend() is None
    assert legend_of(X.plot(ax=ax, legend=True)) == ["a", "b"] and legend_is_clear(ax)


def test_the_terminal_set_is_outlined_and_the_set_point_marked(scalar_run):
    mpc = motor_run().controller
    ax = mpc.plot()
    assert_allclose(labelled(ax, "terminal set").get_xydata()[:-1], mpc.sets[0].vertices())
    assert_array_equal(labelled(ax, "set point").get_xydata(), [mpc.setpoint])
    assert "terminal set" not in legend_of(mpc.plot(indices=[3]))
    assert_array_equal(labelled(scalar_run.controller.plot(), "set point").get_xydata(), [[0, 0]])


def test_states_of_unlike_sizes_get_panels_of_their_own():
    run = motor_run()
    returned = run.plot()
    speed, current, inputs, index = returned[0].figure.axes
    assert list(returned) == [speed, inputs, index]
    assert (speed.get_ylabel(), current.get_ylabel()) == ("x[0]", "x[1]")
    assert current.lines[1].get_ydata()[0] == 8
    Trajectory(run.x, run.u).plot(returned[:2])
    for panel, values in zip((speed, current), run.x.T, strict=True):
        assert_array_equal([panel.lines[k].get_ydata() for k in (0, -1)], [values] * 2)
    with pytest.raises(DimensionError, match="leave ax out"):
        Trajectory([0, 1], [0]).plot(returned[:2])


@pytest.mark.parametrize(
    ("sizes", "levels", "count"),
    [
        ([1, 2, 3], 0, 1),
        ([1e5, 1e-3, 2e5], 0, 2),
        (1, [300, 0, 1], 2),
        ([1, 0, np.nan], [0, 1e3, 0], 2),
        ([1, 1e3, 1e6] * 10, 0, 3),
    ],
)
def test_no_signal_is_squashed(sizes, levels, count):
    values = np.sin(np.arange(30))[:, None] * sizes + levels
    axes = Trajectory(values, values).plot()[0].figure.axes
    assert len(axes) == 2 * count
    assert sum(len(ax.lines) for ax in axes) == 2 * values.shape[1]
    for ax in axes:
        for height in (np.ptp(line.get_ydata()) for line in ax.lines):
            assert not 0 < height < np.ptp(ax.get_ylim()) / 10


def test_inputs_with_unlike_limits_get_panels_of_their_own():
    plant = LinearSystem([[0.9]], [[1, 1e-3]], Polytope.box([-0.1], [0.1]))
    mpc = SetTheoreticMPC(plant, Polytope.box([-9], [9]), Polytope.box([-1, -900], [1, 900]), 2)
    _, small, large, _ = mpc.simulate(plant, [1], steps=2, rng=0).plot()[0].figure.axes
    assert 1 < small.get_ylim()[1] < 2 and 900 < large.get_ylim()[1] < 1800


def test_on_one_given_panel_unlike_states_are_shares_and_show_an_active_limit():
    run = motor_run()
    shares = (run.x - [-50, -4]) / [450, 12]
    panels = run.plot(plt.subplots(3)[1])
    speed, current, limit = panels[0].lines
    assert_allclose(np.transpose([speed.get_ydata(), current.get_ydata()]), shares)
    assert "share" in panels[0].get_ylabel()
    assert limit.get_ydata()[0] == 1 and limit.get_color() == current.get_color()

    # What is added later takes the panel's unit, whatever its own X.
    other = motor_run(top_speed=500)
    other.plot(panels)
    assert_allclose(panels[0].lines[3].get_ydata(), (other.x[:, 0] + 50) / 450)
    Trajectory(run.x, run.u).plot(panels[:2])
    assert_allclose(panels[0].lines[-1].get_ydata(), shares[:, 1])
    with pytest.raises(DimensionError, match="leave ax out"):
        Trajectory([0, 1], [0]).plot(panels[:2])


def test_a_labelled_panel_keeps_the_units_of_the_states():
    run, panels = motor_run(), plt.subplots(3)[1]
    panels[0].set_ylabel("rad/s and A")
    _, current, limit = run.plot(panels)[0].lines
    assert_array_equal(current.get_ydata(), run.x[:, 1])
    assert limit.get_ydata()[0] == 8


def test_a_range_that_stands_for_no_limit_flattens_no_state(mpc, plant):
    loose = SetTheoreticMPC(plant, Polytope.box([-1e4, -10], [1e4, 10]), mpc.U, horizon=6)
    run = loose.simulate(plant, [-2, 1.1], steps=7, rng=0)
    assert_array_equal(
        [line.get_ydata() for line in run.plot(plt.subplots(3)[1])[0].lines], run.x.T
    )


def test_a_log_shows_its_gaps_and_holds_its_inputs():
    states, inputs = Trajectory([0, 1, np.nan, 3], [5, 6, 7]).plot()
    assert_array_equal(states.lines[0].get_ydata(), [0, 1, np.nan, 3])
    assert_array_equal(inputs.lines[0].get_xydata(), [[0, 5], [1, 6], [2, 7], [3, 7]])
    assert inputs.lines[0].get_drawstyle() == "steps-post"
    assert (states.get_ylabel(), inputs.get_ylabel()) == ("x[0]", "u[0]")
    assert inputs.get_xlabel() == "step"


def test_names_stay_text(system, constraints):
    log = Trajectory(np.eye(3), [1, 2], state_names=ODD_NAMES, input_names=["$ per $"])
    assert {*ODD_NAMES, "$ per $"} <= printed_texts(log.plot()[0].figure)

    logs = [Trajectory(log.x, log.u, state_names=ODD_NAMES[:2]) for log in system.data]
    named = DataDrivenSystem(logs, system.W)
    assert f"residual of {ODD_NAMES[0]}" in printed_texts(named.plot().figure)
    family = SetTheoreticMPC(named, *constraints, horizon=1).plot()
    assert set(ODD_NAMES[:2]) <= printed_texts(family.figure)


def test_a_run_shows_states_inputs_limits_and_index(run):
    states, inputs, index = run.plot()
    assert_array_equal([line.get_ydata() for line in states.lines], run.x.T)
    assert_array_equal(inputs.lines[0].get_ydata()[:-1], run.u[:, 0])
    assert [line.get_ydata()[0] for line in inputs.lines[1:]] == [-3, 3]
    assert inputs.get_ylim()[0] < -3 and inputs.get_ylim()[1] > 3
    assert_array_equal(index.lines[0].get_ydata(), run.index)
    assert legend_of(states) == ["x[0]", "x[1]"] and legend_of(inputs) == ["limits"]


def test_inputs_with_different_limits_get_them_in_their_colour():
    plant = LinearSystem([[0.9]], [[1, 1]], Polytope.box([-0.1], [0.1]))
    mpc = SetTheoreticMPC(plant, Polytope.box([-9], [9]), Polytope.box([-1, -2], [3, 4]), 2)
    first, second, *limits = mpc.simulate(plant, [1], steps=2, rng=0).plot()[1].lines
    colors = {line.get_ydata()[0]: line.get_color() for line in limits}
    assert colors[-1] == colors[3] == first.get_color()
    assert colors[-2] == colors[4] == second.get_color()


def test_runs_can_share_their_panels(run):
    panels = run.plot(label="one")
    run.plot(panels, label="two", ls=":")
    assert legend_of(panels[0]) == ["one: x[0]", "one: x[1]", "two: x[0]", "two: x[1]"]
    assert legend_of(panels[2]) == ["one", "two"]
    assert panels[2].lines[1].get_linestyle() == ":"


def test_a_run_of_no_steps_is_one_point(mpc, plant):
    states = mpc.simulate(plant, [0.01, 0], steps=0).plot()[0]
    assert_array_equal(states.lines[0].get_xydata(), [[0, 0.01]])


def test_residuals_are_drawn_over_W(system, plant, constraints):
    (other,) = plant.collect(*constraints, rng=1)
    ax = system.plot(data=other)
    A, B = system.nominal.A, system.nominal.B
    expected = other.x[1:] - other.x[:-1] @ A.T - other.u @ B.T
    assert_allclose(labelled(ax, "other data").get_xydata(), expected, atol=1e-12)
    assert len(labelled(ax, "own data").get_xydata()) == 20
    assert_allclose(np.abs(ax.patches[0].get_xy()), 0.005)
    assert legend_of(ax) == ["W", "own data", "other data"]


def test_the_residuals_of_one_state_are_numbered(system):
    ax = system.plot(1)
    expected = np.column_stack([np.arange(20), system.residuals()[:, 1]])
    assert_array_equal(labelled(ax, "own data").get_xydata(), expected)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("transition", "residual of x[1]")


def test_a_family_is_shaded_as_its_colour_bar_says(mpc, run):
    ax = mpc.plot(run)
    bands = ax.figure.axes[-1].collections[-1]
    for j, patch in enumerate(reversed(ax.patches)):
        assert_allclose(patch.get_xy()[:-1], mpc.sets[j].vertices())
        assert to_hex(patch.get_facecolor()) == to_hex(bands.to_rgba(j))
    assert bar_ticks(ax) == list("0123456")
    assert_array_equal(labelled(ax, "run").get_xydata(), run.x)
    assert_array_equal(labelled(ax, "start").get_xydata(), [[-2, 1.1]])


def test_a_family_can_be_read_in_grey(mpc):
    lightness = [np.dot(p.get_facecolor()[:3], [0.21, 0.72, 0.07]) for p in mpc.plot().patches]
    assert (np.diff(lightness) < -0.03).all()


def test_chosen_sets_in_one_colour_need_no_colour_bar(mpc):
    ax = mpc.plot(indices=[5, 0], color="black", fill=False, label="mine")
    assert_allclose(ax.patches[0].get_xy()[:-1], mpc.sets[5].vertices())
    assert [to_hex(patch.get_edgecolor()) for patch in ax.patches] == ["#000000"] * 2
    assert ax.figure.axes == [ax] and legend_of(ax) == ["mine"]


def test_X_is_shown_only_where_it_is_near(mpc, plant):
    assert legend_of(mpc.plot()) == ["terminal set", "set point"]
    tight = SetTheoreticMPC(plant, Polytope.box([-1, -2], [1, 2]), mpc.U, horizon=4)
    assert_allclose(np.abs(labelled(tight.plot(), "X").get_xydata()), [[1, 2]] * 5)


def test_a_family_of_one_state_has_a_bar_for_each_index(scalar_run):
    mpc = scalar_run.controller
    ax = mpc.plot(scalar_run)
    for j, patch in enumerate(reversed(ax.patches)):
        bar = patch.get_path().get_extents()
        assert_allclose([bar.x0, bar.x1], np.ravel(mpc.sets[j].bounds()))
        assert (bar.y0 + bar.y1) / 2 == pytest.approx(j)
    assert_array_equal(labelled(ax, "run").get_ydata(), scalar_run.index)


def test_a_large_family_shows_some_sets_and_says_which(large_mpc):
    ax = large_mpc.plot(dims=[0, 19])
    drawn = [int(tick) for tick in bar_ticks(ax)]
    assert drawn[0] == 0 and drawn[-1] == 8 and 4 <= len(drawn) == len(ax.patches) < 9
    for j, patch in zip(drawn, reversed(ax.patches), strict=True):
        reach = large_mpc.sets[j].support(np.eye(20)[19])
        assert patch.get_xy()[:, 1].max() == pytest.approx(reach, rel=0.02)


def test_sets_that_are_too_slow_are_left_out_and_the_colour_bar_says_so(large_mpc, monkeypatch):
    monkeypatch.setattr("setreach.plotting.families._MOST_COST", 1)
    ax = large_mpc.plot()
    assert bar_ticks(ax) == ["0", "1"]
    assert ax.figure.axes[-1].get_ylabel() == "set index (drawn up to 1 of 8)"


def test_a_family_in_three_dimensions(large_mpc):
    run = large_mpc.simulate(large_mpc.system, np.full(20, 0.1), steps=2, rng=0)
    ax = large_mpc.plot(run, dims=[0, 1, 5], indices=[0, 1])
    assert len(ax.collections) == 2 and ax.get_zlabel() == "x[5]"
    assert_array_equal(labelled(ax, "run").get_data_3d(), run.x[:, [0, 1, 5]].T)


@pytest.mark.parametrize("own_axes", [False, True])
def test_each_set_of_a_family_shows_its_own_shade_in_three_dimensions(own_axes):
    cube = Polytope.box([-1] * 3, [1] * 3)
    mpc = SetTheoreticMPC(LinearSystem(np.eye(3), np.eye(3)), 9 * cube, cube, 3, terminal=cube)
    ax = plt.figure().add_subplot(projection="3d") if own_axes else None
    ax = mpc.plot(dims=[0, 1, 2], ax=ax, cmap=ListedColormap(["red", "lime", "blue", "yellow"]))
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3]
    for j, shade in enumerate([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0]]):
        # Set j is the cube of half-width j + 1. Of its corners, one sticks out furthest.
        seen = proj_transform(*((j + 0.6) * cube.vertices()).T, ax.get_proj())[:2]
        x, y = max(ax.transData.transform(np.transpose(seen)).astype(int).tolist())
        assert_allclose(pixels[y, x] / 255, shade, atol=0.16)


def test_each_whole_picture_opens_a_figure(mpc, run, system):
    figures = [run.plot()[0].figure, mpc.plot().figure, system.plot().figure, mpc.plot().figure]
    assert len(set(figures)) == 4


def test_an_animation_plays_in_a_notebook(run):
    animation = run.animate(interval=250)
    ax = plt.gca()
    html = animation._repr_html_()
    film = Image.open(io.BytesIO(base64.b64decode(re.search('base64,([^"]+)', html)[1])))
    assert (film.n_frames, film.info["duration"]) == (8, 250)
    assert ax.get_title() == "step 7: set index 0"
    assert_array_equal(ax.lines[-2].get_xydata(), run.x)
    assert not plt.get_fignums()


def test_an_animation_saves(scalar_run, tmp_path):
    scalar_run.animate().save(tmp_path / "run.gif", writer="pillow", dpi=40)
    with Image.open(tmp_path / "run.gif") as film:
        assert film.n_frames == 5


def test_bad_requests_name_the_remedy_and_leave_no_figure(mpc, run, scalar_run):
    with pytest.raises(TypeError, match=r"mpc.plot\(\*runs\)"):
        mpc.plot([run, run])
    with pytest.raises(DimensionError, match="same plant"):
        mpc.plot(scalar_run)
    with pytest.raises(DataError, match="from 0 to 6"):
        mpc.plot(indices=[7])
    with pytest.raises(DataError, match="interval must be above zero"):
        run.animate(interval=0)
    assert not plt.get_fignums()
    with pytest.raises(DimensionError, match=r"plt.subplots\(3\)"):
        run.plot(plt.gca())


def test_fifty_states_are_drawn_without_exact_lps(monkeypatch):
    plant, X, U, _ = chain(50, transitions=10)
    mpc = SetTheoreticMPC(plant, X, U, 6)
    reach = mpc.sets[4].support(np.eye(50)[0])
    monkeypatch.setattr("setreach.numerics.lp.maximize_by_highs", None)
    (patch,) = mpc.plot(indices=[4]).patches
    assert 0.97 * reach <= patch.get_xy()[:, 0].max() <= reach


@pytest.mark.parametrize("unit", [1.0, 1e-13])
def test_a_state_that_is_only_round_off_is_a_flat_line_but_a_small_one_is_not(unit):
    coupling = 0.1 + 0.2 - 0.3 if unit == 1 else 0.1 * unit
    plant = LinearSystem([[0.9, 0], [coupling, 0.5]], [[1], [0]])
    mpc = TubeMPC(plant, Polytope.box([-5, -unit], [5, unit]), Polytope.box([-1], [1]), 5)
    run = mpc.simulate(plant, [3, 0], 10)
    assert run.x[:, 1].any()
    figure = run.plot()[0].figure
    heights = [np.ptp(ax.get_ylim()) for ax in figure.axes]
    assert min(heights) > 1 if unit == 1 else min(heights) < unit
