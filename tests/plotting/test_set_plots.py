"""What is drawn for a set, against geometry worked out by hand or by SciPy."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.colors import ListedColormap, to_hex, to_rgba
from mpl_toolkits.mplot3d.proj3d import proj_transform
from scipy.spatial import ConvexHull

from setreach import DimensionError, MatPolytope, MatZonotope, Polytope, SetSequence, Zonotope
from setreach.plotting.geometry import faces

INF = np.inf
SQUARE = Zonotope.box([0, 0], [2, 2])
CUBE = Polytope.box([0, 0, 0], [1, 2, 3])
ANGLES = np.linspace(0, 2 * np.pi, 90)
DIRECTIONS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def area(patch):
    """The shoelace formula, which is right only if the corners are in order."""
    x, y = patch.get_xy().T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def as_set(points):
    return {tuple(point) for point in np.round(points, 9).tolist()}


def is_painted(ax, point):
    """Whether the rendered pixel at `point` is anything but white."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    x, y = ax.transData.transform(point).astype(int)
    return bool(pixels[len(pixels) - y, x, :3].min() < 250)


@pytest.mark.parametrize(
    ("region", "corners"),
    [
        (Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1]), [[0, 0], [1, 0], [0, 1]]),
        (Polytope.from_vertices([[0, 0], [1, 1], [2, 0], [1, 0.2]]), [[0, 0], [1, 1], [2, 0]]),
        (Zonotope([0, 0], [[1, 1], [0, 1]]), [[2, 1], [0, 1], [-2, -1], [0, -1]]),
        (SQUARE & Zonotope([2, 2], [[1, 1], [1, -1]]), [[0, 2], [2, 0], [2, 2]]),
    ],
)
def test_a_polygon_has_the_corners_of_the_set(region, corners):
    ax = region.plot()
    (patch,) = ax.patches
    assert as_set(patch.get_xy()) == as_set(corners)
    assert area(patch) == pytest.approx(ConvexHull(corners).volume)
    assert all(ax.viewLim.contains(*corner) for corner in corners)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[0]", "x[1]")


def test_a_projection_follows_the_order_of_dims():
    ax = CUBE.plot([2, 0])
    assert as_set(ax.patches[0].get_xy()) == {(0, 0), (3, 0), (3, 1), (0, 1)}
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[2]", "x[0]")


@pytest.mark.parametrize("generators", [300, 20_000])
def test_a_large_zonotope_is_drawn_to_screen_accuracy(generators):
    G = np.random.default_rng(0).normal(size=(100, generators))
    drawn = Zonotope(np.zeros(100), G).plot([3, 70]).patches[0].get_xy()
    ratio = (DIRECTIONS @ drawn.T).max(axis=1) / np.abs(DIRECTIONS @ G[[3, 70]]).sum(axis=1)
    assert ratio.min() > 0.995 and ratio.max() < 1 + 1e-9


def test_an_implicit_set_is_drawn_to_screen_accuracy(mpc):
    drawn = mpc.augmented[3].plot([0, 1]).patches[0]
    assert area(drawn) == pytest.approx(ConvexHull(mpc.sets[3].vertices()).volume, rel=5e-3)


def test_a_segment_and_a_point_are_visible():
    Zonotope([1, 1], [[1], [2]]).plot(facecolor="black", hatch="/")
    segment, point = Polytope.box([3, 4], [3, 4]).plot(ls="--").lines
    assert as_set(segment.get_xydata()) == {(0, -1), (2, 3)}
    assert as_set(point.get_xydata()) == {(3, 4)}
    assert is_painted(point.axes, (1, 1)) and is_painted(point.axes, (3, 4))


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_an_empty_set_has_only_a_legend_entry(dim):
    ax = Polytope.empty(dim).plot(label="nothing")
    assert [text.get_text() for text in ax.legend().get_texts()] == ["nothing"]
    ax.figure.canvas.draw()
    assert not any(len(patch.get_xy()) for patch in ax.patches)
    assert not any(len(solid.get_paths()) for solid in ax.collections)


