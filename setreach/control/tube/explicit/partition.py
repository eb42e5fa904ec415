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

from ....errors import InfeasibleError, LimitError, SolverError
from ....numerics import limits
from ....numerics.arrays import Array, chunks
from ....numerics.budget import checked, seconds_left
from ....numerics.tolerance import ACCEPTED, DECISIVE, NEGLIGIBLE, RELATIVE, ROUNDOFF, SOLVER
from ....sets import ConvexSet
from ...sizes import GENEROUS
from ..planner import Planner
from .critical import ActiveSet, Critical, Crossing, LeastDistance
from .dual_simplex import TOUCHING, Polyhedra, largest_balls, touching_rows
from .table import Table

WORK = "Finding the regions of the explicit law"
CHEAPER = "use a shorter horizon, or call the TubeMPC itself, which needs no regions"

# Regions are examined in batches, whose arrays have about this many entries.
_BATCH_ENTRIES, _LARGEST_BATCH = 2_000_000, 128
# The pace of the search is known once it has used this share of its time.
_TELLING_SHARE = 0.05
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


def solve(planner: Planner, domain: ConvexSet) -> Table:
    """The first input of the best plan, for every state that has one."""
    # The online solver has a tolerance, and some problems can be met only within it, as when a
    # plan must end on a limit of U. Slack also ends ties that round-off has left open.
    for slack in (0.0, SOLVER, ACCEPTED):
        with suppress(SolverError):
            return _solve(planner, domain, slack)
    return _solve(planner, domain, RELATIVE)


def _solve(planner: Planner, domain: ConvexSet, slack: float) -> Table:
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
        self.problem, n = LeastDistance(planner.qp, slack), planner.model.n
        self.regions: dict[ActiveSet, _Region] = {}
        self.edges: dict[ActiveSet, Array] = {}
        self._seen: set[ActiveSet] = set()
        self._waiting: deque[ActiveSet] = deque()
        self._promised: set[ActiveSet] = set()
        """The waiting sets that are the only neighbour of a region, and so have one themselves."""
        self._entries, self._seconds = 0, seconds_left()
        farthest = planner.model.farthest
        self._reach = np.where(farthest <= GENEROUS, farthest + 1, np.inf)
        on_state, on_plan = np.split(planner.first_input, [n], axis=1)
        self._free_law = np.pad(on_state + on_plan @ planner.qp.best, ((0, 0), (0, 1)))
        self._by_step = on_plan @ planner.qp.root

    def explore(self, first: ActiveSet) -> None:
        count, variables = self.problem.G.shape
        entries = count * max(variables, 4 * self.problem.dim)
        batch = min(max(_BATCH_ENTRIES // entries, 1), _LARGEST_BATCH)
        self._queue([first])
        while self._waiting:
            taken = [self._waiting.popleft() for _ in range(min(batch, len(self._waiting)))]
            self._promised.difference_update(taken)
            found = (self.problem.region(active) for active in checked(taken))
            if candidates := [region for region in found if region is not None]:
                self._examine(candidates)
            self._require_room()

    def _queue(self, sets: list[ActiveSet], is_promised: bool = False) -> None:
        new = [active for active in sets if active not in self._seen]
        self._seen.update(new)
        self._waiting.extend(new)
        if is_promised:
            self._promised.update(new)

    def _examine(self, candidates: list[Critical]) -> None:
        reach = np.tile(self._reach, (len(candidates), 1))
        A, b = np.array([c.A for c in candidates]), np.array([c.b for c in candidates])
        sets = Polyhedra(A, b, -reach, reach)
        exists, centers, radii = largest_balls(sets)
        if not exists.any():
            return
        touching = touching_rows(sets.pick(exists), centers[exists], _BATCH_ENTRIES)
        for i, (facets, beyond) in zip(np.flatnonzero(exists), touching, strict=True):
            region, center = candidates[i], centers[i]
            rows = np.column_stack([region.A[facets], region.b[facets]])
            crossings = self.problem.crossings(region, facets)
            # A region thinner than the solver's tolerance is crossed, and left to its neighbours.
            is_solid = radii[i] > ACCEPTED + TOUCHING * np.abs(center).max()
            for row, (neighbours, contradiction) in zip(rows, crossings, strict=True):
                self._queue(neighbours, is_solid and len(neighbours) == 1)
                if contradiction:
                    self.edges.setdefault(contradiction, row)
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

    def _require_room(self) -> None:
        """Refuse as soon as the regions that are known to be waiting pass a limit."""
        done, waiting, left = len(self.regions), len(self._promised), seconds_left()
        work = f"An explicit law of {done + waiting:,} regions or more"
        limits.require("entries", self._entries * (done + waiting) // max(done, 1), work, CHEAPER)
        spent = self._seconds - left if left < np.inf else 0.0
        if spent > _TELLING_SHARE * self._seconds and spent * waiting > left * done:
            raise LimitError(
                f"{work} would take more than the limit of {limits.seconds_limit():g} seconds. "
                f"Raise it with setreach.limits(seconds=...), or {CHEAPER}."
            )


def _tidied(rows: Array) -> Array:
    """The rows without round-off in place of zeros. The whole space gets the row 0 <= 1."""
    tidy = np.where(np.abs(rows) <= ROUNDOFF, 0.0, rows)
    return tidy if len(rows) else np.eye(rows.shape[1])[-1:]


def _probes(rows: Array, center: Array, beyond: Array) -> Array:
    """Just outside each facet, where the line from the centre to a point beyond it leaves."""
    A, b, lines = rows[:, :-1], rows[:, -1], beyond - center
    depths, climbs = b - A @ center, (A * lines).sum(axis=1)
    on_facet = center + lines * (depths / np.maximum(climbs, depths))[:, None]
    return on_facet + _probe_lengths(on_facet)[:, None] * A


def _probe_lengths(points: Array) -> Array:
    return _PROBE * (1 + np.abs(points).max(axis=1))


def _check_facets(table: Table, regions: dict[ActiveSet, _Region]) -> None:
    """Just beyond each facet there must be another region, or no state of the domain."""
    doubtful = []
    for region in checked(regions.values()):
        points = np.column_stack([region.probes, -np.ones(len(region.probes))])
        allowed = _probe_lengths(region.probes) / 2
        for point, gap, crossing in zip(points, allowed, region.crossings, strict=True):
            others = (regions[active] for active in crossing.neighbours if active in regions)
            if not crossing.contradiction and all(o.rows.dot(point).max() > gap for o in others):
                doubtful.append(point[:-1])
    points = np.reshape(doubtful, (-1, table.dim))
    for part in checked(chunks(len(points), len(table.rows))):
        inside = points[part][table.beyond_domain(points[part]) <= 0]
        if (table.beyond_regions(inside).min(axis=1) > _probe_lengths(inside) / 2).any():
            raise _unproven("a facet of one region has no neighbour")


def _check_centers(table: Table, regions: list[_Region], planner: Planner) -> None:
    """In the middle of each region, the table must give the online law's input."""
    for region in checked(regions):
        p, size = region.center, np.abs(region.center).max()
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
