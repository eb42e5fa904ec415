"""How far disturbances drive the loop e+ = A_K e + d, and the states that keep its constraints.

The set D of the disturbances d is given by its support function h_D. From e = 0, they reach

    R_k = D + A_K D + ... + A_K^(k-1) D

in k steps, and R_∞ is the smallest invariant set (Kolmanovsky and Gilbert, 1998). None of these
sets is built: a constraint only needs their support along its own row. The states must be scaled so
that all are of size about 1.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from ..errors import LimitError, SolverError
from ..numerics.arrays import Array, Mask, unit_rows
from ..numerics.lp import Program
from ..numerics.tolerance import ACCEPTED, DECISIVE, DIED_OUT
from ..runtime import limits
from ..runtime.budget import Progress
from .feedback import power_blocks, powers, spectral_radius

Support: TypeAlias = Callable[[Array], Array]
"""A support function, which takes one direction in each row."""

_POWERS_AT_ONCE = 32
_BLOCKS_BEFORE_CHECK = 10  # after so many, it pays to look at the spectral radius
_CHECK_GROWTH = 1.5  # LPs look for redundant rows at steps that lie this factor apart
_MOST_PRUNING_WORK = 3e7  # up to this many products, one LP for each row of the result is quick
_MANY_STATES = 12
_PROBES = 4


def reachable_support(h_D: Support, A_K: Array, H: Array, steps: int, progress: Progress) -> Array:
    """The support of R_k along the rows of H, for each k from 0 to `steps`."""
    h_R = np.zeros((steps + 1, len(H)))
    for k in range(steps):
        h_R[k + 1] = h_R[k] + h_D(H)
        H = H @ A_K
        progress.advance()
    return h_R


def minimal_invariant_support(
    h_D: Support, A_K: Array, H: Array, hopeless: Array | float = np.inf
) -> tuple[Array, Array]:
    """At least the support of R_∞, along each axis, each negative axis and the rows of H.

    The second result is the matrix G for which a box of half-widths r, added to D, adds at most
    G r. A slow series that passes `hopeless` along H is given up, and the support is then infinite.
    """
    n = len(A_K)
    directions = np.vstack([np.eye(n), -np.eye(n), H])
    h_R = np.zeros(len(directions))
    G = np.zeros(directions.shape)
    for count, block in enumerate(power_blocks(A_K, _POWERS_AT_ONCE)):
        moved = directions @ block
        h_R += h_D(moved.reshape(-1, n)).reshape(len(block), -1).sum(axis=0)
        G += np.abs(moved).sum(axis=0)
        contraction = np.abs(block[-1]).sum(axis=1).max()
        if contraction <= DIED_OUT:
            break
        if (h_R[2 * n :] > hopeless).any():
            return h_R + np.inf, G
        if count == _BLOCKS_BEFORE_CHECK:
            _require_dying_out(A_K)
    # The rest of the series lies in the last power's image of R_∞, and so in that of a cube.
    rest = np.abs(moved[-1]).sum(axis=1) / (1 - contraction)
    return h_R + rest * h_R[: 2 * n].max(), G + np.outer(rest, G[:n].max(axis=0))


def _require_dying_out(A_K: Array) -> None:
    """Give up at once on a series that would run into its limit."""
    radius = spectral_radius(A_K)
    most = limits.limit("series")
    if radius**most > DIED_OUT:
        raise LimitError(
            f"The closed loop, of spectral radius {radius:.6g}, would not die out within the limit "
            f"of {most:,} steps. Raise it with setreach.limits(series=...), or use a faster gain "
            "or a longer sample time."
        )


def maximal_invariant_rows(
    h_D: Support,
    A_K: Array,
    H: Array,
    h: Array,
    radius: Array,
    *,
    steady: tuple[Array, Array] | None = None,
    prune: bool = True,
    on_step: Callable[[int], None] = lambda rows: None,
) -> tuple[Array, Array] | None:
    """The largest invariant set within H e <= h, as rows and bounds; None if it lacks the origin.

    It is {e : H A_K^k e <= h - h_(R_k)(H) for all k} (Kolmanovsky and Gilbert, 1998). Each
    constraint is followed into the future until the rows so far imply it.

    Args:
        radius: The half-widths of a box that the constraints imply. They may be infinite.
        steady: G and g. The constraints are then H e + G θ <= h, for a constant θ with G θ <= g
            (Limon et al., 2008), and the rows of the result are on (e, θ).
        prune: Whether LPs look for implied rows. Otherwise only the box does, which is quicker.
        on_step: Is called after each step, with the number of rows so far.
    """
    G, g = steady or (np.zeros((len(h), 0)), np.zeros(len(h)))
    # Each row is on (e, θ), and ends in its bound. Those on θ alone never change.
    kept = np.column_stack([0 * H, G, g]) if steady else np.zeros((0, len(A_K) + 1))
    is_free = np.isinf(radius)
    next_check = 1
    for k, power in enumerate(powers(A_K)):
        if (h <= 0).any():
            return None
        H_k = H @ power
        if k:
            cuts = np.abs(H_k) @ np.where(is_free, 0.0, radius) + g > h
            cuts |= H_k[:, is_free].any(axis=1)
            if prune and k >= next_check and cuts.any():
                cuts[cuts] = _may_cut(kept, np.hstack([H_k, G])[cuts], h[cuts])
                next_check = int(k * _CHECK_GROWTH) + 1
            if not cuts.any():
                break
            H, H_k, h, G, g = (part[cuts] for part in (H, H_k, h, G, g))
        kept = np.vstack([kept, np.column_stack([H_k, G, h])])
        h = h - h_D(H_k)
        on_step(len(kept))
    kept = kept[kept[:, :-1].any(axis=1)]
    if prune and len(kept) * kept.size <= _MOST_PRUNING_WORK and len(A_K) <= _MANY_STATES:
        # Rows that stay clear of the set can all go at once.
        reach = polyhedron_support(kept[:, :-1], kept[:, -1], kept[:, :-1])
        kept = kept[reach > kept[:, -1] * (1 - DECISIVE)]
    return kept[:, :-1], kept[:, -1]


def polyhedron_support(H: Array, h: Array, directions: Array) -> Array:
    """At least the support of {e : H e <= h}, which holds the origin; infinite if an LP fails."""
    rows, lengths = unit_rows(H)
    free = np.full(rows.shape[1], np.inf)
    paired = Program.paired(rows, h / lengths, -free, free)
    with suppress(SolverError):
        values = Program(paired.A, paired.upper, paired.lower).maximize_each(directions)[0]
        return np.where(values > -np.inf, values + ACCEPTED * np.abs(values), np.inf)
    return np.full(len(directions), np.inf)


def _may_cut(kept: Array, H: Array, h: Array) -> Mask:
    """False for the rows H e <= h that the `kept` ones are shown to imply."""
    work = f"Comparing {len(H):,} rows of a terminal set with {len(kept):,} others"
    cheaper = "pass a set with fewer facets as X, such as X.to_polytope().inner_zonotope()"
    limits.require("entries", len(H) * len(kept), work, cheaper)
    if H.shape[1] > _MANY_STATES and len(H) > _PROBES:
        # Large LPs are slow, and rows tend to die out together. So a few are tried first.
        some = np.linspace(0, len(H) - 1, _PROBES).astype(int)
        if (polyhedron_support(kept[:, :-1], kept[:, -1], H[some]) > h[some]).sum() > _PROBES // 2:
            return np.ones(len(H), dtype=bool)
    return polyhedron_support(kept[:, :-1], kept[:, -1], H) > h
