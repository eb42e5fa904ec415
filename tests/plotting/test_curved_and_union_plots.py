"""What ellipsoids, unions and overlapping sets look like."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgba_array

from setreach import Ellipsoid, Polytope, PolyUnion

box = Polytope.box


def colors_at(ax, points):
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())
    return [tuple(image[-round(y), round(x)]) for x, y in ax.transData.transform(points)]


def test_a_union_is_drawn_as_one_set():
    ax = (box([0, 0], [4, 1]) | box([0, 0], [1, 3]) | box([4, 0], [5, 1])).plot(label="union")
    *inside, outside = colors_at(ax, [[3, 0.5], [0.5, 0.5], [1, 0.5], [4, 0.5], [3, 2]])
    assert len(set(inside)) == 1 and inside[0] != outside  # no darker overlap, and no seam
    assert colors_at(ax, [[3, 1]])[0] not in (inside[0], outside)
    assert ax.get_legend_handles_labels()[1] == ["union"]


def test_an_open_union_fills_any_view():
    ax = Polytope(np.zeros((0, 2)), []).difference(box([0, 0], [1, 1])).plot()
    ax.set(xlim=(-20, 20), ylim=(-20, 20))
    near, far, hole = colors_at(ax, [[-1, -1], [19, 19], [0.5, 0.5]])
    assert near == far != hole


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_every_dimension_plots_and_shows_in_a_notebook(dim):
    ones = np.ones(dim)
    cube, ball = box(0 * ones, ones), Ellipsoid.ball(0 * ones, 1)
    union = cube | cube + 0.5 * ones | Polytope.from_vertices([-ones])
    for region in (ball, 0 * ball, ball & cube, union, PolyUnion([], dim)):
        assert region.plot(label="set").get_legend_handles_labels()[1] == ["set"]
        assert region.is_empty() or "<img" in region._repr_html_()
        plt.close("all")


def test_an_ellipse_is_smooth():
    ax = Ellipsoid.ball([0, 0], 1).plot()
    corners = ax.patches[0].get_xy()
    assert np.linalg.norm((corners[1:] + corners[:-1]) / 2, axis=1).min() > 0.999


@pytest.mark.parametrize("units", [(1, 1), (1e-6, -1e6)])
@pytest.mark.parametrize("order", [1, -1])
def test_each_point_has_the_colour_of_the_smallest_set_that_holds_it(units, order):
    by_size = {
        "#ff0000": Ellipsoid.ball([0, 0], 1),
        "#00ff00": box([-3, -1], [0, 0]) | box([-3, -1], [-2.5, 3]),
        "#0000ff": Polytope.from_vertices([[-1, -2], [3, 0], [1, 3]]),
        "#ffff00": box([-2, -2], [2, 2]),
        "#00ffff": Polytope([[1, 1]], [-1]),
    }
    for color, region in list(by_size.items())[::order]:
        ax = (np.diag(units) @ region).plot(color=color, linewidth=0)
    ax.set(xlim=(-4 * units[0], 4 * units[0]), ylim=(-4 * units[1], 4 * units[1]))
    points = np.random.default_rng(0).uniform(-3.8, 3.8, (400, 2))
    nudges = 0.06 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    inside = np.array([[S.contains(points + by) for by in nudges] for S in by_size.values()])
    is_clear = (inside == inside[:, :1]).all(axis=(0, 1))
    first = np.vstack([inside[:, 0], np.ones(len(points))]).argmax(axis=0)[is_clear]
    tints = 0.7 + 0.3 * to_rgba_array([*by_size, "white"])
    assert len(set(first)) == 6
    seen = np.array(colors_at(ax, points[is_clear] * units)) / 255
    assert seen == pytest.approx(tints[first], abs=0.01)


def test_edges_and_earlier_drawings_show_through_and_a_chosen_opacity_mixes():
    ax = plt.subplots()[1]
    ax.scatter([3], [3], s=400, color="black")
    box([0, 0], [8, 4]).plot(color="blue", linewidth=4)
    small = box([2, 2], [6, 6]).plot(color="red").patches[-1]
    box([7, 0], [9, 1]).plot(color="red", alpha=0.3)
    dot, edge, mixed, plain = colors_at(ax, [[3, 3], [5, 4], [7.5, 0.5], [8.5, 0.5]])
    assert max(dot[:3]) < 100 and edge[2] > 170 > edge[0] and mixed != plain
    small.set_visible(False)  # it leaves no hole
    assert len(set(colors_at(ax, [[5, 3], [1, 1]]))) == 1


def test_a_set_without_a_support_is_drawn_in_the_plane():
    quarter = (box([-1, -1], [1, 1]) + Ellipsoid.ball([0, 0], 1)) & box([0, 0], [3, 3])
    drawn = Polytope.from_vertices(quarter.plot().patches[0].get_xy())
    assert drawn.volume() == pytest.approx(3 + np.pi / 4, rel=1e-3)
    assert "<img" in quarter._repr_html_()
