"""The critical regions of a parametric QP (Borrelli, Bemporad and Morari, 2017)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ....numerics.arrays import Array, Indices, row_norms, unit_rows
from ....numerics.constraints import INFINITE
from ....numerics.nonnegative import nonnegative_fit
from ....numerics.parametric import ParametricQP
from ....numerics.program import Program
from ....numerics.tolerance import (
    ACCEPTED,
    DECISIVE,
    NEGLIGIBLE,
    RELATIVE,
    ROUNDOFF,
    WELL_CONDITIONED,
)
from .dual_simplex import TOUCHING

_ATTEMPTS = 30

ActiveSet: TypeAlias = tuple[int, ...]
"""The linearly independent inequalities that hold with equality, in rising order."""


class CriticalRegion(NamedTuple):
    """Where one active set is optimal: A p <= b, with one unit or zero row for each inequality.

    The row of an active inequality keeps its multiplier positive. Any other must still be met.
    """

    active: ActiveSet
    A: Array
    b: Array
    step: Array
    """The optimum is y = step [p; 1]."""
    combinations: Array
    """Row j holds the least-squares coefficients of row j on the equalities and active rows."""
    roundoff: Array
    """For each active inequality, the share of a combination that may be round-off."""


class Crossing(NamedTuple):
    """What lies beyond one facet of a critical region."""

    neighbours: list[ActiveSet]
    """Their regions together cover the facet. Some may be empty."""
    certificate: ActiveSet = ()
    """On the edge of the domain, a Farkas certificate: rows that cannot all be met beyond it."""


class LeastDistance:
    """The QP as: minimise |y|² where G y <= S [p; 1], with some rows as equalities.

    Where rows are repeated, dependent or active with a zero multiplier, several active sets give
    the same optimum. A symbolic perturbation picks one: that which stays optimal when each bound is
    loosened by its own random, infinitely small amount. So no two regions overlap, and the optimum
    is not changed. With a `slack`, the bounds are in fact loosened, by up to that much.
    """

    def __init__(self, qp: ParametricQP, slack: float) -> None:
        G = qp.rows @ qp.root
        G[qp.movable :] = 0.0
        G, lengths = unit_rows(G)
        lengths[qp.movable :] = 1.0
        shift = qp.by_parameter + qp.rows @ qp.best
        above = np.column_stack([-shift, qp.upper]) / lengths[:, None]
        below = np.column_stack([shift, -qp.lower]) / lengths[:, None]

        equal: list[int] = []
        for j in np.flatnonzero(qp.upper - qp.lower <= ACCEPTED).tolist():
            if np.linalg.matrix_rank(G[[*equal, j]], DECISIVE) > len(equal):
                equal.append(j)
        self._equal_G = G[equal]
        self._equal_S = above[equal]
        is_kept = np.array([qp.upper, -qp.lower]) < INFINITE
        is_kept[:, equal] = False
        self.G = np.stack([G, -G])[is_kept]
        self.S = np.stack([above, below])[is_kept]
        self._perturbation = np.random.default_rng(0).uniform(0.5, 1.0, len(self.G))
        self.S[:, -1] += slack * self._perturbation / np.stack([lengths, lengths])[is_kept]
        self.dim: int = shift.shape[1]

        # The columns are the slopes, the bound, its perturbation, and the sizes of the first two.
        def table(S: Array, perturbation: Array) -> Array:
            return np.column_stack([S, perturbation, _sizes(S)])

        self._table = table(self.S, self._perturbation)
        self._equal_table = table(self._equal_S, np.zeros(len(equal)))

    def _active_rows(self, active: ActiveSet) -> Array:
        return np.vstack([self._equal_G, self.G[list(active)]])

    def region(self, active: ActiveSet) -> CriticalRegion | None:
        """The optimality conditions as rows on p; None if they cannot hold, or the rows depend."""
        n = self.dim
        rows = list(active)
        free = len(self._equal_G)
        table = np.vstack([self._equal_table, self._table[rows]])
        normals = self._active_rows(active)
        Q, R = np.linalg.qr(normals.T)
        if np.abs(R.diagonal()).min(initial=1.0) <= ROUNDOFF:
            return None
        inverse = np.linalg.inv(R)
        whitened = inverse.T @ table[:, :-2]
        projected = self.G @ Q
        combinations = projected @ inverse.T
        largest = table[:, -2:].max(axis=0, initial=0.0)

        # Primal feasibility: the slack of each inequality at the optimum, as a function of p.
        values = self._table[:, :-2] - projected @ whitened
        weights = 1 + np.abs(combinations).sum(axis=1)
        terms = self._table[:, -2:] + np.outer(weights, largest)
        # Nearly dependent active rows blur a tie. It is judged on the few rows that it involves.
        blur = TOUCHING * (terms.max(axis=1) + weights * np.abs(whitened).max(initial=0.0))
        is_close = np.abs(values[:, :-1]).max(axis=1) <= blur
        is_close[rows] = False
        for j in np.flatnonzero(is_close).tolist():
            involved = np.abs(combinations[j]) > RELATIVE * weights[j]
            combination = np.linalg.lstsq(normals[involved].T, self.G[j], rcond=None)[0]
            if np.abs(self.G[j] - combination @ normals[involved]).max() <= TOUCHING * weights[j]:
                values[j] = self._table[j, :-2] - combination @ table[involved, :-2]
                terms[j, 1] = self._table[j, -1] + np.abs(combination) @ table[involved, -1]
                combinations[j, ~involved] = 0.0
        # Dual feasibility: for an active inequality, its multiplier takes the slack's place.
        values[rows] = -inverse[free:] @ whitened
        terms[rows] = np.outer(np.abs(inverse[free:]) @ np.abs(inverse).sum(axis=0), largest)

        # Where a row cancels to round-off, its perturbation alone must decide.
        lengths = row_norms(values[:, :n])
        is_constant = lengths <= TOUCHING * terms[:, 0]
        is_tie = is_constant & (np.abs(values[:, n]) <= TOUCHING * terms[:, 1])
        b = np.where(is_tie, values[:, n + 1], values[:, n])
        if (b[is_constant] < 0).any():
            return None
        lengths[is_constant] = np.inf
        A = -values[:, :n] / lengths[:, None]
        b = np.where(is_constant, 1.0, b / lengths)
        roundoff = np.maximum(NEGLIGIBLE, ROUNDOFF * row_norms(inverse[free:]))
        return CriticalRegion(active, A, b, Q @ whitened[:, : n + 1], combinations, roundoff)

    def crossings(self, region: CriticalRegion, facets: Indices) -> list[Crossing]:
        """The active sets that take over at each of these rows of the region."""
        active = region.active
        combinations = region.combinations[facets]
        residuals = row_norms(self.G[facets] - combinations @ self._active_rows(active))
        sizes = 1 + np.abs(combinations).sum(axis=1)
        found = []
        for k, j in enumerate(facets.tolist()):
            combination = combinations[k]
            residual = residuals[k]
            size = sizes[k]
            if j in active:
                found.append(Crossing([tuple(i for i in active if i != j)]))
                continue
            joined = tuple(sorted((*active, j)))
            is_independent = residual > NEGLIGIBLE * size and len(combination) < self.G.shape[1]
            neighbours = [joined] if is_independent else []
            significance = combination[len(self._equal_G) :] / (size * region.roundoff)
            shares = dict(zip(active, significance.tolist(), strict=True))
            # A dependent row replaces an active one that has a positive coefficient in it. A nearly
            # dependent row does so after a region that may be too thin to be found.
            if residual * WELL_CONDITIONED <= size:
                replaced = (i for i in active if shares[i] > 1)
                neighbours += [tuple(k for k in joined if k != i) for i in replaced]
            # If there is none, Farkas's lemma shows that no plan exists beyond the facet.
            involved = tuple(i for i in joined if i == j or shares[i] < -1)
            found.append(Crossing(neighbours, () if neighbours else involved))
        return found

    def starts(self) -> Iterator[ActiveSet]:
        """Active sets to try until one has a region: none, then some from inside the domain."""
        yield ()
        n = self.dim
        count = len(self.G)
        rng = np.random.default_rng(0)
        G = np.vstack([self.G, self._equal_G, -self._equal_G])
        S = np.vstack([self.S, self._equal_S, -self._equal_S])
        rows, lengths = unit_rows(np.hstack([-S[:, :n], G]))
        last = np.eye(1, rows.shape[1] + 1, rows.shape[1])
        A = np.vstack([np.column_stack([rows, np.arange(len(G)) < count]), last])
        program = Program(A, np.append(S[:, n] / lengths, 1.0))
        depth, point, _ = program.maximize(last[0])
        for attempt in range(_ATTEMPTS if depth > -RELATIVE else 0):
            p = point[:n] + max(depth, 0.0) * rng.uniform(-1, 1, n) / n
            bounds = S @ np.append(p, 1.0)
            bounds[:count] += NEGLIGIBLE * 100 ** (attempt % 3) * self._perturbation
            # Least distance by non-negative least squares (Lawson and Hanson, 1974).
            columns = unit_rows(-np.column_stack([G, bounds]))[0].T
            weights = nonnegative_fit(columns, np.eye(len(columns))[-1])[0]
            active = tuple(np.flatnonzero(weights[:count]).tolist())
            chosen = self._active_rows(active)
            if len(chosen) and np.linalg.matrix_rank(chosen) == len(chosen):
                yield active


def _sizes(S: Array) -> Array:
    """For each row, the size of its slopes and of its constant. Round-off is a share of these."""
    return np.column_stack([np.abs(S[:, :-1]).max(axis=1), np.abs(S[:, -1])]).clip(1.0)
