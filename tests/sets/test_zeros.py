"""Round-off in zeros changes no answer, and true entries in uneven units are not taken for it."""

import itertools

import numpy as np
import pytest

from setreach import (
    DataError,
    Ellipsoid,
    LinearSystem,
    MatZonotope,
    Polytope,
    SetEstimator,
    Zonotope,
    load,
    save,
)
from tests.sets.computed import run_chain

COS, SIN = np.cos(np.pi / 2), np.sin(np.pi / 2)
TURN = np.array([[COS, -SIN], [SIN, COS]])
ENDS = np.array([[0.0, 0], [1, 0]])
AXES = np.vstack([np.eye(2), -np.eye(2)])

UPRIGHT = {
    "image of rows": lambda: TURN @ Polytope.box(*ENDS),
    "image of vertices": lambda: TURN @ Polytope.from_vertices(ENDS),
    "image of generators": lambda: TURN @ Zonotope.box(*ENDS),
    "preimage": lambda: Polytope.box(*ENDS).preimage(TURN.T),
    "rows": lambda: Polytope(AXES @ TURN.T, [1, 0, 0, 0]),
    "equality": lambda: Polytope([[0, 1], [0, -1]], [1, 0], [TURN[:, 1]], [0]),
    "vertices": lambda: Polytope.from_vertices(ENDS @ TURN.T),
    "generators": lambda: Zonotope(TURN @ [0.5, 0], TURN @ [0.5, 0]),
    "shift": lambda: Polytope.box([0, -1], [0, 0]) + TURN @ [1, 0],
    "ellipsoid": lambda: Ellipsoid(TURN @ [0.5, 0], TURN @ np.diag([0.25, 0]) @ TURN.T),
}


@pytest.mark.parametrize("name", UPRIGHT)
def test_a_segment_that_is_turned_by_a_right_angle(name):
    segment = UPRIGHT[name]()
    cut = segment & Polytope([[-1, 1], [1, 1], [0, -1]], [0, 3, 2])
    assert np.abs(cut.bounds()).max() < 1e-9
    assert [0, 0.5] in segment and TURN @ [0.5, 0] in segment
    assert [1e-8, 0.5] not in segment and not segment.is_full_dim()


def test_queries_carry_roundoff_too():
    strip = Polytope([[0, 1], [0, -1]], [1, 0])
    assert strip.support(TURN @ [1, 0]) == 1
    assert Polytope.box([0, 0], [0, 1]).slice([0], [COS]) == Polytope.box([0], [1])
    assert TURN @ [1, 0] in Polytope.box([0, 0], [0, 1]) | Polytope.box([5, 5], [6, 6])
    assert Polytope.from_vertices([[0, 0]], [TURN @ [1, 0]]).bounds()[1][0] == 0


@pytest.mark.parametrize("first", range(0, 300, 50))
def test_chains_of_operations_on_computed_numbers(first):
    for seed in range(first, first + 50):
        run_chain(seed)


@pytest.mark.parametrize("seed", [9449, 15245, 16649])
def test_flat_sets_whose_level_is_computed(seed):
    run_chain(seed)


def test_a_weak_coupling_survives_between_axes_that_are_1e12_apart():
    units, shear = np.array([1e-6, 1e6]), np.array([[1, 1e-5], [0, 1]])
    square, matrix = Zonotope.box(-units, units), units[:, None] * shear / units
    assert (matrix @ square).support([1e6, 0]) == pytest.approx(1 + 1e-5, rel=1e-12)
    assert square.preimage(matrix).support([1e6, 0]) == pytest.approx(1 + 1e-5, rel=1e-12)
    assert square.support(shear[0] / units) == pytest.approx(1 + 1e-5, rel=1e-12)
    rows = Polytope(AXES @ shear / units, np.ones(4))
    assert rows.support([1e6, 0]) == pytest.approx(1 + 1e-5, rel=1e-9)
    corners = Polytope.from_vertices(np.array([[1e-5, 1], [1, 0], [1, 1]]) * units)
    assert corners.bounds()[0][0] == pytest.approx(1e-11, rel=1e-9, abs=0)


def test_what_is_stated_axis_by_axis_is_meant():
    half = np.array([1e-20, 1])
    corners = np.array(list(itertools.product([-1, 1], repeat=2))) * half
    for thin in (
        Polytope.box(-half, half),
        Zonotope([0, 0], np.diag(half)),
        np.diag(half) @ Polytope.box([-1, -1], [1, 1]),
        Polytope.from_vertices(corners),
    ):
        assert thin.volume() == pytest.approx(4e-20, rel=1e-9, abs=0)
        assert [5e-21, 1] in thin


@pytest.mark.parametrize(
    "build",
    [
        lambda: Polytope.from_vertices([[0, 0], [1e-4, 1e12]]),
        lambda: Zonotope([0, 0], [[1e-4], [1e12]]),
        lambda: Polytope([[1e8, 1e-8], [-1e8, 1e-8]], [1, 1]),
    ],
)
def test_an_axis_that_may_be_roundoff_or_meant_is_refused(build):
    with pytest.raises(DataError, match="set them to zero.*choose units"):
        build()


