"""Order reduction of zonotopes and of constrained zonotopes."""

from __future__ import annotations

import math
import sys
from functools import cache

import numpy as np
from scipy.linalg import qr

from ..numerics.arrays import Array, Indices, Mask, row_norms, unit_rows
from ..numerics.linalg import svd
from ..numerics.tolerance import DECISIVE, NEGLIGIBLE, RELATIVE, RESOLVED, ROUNDOFF
from ..runtime.budget import check_budget
from ..runtime.limits import CHEAP
from .forms.generators import subsets


def girard(G: Array, count: int) -> Array:
    """Keep the generators that a box fits worst, in units of the set's widths, and box the rest."""
    sizes = np.abs(G)
    scaled = sizes / (sizes.sum(axis=1, keepdims=True) + sys.float_info.min)
    # Girard (2005) ranks the generators by ‖g‖₁ - ‖g‖∞, and the box takes dim of the new ones.
    order = np.argsort(scaled.sum(axis=0) - scaled.max(axis=0), kind="stable")
    boxed, kept = np.split(order, [G.shape[1] - count + len(G)])
    return np.hstack([G[:, np.sort(kept)], np.diag(sizes[:, boxed].sum(axis=1))])


def tightest(G: Array, count: int) -> Array:
    """The smallest of three enclosures, found within the span of the generators."""
    widths = np.abs(G).sum(axis=1)
    widths[widths == 0] = 1.0
    axes, spread, _ = np.linalg.svd(G / widths[:, None], full_matrices=False)
    rank = int((spread > NEGLIGIBLE / 100 * spread[0]).sum())
    if rank == 0:
        return G[:, :0]
    local = (axes[:, :rank] / spread[:rank]).T @ (G / widths[:, None])
    back = widths[:, None] * axes[:, :rank] * spread[:rank]
    if local.shape[1] <= count:
        return G
    candidates = [girard(local, count), _fold_into_basis(local, count)]
    if rank == len(G):
        candidates.append(np.linalg.solve(back, girard(G, count)))
    return back @ min(candidates, key=log_volume)


