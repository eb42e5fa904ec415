"""The model rows that are consistent with the data, and bounds on their prediction error.

A row δ is consistent if every slack sᵢ(δ) = bᵢ - aᵢ'δ is at least 0, which makes a polytope. In few
dimensions its vertices give the exact error, and in some more its bounding box gives a bound.

Many states need a bound without LPs. For any weights λᵢⱼ >= 0, a consistent δ also meets
Σ λᵢⱼ sᵢ(δ) sⱼ(δ) >= 0. That is one quadratic inequality in δ, and with suitable weights an
ellipsoid. Any weights are sound; they only decide how tight it is.
"""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...errors import SolverError
from ...numerics.arrays import Array, Indices, Mask, row_norms, unit_rows
from ...numerics.cutting_planes import Rows, cutting_planes
from ...numerics.interior_point import analytic_center
from ...numerics.lp import Program
from ...numerics.tolerance import SOLVER, WELL_CONDITIONED
from ...runtime import limits
from ...sets.forms import Halfspaces

_MOST_LISTED_DIMENSIONS = 7
_MOST_LISTED_VERTICES = 500_000  # as estimated, which counts redundant samples too
_MOST_QUICKLY_BOXED_DIMENSIONS = 16
_MOST_BOXED_DIMENSIONS = 32
_ROUNDOFF_SIZED = 100  # a set within this many allowances is only round-off


class _MinimaxFit(NamedTuple):
    """A minimax fit to some samples, the level of every constraint, and the highest of its own."""

    center: Array
    levels: Array
    reached: float


