"""Projections of polytopes by each route, against Qhull's vertices of the whole, in any units."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull, HalfspaceIntersection

from setreach import Polytope
from setreach.numerics import hull
from setreach.numerics.arrays import sign_patterns
from setreach.sets import form_of, set_of
from setreach.sets.forms import projection, projection_methods
from setreach.sets.forms.projection_methods import trace_outline


@pytest.mark.parametrize("count", [1, 3, 25])
def test_an_outline_is_the_same_from_any_first_directions(count):
    rng = np.random.default_rng(count)
    V = rng.normal(size=(60, 3)) * [1e-4, 1, 1e5]
    first = rng.normal(size=(count, 3)) / [1e-4, 1, 1e5]
    form = form_of(Polytope.from_vertices(V))
    corners, is_exact = trace_outline(form, most_facets=200, first=first)
    expected = V[ConvexHull(V / [1e-4, 1, 1e5]).vertices]
    assert is_exact and sorted(corners.tolist()) == sorted(expected.tolist())


def rows_of(kind, dim, seed):
    rng = np.random.default_rng(seed)
    A, axes = rng.normal(size=(4 * dim, dim)), np.eye(dim)
    if kind == "integers":  # many rows meet in each corner, and many are parallel
        A = rng.integers(-1, 2, A.shape).astype(float)
        A = np.vstack([A[A.any(axis=1)], axes, -axes])
        return A, np.ones(len(A))
    frame = np.vstack([axes, -axes] if kind == "cut box" else [axes, -np.ones(dim)])
    A = np.vstack([A, frame @ (axes if kind == "cut box" else rng.normal(size=(dim, dim)))])
    return A, np.linalg.norm(A, axis=1) * rng.uniform(1, 2, len(A))


def assert_is_projection(A, b, kept, seed, project=None):
    rng = np.random.default_rng(seed)
    units, shift = 10 ** rng.uniform(-6, 6, A.shape[1]), 30 * rng.normal(size=A.shape[1])
    given = Polytope(A / units, b + A @ shift)
    shadow = project(given) if project else given[:kept]
    units, shift = units[:kept], shift[:kept]
    whole = HalfspaceIntersection(np.column_stack([A, -b]), np.zeros(A.shape[1]))
    hull = ConvexHull(whole.intersections[:, :kept], qhull_options="C-1e-10")
    facets = np.unique(hull.equations, axis=0)
    facets = facets[:, :-1] / -facets[:, -1:]
    is_touched = np.abs(hull.points[hull.vertices] @ facets.T - 1) < 1e-8
    is_corner = [np.linalg.matrix_rank(facets[row], 1e-8) == kept for row in is_touched]
    rows = shadow.A * units
    for ours, theirs in (
        (shadow.vertices() / units - shift, hull.points[hull.vertices[is_corner]]),
        (rows / (shadow.b - rows @ shift)[:, None], facets),
    ):
        distances = np.abs(ours[:, None] - theirs).max(axis=2)
        assert len(ours) == len(theirs)
        assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-8


@pytest.mark.parametrize("kind", ["generic", "cut box", "integers"])
@pytest.mark.parametrize(
    ("dim", "kept"), [(4, 2), (4, 3), (5, 3), (5, 4), (6, 2), (6, 3), (7, 2), (7, 4), (8, 3)]
)
def test_corners_and_facets(kind, dim, kept):
    assert_is_projection(*rows_of(kind, dim, dim + kept), kept, dim)


@pytest.mark.parametrize("kind", ["generic", "cut box"])
def test_neighbours_that_qhull_hides_are_found_from_the_corners(kind, monkeypatch):
    neighbours = projection_methods._neighbours
    monkeypatch.setattr(projection_methods, "_neighbours", lambda *given: neighbours(*given)[::2])
    assert_is_projection(*rows_of(kind, 5, 0), 3, 0)


@pytest.mark.parametrize(("dim", "kept"), [(5, 2), (6, 5), (7, 3), (7, 4), (7, 5)])
@pytest.mark.parametrize("seed", range(2))
def test_the_walk_alone_projects_a_polytope_in_general_position(dim, kept, seed, monkeypatch):
    monkeypatch.setattr(projection, "_has_few_vertices", lambda form: False)
    monkeypatch.delattr(projection, "trace_outline")
    A, b = rows_of("generic", dim, seed)
    assert_is_projection(A[2 * dim :], b[2 * dim :], kept, seed)


@pytest.mark.parametrize("blur", [0, 1e-14, 1e-11, 1e-8, 1e-5])
def test_the_walk_is_right_or_hands_over_near_a_degenerate_polytope(blur):
    rng = np.random.default_rng(0)
    A, b = rows_of("integers", 7, 0)
    A, b = A + blur * rng.normal(size=A.shape), b + blur * rng.normal(size=len(b))
    matrix, directions = rng.normal(size=(3, 7)), rng.normal(size=(40, 3))
    image = matrix @ Polytope(A, b)
    V = image.vertices()
    directions = np.vstack([directions, image.A[:40]])
    expected = Polytope(A, b).support(directions @ matrix)
    assert (directions @ V.T).max(axis=1) == pytest.approx(expected, rel=1e-8)
    assert (V @ image.A.T).max(axis=0) == pytest.approx(image.b, rel=1e-8)


@pytest.mark.parametrize("kind", ["generic", "cut box", "integers"])
@pytest.mark.parametrize("most", [0, 4000])
def test_a_solid_goes_onto_the_plane_by_all_pairs_or_by_neighbours(kind, most, monkeypatch):
    def project(P):
        return set_of(projection.first_coordinates(form_of(P), 2), Polytope)

    monkeypatch.setattr(projection_methods, "_MOST_PAIRS_IN_PLANE", most)
    assert_is_projection(*rows_of(kind, 3, 1), 2, 1, project)
    assert_is_projection(*rows_of(kind, 3, 1), 2, 1)


@pytest.mark.parametrize("level", [2, -6])
def test_the_simple_shadow_of_a_cut_box_is_traced(level, monkeypatch):
    """The other six coordinates add up to -6 at the least, which leaves level + 6 to the four."""
    monkeypatch.delattr(projection, "convex_hull")
    A, units = np.vstack([np.eye(10), -np.eye(10), np.ones(10)]), 10.0 ** np.arange(-5, 5)
    corners = Polytope(A / units, np.append(np.ones(20), level))[:4].vertices() / units[:4]
    expected = [row for row in sign_patterns(4).tolist() if sum(row) <= level + 6]
    assert sorted(corners.round(9).tolist()) == sorted(expected)


@pytest.mark.parametrize("kept", [4, 5, 6])
@pytest.mark.parametrize("seed", range(3))
def test_a_nearly_degenerate_polytope_far_away_loses_no_corner(kept, seed):
    rng, axes = np.random.default_rng(seed), np.eye(6)
    A = np.vstack([axes, -axes, rng.integers(-1, 2, (3, 6))]) + 1e-7 * rng.normal(size=(15, 6))
    b, shift = np.append(np.ones(12), [0, 1, 2]), 1e4 * rng.normal(size=6)
    units, directions = 10 ** rng.uniform(-6, 6, 6), rng.normal(size=(20, 6))
    directions[:, kept:] = 0
    corners = Polytope(A / units, b + A @ shift)[:kept].vertices() / units[:kept] - shift[:kept]
    expected = [Polytope(A, b).support(direction) for direction in directions]
    assert (corners @ directions[:, :kept].T).max(axis=0) == pytest.approx(expected, abs=2e-8)


def test_tracing_takes_over_where_qhull_gives_up_on_an_elimination(monkeypatch):
    qhull, failures = hull._qhull, iter(range(4))  # one for each set of options
    monkeypatch.setattr(
        hull, "_qhull", lambda *given: qhull(*given) if next(failures, None) is None else None
    )
    monkeypatch.delattr(hull, "cdd")
    assert_is_projection(*rows_of("cut box", 5, 0), 3, 0)


def test_a_flat_image_of_a_solid_polytope():
    P = Polytope(*rows_of("generic", 4, 0))
    matrix = np.array([[1.0, 0, 0, 0], [0, 1, 0, 0], [1, 1, 0, 0]])
    image = matrix @ P
    assert len(image.vertices()) == len(P[:2].vertices()) and not image.is_full_dim()
    assert image == Polytope.from_vertices(P.vertices() @ matrix.T)
