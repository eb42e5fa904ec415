"""A piecewise affine law as plain arrays, and the search in them that the C code repeats."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ....numerics.arrays import Array, Indices
from ....numerics.tolerance import FEASIBILITY_TOLERANCE
from ...saved import Saved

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
