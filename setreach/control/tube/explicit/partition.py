"""The search for all critical regions, and the proof that they tile the domain.

The optimality conditions name the active sets whose regions cover a facet, or show that it is on
the edge of the domain. The search ends when every facet has been crossed. The regions then have no
edge but the domain's, and so fill it, since it is convex. It takes no step of any length, and so
skips no region however thin. A second check, on the finished table alone, guards against round-off.
"""

from __future__ import annotations

from collections import deque
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ....errors import InfeasibleError, SolverError
from ....numerics import limits
from ....numerics.arrays import Array, chunks
from ....numerics.budget import checked
from ....numerics.tolerance import ACCEPTED, DECISIVE, NEGLIGIBLE, RELATIVE, ROUNDOFF, SOLVER
from ....sets import ConvexSet
from ...sizes import GENEROUS
from ..qp import Planner
from .critical import ActiveSet, CriticalRegion, Crossing, LeastDistance
from .dual_simplex import BATCH_ENTRIES, TOUCHING, Polyhedra, chebyshev_balls, facet_rows
from .table import Table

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
