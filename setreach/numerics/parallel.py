"""The one test for parallel rows, behind every merge of constraints or generators."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import Array, Indices, row_norms, unit_rows
from .tolerance import NEGLIGIBLE


class ParallelRows(NamedTuple):
    """Row i is ``factors[i]`` times row ``first[group[i]]``, the first of its group."""

    first: Indices
    group: Indices
    factors: Array

    def tightest(self, upper: Array) -> tuple[Array, Array]:
        """The lower and upper bound on each group's first row, from ``rows @ y <= upper``."""
        ends = np.full((2, len(self.first)), np.inf)
        np.minimum.at(ends, ((self.factors > 0) * 1, self.group), upper / np.abs(self.factors))
        return -ends[0], ends[1]


def parallel_rows(rows: Array, angle: float = NEGLIGIBLE / 10) -> ParallelRows:
    """Group the rows that are parallel or opposite to within `angle`, in the order they came.

    The columns must be in comparable units. Zero rows form one group.
    """
    directions, lengths = unit_rows(rows)
    # Sorted by their height along any generic direction, parallel rows are neighbours.
    heights = directions @ np.sin(np.arange(1.0, rows.shape[1] + 1) ** 2)
    order = np.argsort(np.abs(heights))
    signs = np.where(heights < 0, -1.0, 1.0)
    apart = row_norms(np.diff((directions * signs[:, None])[order], axis=0)) > angle
    if apart.all():
        return ParallelRows(np.arange(len(rows)), np.arange(len(rows)), np.ones(len(rows)))
    starts = np.append(True, apart)
    leader = np.empty(len(rows), dtype=np.intp)
    leader[order] = np.minimum.reduceat(order, np.flatnonzero(starts))[np.cumsum(starts) - 1]
    is_first = leader == np.arange(len(rows))
    signed = signs * lengths
    group = (np.cumsum(is_first) - 1)[leader]
    return ParallelRows(np.flatnonzero(is_first), group, signed / signed[leader])
