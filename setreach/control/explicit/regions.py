"""The critical regions of a parametric QP (Borrelli, Bemporad and Morari, 2017), as a table.

The KKT conditions name the active sets whose regions cover a facet, or show that it is on the edge
of the domain. The search ends when every facet has been crossed. The regions then have no edge but
the domain's, and so fill it, since it is convex. It takes no step of any length, and so skips no
region however thin. A second check, on the finished table alone, guards against round-off.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...errors import InfeasibleError, SolverError
from ...numerics.arrays import Array, Indices, chunks, row_norms, unit_rows
from ...numerics.constraints import INFINITE
from ...numerics.lp import Program
from ...numerics.nnls import nonnegative_fit
from ...numerics.qp import ParametricQP
from ...numerics.tolerance import (
    ACCEPTED,
    DECISIVE,
    FEASIBILITY_TOLERANCE,
    NEGLIGIBLE,
    RELATIVE,
    ROUNDOFF,
    SOLVER,
    WELL_CONDITIONED,
)
from ...runtime import limits
from ...runtime.budget import checked
from ...sets import ConvexSet, Polytope, form_of
from ..design.redundant_inputs import Allocation
from ..saved import Saved
from ..sizes import GENEROUS
from ..tube.qp import Planner
from .dual_simplex import BATCH_ENTRIES, TOUCHING, Polyhedra, chebyshev_balls, facet_rows

# The law as plain arrays, and the search in them that the C code repeats


FARTHEST = 1e30
"""A scaled state beyond this counts as infinite. Single precision can still hold it."""


class Table(NamedTuple):
    """Regions and their laws, on the scaled state p. Each row [a, b] means a . p <= b."""

    rows: Array
    starts: Indices
    """Region i has the rows from starts[i] up to starts[i + 1]."""
    laws: Array
    """In region i, the scaled input is laws[i] @ [p; 1]."""
    edges: Array
    """The rows of the domain."""

    @classmethod
    def of(cls, regions: Sequence[Array], laws: Array, edges: Array) -> Table:
        starts = np.cumsum([0, *map(len, regions)])
        # A loaded law must compute with arrays that are laid out alike, to give the same bits.
        rows, laws, edges = map(np.ascontiguousarray, (np.vstack(regions), laws, edges))
        return cls(rows, starts, laws, edges)

    @property
    def dim(self) -> int:
        return int(self.rows.shape[1] - 1)

    def regions(self) -> list[Array]:
        return np.split(self.rows, self.starts[1:-1])

    def beyond_domain(self, points: Array) -> Array:
        """By how much one point, or each of several, breaks the rows of the domain."""
        return (points @ self.edges[:, :-1].T - self.edges[:, -1]).max(axis=-1)

    def beyond_regions(self, points: Array) -> Array:
        """The same for each region, along the last axis."""
        excess = points @ self.rows[:, :-1].T - self.rows[:, -1]
        return np.maximum.reduceat(excess, self.starts[:-1], axis=-1)

    def locate(self, p: Array) -> int:
        """The first region that holds p, or -1 outside the domain.

        The domain alone decides whether there is one. A point that round-off leaves between two
        regions goes to that whose rows it breaks least, so there are no cracks.
        """
        if not np.abs(p).max() < FARTHEST or self.beyond_domain(p) > FEASIBILITY_TOLERANCE:
            return -1
        return int(np.maximum(self.beyond_regions(p), 0.0).argmin())

    def to_saved(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def from_saved(cls, saved: Saved, states: int, inputs: int) -> Table:
        rows, edges = (saved[name].array(None, states + 1) for name in ("rows", "edges"))
        laws = saved["laws"].array(None, inputs, states + 1)
        starts = saved["starts"].array(len(laws) + 1)
        is_rising = (np.diff(starts) > 0).all() and (starts % 1 == 0).all()
        spans = starts[0] == 0 and starts[-1] == len(rows)
        saved["starts"].require(is_rising and spans, "whole numbers that rise from 0 to the rows")
        return cls.of(np.split(rows, starts[1:-1].astype(int)), laws, edges)


# The search for all regions, and the check that they tile the domain


WORK = "Finding the regions of the explicit law"
CHEAPER = "use a shorter horizon, or call the TubeMPC itself, which needs no regions"

_LARGEST_BATCH = 128  # regions
# The second check looks this far beyond each facet.
_PROBE = DECISIVE / 10


class _Region(NamedTuple):
    rows: Array
    """Each is [a, b] for a . p <= b."""
    law: Array
    center: Array
    probes: Array
    """A point just beyond each facet."""
    crossings: list[Crossing]


def partition(planner: Planner, domain: ConvexSet) -> Table:
    """The first input of the best plan, for every state that has one."""
    # The online solver has a tolerance, and some problems can be met only within it, as when a
    # plan must end on a limit of U. Loosening also breaks ties that round-off leaves open.
    for slack in (0.0, SOLVER, ACCEPTED):
        with suppress(SolverError):
            return _partition(planner, domain, slack)
    return _partition(planner, domain, RELATIVE)


def _partition(planner: Planner, domain: ConvexSet, slack: float) -> Table:
    search = _Search(planner, slack)
    for start in search.problem.starts():
        search.explore(start)
        if search.regions:
            break
    else:
        if domain.is_full_dim():
            raise _unproven("no region was found")
        raise InfeasibleError(
            "The domain has no interior, so there are no regions to list: use a longer horizon or "
            "a larger terminal set."
        )
    regions = list(search.regions.values())
    table = Table.of(
        [region.rows for region in regions],
        np.array([region.law for region in regions]),
        _tidied(np.reshape(list(search.edges.values()), (-1, search.problem.dim + 1))),
    )
    _check_facets(table, search.regions)
    _check_centers(table, regions, planner)
    return table


class _Search:
    """A breadth-first walk over the active sets whose regions are not empty."""

    def __init__(self, planner: Planner, slack: float) -> None:
        self.problem = LeastDistance(planner.qp, slack)
        n = planner.model.n
        self.regions: dict[ActiveSet, _Region] = {}
        self.edges: dict[ActiveSet, Array] = {}
        self._seen: set[ActiveSet] = set()
        self._waiting: deque[ActiveSet] = deque()
        self._entries = 0
        self._planner = planner
        on_state, on_plan = np.split(planner.first_input, [n], axis=1)
        self._free_law = np.pad(on_state + on_plan @ planner.qp.best, ((0, 0), (0, 1)))
        self._by_step = on_plan @ planner.qp.root

    def explore(self, first: ActiveSet) -> None:
        count, variables = self.problem.G.shape
        entries = count * max(variables, 2 * self.problem.dim**2)
        batch = min(max(BATCH_ENTRIES // entries, 1), _LARGEST_BATCH)
        self._queue([first])
        while self._waiting:
            taken = [self._waiting.popleft() for _ in range(min(batch, len(self._waiting)))]
            found = (self.problem.region(active) for active in checked(taken))
            if candidates := [region for region in found if region is not None]:
                self._examine(candidates)
            work = f"An explicit law of {len(self.regions):,} regions or more"
            limits.require("entries", self._entries, work, CHEAPER)

    def _queue(self, sets: list[ActiveSet]) -> None:
        new = [active for active in sets if active not in self._seen]
        self._seen.update(new)
        self._waiting.extend(new)

    def _examine(self, candidates: list[CriticalRegion]) -> None:
        A = np.array([c.A for c in candidates])
        b = np.array([c.b for c in candidates])
        sets = in_state_box(A, b, self._planner)
        exists, centers, radii = chebyshev_balls(sets)
        if not exists.any():
            return
        touching = facet_rows(sets.pick(exists), centers[exists])
        for i, (facets, beyond) in zip(np.flatnonzero(exists), touching, strict=True):
            region = candidates[i]
            center = centers[i]
            rows = np.column_stack([region.A[facets], region.b[facets]])
            crossings = self.problem.crossings(region, facets)
            # A region thinner than the solver's tolerance is crossed, and left to its neighbours.
            is_solid = radii[i] > ACCEPTED + TOUCHING * np.abs(center).max()
            for row, (neighbours, certificate) in zip(rows, crossings, strict=True):
                self._queue(neighbours)
                if certificate:
                    self.edges.setdefault(certificate, row)
            if is_solid:
                probes = _probes(rows, center, beyond)
                law = self._law(region.step)
                self.regions[region.active] = _Region(_tidied(rows), law, center, probes, crossings)
                self._entries += rows.size + law.size

    def _law(self, step: Array) -> Array:
        law = self._free_law + self._by_step @ step
        # A saturated input must have no slope at all, or it would drift in an unbounded region.
        terms = np.abs(self._free_law) + np.abs(self._by_step) @ np.abs(step)
        return np.where(np.abs(law) <= TOUCHING * terms, 0.0, law)


def in_state_box(A: Array, b: Array, planner: Planner) -> Polyhedra:
    """The polyhedra A[i] p <= b[i], in a box that is a little wider than X."""
    farthest = planner.model.farthest
    reach = np.tile(np.where(farthest <= GENEROUS, farthest + 1, np.inf), (len(A), 1))
    return Polyhedra(A, b, -reach, reach)


def _tidied(rows: Array) -> Array:
    """The rows without round-off in place of zeros. The whole space gets the row 0 <= 1."""
    tidy = np.where(np.abs(rows) <= ROUNDOFF, 0.0, rows)
    return tidy if len(rows) else np.eye(rows.shape[1])[-1:]


def _probes(rows: Array, center: Array, beyond: Array) -> Array:
    """Just outside each facet, where the line from the centre to a point beyond it leaves."""
    A = rows[:, :-1]
    b = rows[:, -1]
    lines = beyond - center
    depths = b - A @ center
    rises = (A * lines).sum(axis=1)
    on_facet = center + lines * (depths / np.maximum(rises, depths))[:, None]
    return on_facet + _probe_lengths(on_facet)[:, None] * A


def _probe_lengths(points: Array) -> Array:
    return _PROBE * (1 + np.abs(points).max(axis=1))


def _check_facets(table: Table, regions: dict[ActiveSet, _Region]) -> None:
    """Just beyond each facet there must be another region, or no state of the domain."""
    # The expected neighbours come first, as the search of the whole table is quadratic in its size.
    doubtful = []
    for region in checked(regions.values()):
        points = np.column_stack([region.probes, -np.ones(len(region.probes))])
        allowed = _probe_lengths(region.probes) / 2
        for point, gap, crossing in zip(points, allowed, region.crossings, strict=True):
            others = (regions[active] for active in crossing.neighbours if active in regions)
            if not crossing.certificate and all(o.rows.dot(point).max() > gap for o in others):
                doubtful.append(point[:-1])
    points = np.reshape(doubtful, (-1, table.dim))
    for part in checked(chunks(len(points), len(table.rows))):
        inside = points[part][table.beyond_domain(points[part]) <= 0]
        if (table.beyond_regions(inside).min(axis=1) > _probe_lengths(inside) / 2).any():
            raise _unproven("a facet of one region has no neighbour")


def _check_centers(table: Table, regions: list[_Region], planner: Planner) -> None:
    """In the middle of each region, the table must give the online law's input."""
    for region in checked(regions):
        p = region.center
        size = np.abs(region.center).max()
        if table.beyond_domain(p) > ACCEPTED + NEGLIGIBLE * size:
            raise _unproven("a region lies outside the domain")
        # Further out, the online solver is the less accurate of the two.
        z = planner.qp.solve(p, persist=False) if size <= GENEROUS else None
        if z is not None:
            gap = planner.first_input @ np.append(p, z) - region.law @ np.append(p, 1.0)
            if np.abs(gap).max() > DECISIVE:
                raise _unproven("the law of one region differs from the online one")