def test_the_image_of_a_very_long_segment_holds_both_readings():
    image = TURN @ Zonotope.box([0, 0], [1e12, 0])
    assert [0, 1e12] in image and [1e12 * COS, 1e12] in image and [1e-3, 1e12] not in image


def test_a_row_of_tiny_entries_is_meant_on_a_huge_set():
    ends = np.array([1e9, 1e9, 1])
    image = [[1e-15, 1e-15, 0], [0, 0, 1]] @ Polytope.box(-ends, ends)
    assert image.volume() == pytest.approx(8e-6)


def test_a_mode_that_dies_within_a_step_is_no_reason_to_refuse():
    A = np.array([[np.exp(-35), 0], [0.01, 0.4]])
    states = Polytope.box([-1e7, -1e7], [1e7, 1e7])
    following = LinearSystem(A, [0, 1]).post(states, Polytope.box([-1], [1]))
    assert following.bounds()[1] == pytest.approx(A @ [1e7, 1e7] + [0, 1], rel=1e-12, abs=0)


@pytest.mark.parametrize("infinity", [1e30, 1e40, 1e60])
def test_a_flat_set_beside_a_remote_row(infinity):
    rows = [[1, 0], [-1, 0], [0, 1], [0, -1], [0.3, 0.7], [-0.3, -0.7], [1, -2]]
    segment = Polytope(rows, [1, 1, 1, 1, 0.1, -0.1, infinity])
    assert np.allclose(sorted(segment.vertices().tolist()), [[-1, 4 / 7], [1, -2 / 7]], 0, 1e-12)


@pytest.mark.parametrize("infinity", [1e9, 1e12, 1e15, 1e20, 1e30])
def test_remote_bounds_on_some_axes_change_nothing(infinity):
    octahedron = Polytope(list(itertools.product([1, -1], repeat=3)), np.ones(8))
    ends = np.array([1, infinity, infinity])
    assert (octahedron & Polytope.box(-ends, ends)).volume() == pytest.approx(4 / 3)
    speck = Polytope([*AXES, [1, 1]], [5e-10] * 4 + [infinity])
    assert speck.volume() == pytest.approx(1e-18, rel=1e-9, abs=0)


def test_a_model_keeps_entries_that_are_1e24_apart():
    A = np.array([[1, 1e-12], [1e12, 1]])
    assert np.array_equal(MatZonotope(A, []).center, A)
    assert np.array_equal((MatZonotope(0 * A, []) + A).center, A)


def test_a_saved_set_opens_as_it_was(tmp_path):
    slanted = np.diag([1e-4, 1e12]) @ Zonotope([1e-12, 1], [[1], [1]])
    save(tmp_path / "set.npz", slanted)
    opened = load(tmp_path / "set.npz")
    assert np.array_equal(opened.generators, slanted.generators)
    assert np.array_equal(opened.center, slanted.center)


@pytest.mark.parametrize("order", [1, 1.5, 2])
def test_a_reduction_of_a_flat_overlap_holds_it(order):
    edge = Zonotope.box([-1, 0], [0, 1]) & Zonotope.box([0, 0], [2, 1])
    assert edge.reduce_outer(order).contains([[0, 0], [0, 0.5], [0, 1]]).all()


def test_reductions_of_boxes_that_touch_hold_what_they_share():
    rng = np.random.default_rng(0)
    for _ in range(100):
        dim = rng.integers(2, 4)
        one, two = np.sort(rng.choice([-1, 0, 0, 0.3, 2], (2, 2, dim)), axis=1)
        lower, upper = np.maximum(one[0], two[0]), np.minimum(one[1], two[1])
        if (lower <= upper).all():
            shared = Zonotope.box(*one) & Zonotope.box(*two)
            corners = list(itertools.product(*zip(lower, upper, strict=True)))
            assert shared.reduce_outer(rng.choice([1, 1.5, 2])).contains(corners).all()
            assert shared.outer_zonotope().contains(corners).all()


def test_the_enclosure_of_a_sliver_holds_both_its_sides():
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    corners = np.array([[0, 0], [1, 0], [0, 1e-10], [1, 1e-10]]) @ turn.T
    sliver = Polytope.from_vertices(corners)
    assert sliver.outer_zonotope().contains(corners).all()


def test_an_estimator_of_order_one_keeps_a_state_that_is_known_exactly():
    plant, V = LinearSystem(np.eye(2)), Zonotope.box([-1], [1])
    estimator = SetEstimator(plant, [[1, 0]], V, Zonotope.box([-1, 0], [0, 1]), order=1)
    for _ in range(3):
        estimator.update([1.0])
        assert [0, 0.5] in estimator.estimate
        estimator.predict()