def test_an_unbounded_set_fills_whatever_view_it_gets():
    ax = Polytope([[1, 1]], [1]).plot()
    middle = np.mean([ax.get_xlim(), ax.get_ylim()], axis=1)
    assert ax.viewLim.contains(middle[0], 1 - middle[0]), "the edge should be in view"
    ax.set(xlim=(-1000, 1000), ylim=(-1000, 1000))
    assert is_painted(ax, (-900, 800)) and is_painted(ax, (-950, -950))
    assert not is_painted(ax, (-800, 900))


def test_an_unbounded_set_leaves_the_view_of_others_alone():
    ax = (SQUARE + np.array([1000, 0])).plot()
    before = ax.axis()
    Polytope([[0, 1]], [1]).plot()
    ax.figure.canvas.draw()
    assert ax.axis() == before


def test_a_line_crosses_the_view():
    ax = Polytope([], [], [[1, -1]], [0]).plot()
    ax.set(xlim=(10, 20), ylim=(10, 20))
    assert is_painted(ax, (15, 15)) and not is_painted(ax, (15, 12))


def test_an_unbounded_set_of_many_dimensions_is_projected():
    ax = Polytope.box([0] * 20, [INF] + [1] * 19).plot()
    ax.set(xlim=(-10, 100), ylim=(-1, 2))
    assert is_painted(ax, (90, 0.5))
    assert not is_painted(ax, (90, 1.5)) and not is_painted(ax, (-5, 0.5))


def test_intervals_are_bars_in_rows_of_their_own():
    Polytope.box([-1], [2]).plot()
    CUBE.plot(2)
    ax = Polytope.box([5], [INF]).plot()
    ax.figure.canvas.draw()
    first, second, third = (patch.get_path().get_extents() for patch in ax.patches)
    assert (first.x0, first.x1, second.x0, second.x1, third.x0) == pytest.approx((-1, 2, 0, 3, 5))
    assert 5 < ax.get_xlim()[1] < third.x1
    assert first.y1 < second.y0 and second.y1 < third.y0 and third.y1 < ax.get_ylim()[1]


def test_a_box_has_six_whole_faces():
    ax = CUBE.plot()
    ax.figure.canvas.draw()
    assert len(ax.collections[0].get_paths()) == 6
    assert ax.get_zlabel() == "x[2]" and ax.get_zlim()[1] >= 3


def test_faces_add_up_to_the_surface():
    G = np.random.default_rng(1).normal(size=(3, 6))
    hull = ConvexHull(np.array(list(itertools.product([-1, 1], repeat=6))) @ G.T)
    found = faces(hull.points[hull.vertices])
    normals = [np.cross(face, np.roll(face, 1, axis=0)).sum(axis=0) / 2 for face in found]
    assert [len(face) for face in found] == [4] * 30
    assert np.linalg.norm(normals, axis=1).sum() == pytest.approx(hull.area)


@pytest.mark.parametrize(
    ("region", "count"),
    [
        (Polytope.box([0, 0, 1], [1, 1, 1]), 1),
        (Polytope([], [], [[1, 1, 1]], [1]), 1),
        (Polytope.box([0, 0, 0], [INF, INF, INF]), 6),
    ],
)
def test_flat_and_unbounded_sets_in_three_dimensions(region, count):
    ax = region.plot()
    ax.figure.canvas.draw()
    assert len(ax.collections[0].get_paths()) == count


def test_matrix_sets_show_two_entries():
    matrices = MatZonotope([[1, 2], [3, 4]], [[[0.5, 0], [0, 0]], [[0, 0], [0, 1]]])
    ax = matrices.plot([(0, 0), (1, 1)])
    assert as_set(ax.patches[0].get_xy()) == {(0.5, 3), (1.5, 3), (1.5, 5), (0.5, 5)}
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("M[0, 0]", "M[1, 1]")


def test_a_scalar_matrix_set_is_an_interval():
    extents = MatPolytope([[[1.0]], [[4.0]]]).plot().patches[0].get_path().get_extents()
    assert (extents.x0, extents.x1) == (1, 4)


def test_a_data_driven_model_set_holds_the_plant(system, plant):
    assert system.models.plot().patches[0].get_path().contains_point(plant.A[0])


