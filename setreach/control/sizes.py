"""A size for each state and input, even where X is unbounded or generous, and U in those sizes."""

from __future__ import annotations

import numpy as np

from ..numerics.arrays import Array, unit_rows
from ..numerics.tolerance import RELATIVE, ROUNDOFF
from ..reachability.feedback import spectral_radius
from ..sets import ConvexSet, Polytope, form_of
from ..systems import UncertainSystem

GENEROUS = 1e3
"""A range of X this many times wider than the plant can move stands for "no limit"."""

_STEPS = 30
_DISTURBANCES = 100.0


def half_widths(region: ConvexSet) -> Array:
    """Half the width along each axis, which may be infinite."""
    lower, upper = region.bounds()
    return (upper - lower) / 2


def _largest_limits(region: ConvexSet) -> Array:
    """The size of the furthest finite bound along each axis; 0 where there is none."""
    return np.asarray(np.nan_to_num(np.abs(region.bounds()), posinf=0.0).max(axis=0))


def input_sizes(U: ConvexSet) -> Array:
    """The half-widths of U. An input that has none gets the size of its limit, or else 1."""
    radius = half_widths(U)
    ends = _largest_limits(U)
    return np.where((radius > 0) & (radius < np.inf), radius, np.where(ends > 0, ends, 1.0))


def input_box(system: UncertainSystem, X: ConvexSet, U: ConvexSet) -> tuple[Array, Array]:
    """The box around U. An open end is put where the input takes some state across X at once."""
    if U.is_bounded():
        return U.bounds()
    A = system.nominal.A
    effects = [system.nominal.B]
    growth = max(1.0, spectral_radius(A))
    for _ in A[1:]:
        effects.append(A @ effects[-1] / growth)
    # A state without a width is sized by its one limit, or else by its disturbance.
    radius = half_widths(X)
    for fallback in (_largest_limits(X), _DISTURBANCES * half_widths(system.W)):
        radius = np.where(np.isinf(radius) & (fallback > 0), fallback, radius)
    shares = (np.abs(effects) / np.where(radius > 0, radius, np.inf)[:, None]).max(axis=(0, 1))
    sizes = np.divide(1.0, shares, out=input_sizes(U), where=shares > 0)
    return _closed(U, np.zeros(U.dim), sizes)


def closed_input_sizes(system: UncertainSystem, X: ConvexSet, U: ConvexSet) -> Array:
    """The `input_sizes` of that box."""
    return input_sizes(U if U.is_bounded() else Polytope.box(*input_box(system, X, U)))


def state_box(
    system: UncertainSystem, X: ConvexSet, U: ConvexSet, at: Array
) -> tuple[Array, Array]:
    """The box around X. An open end is put one of the `state_sizes` from the state `at`."""
    return _closed(X, at, state_sizes(system, X, U))


def _closed(region: ConvexSet, at: Array, sizes: Array) -> tuple[Array, Array]:
    lower, upper = region.bounds()
    start = np.clip(at, lower, upper)
    lower = np.where(np.isinf(lower), start - sizes, lower)
    upper = np.where(np.isinf(upper), start + sizes, upper)
    return lower, upper


def state_sizes(
    system: UncertainSystem, X: ConvexSet, U: ConvexSet, most: float = GENEROUS
) -> Array:
    """The half-widths of X, up to `most` times what inputs and disturbances move in a few steps."""
    A = system.nominal.A
    radius = half_widths(X)
    inputs = closed_input_sizes(system, X, U)
    moved = np.hstack([system.nominal.B * inputs, np.diag(half_widths(system.W))])
    reach = np.zeros(len(A))
    growth = max(1.0, spectral_radius(A))
    for _ in range(max(_STEPS, 2 * len(A))):
        reach += np.abs(moved).sum(axis=1)
        moved = A @ moved / growth
    is_bounded = (radius > 0) & (radius < np.inf)
    is_moved = reach > ROUNDOFF * np.minimum(radius, reach.max())
    bounded = np.where(is_moved, np.minimum(radius, most * reach), radius)
    sizes = np.where(is_bounded, bounded, reach)
    # A state that nothing moves and nothing bounds takes its size from those that it moves.
    for _ in range(int((sizes == 0).sum())):
        effect = (np.abs(A[sizes > 0]) / sizes[sizes > 0, None]).max(axis=0, initial=0.0)
        sizes = np.divide(1.0, effect, out=sizes, where=(sizes == 0) & (effect > 0))
    return np.where(sizes > 0, sizes, 1.0)


# A wish this many times further out than U is wide only tells a direction.
_FARTHEST = 1e3


class InputSet:
    """U as unit rows on (u - center) / sizes. A curved U is replaced by a polytope inside it."""

    def __init__(self, U: ConvexSet, sizes: Array | None = None) -> None:
        form = form_of(U if form_of(U).is_polyhedral else U.inner_polytope())
        H, h = form.halfspaces.inequalities
        self._U = U
        self.sizes = input_sizes(U) if sizes is None else sizes
        self.lower, self.upper = U.bounds()
        self._is_box = bool((np.count_nonzero(H, axis=1) <= 1).all())
        self.center: Array = form.frame.origin
        self.rows, lengths = unit_rows(H * self.sizes)
        self.bounds: Array = (h - H @ self.center) / lengths

    def holds(self, u: Array) -> bool:
        """Whether u is in U, within the tolerance."""
        excess = self.rows.dot((u - self.center) / self.sizes) - self.bounds
        return bool((excess <= 2 * RELATIVE).all()) or u in self._U

    def within_reach(self, u: Array) -> Array:
        """u, or a nearer input in its direction if it is so far off that a solver would suffer."""
        distance = float(np.abs((u - self.center) / self.sizes).max())
        is_far = distance > _FARTHEST and np.isfinite(self.upper - self.lower).all()
        return self.center + (u - self.center) * (_FARTHEST / distance) if is_far else u

    def saturated(self, u: Array) -> Array:
        """u if it is in U, and else an input on the edge of U. No solver is needed for that."""
        clipped: Array = np.minimum(np.maximum(u, self.lower), self.upper)
        if self._is_box:
            return clipped
        values = self.rows.dot((clipped - self.center) / self.sizes)
        broken = values > np.maximum(self.bounds, 0.0)
        if not broken.any():
            return clipped
        share = float((self.bounds[broken] / values[broken]).min())
        return self.center + share * (clipped - self.center)
