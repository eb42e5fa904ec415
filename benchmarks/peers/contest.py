"""A row of the table, and the inputs that several rows share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Contest(NamedTuple):
    work: str
    peer: str
    # The goal for our time over the peer's, if there is one.
    at_most: float | None
    # Returns our call, the peer's call, and a test that their two results agree.
    prepare: Callable
    # The module of a peer that may be absent, in which case the row is passed over.
    needs: str | None = None


def random_rows(count, dim, seed=0):
    """Unit normals, with offsets uniform in [1, 2]."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(count, dim))
    return A / np.linalg.norm(A, axis=1, keepdims=True), rng.uniform(1, 2, count)


def same_points(ours, theirs):
    distances = np.abs(np.array(ours)[:, None] - np.array(theirs)).max(axis=2)
    return max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-6
