"""Polyhedra in rational arithmetic: the reference that the sets are held against.

It shares no code and no method with the library. Everything is Motzkin's double description.
"""

import math
from fractions import Fraction
from functools import cached_property

import numpy as np


def dot(a, b):
    return sum(x * y for x, y in zip(a, b, strict=True))


def whole(vector):
    """The shortest integer vector in this direction."""
    factor = math.lcm(*(Fraction(x).denominator for x in vector))
    numbers = [int(x * factor) for x in vector]
    divisor = math.gcd(*numbers) or 1
    return tuple(x // divisor for x in numbers)


def mix(a, p, b, q):
    return whole([a * x + b * y for x, y in zip(p, q, strict=True)])


def polar_cone(rows, dim):
    """Extreme rays and a basis of the lines of {x : row . x <= 0 for every row}."""
    lines = [tuple(int(i == j) for j in range(dim)) for i in range(dim)]
    rays = {}  # each with the bit mask of the rows that it touches
    for index, row in enumerate(sorted({whole(row) for row in rows})):
        bit = 1 << index
        pivot = next((line for line in lines if dot(row, line)), None)
        if pivot:
            lines.remove(pivot)
            pivot = tuple(-x for x in pivot) if dot(row, pivot) > 0 else pivot
            depth = -dot(row, pivot)
            lines = [mix(depth, line, dot(row, line), pivot) for line in lines]
            rays = {mix(depth, r, dot(row, r), pivot): mask | bit for r, mask in rays.items()}
            rays[pivot] = bit - 1
            continue
        height = {ray: dot(row, ray) for ray in rays}
        kept = {r: mask | bit * (height[r] == 0) for r, mask in rays.items() if height[r] <= 0}
        below = [ray for ray in rays if height[ray] < 0]
        for p in (ray for ray in rays if height[ray] > 0):
            for q in below:
                shared = rays[p] & rays[q]
                if shared.bit_count() < dim - len(lines) - 2:
                    continue
                if sum(mask & shared == shared for mask in rays.values()) == 2:
                    kept[mix(-height[q], p, height[p], q)] = shared | bit
        rays = kept
    return list(rays), lines


def both_ways(lines):
    return [*lines, *(tuple(-x for x in line) for line in lines)]


def rational(array):
    return [[Fraction(x) for x in row] for row in np.asarray(array).tolist()]


class Exact:
    """The hull of the points V plus the cone of `rays`, both without redundancy."""

    def __init__(self, dim, rows):
        """From rows (*a, -b) of a . x <= b."""
        rays, lines = polar_cone([*rows, (0,) * dim + (-1,)], dim + 1)
        self.dim = dim
        self.V = [[Fraction(x, ray[-1]) for x in ray[:-1]] for ray in rays if ray[-1]]
        self.rays = [ray[:-1] for ray in rays + both_ways(lines) if not ray[-1] and self.V]

    @classmethod
    def of_rows(cls, A, b):
        return cls(np.shape(A)[1], rational(np.column_stack([A, np.negative(b)])))

    @classmethod
    def of_points(cls, dim, V, rays=()):
        if not len(V):
            return cls(dim, [(0,) * dim + (1,)])
        rows, equalities = polar_cone([(*v, 1) for v in V] + [(*r, 0) for r in rays], dim + 1)
        return cls(dim, rows + both_ways(equalities))

    @classmethod
    def of_generators(cls, center, G):
        result = cls.of_points(len(center), rational([center]))
        for g in rational(np.transpose(G)):
            result += cls.of_points(len(center), [g, [-x for x in g]])
        return result

    @cached_property
    def _description(self):
        spanning = [(*v, 1) for v in self.V] + [(*r, 0) for r in self.rays]
        rows, equalities = polar_cone(spanning, self.dim + 1)
        return [r for r in rows if any(dot(r, (*v, 1)) == 0 for v in self.V)], equalities

    @property
    def facets(self):
        return self._description[0]

    @property
    def equalities(self):
        return self._description[1]

    @property
    def rows(self):
        return self.facets + both_ways(self.equalities)

    def support(self, d):
        if any(dot(d, ray) > 0 for ray in self.rays):
            return math.inf
        return max((dot(d, v) for v in self.V), default=-math.inf)

    def __contains__(self, point):
        return all(dot(row, (*point, 1)) <= 0 for row in self.rows)

    def __le__(self, other):
        return all(self.support(row[:-1]) <= -row[-1] for row in other.rows)

    def __add__(self, other):
        sums = [[x + y for x, y in zip(p, q, strict=True)] for p in self.V for q in other.V]
        return Exact.of_points(self.dim, sums, self.rays + other.rays)

    def __sub__(self, other):
        if not other.V:
            return Exact(self.dim, [])
        rows = [(*row[:-1], row[-1] + other.support(row[:-1])) for row in self.rows]
        if any(row[-1] == math.inf for row in rows):
            return Exact.of_points(self.dim, [])
        return Exact(self.dim, rows)

    def __and__(self, other):
        return Exact(self.dim, self.rows + other.rows)

    def __mul__(self, other):
        rows = [(*row[:-1], *[0] * other.dim, row[-1]) for row in self.rows]
        return Exact(self.dim + other.dim, rows + [(0,) * self.dim + row for row in other.rows])

    def convex_hull(self, other):
        return Exact.of_points(self.dim, self.V + other.V, self.rays + other.rays)

    def image(self, M):
        M = rational(M)
        V, rays = ([[dot(row, x) for row in M] for x in part] for part in (self.V, self.rays))
        return Exact.of_points(len(M), V, rays)

    def preimage(self, M, offset):
        *columns, offset = rational(np.column_stack([M, offset]).T)
        rows = [[*(dot(r[:-1], c) for c in columns), dot(r, (*offset, 1))] for r in self.rows]
        return Exact(len(columns), rows)

    def volume(self):
        if self.equalities:
            return 0
        if self.rays:
            return math.inf
        on = [{i for i, v in enumerate(self.V) if dot(row, (*v, 1)) == 0} for row in self.facets]

        def simplices(face):
            """Cones from one vertex over the tiles of the sides that do not hold it."""
            if len(face) == 1:
                return [list(face)]
            apex = min(face)
            cuts = {face & facet for facet in on} - {face}
            sides = [cut for cut in cuts if not any(cut < other for other in cuts)]
            return [[apex, *s] for side in sides if apex not in side for s in simplices(side)]

        corners = np.array([(*v, 1) for v in self.V], float)
        tiles = corners[simplices(frozenset(range(len(self.V))))]
        return np.abs(np.linalg.det(tiles)).sum() / math.factorial(self.dim)