def test_sets_and_lines_share_the_colour_cycle_of_given_axes():
    _, ax = plt.subplots()
    ax.set_prop_cycle(color=["#110000", "#002200", "#000033"])
    ax.set_xlabel("mine")
    assert SQUARE.plot(ax=ax) is ax
    SQUARE.plot(ax=ax, color="white")
    (line,) = ax.plot([0], [0])
    SQUARE.plot(ax=ax)
    assert [to_hex(p.get_edgecolor()) for p in ax.patches] == ["#110000", "#ffffff", "#000033"]
    assert line.get_color() == "#002200" and ax.get_xlabel() == "mine"


def test_new_axes_get_okabe_and_ito_unless_a_cycle_was_chosen():
    assert to_hex(SQUARE.plot().patches[0].get_edgecolor()) == "#0072b2"
    plt.close()
    with plt.rc_context({"axes.prop_cycle": plt.cycler(color=["#123456"])}):
        assert to_hex(SQUARE.plot().patches[0].get_edgecolor()) == "#123456"


def test_style_keywords_reach_the_patch():
    patch = SQUARE.plot(fc="red", ec="blue", lw=4, alpha=0.5, label="S", zorder=7).patches[0]
    assert patch.get_facecolor() == to_rgba("red", 0.5)
    assert patch.get_edgecolor() == to_rgba("blue", 0.5)
    assert (patch.get_linewidth(), patch.get_label(), patch.get_zorder()) == (4, "S", 7)


def test_the_current_axes_are_used_only_if_they_suit(run):
    flat = SQUARE.plot()
    assert SQUARE.plot() is flat
    assert CUBE.plot().figure is not flat.figure
    panels = run.plot()
    assert SQUARE.plot().figure is not panels[0].figure


def test_bad_requests_name_the_remedy():
    _, axes = plt.subplots(2)
    with pytest.raises(DimensionError, match="one to three"):
        (CUBE * CUBE).plot([0, 1, 2, 3])
    with pytest.raises(DimensionError, match="count from 0"):
        SQUARE.plot([1, 2])
    with pytest.raises(DimensionError, match="projection='3d'"):
        CUBE.plot(ax=axes[0])
    with pytest.raises(DimensionError, match="plain axes"):
        SQUARE[0].plot(ax=plt.figure().add_subplot(projection="3d"))
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        SQUARE.plot(ax=axes)
    with pytest.raises(DimensionError, match="one to three entries"):
        MatPolytope([np.eye(2)]).plot([(0, 0), (0, 1), (1, 0), (1, 1)])


def test_neither_the_import_nor_the_display_loads_matplotlib():
    script = (
        "import sys, setreach; html = setreach.Zonotope.box([0, 0], [1, 1])._repr_html_();"
        "print('<img' in html, 'matplotlib' in sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.split() == ["True", "False"], result.stderr


def test_in_a_sequence_the_smallest_solid_is_in_front_and_a_segment_stays_broad():
    cube = Zonotope.box([-1] * 3, [1] * 3)
    segment = Zonotope([0, 0, 5], [[1], [0], [0]])
    sets = SetSequence([cube, 3 * cube, segment])
    ax = sets.plot(dims=[0, 1, 2], cmap=ListedColormap(["red", "lime", "blue"]))
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3]
    x, y = ax.transData.transform(proj_transform(0, 0, 0, ax.get_proj())[:2]).astype(int)
    assert pixels[y, x] / 255 == pytest.approx([1, 0, 0], abs=0.16)
    assert ax.lines[0].get_linewidth() > 2


def test_a_plane_set_lies_at_height_0_on_axes_of_three_dimensions():
    ax = CUBE.plot()
    Polytope.from_vertices([[0, 1], [2, 3]]).plot(ax=ax)
    assert as_set(np.transpose(ax.lines[0].get_data_3d())) == {(0, 1, 0), (2, 3, 0)}
    (SQUARE + np.array([3, 0])).plot(ax=ax, color="red")
    ax.set_axis_off()
    ax.figure.canvas.draw()
    assert is_painted(ax, proj_transform(4, 1, 0, ax.get_proj())[:2])
    assert not is_painted(ax, proj_transform(4, 1, 2, ax.get_proj())[:2])
