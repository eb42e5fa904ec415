"""Pictures of an explicit law."""

import base64
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

from setreach import DataError, DimensionError, Polytope
from tests.control.explicit_cases import NOISY, law_of


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def polygons(ax):
    return [Polytope.from_vertices(path.vertices) for path in ax.collections[1].get_paths()]


def test_each_region_is_drawn_and_shaded_by_its_input():
    law = law_of("noisy")
    run = law.simulate(NOISY, [4, -1], 5, rng=0)
    ax = law.plot(run, linewidth=2)
    assert polygons(ax) == list(law.regions)
    shading = ax.collections[0]
    bands = [path.vertices for path in shading.get_paths()]
    for band, shade in zip(bands, shading.get_array(), strict=True):
        assert max(abs(law(x)[0] - shade) for x in band) <= 1 / 20
    area = sum(Polytope.from_vertices(band).volume() for band in bands)
    assert area == pytest.approx(law.domain.volume())
    assert any(np.array_equal(line.get_xydata(), run.x) for line in ax.lines)
    ax.figure.canvas.draw()


def test_more_states_give_a_section():
    law = law_of("three states")
    at = law.domain.sample(1, rng=0)[0]
    ax = law.plot(dims=[0, 2], at=at)
    area = law.online.domain.slice([1], at[1:2]).volume()
    assert sum(polygon.volume() for polygon in polygons(ax)) == pytest.approx(area, rel=1e-6)
    assert ax.get_title() == f"section at x[1] = {at[1]:.4g}"


def test_an_unbounded_domain_fills_a_frame_that_holds_the_runs():
    law = law_of("unbounded")
    ax = law.plot(law.simulate(law.system, [30, 5], 3))
    frame = np.ptp(ax.get_xlim()) * np.ptp(ax.get_ylim())
    assert sum(polygon.volume() for polygon in polygons(ax)) == pytest.approx(frame)
    assert ax.get_xlim()[1] > 30


def test_the_graph_of_the_input():
    law = law_of("one state")
    for ax in (law.plot(), law.plot_input(color="red")):
        x, u = np.vstack(ax.collections[0].get_segments()).T
        assert u == pytest.approx([law([point])[0] for point in x], abs=1e-8)
        assert (x.min(), x.max()) == pytest.approx(np.ravel(law.domain.bounds()))
    surface = law_of("repeated rows").plot_input(1)
    surface.figure.canvas.draw()
    assert surface.get_zlabel() == "u[1]" and surface.get_zlim()[1] >= 1


def test_bad_requests_open_no_figure():
    law = law_of("three states")
    with pytest.raises(DataError, match="misses the domain"):
        law.plot(at=[0, 0, 1e12])
    with pytest.raises(DataError, match="from 0 to 0"):
        law.plot_input(1)
    with pytest.raises(DimensionError, match="one or two states"):
        law.plot(dims=[0, 1, 2])
    assert not plt.get_fignums()


def test_the_run_of_a_rig_is_drawn_over_its_output():
    law = law_of("outputs")
    run = law.simulate(law.system, [0.3], 4, rng=0)
    assert law.plot(run).get_ylabel() == "pump"
    assert len(polygons(law.plot(dims=[0, 1]))) > 1


@pytest.mark.parametrize("name", ["noisy", "one state", "strip"])
def test_the_card_shows_every_region(name):
    law = law_of(name)
    html = law._repr_html_()
    svg = base64.b64decode(re.search(r'base64,([^"]+)', html)[1]).decode()
    assert svg.count("<poly") == len(law.regions) and f">{len(law.regions)}<" in html
