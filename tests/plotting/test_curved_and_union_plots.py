"""What ellipsoids, unions and overlapping sets look like."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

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


def test_an_ellipse_is_smooth_and_later_fills_are_fainter():
    ax = Ellipsoid.ball([0, 0], 1).plot()
    corners = ax.patches[0].get_xy()
    assert np.linalg.norm((corners[1:] + corners[:-1]) / 2, axis=1).min() > 0.999
    for region in (box([0, 0], [2, 2]), box([0.5, 0.5], [3, 3]), box([5, 5], [6, 6])):
        region.plot()
    opacities = [patch.get_facecolor()[3] for patch in ax.patches]
    assert opacities == pytest.approx([0.3, 0.15, 0.1, 0.3])


def test_a_set_without_a_support_is_drawn_in_the_plane():
    quarter = (box([-1, -1], [1, 1]) + Ellipsoid.ball([0, 0], 1)) & box([0, 0], [3, 3])
    drawn = Polytope.from_vertices(quarter.plot().patches[0].get_xy())
    assert drawn.volume() == pytest.approx(3 + np.pi / 4, rel=1e-3)
    assert "<img" in quarter._repr_html_()
