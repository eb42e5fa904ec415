"""Lists of sets as lists, in pictures and in files, with the other objects that go with them."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from setreach import (
    ContinuousSystem,
    DataError,
    DimensionError,
    LimitError,
    LinearSystem,
    Polytope,
    SetEstimator,
    SetSequence,
    Trajectory,
    limits,
    load,
    load_matlab,
    save,
    save_matlab,
)
from tests.plants import PLANT, U, X, box
from tests.reachability.cases import Ball, observed_plant, supports

SPRING = ContinuousSystem(
    [[0, 1], [-4, -1]], [0, 1], box(0, 0.1), [0, 1], state_names=["$p$", "<v>"]
)
COMPASS = np.array([[np.cos(a), np.sin(a)] for a in np.pi / 6 * np.arange(12)])


@pytest.fixture(autouse=True)
def _no_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def tube():
    return SPRING.reach(box(0.1, 0.1) + [1, 0], box(0.5), 2, 0.1)


def test_it_is_a_list():
    sets = PLANT.reach(box(1, 1), U, 5)
    assert isinstance(sets, list) and sets == list(sets) and len([*sets[:2], *sets]) == 8
    sets.append(X)
    assert sets[-1] is X and sets[1::2][::-1].times.tolist() == [5, 3, 1]
    for twin in (copy.copy, SetSequence.copy, lambda x: pickle.loads(pickle.dumps(x))):
        assert twin(sets[2:]).times.tolist() == [2, 3, 4, 5, 6]
    sets.append(U)
    with pytest.raises(DimensionError, match="one dimension"):
        sets.plot()
    with pytest.raises(DataError, match="no set"):
        SetSequence().plot_over_time()


@pytest.mark.parametrize("X0", [box(0.1, 0.1), Ball(2, 0.1)], ids=["zonotopes", "curved"])
def test_the_tube_shows_each_set(X0):
    sets = SPRING.reach(X0, box(0.5), 0.3, 0.1)
    drawn = [path.vertices for path in sets.plot().collections[0].get_paths()]
    for S, corners in zip(sets[::-1], drawn, strict=True):  # the largest lies at the bottom
        assert_allclose((corners @ COMPASS.T).max(axis=0), supports(S, COMPASS), atol=2e-3)


def test_each_state_has_axes_of_its_own_and_the_legend_is_clear_of_them(tube):
    run = solve_ivp(lambda t, x: SPRING.A @ x + [0, 1], (0, 2), [1, 0], max_step=0.05)
    panels = tube.plot_over_time(run, (run.t, run.y.T), np.zeros((3, 2)), label="tube")
    assert [ax.get_ylabel() for ax in panels] == [r"\$p\$", "<v>"]
    for ax, lower, upper, x in zip(
        panels, *np.transpose(tube.bounds(), (0, 2, 1)), run.y, strict=True
    ):
        (band,) = ax.collections[0].get_paths()
        assert_allclose(band.get_extents(), [[0, lower.min()], [2, upper.max()]])
        assert band.contains_points(np.column_stack([run.t, x])[1:-1]).all()
        assert_array_equal(ax.lines[0].get_ydata(), x)
        assert_allclose(ax.lines[2].get_xdata(), [0, 0.1, 0.2])
    for ax in (panels[0], tube.plot(run, color="k", label="tube")):
        ax.figure.canvas.draw()
        assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())
    assert len(tube[::5].plot(dims=0).collections[0].get_paths()) == 4
    with pytest.raises(DimensionError, match=r"dims=\[0, 1\]"):
        tube.plot([0, 1])


def test_a_run_moves_towards_the_target():
    sets = PLANT.inner_controllable_sets(box(1, 1), U, 3, X)
    ax = sets.plot_over_time(PLANT.collect(X, U, steps=6, rng=0))[0]
    assert ax.lines[0].get_xdata().tolist() == [3, 2, 1, 0] and ax.xaxis_inverted()


def test_odd_sets_are_drawn():
    sets = SetSequence([box(0, 0), box(1, 0), Polytope.empty(2), Polytope([[1, 1]], [0]), X])
    ax = sets.plot()
    assert (len(ax.lines), len(ax.patches), len(ax.collections)) == (2, 1, 1)
    assert sets.plot_over_time()[0].get_ylim() == (-15, 15)
    solid = SetSequence([box(1, 1, 1), box(2, 2, 2)]).plot(dims=[0, 1, 2], label="sets")
    solid.figure.canvas.draw()
    assert solid.name == "3d" and len(Trajectory([1, 2, 3]).plot()) == 1


def test_notebook_cards(tube):
    estimator = SetEstimator(SPRING.discretize(0.1), [1, 0], box(0.1), X)
    for value, has_picture in ((tube, True), (SPRING, False), (estimator, True)):
        html = value._repr_html_()
        assert "&lt;v&gt;" in html and "<v>" not in html and ("<img" in html) == has_picture


def design():
    """What saved_v2/reachability.npz holds."""
    estimator = SetEstimator(*observed_plant(), order=3)
    estimator.update(0.5)
    return {
        "plant": SPRING,
        "tube": SPRING.reach([1, 0], box(0.5), 0.5, 0.1)[1::2],
        "backward": PLANT.inner_controllable_sets(box(1, 1), U, 2, X),
        "estimator": estimator,
        "log": Trajectory([1, 2, 3]),
    }


@pytest.mark.parametrize("source", ["fresh", "stored", "matlab"])
def test_saving_and_loading(source, tmp_path):
    original, path = design(), tmp_path / "design.npz"
    if source == "matlab":
        pytest.importorskip("matio", reason="needs the extra matlab")
        save_matlab(tmp_path / "design.mat", original)
        loaded = load_matlab(tmp_path / "design.mat")
    else:
        save(path, original)
        stored = Path(__file__).parents[1] / "io" / "saved_v2" / "reachability.npz"
        loaded = load(path if source == "fresh" else stored)
        assert_allclose(loaded["tube"].times, [0.1, 0.3])
        assert loaded["backward"].backward and loaded["plant"].state_names == SPRING.state_names
    assert loaded["plant"].reach([1, 0], [0], 1, 1) == SPRING.reach([1, 0], [0], 1, 1)
    assert loaded["tube"] == original["tube"] and loaded["backward"] == original["backward"]
    assert loaded["estimator"].order == 3 and loaded["log"].n_inputs == 0
    assert loaded["estimator"].predict() == original["estimator"].predict()


def test_a_list_that_is_too_large_is_refused(tmp_path):
    sets = LinearSystem(np.eye(2), W=X).reach(X, 50)
    with limits(entries=1000), pytest.raises(LimitError, match="slice"):
        save(tmp_path / "sets.npz", sets)
