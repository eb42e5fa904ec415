"""The pictures of a tube controller, its plans and its loop."""

import numpy as np
import pytest

from setreach import LinearSystem, Polytope, TubeMPC

START = [-2, 1.1]


@pytest.fixture(scope="module")
def tube(plant, constraints):
    return TubeMPC(plant, *constraints, horizon=4)


def outline(patch):
    return Polytope.from_vertices(patch.get_xy())


def test_the_controller_shows_its_three_sets(tube):
    drawn = {patch.get_label(): outline(patch) for patch in tube.plot().patches}
    sets = {"domain": tube.domain, "terminal set": tube.terminal, "band": tube.band}
    assert list(drawn) == list(sets)
    for name, region in sets.items():
        assert 0.99 * region <= drawn[name] <= 1.000001 * region
    card = tube._repr_html_()
    assert "TubeMPC" in card and "horizon" in card and "<img" in card


def test_a_plan_shows_its_tube(tube):
    plan = tube.plan(START)
    ax = plan.plot()
    assert [outline(patch) for patch in ax.patches] == plan.tube[:0:-1]
    assert (ax.lines[0].get_xydata() == plan.x).all()
    bars = [np.array(outline(patch).bounds()) for patch in plan.plot([1]).patches[::-1]]
    for step, bar in enumerate(bars, 1):
        assert bar[:, 0].mean() == pytest.approx(step)
        assert bar[:, 1] == pytest.approx(np.array(plan.tube[step].bounds())[:, 1])
    assert len(bars) == 4


def test_without_noise_a_plan_has_no_tube(plant, constraints):
    ax = TubeMPC(LinearSystem(plant.A, plant.B), *constraints, 4).plan(START).plot()
    assert not ax.patches and "tube" not in ax.get_legend_handles_labels()[1]


def test_the_steps_without_the_guarantee_are_shaded(tube):
    loop = tube.start()
    assert not loop.run.plot()[0].collections
    for sample in ([0, 0], [0, 0], None, None, [0, 0], [1, 1]):
        loop(sample)
    for panel in loop.run.plot():
        spans = [path.get_extents().intervalx for path in panel.collections[0].get_paths()]
        assert np.array(spans).tolist() == [[2, 4], [5, 6]]
    assert tube.plot(loop.run).get_legend() is not None
