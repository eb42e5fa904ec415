"""Every operation on twins, and every query held against the exact answer."""

import copy
from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import block_diag

from setreach import ConstrainedZonotope, Polytope, Zonotope
from tests.sets.operands import Coordinates, Twin

# In the twins' coordinates, where all sets have a size of a few units.
ACCURACY = 1e-6


def add(S, T):
    shift = S.coordinates.shift + T.coordinates.shift
    return Twin(S.set + T.set, S.exact + T.exact, S.coordinates.shifted(shift))


def subtract(S, T):
    shift = S.coordinates.shift - T.coordinates.shift
    return Twin(S.set - T.set, S.exact - T.exact, S.coordinates.shifted(shift))


def intersect(S, T):
    return Twin(S.set & T.set, S.exact & T.exact, S.coordinates)


def hull(S, T):
    return Twin(S.set.convex_hull(T.set), S.exact.convex_hull(T.exact), S.coordinates)


def product(S, T):
    one, two = S.coordinates, T.coordinates
    both = Coordinates(block_diag(one.matrix, two.matrix), np.append(one.shift, two.shift))
    return Twin(S.set * T.set, S.exact * T.exact, both)


BINARY = {"+": add, "-": subtract, "&": intersect, "hull": hull, "*": product}


def image(S, rng, target):
    M = rng.integers(-1, 2, (len(target.shift), S.set.dim))
    matrix = target.matrix @ M @ S.coordinates.inverse
    return Twin(matrix @ S.set, S.exact.image(M), target.shifted(matrix @ S.coordinates.shift))


def preimage(S, rng, source):
    M, offset = rng.integers(-1, 2, (S.set.dim, len(source.shift))), rng.integers(-1, 2, S.set.dim)
    matrix = S.coordinates.matrix @ M @ source.inverse
    made = S.set.preimage(matrix, S.coordinates.points(offset) - matrix @ source.shift)
    return Twin(made, S.exact.preimage(M, offset), source)


def scale(S, rng, _):
    factor = rng.choice([-2, -1, 0, 0.5])
    exact = S.exact.image(factor * np.eye(S.set.dim))
    return Twin(factor * S.set, exact, S.coordinates.shifted(factor * S.coordinates.shift))


def _along_axes(S):
    """The same twin, in coordinates that are not rotated."""
    matrix, shift = S.coordinates
    if np.array_equal(matrix, np.diag(matrix.diagonal())):
        return S
    units = np.diag(np.linalg.norm(matrix, axis=1))
    turn = units @ S.coordinates.inverse
    return Twin(turn @ S.set, S.exact, Coordinates(units, turn @ shift))


def project(S, rng, _):
    S, dim = _along_axes(S), S.set.dim
    kept = rng.permutation(dim)[: rng.integers(1, dim + 1)]
    part = Coordinates(S.coordinates.matrix[kept][:, kept], S.coordinates.shift[kept])
    return Twin(S.set[kept], S.exact.image(np.eye(dim)[kept]), part)


def section(S, rng, _):
    S, dim = _along_axes(S), S.set.dim
    if dim == 1:
        return S
    fixed = rng.permutation(dim)[: rng.integers(1, dim)]
    free, level = np.setdiff1d(np.arange(dim), fixed), np.zeros(dim)
    level[fixed] = rng.integers(-1, 2, len(fixed))
    part = Coordinates(S.coordinates.matrix[free][:, free], S.coordinates.shift[free])
    made = S.set.slice(fixed, S.coordinates.points(level)[0, fixed])
    return Twin(made, S.exact.preimage(np.eye(dim)[:, free], level), part)


UNARY = {"image": image, "preimage": preimage, "scale": scale, "project": project, "slice": section}


def floats(rows, width):
    return np.array(rows, float).reshape(-1, width)


def check_predicates(S, exact, coordinates, rng):
    assert S.dim == exact.dim
    assert S.is_empty() == (not exact.V)
    assert S.is_bounded() == (not exact.rays)
    assert S.is_full_dim() == (not exact.equalities)