def _unproven(finding: str) -> SolverError:
    return SolverError(
        f"The explicit law failed its check: {finding}. Round-off does that where constraints are "
        "nearly dependent or inputs cost next to nothing. Use a shorter horizon or a larger R, or "
        "call the TubeMPC itself."
    )


# One critical region, from the KKT conditions of its active set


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


# Control allocation, which is piecewise affine too and so splits each region


def allocated_table(table: Table, planner: Planner, allocation: Allocation) -> Table:
    """The table of the inputs that are applied, from that of the planned ones."""
    pieces = list(_pieces(allocation))
    rest = np.outer(planner.steady_input / planner.radius, np.eye(table.dim + 1)[-1])
    inside = _generic_input(planner)
    regions, laws = [], []
    for region, law in checked(zip(table.regions(), table.laws, strict=True)):
        planned = np.vstack([law + rest, np.eye(table.dim + 1)[-1]])
        cuts = [(_on_state(rows, planned, inside), shift) for rows, shift in pieces]
        parts = [(np.vstack([region, rows]), shift) for rows, shift in cuts if rows is not None]
        stacked = np.array([rows for rows, _ in parts])
        sets = in_state_box(stacked[:, :, :-1], stacked[:, :, -1], planner)
        _, centers, radii = chebyshev_balls(sets)
        is_solid = (radii > ACCEPTED) | (radii == radii.max())
        touching = facet_rows(sets.pick(is_solid), centers[is_solid])
        for i, (facets, _) in zip(np.flatnonzero(is_solid), touching, strict=True):
            regions.append(stacked[i, facets] if len(facets) else region)
            applied = law + parts[i][1] @ planned
            # An input that is off must have no slope, or it would drift in an unbounded region.
            slopes = applied[:, :-1]
            slopes[np.abs(slopes) <= RELATIVE * np.abs(law[:, :-1]).max(axis=0)] = 0.0
            laws.append(applied)
    return Table.of(regions, np.array(laws), table.edges)