class ResidualBlock:
    """The matrices Δ with facets (residual_t - Δ regressor_t) <= bound for every sample t.

    The regressors are whitened, and the constructor finds the Δ that needs the least bound,
    `tightest`. All else is relative to that Δ, because after many samples the set is far smaller
    than a solver's tolerance would be in absolute terms.
    """

    def __init__(self, regressors: Array, residuals: Array, facets: Array) -> None:
        self._regressors, self._facets = regressors, facets
        self.shape = residuals.shape[1], regressors.shape[1]
        self.size: int = self.shape[0] * self.shape[1]
        self.center, self.tightest = self._minimax(residuals)
        self._residuals = residuals - regressors @ self.center.T
        self.bound = self.allowance = np.inf

    def limit_to(self, bound: float, allowance: float) -> bool:
        """Set the bound, with an allowance for round-off; returns whether any Δ meets it."""
        self.bound = bound + allowance
        self.allowance = allowance
        return self.tightest <= bound + allowance / 2

    def _rows(self, pairs: Indices) -> Array:
        """The gradient in Δ of the constraints numbered sample * facets + facet."""
        sample, facet = np.divmod(pairs, len(self._facets))
        rows = self._facets[facet, :, None] * self._regressors[sample, None, :]
        return -rows.reshape(len(pairs), self.size)

    def _minimax(self, residuals: Array) -> tuple[Array, float]:
        """The Chebyshev (minimax) fit: one LP, by constraint generation over the samples."""
        start = (residuals @ self._facets.T).ravel()
        size = float(start.max())
        batch = 3 * self.size + 10
        rounds = itertools.count()
        if size <= 0:
            return np.zeros(self.shape), 0.0
        cost = np.append(np.zeros(self.size), -1.0)

        def solve(rows: Rows) -> _MinimaxFit:
            (working,) = rows
            A = np.vstack([np.column_stack([self._rows(working), -np.ones(len(working))]), cost])
            step = Program(A, np.append(-start[working] / size, 0.0)).maximize(cost).point
            center = size * step[:-1].reshape(self.shape)
            levels = ((residuals - self._regressors @ center.T) @ self._facets.T).ravel()
            return _MinimaxFit(center, levels, max(levels[working].max(), size * step[-1]))

        def violated(fit: _MinimaxFit) -> Rows:
            # Samples that came close are likely to be next, so they join the violated ones.
            is_met = fit.levels.max() <= fit.reached + SOLVER * size
            return (np.arange(0) if is_met else _largest(fit.levels, batch),)

        def closest(fit: _MinimaxFit, rows: Rows) -> Rows:
            # Dropping samples keeps the LP small, but only keeping them all is sure to end.
            return rows if next(rounds) > 10 else (rows[0][_largest(fit.levels[rows[0]], batch)],)

        fit = cutting_planes(solve, violated, (_largest(start, 2 * batch - 10),), prune=closest)
        assert fit is not None
        return fit.center, float(fit.levels.max())

    def __getstate__(self) -> dict[str, Any]:
        # The rows of a large polytope are many times the data, and are quickly found again.
        keeps_rows = self.size <= _MOST_LISTED_DIMENSIONS
        return {k: v for k, v in self.__dict__.items() if keeps_rows or k != "polytope"}

    def _slack(self) -> Array:
        return self.bound - (self._residuals @ self._facets.T).ravel()

    def holds(self, offset: Array) -> bool:
        """Whether center + offset is a member."""
        levels = (self._residuals - self._regressors @ offset.T) @ self._facets.T
        excess = float(levels.max() - self.bound) / self.allowance
        return excess <= 1 or (excess <= _ROUNDOFF_SIZED + 1 and self.polytope.box is not None)

    @cached_property
    def polytope(self) -> Halfspaces:
        """The set of Δ - center, flattened, without the samples that cannot touch it."""
        slack = self._slack()
        count = 30 * self.size
        if self.size > _MOST_BOXED_DIMENSIONS:
            limits.require(
                "entries", len(slack) * self.size, "This model set", "use a box for W, or less data"
            )
            count = len(slack)
        while True:
            closest = _largest(-slack, count)
            outer = Halfspaces(self._rows(closest), slack[closest])
            if count >= len(slack) and self.size > _MOST_BOXED_DIMENSIONS:
                return outer
            if outer.is_bounded:
                break
            if count >= len(slack):
                raise SolverError(
                    "The model set seems unbounded, as the data hardly excite the plant: vary "
                    "each input at random, and apart from the state."
                )
            count *= 4
        for _ in range(2):  # the second box is the set's own, and rules out many more samples
            radius = np.abs(outer.bounds).max(axis=0).reshape(self.shape) * 1.001
            reach = np.abs(self._regressors) @ (np.abs(self._facets) @ radius).T
            if reach.max() <= _ROUNDOFF_SIZED * self.allowance:
                # Without noise, or with all of it on the edge of W, every sample touches a set
                # that is only round-off. Its box is as good, and has few vertices.
                return Halfspaces.between(*outer.bounds)
            touching = np.flatnonzero(reach.ravel() >= slack)
            outer = Halfspaces(self._rows(touching), slack[touching])
            if len(touching) <= count:
                break
        return outer

    @cached_property
    def is_listed(self) -> bool:
        """Whether the vertices are few enough to stand in for the LPs."""
        small = self.size <= _MOST_LISTED_DIMENSIONS
        return small and self.polytope.vertex_estimate() <= _MOST_LISTED_VERTICES

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        """Support values and points of `polytope`; a zero direction gets the centre."""
        values = np.zeros(len(directions))
        points = np.zeros(directions.shape)
        moving = directions.any(axis=1)
        if moving.any():
            form = self.polytope.points if self.is_listed else self.polytope
            values[moving], points[moving] = form.maximize(directions[moving])
        return values, points

    def bound_products(self, H: Array, Z: Array) -> Array:
        """At least max h'(Δ - center) z, for each z (down) and h (across); exact if listed."""
        if self.is_listed:
            directions = (H[None, :, :, None] * Z[:, None, None, :]).reshape(-1, self.size)
            return self.maximize(directions)[0].reshape(len(Z), len(H))
        limits.require(
            "entries",
            4 * self.size**2 * len(self.polytope.b),  # the LPs of a box, by the numbers they read
            "An exact robust set for this many states and samples",
            'use a SetTheoreticMPC with method="lifted", whose sets are inner ones',
        )
        lower, upper = (end.reshape(self.shape) for end in self.polytope.bounds)
        return Z @ (H @ (upper + lower)).T / 2 + np.abs(Z) @ (np.abs(H) @ (upper - lower)).T / 2

    def explains(self, Z: Array, residuals: Array) -> Mask:
        """For each further sample, whether some member keeps its residual within the bound."""
        excess = residuals @ self._facets.T - self.bound - self.allowance
        explained = np.asarray((excess <= 0).all(axis=1))
        for k in np.flatnonzero(~explained):
            rows = -np.kron(self._facets, Z[k])
            if self.shape[0] == 1:
                explained[k] = (self.maximize(-rows)[0] >= excess[k]).all()
            else:
                explained[k] = not self.polytope.with_rows(rows, -excess[k]).is_empty
        return explained

    def enclose(self) -> None:
        """Find the ellipsoids now, if every bound on the model error is going to need them."""
        if self.size > _MOST_QUICKLY_BOXED_DIMENSIONS:
            _ = self._ellipsoids

    def deviation(self, columns: Array, thorough: bool) -> Array:
        """For each row, at least the largest |(Δ - center) columns β| over the set and |β| <= 1."""
        if self.is_listed:
            errors = self.polytope.points.V.reshape(-1, *self.shape) @ columns
            return np.abs(errors).sum(axis=2).max(axis=0)
        reaches = [min(each.reach(columns) for each in row) for row in self._ellipsoids]
        most = _MOST_BOXED_DIMENSIONS if thorough else _MOST_QUICKLY_BOXED_DIMENSIONS
        # Ellipsoids treat the rows apart, so coupled rows keep their box while its LPs are quick.
        work = 4 * self.size**2 * len(self._regressors) * len(self._facets)
        is_slow = self.size > _MOST_BOXED_DIMENSIONS and work > limits.limit("entries")
        if self.size > most and (self.shape[0] == 1 or is_slow):
            return np.array(reaches)
        lower, upper = (end.reshape(self.shape) for end in self.polytope.bounds)
        off_center = np.abs((upper + lower) @ columns).sum(axis=1)
        by_box = (off_center + (upper - lower) @ np.abs(columns).sum(axis=1)) / 2
        return np.minimum(reaches, by_box)

    @cached_property
    def _ellipsoids(self) -> list[list[Ellipsoid]]:
        """For each row, ellipsoids around the values that keep its own residuals in range."""
        if self.shape[0] == 1:
            middles = np.zeros(1)
            reaches = self.bound / np.abs(self._facets).min(axis=0)
        else:
            lower, upper = Halfspaces(self._facets, np.full(len(self._facets), self.bound)).bounds
            middles = (upper + lower) / 2
            reaches = (upper - lower) / 2 + self.allowance
        rows = zip((self._residuals - middles).T, reaches, strict=True)
        return [ellipsoids_around(self._regressors, row, reach) for row, reach in rows]


