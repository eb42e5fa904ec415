"""The routes that need no frame, no triangulation or no LP, against independent answers."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection
from scipy.stats import kstest

from setreach import InfeasibleError, Polytope, Zonotope
from setreach.numerics import volume
from setreach.numerics.arrays import sign_patterns
from setreach.sets import measure


def random_rows(rng, count, dim):
    """A bounded polytope: random rows, and those of a simplex."""
    A = np.vstack([rng.normal(size=(count - dim - 1, dim)), -np.eye(dim), np.ones(dim)])
    return A / np.linalg.norm(A, axis=1, keepdims=True), rng.uniform(1, 2, count)


def random_units(rng, dim):
    return 10.0 ** rng.uniform(-6, 6, dim)


def in_units(A, b, units, shift=0.0):
    """The polytope of all units * (x + shift)."""
    return Polytope(A / units, b + A @ np.broadcast_to(shift, len(units)))


def exact_corners(points):
    """The whole points that lie in no segment or triangle of others, by brute force."""
    points = set(map(tuple, np.asarray(points).tolist()))

    def turn(a, b, c):
        return (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])

    def is_edge(a, b):
        return all(
            turn(a, b, c) > 0 or (turn(a, b, c) == 0 and min(a, b) <= c <= max(a, b))
            for c in points
        )

    return {a for a, b in itertools.permutations(points, 2) if is_edge(a, b)}


def assert_polygon(S, corners, units, shift=0.0):
    found = S.vertices() / units - shift
    assert np.abs(found - found.round()).max() < 1e-6
    assert sorted(map(tuple, found.round().tolist())) == sorted(corners)
    assert len(S.b) == len(corners)
    x, y = found.round().T
    area = (x * np.roll(y, -1) - np.roll(x, -1) * y).sum() / 2  # positive if counter-clockwise
    assert area == pytest.approx(ConvexHull(list(corners)).volume)
    assert S.volume() / units.prod() == pytest.approx(area)


@pytest.mark.parametrize("seed", range(24))
def test_hulls_and_sums_of_polygons_on_a_grid(seed):
    """On a grid many points repeat or are in line, and new units blur that by round-off."""
    rng = np.random.default_rng(seed)
    units, shift = random_units(rng, 2), rng.normal(size=2) * [0, 1, 1e6][seed % 3]
    shear = np.array([[1, 1], [1000, 1001]]) if seed % 4 == 0 else np.eye(2, dtype=int)
    many, few = (rng.integers(-5, 6, (count, 2)) @ shear for count in (rng.choice([9, 200]), 7))
    P, Q = Polytope.from_vertices((many + shift) * units), Polytope.from_vertices(few * units)
    assert_polygon(P, exact_corners(many), units, shift)
    sums = [np.add(a, b) for a in exact_corners(many) for b in exact_corners(few)]
    assert_polygon(P + Q, exact_corners(sums), units, shift)


@pytest.mark.parametrize("size", [1e-120, 1.0, 1e120])
def test_polygons_add_to_segments_and_to_specks_at_any_size(size):
    square = Polytope.from_vertices(sign_patterns(2) * [size, 1])
    segment = Polytope.from_vertices([[0, 0], [0, 3]])
    speck = Polytope.from_vertices(np.array([[0, 0], [size, 0], [0, 1]]) * 1e-20)
    assert len((square + speck).vertices()) == 4
    assert (square + segment).support([0, 1]) == 4 and len((segment + -segment).vertices()) == 2


@pytest.mark.parametrize("seed", range(10))
def test_an_edge_as_short_as_round_off_does_not_upset_a_sum(seed):
    rng = np.random.default_rng(seed)
    directions, other = rng.normal(size=(60, 2)), rng.normal(size=(12, 2))
    for short in (1e-11, 1e-10, 1e-9):
        center, G = 1e6 * rng.normal(size=2), rng.normal(size=(2, 6)) * [1, 1, 1, 1, 1, short]
        corners = (Zonotope(center, G) + Polytope.from_vertices(other)).vertices() - center
        expected = np.abs(directions @ G).sum(axis=1) + (other @ directions.T).max(axis=0)
        assert (corners @ directions.T).max(axis=0) == pytest.approx(expected, abs=1e-7)


def test_the_area_of_a_huge_triangle_does_not_overflow():
    triangle = Polytope.from_vertices(np.array([[-1, 0], [0, -1], [1, 1]]) * 1e120)
    assert triangle.volume() == pytest.approx(1.5e240)


def test_a_polygon_of_many_corners_keeps_them_all():
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    first, second = (np.c_[np.cos(a), np.sin(a)] for a in (angles, angles + 0.001))
    total = Polytope.from_vertices(first) + Polytope.from_vertices(second)
    assert len(total.vertices()) == 800


@pytest.fixture
def no_tiles(monkeypatch):
    monkeypatch.setattr(measure, "_tiling_size", lambda corners: math.inf)


@pytest.mark.parametrize(("count", "dim"), [(9, 4), (30, 4), (16, 5), (14, 6)])
def test_volume_by_faces_against_qhull(no_tiles, count, dim):
    rng = np.random.default_rng(count)
    (A, b), units = random_rows(rng, count, dim), random_units(rng, dim)
    corners = HalfspaceIntersection(np.c_[A, -b], np.zeros(dim)).intersections
    tiles = corners[ConvexHull(corners, qhull_options="QJ").simplices]
    expected = np.abs(np.linalg.det(tiles)).sum() / math.factorial(dim) * units.prod()
    assert in_units(A, b, units, 1e3).volume() == pytest.approx(expected, rel=1e-9, abs=0)
    twice = in_units(np.vstack([A, 3 * A]), np.append(b, 3 * b), units)
    assert twice.volume() == pytest.approx(expected, rel=1e-9, abs=0)


def cut_cube(dim, level):
    """The unit cube below a sum of coordinates, and its volume by inclusion and exclusion."""
    A = np.vstack([np.eye(dim), -np.eye(dim), np.ones(dim)])
    terms = ((-1) ** k * math.comb(dim, k) * (level - k) ** dim for k in range(int(level) + 1))
    return A, np.r_[np.ones(dim), np.zeros(dim), float(level)], sum(terms) / math.factorial(dim)


def zonotope_rows(G):
    P, picks = Zonotope(np.zeros(len(G)), G).to_polytope(), itertools.combinations(G.T, len(G))
    return P.A, P.b, sum(abs(np.linalg.det(2 * np.array(pick))) for pick in picks)


DEGENERATE = {
    "cross-polytope": lambda: (sign_patterns(6), np.ones(64), 2**6 / math.factorial(6)),
    "cube cut through vertices": lambda: cut_cube(7, 3),
    "cube cut between vertices": lambda: cut_cube(8, Fraction(7, 2)),
    "zonotope": lambda: zonotope_rows(np.random.default_rng(0).normal(size=(5, 8))),
    "whole zonotope": lambda: zonotope_rows(np.random.default_rng(0).integers(-1, 2, (6, 8))),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_volume_by_faces_of_degenerate_polytopes(no_tiles, name):
    A, b, expected = DEGENERATE[name]()
    units = random_units(np.random.default_rng(1), A.shape[1])
    assert in_units(A, b, units, 7).volume() / units.prod() == pytest.approx(expected, rel=1e-11)


def test_few_vertices_with_many_facets_are_tiled(monkeypatch):
    monkeypatch.delattr(measure, "volume_by_faces")
    cross = Polytope.from_vertices(np.vstack([np.eye(9), -np.eye(9)])).to_polytope()
    assert cross.volume() == pytest.approx(2**9 / math.factorial(9), rel=1e-11)


def test_the_two_halves_of_a_large_polytope_add_up():
    A, b = random_rows(np.random.default_rng(0), 60, 6)
    halves = (Polytope(np.vstack([A, s * np.arange(6)]), np.append(b, 0)) for s in (1, -1))
    assert sum(half.volume() for half in halves) == pytest.approx(Polytope(A, b).volume(), 1e-11)


def test_thousands_of_rows_do_not_overflow_the_names_of_faces():
    A, b, expected = cut_cube(8, Fraction(7, 2))
    remote = np.random.default_rng(0).normal(size=(600, 8)) / 100
    polar = np.vstack([remote, A / (b - A.sum(axis=1) / 4)[:, None]])
    corners = Polytope(A, b).vertices() - 1 / 4
    assert volume.volume_by_faces(polar, corners) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("tilt", [1e-5, 1e-7, 1e-9, 1e-12])
def test_rows_that_nearly_coincide_leave_the_volume_right(tilt):
    A = sign_patterns(4) + tilt * np.random.default_rng(0).normal(size=(16, 4))
    assert Polytope(A, np.ones(16)).volume() == pytest.approx(2 / 3, rel=4 * tilt + 1e-10)


def test_a_missing_vertex_does_not_pass_for_a_smaller_volume():
    A, b, expected = cut_cube(5, Fraction(5, 2))
    polar, corners = A / (b - A.sum(axis=1) / 4)[:, None], Polytope(A, b).vertices() - 1 / 4
    for lost in range(len(corners)):
        found = volume.volume_by_faces(polar, np.delete(corners, lost, axis=0))
        assert found == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(("count", "calls"), [(2500, 1), (100, 20)])
def test_walks_in_a_simplex_are_uniform_and_unrelated(count, calls):
    """Each weight of a uniform point of a simplex has the distribution Beta(1, dim)."""
    rng, dim = np.random.default_rng(0), 15
    # The repeated rows pull the frame's centre far from the centre of mass.
    A = np.vstack([-np.eye(dim), np.ones(dim), np.tile(-np.eye(dim)[:3], (10, 1))])
    units = random_units(rng, dim)
    P = in_units(A, np.r_[np.zeros(dim), 1, np.full(30, 0.001)], units, 5)
    points = np.vstack([P.sample(count, rng) for _ in range(calls)])
    assert len(points) == count * calls and P.contains(points).all()
    x = points / units - 5
    for weight in (*x.T, 1 - x.sum(axis=1)):
        assert kstest(weight, "beta", (1, dim)).statistic < 0.05
        assert abs(np.corrcoef(weight[1:], weight[:-1])[0, 1]) < 0.1
    assert P.sample(0).shape == (0, dim) and P.sample(1)[0] in P


def nearest_by_brute_force(A, b, x):
    """The closest of the projections on all flats of rows that lie in the set."""
    picks = (list(p) for k in range(len(x)) for p in itertools.combinations(range(len(b)), k + 1))
    found = [x + np.linalg.lstsq(A[p], b[p] - A[p] @ x, rcond=None)[0] for p in picks]
    return min((y for y in found if (A @ y <= b + 1e-9).all()), key=lambda y: math.dist(x, y))


@pytest.mark.parametrize("seed", range(12))
def test_nearest_points_against_brute_force(seed):
    rng, dim = np.random.default_rng(seed), 2 + seed % 3
    (A, b), size, shift = random_rows(rng, 8, dim), 10 ** rng.uniform(-6, 6), rng.normal(0, 9, dim)
    P = in_units(A, b, np.full(dim, size), shift)
    for x in rng.normal(0, 30, (4, dim)):
        found = P.nearest((x + shift) * size) / size - shift
        assert found == pytest.approx(nearest_by_brute_force(A, b, x), abs=1e-10)


@pytest.mark.parametrize(("size", "shift"), [(0, 0), (0, 3), (1e-9, 0), (1e-9, 3), (1, 0)])
def test_the_nearest_point_of_a_small_set_lies_in_it(size, shift):
    rng, A = np.random.default_rng(0), np.vstack([-np.eye(3), np.ones(3)])
    P = in_units(A, np.array([0, 0, 0, size]), np.ones(3), shift)
    assert P.contains(P.nearest(1e4 * rng.normal(size=(20, 3)))).all()
    assert P.nearest([1e4, -1e4, 7]) == pytest.approx(np.add(shift, [size, 0, 0]), abs=1e-11)


@pytest.mark.parametrize("seed", range(12))
def test_emptiness_on_either_side_of_the_last_point(seed):
    rng, dim = np.random.default_rng(seed), 2 + seed
    (A, b), units = random_rows(rng, 4 * dim, dim), random_units(rng, dim)
    depth = -linprog(-np.eye(dim + 1)[-1], np.c_[A, np.ones(len(b))], b, bounds=(None, None)).fun
    shift = rng.normal(0, 9, dim)
    for gap in (0.5, 1e-5):
        assert not in_units(A, b - depth + gap, units, shift).is_empty()
        with pytest.raises(InfeasibleError):
            in_units(A, b - depth - gap, units, shift).nearest(shift * units)


@pytest.mark.parametrize("seed", range(12))
def test_subsets_that_fail_by_one_row_or_by_all(seed):
    rng, dim = np.random.default_rng(seed), (2, 5, 9)[seed % 3]
    (A, b), C = random_rows(rng, 4 * dim, dim), rng.normal(size=(12, dim))
    units, shift = random_units(rng, dim), rng.normal(0, 9, dim) * (seed % 2)
    reach = np.array([-linprog(-c, A, b, bounds=(None, None)).fun for c in C])

    def is_inside(offsets):
        return in_units(A, b, units, shift) <= in_units(C, offsets, units, shift)

    assert is_inside(reach) and is_inside(reach * (1 - 1e-11)) and not is_inside(reach / 9)
    for share in (0.3, 1e-6):
        assert not is_inside(reach * (1 - share * (np.arange(12) == seed)))


def test_an_offset_that_is_round_off_does_not_narrow_the_tolerance():
    A = [[-1, 0], [1, -1], [0, 1], [0, -1]]
    for b in ([1e-17, 1e-17, 1, 1e-17], [1e-17, 1, 1, 1]):
        assert [-1e-11, 0.5] in Polytope(A, b) and [-1e-7, 0.5] not in Polytope(A, b)
        assert Polytope(A, np.add(b, [1e-11, 0, 0, 0])) <= Polytope(A, b)


@pytest.mark.parametrize("flat", [False, True])
def test_many_points_near_the_facets_of_a_zonotope(flat):
    rng = np.random.default_rng(0)
    G, coefficients = rng.normal(size=(8, 24)), np.empty((120, 24))
    for row in coefficients:  # all but seven generators push as far as they can along one normal
        free = rng.choice(24, 7, replace=False)
        row[:] = np.sign(np.linalg.svd(G[:, free].T)[2][-1] @ G)
        row[free] = rng.uniform(-1, 1, 7)
    G = np.vstack([G, G[0] - G[1]]) if flat else G
    shares = 1 + rng.choice([-0.3, -1e-3, -1e-6, 0, 1e-6, 1e-3, 0.3], 120)
    units, center = random_units(rng, len(G)), rng.normal(size=len(G))
    Z = Zonotope(center * units, G * units[:, None])
    points = (center + shares[:, None] * coefficients @ G.T) * units
    assert (Z.contains(points) == (shares <= 1)).all()
    assert not (flat and Z.contains(points + np.eye(9)[0] * units / 1000).any())
