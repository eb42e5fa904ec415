"""A size for each state and input that follows the units, even where X is unbounded or generous."""

from __future__ import annotations

import numpy as np

from ..numerics.arrays import Array
from ..numerics.tolerance import ROUNDOFF
from ..reachability.feedback import spectral_radius
from ..sets import ConvexSet
from ..systems import UncertainSystem

GENEROUS = 1e3
"""A range of X this many times wider than the plant can move stands for "no limit"."""

_STEPS = 30


def half_widths(region: ConvexSet) -> Array:
    """Half the width along each axis, which may be infinite."""
    lower, upper = region.bounds()
    return (upper - lower) / 2


def input_sizes(U: ConvexSet) -> Array:
    """The half-widths of U. An input that has none gets the size of its limit, or else 1."""
    radius = half_widths(U)
    ends = np.nan_to_num(np.abs(U.bounds()), posinf=0.0).max(axis=0)
    return np.where((radius > 0) & (radius < np.inf), radius, np.where(ends > 0, ends, 1.0))


def state_sizes(
    system: UncertainSystem, X: ConvexSet, U: ConvexSet, most: float = GENEROUS
) -> Array:
    """The half-widths of X, up to `most` times what inputs and disturbances move in a few steps."""
    A = system.nominal.A
    radius = half_widths(X)
    moved = np.hstack([system.nominal.B * input_sizes(U), np.diag(half_widths(system.W))])
    reach = np.zeros(len(A))
    growth = max(1.0, spectral_radius(A))
    for _ in range(max(_STEPS, 2 * len(A))):
        reach += np.abs(moved).sum(axis=1)
        moved = A @ moved / growth
    is_bounded = (radius > 0) & (radius < np.inf)
    bounded = np.where(reach > ROUNDOFF * radius, np.minimum(radius, most * reach), radius)
    sizes = np.where(is_bounded, bounded, reach)
    # A state that nothing moves and nothing bounds takes its size from those that it moves.
    for _ in range(int((sizes == 0).sum())):
        effect = (np.abs(A[sizes > 0]) / sizes[sizes > 0, None]).max(axis=0, initial=0.0)
        sizes = np.divide(1.0, effect, out=sizes, where=(sizes == 0) & (effect > 0))
    return np.where(sizes > 0, sizes, 1.0)