def _largest(values: Array, count: int) -> Indices:
    """Indices of the `count` largest values, in ascending order of index."""
    if count >= len(values):
        return np.arange(len(values))
    return np.sort(np.argpartition(values, -count)[-count:])


# Ellipsoids around one row


_FACETS_PER_UNKNOWN = 6  # how many of the nearest facets are multiplied in pairs
_MOST_PAIRED = 3000  # facets, since the weights of their pairs fill a square matrix
_WIDENING = 1.0001  # far more than the round-off of a well-conditioned whitening


class Ellipsoid(NamedTuple):
    """The rows middle + v root, for |v| <= 1."""

    middle: Array
    root: Array

    def reach(self, columns: Array) -> float:
        """At least the largest |row columns β| over the ellipsoid and |β| <= 1."""
        return float(np.abs(self.middle @ columns).sum()) + norm_bound(self.root @ columns)


def norm_bound(G: Array) -> float:
    """At least the largest Euclidean length of G β over |β| <= 1."""
    units, lengths = unit_rows(G.T[G.any(axis=0)])
    if len(lengths) == 1:
        return float(lengths[0])
    # |G β|² <= λmax(Σ l_i u_i u_i') Σ l_i β_i², for columns l_i u_i.
    square = np.linalg.eigvalsh((units.T * lengths) @ units)[-1] * lengths.sum()
    if G.shape[1] <= 4 * len(G):
        square = min(square, np.abs(G.T @ G).sum())
    return float(np.sqrt(square))


