"""Random chains of set operations on numbers as users compute them, with round-off in their zeros.

Each operand, map and query is turned by a multiple of 30 or 45 degrees, and each time that turn is
computed in another way. The exact twins know nothing of the round-off. The suite runs a few hundred
chains; ``python -m tests.sets.computed 0 20000`` runs the seeds from 0 to 20,000.
"""

import sys
from contextlib import nullcontext

import numpy as np
from scipy.linalg import expm

from setreach import Polytope, Zonotope
from tests.seeds import run_seeds
from tests.sets.chains import MOST_DIMENSIONS, MOST_VERTICES, ODDS, OPERANDS, implicit_routes
from tests.sets.comparison import BINARY, CHECKS, UNARY, check, check_predicates, check_support
from tests.sets.exact import Exact
from tests.sets.operands import Coordinates, Twin, draw


def computed_turn(rng, dim, plane, angle):
    """The turn by this angle in a plane of two axes, in one of the ways that people compute it."""
    i, j = plane

    def by_cos_and_sin(angle):
        turn = np.eye(dim)
        turn[[i, i, j, j], [i, j, i, j]] = [f(angle) for f in (np.cos, np.sin, np.sin, np.cos)]
        turn[i, j] *= -1
        return turn

    way = rng.choice(["cos", "expm", "product", "inverse", "other basis"])
    if way == "expm":
        skew = np.zeros((dim, dim))
        skew[i, j], skew[j, i] = -angle, angle
        return expm(skew)
    if way == "product":
        return np.linalg.matrix_power(by_cos_and_sin(angle / 3), 3)
    if way == "inverse":
        return np.linalg.inv(by_cos_and_sin(-angle))
    if way == "other basis":
        basis = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        return by_cos_and_sin(angle) @ basis @ basis.T
    return by_cos_and_sin(angle)


def turned(rng, dim, size):
    """Coordinates that are turned once or twice, mostly by right angles."""
    matrix = size * np.eye(dim)
    for _ in range(rng.integers(1, 3) if dim > 1 else 0):
        degrees = rng.choice([90, -90, 180, 90, 45, 30])
        matrix = computed_turn(rng, dim, rng.permutation(dim)[:2], np.radians(degrees)) @ matrix
    return Coordinates(matrix, np.zeros(dim))


def computed_again(rng, coordinates):
    """The same coordinates with other round-off."""
    dim = len(coordinates.shift)
    if dim == 1 or rng.random() < 0.3:
        return coordinates
    plane = rng.permutation(dim)[:2]
    there, back = (computed_turn(rng, dim, plane, angle) for angle in (np.pi / 2, -np.pi / 2))
    return Coordinates(back @ there @ coordinates.matrix, coordinates.shift)


def turned_box(rng, coordinates):
    """A box with bounds at zero and flat sides, which the library itself turns."""
    dim = len(coordinates.shift)
    lower, upper = np.sort(rng.choice([-1, 0, 0, 0, 1, 2], (2, dim)), axis=0)
    exact = Exact.of_rows(np.vstack([np.eye(dim), -np.eye(dim)]), np.append(upper, -lower))
    box = [Polytope.box, Zonotope.box][rng.integers(2)](lower, upper)
    if rng.random() < 0.3:
        box = Polytope.from_vertices(np.array(exact.V, float))
    return Twin(coordinates.matrix @ box, exact, coordinates)


def exported(S, rng, _):
    """The set, built anew from the arrays that it gives out."""
    if not S.exact.V:
        return S
    P = S.set.to_polytope().minimal()
    if rng.random() < 0.5:
        return S._replace(set=Polytope(P.A, P.b, P.Ae, P.be))
    return S._replace(set=Polytope.from_vertices(*P.vertices_and_rays()))


def shifted(S, rng, _):
    shift = rng.integers(-1, 2, S.set.dim)
    moved = S.set + computed_again(rng, S.coordinates).points(shift)[0]
    return Twin(moved, S.exact + Exact.of_points(S.set.dim, [shift.tolist()]), S.coordinates)


def check_enclosures(S, exact, coordinates, rng):
    """What is called outer holds every vertex."""
    if not exact.V or exact.rays:
        return
    corners = coordinates.points(exact.V)
    assert S.outer_zonotope().contains(corners).all()
    if hasattr(S, "reduce_outer"):
        assert S.reduce_outer(rng.choice([1, 1.5, 2])).contains(corners).all()


STEPS = {**UNARY, "export": exported, "shift": shifted}


def run_chain(seed):
    with implicit_routes() if seed % 5 == 4 else nullcontext():
        _run_chain(np.random.default_rng([seed, 2]))


def _run_chain(rng):
    size = rng.choice([1.0, 1.0, 0.1, 0.003, 700.0])

    def operand(coordinates):
        coordinates = computed_again(rng, coordinates)
        if rng.random() < 0.4:
            return turned_box(rng, coordinates)
        return draw(rng, *OPERANDS[rng.choice(len(OPERANDS), p=ODDS / ODDS.sum())], coordinates)

    S = operand(turned(rng, rng.choice([2, 2, 2, 3, 3, 4]), size))
    for _ in range(rng.integers(0, 4)):
        name, dim = rng.choice([*BINARY, *STEPS, "&", "<="]), S.set.dim
        if len(S.exact.V) > MOST_VERTICES or (name == "*" and dim == MOST_DIMENSIONS):
            break
        if name in STEPS:
            S = STEPS[name](S, rng, turned(rng, rng.integers(1, MOST_DIMENSIONS + 1), size))
            continue
        others = turned(rng, rng.integers(1, MOST_DIMENSIONS - dim + 2), size)
        if name == "*" and dim + len(others.shift) > MOST_DIMENSIONS:
            break
        T = operand(others if name == "*" else S.coordinates)
        first, second = (S, T) if rng.random() < 0.5 else (T, S)
        if name == "<=":
            assert (first.set <= second.set) == (first.exact <= second.exact)
        else:
            S = BINARY[name](first, second)
    S = S._replace(coordinates=computed_again(rng, S.coordinates))
    others = rng.choice([*CHECKS[2:], check_enclosures], 3, replace=False)
    check(S, rng, [check_predicates, check_support, *others])


if __name__ == "__main__":
    sys.exit(run_seeds(run_chain, *map(int, sys.argv[1:])) > 0)