def _pieces(allocation: Allocation) -> Iterator[tuple[Array, Array]]:
    """Where rows [v; 1] <= 0, the allocation adds shift [v; 1] to the planned input v."""
    qp, idle = allocation.qp, allocation.idle
    problem = LeastDistance(qp, 0.0)
    for count in range(idle.shape[1] + 1):
        for active in checked(combinations(range(len(problem.G)), count)):
            if (found := problem.region(active)) is not None:
                shift = np.pad(qp.best, ((0, 0), (0, 1))) + qp.root @ found.step
                yield np.column_stack([found.A, -found.b]), idle @ shift


def _generic_input(planner: Planner) -> Array:
    """[v; 1] for a v inside U that lies on the boundary of no piece."""
    frame = form_of(Polytope(*planner.model.problem.scaled_input_rows)).frame
    nudge = np.random.default_rng(0).uniform(-1, 1, planner.model.m) / GENEROUS
    return np.append(frame.origin + nudge, 1.0)


def _on_state(rows: Array, planned: Array, inside: Array) -> Array | None:
    """The rows of a piece as unit rows [a, b] on the state; None if no state meets them.

    A saturated input may stay on the boundary between pieces. It then belongs to the one on the
    side of `inside`, so that no two regions overlap.
    """
    A = rows @ planned[:, :-1]
    b = -rows @ planned[:, -1]
    lengths = row_norms(A)
    is_constant = lengths <= RELATIVE * np.abs(planned[:, :-1]).max()
    is_met = np.where(np.abs(b) <= FEASIBILITY_TOLERANCE, rows @ inside <= 0, b > 0)
    if not is_met[is_constant].all():
        return None
    lengths[is_constant] = np.inf
    return np.column_stack([A / lengths[:, None], np.where(is_constant, 1.0, b / lengths)])