def ellipsoids_around(Z: Array, residuals: Array, bound: float) -> list[Ellipsoid]:
    """Ellipsoids that hold {δ : |residuals - Z δ| <= bound}, for a whitened Z.

    The first multiplies the upper slack of each sample by its own lower one, and is about the
    paper's set. The second multiplies the slacks of different samples. Where the noise comes close
    to the bound, it shrinks as the set itself does, with 1 / samples.
    """
    first = _from_samples(Z, residuals, bound)
    second = _from_pairs(*_nearest_facets(Z, residuals, bound))
    return [first] if second is None else [first, second]


def _whitening(gram: Array) -> Array | None:
    """T with T' gram T = I; None unless `gram` is positive definite well beyond round-off."""
    values, axes = np.linalg.eigh(gram)
    return axes / np.sqrt(values) if values[0] > abs(values[-1]) / WELL_CONDITIONED**2 else None


def _from_samples(Z: Array, residuals: Array, bound: float) -> Ellipsoid:
    """The δ whose mean of (residuals - Z δ)² is at most bound². As Z is whitened, it is a ball."""
    least_squares = residuals @ Z / len(Z)
    square = np.mean((bound - residuals) * (bound + residuals)) + least_squares @ least_squares
    return Ellipsoid(least_squares, _WIDENING * np.sqrt(square) * np.eye(Z.shape[1]))


def _nearest_facets(Z: Array, residuals: Array, bound: float) -> tuple[Array, Array]:
    """The constraints A δ <= b that pass closest to δ = 0, the closest first."""
    lengths = np.tile(row_norms(Z), 2)
    slack = np.append(bound + residuals, bound - residuals)
    distances = np.divide(slack, lengths, out=np.full(len(slack), np.inf), where=lengths > 0)
    count = min(_FACETS_PER_UNKNOWN * Z.shape[1], _MOST_PAIRED, np.count_nonzero(lengths))
    nearest = np.argpartition(distances, count - 1)[:count]
    nearest = nearest[np.argsort(distances[nearest])]
    return np.where(nearest < len(Z), 1.0, -1.0)[:, None] * Z[nearest % len(Z)], slack[nearest]


def _from_pairs(A: Array, b: Array) -> Ellipsoid | None:
    """An ellipsoid around {δ : A δ <= b}, from products of the slacks of its rows.

    About its analytic centre, and with each row divided by its slack there, the set is C v <= 1.
    With weights Λ >= 0 on the pairs, (1 - C v)' Λ (1 - C v) >= 0 is an ellipsoid if C' Λ C is
    negative definite. So the weight goes to pairs of rows whose normals are opposed.
    """
    if b.min() <= 0:
        return None
    importance = np.linspace(1.0, 0.0, len(b), endpoint=False)
    center = analytic_center(A, b, 10 * importance)  # larger weights make it converge further
    C = A / (b - A @ center)[:, None]
    if (rounding := _whitening((C.T * importance) @ C)) is None:
        return None
    C = C @ rounding
    normals = unit_rows(C)[0]
    cosines = normals @ normals.T
    # Random directions have cosines of about 1 / √size. Fewer pairs are tighter, and more are surer
    # to give an ellipsoid.
    for widest in np.array([0.75, 1.5, 4.0]) / np.sqrt(A.shape[1]):
        weights = np.maximum(widest - cosines, 0.0) * np.outer(importance, importance)
        if (whitening := _whitening(-C.T @ weights @ C)) is not None:
            shift = weights.sum(axis=1) @ C @ whitening
            radius = np.sqrt(weights.sum() + shift @ shift)
            back = rounding @ whitening
            return Ellipsoid(center - back @ shift, _WIDENING * radius * back.T)
    return None