def check_support(S, exact, coordinates, rng):
    directions = rng.integers(-2, 3, (4, S.dim)).tolist() + [row[:-1] for row in exact.rows[:6]]
    lengths = np.maximum(np.linalg.norm(floats(directions, S.dim), axis=1), 1)
    expected = np.array([exact.support(d) for d in directions], float) / lengths
    seen = floats(directions, S.dim) / lengths[:, None] @ coordinates.inverse
    assert S.support(seen) - seen @ coordinates.shift == pytest.approx(expected, abs=ACCURACY)


def check_contains(S, exact, coordinates, rng):
    points = exact.V[:4] + rng.integers(-3, 4, (4, S.dim)).tolist()
    points += [[x + Fraction(int(rng.integers(-1, 2)), 500) for x in v] for v in exact.V[:3]]
    assert S.contains(coordinates.points(points)).tolist() == [p in exact for p in points]


def check_vertices(S, exact, coordinates, rng):
    if exact.rays:
        rebuilt = Polytope.from_vertices(*S.vertices_and_rays())
        return check_support(rebuilt, exact, coordinates, rng)
    found, expected = coordinates.back(S.vertices()), floats(exact.V, S.dim)
    assert found.shape == expected.shape
    assert (np.abs(found[:, None] - expected).max(axis=2) <= ACCURACY).any(axis=0).all()


def check_facets(S, exact, coordinates, rng):
    minimal = S.to_polytope().minimal()
    if exact.V:
        assert (len(minimal.b), len(minimal.be)) == (len(exact.facets), len(exact.equalities))
    check_support(minimal, exact, coordinates, rng)


def check_volume(S, exact, coordinates, rng):
    found = S.volume() / abs(np.linalg.det(coordinates.matrix))
    assert found == pytest.approx(exact.volume(), rel=ACCURACY, abs=0)


def assert_inside(points, exact):
    rows = floats(exact.rows, exact.dim + 1)
    allowed = ACCURACY * np.linalg.norm(rows[:, :-1], axis=1)
    assert (points @ rows[:, :-1].T + rows[:, -1] <= allowed).all()


def check_sample(S, exact, coordinates, rng):
    if exact.V and not exact.rays:
        assert_inside(coordinates.back(S.sample(5, rng)), exact)


def check_nearest(S, exact, coordinates, rng):
    if not exact.V:
        return
    point = coordinates.points(rng.integers(-6, 7, S.dim))[0]
    nearest = S.nearest(point)
    assert_inside(coordinates.back(nearest), exact)
    # It is nearest iff no vertex and no ray leads any closer.
    size = np.linalg.norm(coordinates.matrix, 2)
    ways = np.vstack(
        [coordinates.points(exact.V) - nearest, floats(exact.rays, S.dim) @ coordinates.matrix.T]
    )
    allowed = 10 * ACCURACY * size * (size + np.linalg.norm(ways, axis=1))
    assert (ways @ (point - nearest) <= allowed).all()


def check_arrays(S, exact, coordinates, rng):
    """The public arrays describe the set."""
    if isinstance(S, Zonotope):
        rebuilt = Zonotope(S.center, S.generators)
    elif isinstance(S, ConstrainedZonotope):
        rebuilt = ConstrainedZonotope(S.center, S.generators, S.Ae, S.be)
    else:
        # Rows that meet in a flat set can miss each other by round-off; equalities cannot.
        S = S.minimal() if exact.equalities else S
        rebuilt = Polytope(S.A, S.b, S.Ae, S.be)
    check_support(rebuilt, exact, coordinates, rng)


def check_equality(S, exact, coordinates, rng):
    rays = floats(exact.rays, S.dim) @ coordinates.matrix.T
    assert Polytope.from_vertices(coordinates.points(exact.V), rays) == S


CHECKS = (
    check_predicates,
    check_support,
    check_contains,
    check_vertices,
    check_facets,
    check_volume,
    check_sample,
    check_nearest,
    check_arrays,
    check_equality,
)


def check(twin, rng, checks=CHECKS):
    """Run the checks in a random order, since each may rely on what another has cached."""
    S = copy.deepcopy(twin.set)
    for i in rng.permutation(len(checks)):
        checks[i](S, twin.exact, twin.coordinates, rng)