def _fold_into_basis(G: Array, count: int) -> Array:
    """Write the generators in a basis of long ones, and box those that add the least volume."""
    dim = len(G)
    order = qr(G, mode="r", pivoting=True)[1]
    basis = G[:, order[:dim]]
    rest = np.linalg.solve(basis, G[:, order[dim:]])
    while rest.shape[1] > count - dim:
        sizes = np.abs(rest)
        added = np.expm1(np.log1p(sizes).sum(axis=0)) - sizes.sum(axis=0)
        going = np.argsort(added)[: max(1, (rest.shape[1] - count + dim) // 8)]
        growth = 1 + sizes[:, going].sum(axis=1)
        basis = basis * growth
        rest = np.delete(rest, going, axis=1) / growth[:, None]
    return np.hstack([basis, basis @ rest])


def log_volume(G: Array) -> float:
    """A score that ranks zonotopes by volume: exact where that is cheap, else by an ellipsoid."""
    dim, count = G.shape
    if count < dim:
        return -np.inf
    if count == dim:
        return float(np.linalg.slogdet(G)[1])
    if math.comb(count, dim) <= 4 * CHEAP:
        logs = [np.linalg.slogdet(G.T[pick])[1] for pick in subsets(count, dim)]
        return float(np.logaddexp.reduce(np.concatenate(logs)))
    units, lengths = unit_rows(G.T)
    return float(np.linalg.slogdet((units.T * lengths) @ units)[1])


def inner(G: Array, count: int) -> Array:
    """Keep a basis and the longest others; add each remaining generator to its closest match."""
    even = G / (np.abs(G).sum(axis=1, keepdims=True) + sys.float_info.min)
    basis = qr(even, mode="r", pivoting=True)[1][: len(G)]
    priority = row_norms(even.T)
    priority[basis] = np.inf
    kept = np.argsort(-priority, kind="stable")[:count]
    cosines = unit_rows(even[:, kept].T)[0] @ even
    match = np.abs(cosines).argmax(axis=0)
    match[kept] = np.arange(count)
    columns = np.arange(G.shape[1])
    signs = np.zeros((G.shape[1], count))
    signs[columns, match] = np.where(cosines[match, columns] < 0, -1.0, 1.0)
    return G @ signs


# Fewer generators and constraints for a constrained zonotope around a given one.
#
# There are two moves (Scott et al., 2016), and each is sound whichever coefficient it picks.
#
# - *Eliminating* a coefficient solves a constraint for it and forgets its bounds. One generator and
#   one constraint go.
# - *Folding* a generator writes it as a combination of others, which grow to make up for it.
#
# The choice is what makes the result tight. For any multipliers λ, the support along d is at most
# d'c + λ'b + Σ |G'd - A'λ|, with equality for the best ones. So nearly best multipliers are kept
# for some probing directions, and each round takes the move that raises these bounds least.

_MOST_PROBES = 24
_CANDIDATES = 12
# Reweighted least squares rounds off the kink of |r| over this share of a probe's mean |r|.
_SMOOTHING = 0.02
_FIRST_FITS, _LATER_FITS = 6, 2
# Past this many operations for one fit of all probes, moves are picked by least squares alone.
_COSTLY_FIT = 10**8


class Reduction:
    """The set {center + G β : A β = b, |β| <= 1}, which must not be empty, as it is reduced."""

    def __init__(self, center: Array, G: Array, A: Array, b: Array) -> None:
        widths = np.abs(G).sum(axis=1)
        self._units = np.where(widths > 0, widths, 1.0)
        self.center = center
        self._G = G / self._units[:, None]
        self.A = A
        self.b = b
        self._tighten_bounds()
        self._keep(np.count_nonzero(np.vstack([self._G, self.A]), axis=0) > 0)
        self._orthonormalize()

    @property
    def G(self) -> Array:
        return self._G * self._units[:, None]

    def reduce(self, generators: int, constraints: int) -> None:
        """Make moves until there are at most this many of each."""
        dim = len(self._G)
        constraints = min(constraints, generators - dim)
        while len(self.b) > constraints and self._is_too_large_to_probe:
            self._eliminate(self._quickest_elimination())
        slopes = None
        while len(self.b) > constraints or self._G.shape[1] > generators:
            check_budget()
            excess = self._G.shape[1] - generators
            slopes, responses = self._fit_probes(slopes)
            loss, chosen, after = self._best_elimination(slopes, responses)
            if len(self.b) <= constraints:
                losses, mixes = self._foldings(slopes)
                if not len(self.b) or losses.min() < loss:
                    slopes = self._fold(slopes, losses, mixes, (excess + 2) // 3, loss)
                    continue
            self._eliminate(chosen)
            slopes = np.delete(after, chosen, axis=1)

    def _keep(self, columns: Mask) -> None:
        self._G, self.A = self._G[:, columns], self.A[:, columns]

    def _tighten_bounds(self) -> None:
        """Shrink each coefficient's range to what every single constraint allows. It is exact."""
        sizes = np.abs(self.A)
        totals = sizes.sum(axis=1, keepdims=True)
        is_pivot = sizes > DECISIVE * totals
        entries = np.where(is_pivot, self.A, 1.0)
        middle = self.b[:, None] / entries
        spread = np.where(is_pivot, (totals * (1 + NEGLIGIBLE) - sizes) / np.abs(entries), np.inf)
        lower = (middle - spread).max(axis=0, initial=-1.0)
        upper = (middle + spread).min(axis=0, initial=1.0)
        middle = (lower + upper) / 2
        radius = np.abs(upper - lower) / 2
        self.center = self.center + self.G @ middle
        self.b = self.b - self.A @ middle
        self._G = self._G * radius
        self.A = self.A * radius
        # A constraint that has pinned its coefficients has done its work. What is left of its
        # right-hand side is round-off, which could empty the set.
        is_open = np.abs(self.A).sum(axis=1) > RESOLVED * totals[:, 0]
        self.A, self.b = self.A[is_open], self.b[is_open]

    def _orthonormalize(self) -> None:
        """Give the constraints orthonormal rows. Those that all but repeat others go."""
        rows, lengths = unit_rows(self.A)
        left, spread, right = svd(rows)
        kept = spread > DECISIVE
        self.A = right[kept]
        self.b = (self.b / lengths) @ left[:, kept] / spread[kept]
        # Moving along the constraints' rows leaves the set as it is, and shortens the generators.
        gain = self._G @ self.A.T
        self.center = self.center + self._units * (gain @ self.b)
        self._G = self._G - gain @ self.A

    @property
    def _is_too_large_to_probe(self) -> bool:
        return bool(2 * _MOST_PROBES * len(self.b) * self.A.size > _COSTLY_FIT)

    def _quickest_elimination(self) -> int:
        """The coefficient whose bounds matter least, were the unit box a ball."""
        shares = np.einsum("ij,ij->j", self.A, self.A)
        usable = shares >= shares.max() / 100
        effects = row_norms(unit_rows(self._G)[0].T) / np.where(usable, shares, 1.0)
        return int(np.where(usable, effects, np.inf).argmin())

    def _eliminate(self, j: int) -> None:
        """Reflect the rows so that only the first holds β_j, and solve that one for it."""
        check_budget()
        mirror = self.A[:, j].copy()
        mirror[0] += np.copysign(np.linalg.norm(mirror), mirror[0])
        mirror *= np.sqrt(2) / np.linalg.norm(mirror)
        A = self.A - np.outer(mirror, mirror @ self.A)
        b = self.b - mirror * (mirror @ self.b)
        column = self._G[:, j] / A[0, j]
        self.center = self.center + self._units * column * b[0]
        self._G = self._G - np.outer(column, A[0])
        self.A = A[1:]
        self.b = b[1:]
        self._keep(np.arange(A.shape[1]) != j)

    def _fit_probes(self, slopes: Array | None) -> tuple[Array, Array]:
        """For each probe, G'd - A'λ with nearly the best λ, and the inverse Hessian in λ."""
        fits = _LATER_FITS
        if slopes is None:
            fits = _FIRST_FITS
            slopes = self._probes()
        inverses = np.zeros((len(slopes), 0, 0))
        for _ in range(fits if len(self.b) else 0):
            sizes = np.abs(slopes)
            floor = _SMOOTHING * sizes.mean(axis=1, keepdims=True) + NEGLIGIBLE
            weighted = self.A / (sizes + floor)[:, None, :]
            inverses = np.linalg.inv(weighted @ self.A.T)
            gradients = (weighted @ slopes[:, :, None])[:, :, 0] - self.b
            slopes = slopes - (inverses @ gradients[:, :, None])[:, :, 0] @ self.A
        return slopes, inverses

    def _probes(self) -> Array:
        """G'd for the axes, and for directions that are spread evenly where the set is round."""
        rows = unit_rows(self._G[row_norms(self._G) > NEGLIGIBLE])[0]
        left, spread, right = svd(rows)
        wide = spread > RELATIVE
        whitened = left[:, wide] @ right[wide]
        axes = rows[:: 1 + 3 * len(rows) // _MOST_PROBES]
        probes = np.vstack([axes, _directions(len(rows)) @ whitened])
        return np.vstack([probes, -probes])

    def _best_elimination(self, slopes: Array, inverses: Array) -> tuple[float, int, Array]:
        """The least loss from eliminating a coefficient, that coefficient, and the new slopes."""
        if not len(self.b):
            return np.inf, 0, slopes
        shares = np.einsum("ij,ij->j", self.A, self.A)
        usable = np.flatnonzero(shares >= DECISIVE * shares.max())  # others are tiny pivots
        # Without its bounds a coefficient needs a slope of zero, so the multipliers must move.
        moves = inverses @ self.A[:, usable]
        steps = slopes[:, usable] / np.einsum("ij,kij->kj", self.A[:, usable], moves)
        near = np.argsort((steps * slopes[:, usable]).sum(axis=0), kind="stable")[:_CANDIDATES]
        moves = (moves[:, :, near] * steps[:, None, near]).transpose(2, 0, 1)
        after = slopes - moves @ self.A
        losses = (np.abs(after).sum(axis=2) + moves @ self.b).sum(axis=1) - np.abs(slopes).sum()
        best = int(losses.argmin())
        return float(losses[best]), int(usable[near[best]]), after[best]

    def _foldings(self, slopes: Array) -> tuple[Array, _Mixes]:
        """The loss from folding each generator into a basis and its closest match, and how."""
        columns = np.vstack([self._G, self.A])
        spread, right = svd(columns)[1:]
        even = right[spread > ROUNDOFF]
        costs = np.abs(slopes).sum(axis=0)
        basis = qr(even, mode="r", pivoting=True, check_finite=False)[1][: len(even)].astype(
            np.intp
        )
        plain = np.linalg.solve(even[:, basis], even)
        # Weighed by what the basis costs, the closest match leaves least to fold.
        units, lengths = unit_rows(plain.T * costs[basis])
        cosines = units @ units.T
        np.fill_diagonal(cosines, 0.0)
        cosines[:, lengths < DECISIVE * lengths.max()] = 0.0
        match = np.abs(cosines).argmax(axis=1)
        shares = cosines[np.arange(len(match)), match] * lengths / lengths[match]
        rest = plain - plain[:, match] * shares
        alone = costs[basis] @ np.abs(plain)
        paired = costs[basis] @ np.abs(rest)
        paired += np.abs(shares) * costs[match]
        is_paired = paired < alone * (1 - DECISIVE)
        losses = np.where(is_paired, paired, alone) - costs
        losses[basis] = np.inf
        return losses, (basis, np.where(is_paired, rest, plain), match, shares * is_paired)

    def _fold(self, slopes: Array, losses: Array, mixes: _Mixes, count: int, most: float) -> Array:
        """Fold up to `count` generators whose loss is below `most`; returns the new slopes."""
        basis, rest, match, shares = mixes
        growth = np.ones(len(losses))
        for j in np.argsort(losses, kind="stable")[:count]:
            # A generator that has grown, or whose match has gone, must wait for the next round.
            if losses[j] < most and growth[j] == 1 and (growth[match[j]] or not shares[j]):
                growth[j] = 0.0
                growth[basis] += np.abs(rest[:, j])
                growth[match[j]] += abs(shares[j])
        self._G = self._G * growth
        self.A = self.A * growth
        self._keep(growth > 0)
        self._orthonormalize()
        return (slopes * growth)[:, growth > 0]


_Mixes = tuple[Indices, Array, Indices, Array]
"""A basis, the coefficients on it of each generator, its closest match, and the share of that."""


@cache
def _directions(dim: int) -> Array:
    """Unit rows that point every way. They are the same at each call."""
    if dim == 2:
        angles = np.pi / 8 * np.arange(0.5, 8)
        return np.column_stack([np.cos(angles), np.sin(angles)])
    count = min(4 * dim, _MOST_PROBES)
    return unit_rows(np.random.default_rng(0).normal(size=(count, dim)))[0]
