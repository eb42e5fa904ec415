"""Random operands with small whole numbers, in awkward coordinates, beside their exact twins."""

from typing import NamedTuple

import numpy as np

from setreach import ConstrainedZonotope, ConvexSet, Polytope, Zonotope
from tests.sets.exact import Exact

KINDS = ("halfspaces", "vertices", "implicit", "zonotope", "constrained")
SHAPES = ("full", "flat", "point", "empty", "unbounded")
DISGUISES = {
    "plain": {},
    "rotated": {"rotate": True},
    "tiny": {"scale": 1e-6, "rotate": True},
    "huge": {"scale": 1e6, "rotate": True},
    "far": {"distance": 1e6},
    "far rotated": {"distance": 1e6, "rotate": True},
    "units": {"decades": 3},
    "units rotated": {"decades": 3, "rotate": True},
}


class Coordinates(NamedTuple):
    """The library sees x = matrix p + shift, where the exact twin has p."""

    matrix: np.ndarray
    shift: np.ndarray

    @classmethod
    def draw(cls, rng, dim, scale=1.0, distance=0.0, decades=0, rotate=False):
        turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if rotate else np.eye(dim)
        units = scale * 10.0 ** rng.permutation(np.linspace(-decades, decades, dim))
        return cls(units[:, None] * turn, distance * rng.uniform(-1, 1, dim))

    @property
    def inverse(self):
        units = np.linalg.norm(self.matrix, axis=1)
        return np.linalg.inv(self.matrix / units[:, None]) / units

    def points(self, p):
        return np.array(p, float).reshape(-1, len(self.shift)) @ self.matrix.T + self.shift

    def back(self, x):
        return (x - self.shift) @ self.inverse.T

    def shifted(self, shift):
        return Coordinates(self.matrix, shift)


class Twin(NamedTuple):
    set: ConvexSet
    exact: Exact
    coordinates: Coordinates


def exists(kind, shape):
    missing = {"zonotope": ("empty", "unbounded"), "constrained": ("unbounded",)}
    return shape not in missing.get(kind, ())


def draw(rng, kind, shape, coordinates):
    """A set of this kind. It mostly has this shape, but may be more degenerate by chance."""
    builder = {
        "halfspaces": _halfspaces,
        "vertices": _vertices,
        "implicit": _implicit,
        "zonotope": _zonotope,
        "constrained": _constrained,
    }[kind]
    return Twin(*builder(rng, len(coordinates.shift), shape, coordinates), coordinates)


def _directions(rng, dim, shape, count):
    """Rows that span as much as the shape does."""
    if shape in ("flat", "point"):
        rank = rng.integers(1, dim) if shape == "flat" and dim > 1 else 0
        return rng.integers(-1, 2, (count, rank)) @ rng.integers(-2, 3, (rank, dim))
    return rng.integers(-2, 3, (count, dim))


def _rows(rng, dim, shape):
    A = rng.integers(-2, 3, (rng.integers(0, dim + 2), dim))
    if shape != "unbounded":
        A = np.vstack([A, np.eye(dim, dtype=int), -np.eye(dim, dtype=int)])
    b = rng.integers(0 if shape == "unbounded" else 1, 4, len(A))
    if shape == "point":
        b[-2 * dim :] = 0
    if shape in ("flat", "empty") or (shape == "unbounded" and rng.random() < 0.2):
        row = rng.integers(-2, 3, dim)
        A, b = np.vstack([A, row, -row]), np.append(b, [0, -(shape == "empty")])
    return A, b + A @ rng.integers(-1, 2, dim)


def _halfspaces(rng, dim, shape, coordinates):
    A, b = _rows(rng, dim, shape)
    exact = Exact.of_rows(A, b)
    if len(b) and rng.random() < 0.5:  # repeated rows, some of them far off, all rescaled
        again = rng.integers(len(b), size=3)
        A, b = np.vstack([A, A[again]]), np.append(b, b[again] + rng.choice([0, 1, 1e6], 3))
        factors = 10 ** rng.uniform(-6, 6, len(b))
        A, b = A * factors[:, None], b * factors
    A, order = A @ coordinates.inverse, rng.permutation(len(b))
    return Polytope(A[order], (b + A @ coordinates.shift)[order]), exact


def _vertices(rng, dim, shape, coordinates):
    count = 0 if shape == "empty" else rng.integers(1 if shape == "unbounded" else dim + 1, dim + 5)
    V = _directions(rng, dim, shape, count) + rng.integers(-1, 2, dim)
    rays = rng.integers(-1, 2, (rng.integers(1, 4) if shape == "unbounded" else 0, dim))
    made = Polytope.from_vertices(coordinates.points(V), rays @ coordinates.matrix.T)
    return made, Exact.of_points(dim, V.tolist(), rays.tolist())


def _implicit(rng, dim, shape, coordinates):
    size = max(4, dim + 1)
    A, b = _rows(rng, size, "full" if shape == "flat" else shape)
    M = _directions(rng, dim, "flat" if shape == "flat" else "full", size).T
    made = (coordinates.matrix @ M) @ Polytope(A, b) + coordinates.shift
    return made, Exact.of_rows(A, b).image(M)


def _zonotope(rng, dim, shape, coordinates):
    center = rng.integers(-1, 2, dim)
    G = _directions(rng, dim, shape, rng.integers(dim if shape == "full" else 0, dim + 3)).T
    made = Zonotope(coordinates.points(center), coordinates.matrix @ G)
    return made, Exact.of_generators(center, G)


def _constrained(rng, dim, shape, coordinates):
    count, center = dim + rng.integers(1, 3), rng.integers(-1, 2, dim)
    G = _directions(rng, dim, "flat" if shape == "flat" else "full", count).T
    Ae = rng.integers(-2, 3, (count - dim, count))
    be = Ae @ rng.integers(-1, 2, count) / 2
    if shape in ("point", "empty"):  # a plane that touches a corner of the cube, or misses it
        Ae, be = rng.choice([-1, 1], (1, count)), np.array([count + (shape == "empty")])
    cube = np.vstack([np.eye(count), -np.eye(count)])
    factors = Exact.of_rows(np.vstack([cube, Ae, -Ae]), [*np.ones(2 * count), *be, *-be])
    made = ConstrainedZonotope(coordinates.points(center), coordinates.matrix @ G, Ae, be)
    return made, factors.image(G) + Exact.of_points(dim, [center.tolist()])
