"""Units for the axes, taken from a set's description alone.

Every rule here commutes with a change of units: rescale an axis of the data, and its unit is
rescaled by the same factor. Norms, angles and tolerances are applied only to data that have been
divided by such units, so answers agree across units by construction.
"""

from __future__ import annotations

import numpy as np

from ..runtime.budget import checked
from .arrays import Array, Indices
from .tolerance import LARGEST_RESIDUE, RANK_CUTOFF, RELATIVE, SMALLEST_SQUARABLE, UNSIZED

# An entry that is this many times smaller than the rest of its row may be round-off, or a weak
# coupling. Either way it says little about the units.
_TELLING = 1e3
_REWEIGHTINGS = 8
# With more columns, a slightly lifted diagonal stands in for the SVD, in a tenth of its time.
_MOST_COLUMNS_BY_SVD = 200
# Bound propagation begins far beyond any set in ordinary units, and a bound may take several rounds
# through all axes to come in from there.
_FIRST_BOUND = 1e24
_PROPAGATIONS_AN_AXIS = 3
_FEWEST_PROPAGATIONS = 8
_LARGEST_LOGARITHM = 150.0  # keeps squares of the units within floating point


def linked_columns(matrix: Array) -> list[Indices]:
    """The smallest groups of columns such that no row has entries in two groups."""
    touches, groups = matrix != 0, []
    if touches.all(axis=1).any():
        return [np.arange(matrix.shape[1])]
    left = np.ones(matrix.shape[1], dtype=bool)
    while left.any():
        group = np.arange(len(left)) == left.argmax()
        while (linked := touches[touches[:, group].any(axis=1)].any(axis=0) & ~group).any():
            group |= linked
        groups.append(np.flatnonzero(group))
        left &= ~group
    return groups


def column_sizes(rows: Array) -> Array:
    """The size of each column, when the rows may have any length.

    It fits |rows[i, j]| ≈ length[i] * size[j] by least squares in the logarithms, over the entries
    that are not zero. Only the ratios within a group of `linked_columns` mean anything.
    """
    rows = rows[np.count_nonzero(rows, axis=1) > 1]
    if not len(rows):
        return np.ones(rows.shape[1])
    is_entry = rows != 0
    logs, weights = np.log(np.where(is_entry, np.abs(rows), 1.0)), is_entry * 1.0
    for _ in checked(range(_REWEIGHTINGS)):
        share = weights / weights.sum(axis=1, keepdims=True)
        system = np.diag(weights.sum(axis=0)) - share.T @ weights
        target = (weights * (logs - (share * logs).sum(axis=1, keepdims=True))).sum(axis=0)
        if len(system) <= _MOST_COLUMNS_BY_SVD:
            exponents = np.linalg.lstsq(system, target, rcond=RANK_CUTOFF)[0]
        else:
            lift = RANK_CUTOFF * system.max() * np.eye(len(system))
            exponents = np.linalg.solve(system + lift, target)
        scaled = np.where(is_entry, logs - exponents, -np.inf)
        shortfall = (scaled.max(axis=1, keepdims=True) - scaled) / np.log(_TELLING)
        if shortfall[is_entry].max() <= 1:
            break
        weights = np.maximum(shortfall, 1.0) ** -4.0
    return np.exp(np.clip(exponents, -_LARGEST_LOGARITHM, _LARGEST_LOGARITHM))


def units_of_rows(A: Array, offsets: Array) -> Array:
    """Units for {x : A x <= b}, given the sizes |b| of its offsets.

    An axis that the rows plainly bound takes that bound, on which tiny entries have no effect. The
    other axes are fitted to the rows' directions.
    """
    units = _propagated_bounds(A, offsets, _FIRST_BOUND)
    # A bound that depends on where the propagation began is none.
    is_bounded = (units > 0) & (_propagated_bounds(A, offsets, 1e6 * _FIRST_BOUND) <= 2 * units)
    # Nor is one that only remote rows give, as when 1e20 stands for infinity on coupled axes.
    reach = _meetings(A, offsets[:, None]).max(axis=0)
    is_bounded &= (reach < LARGEST_RESIDUE) | (RELATIVE * units <= reach)
    if not is_bounded.all():
        bounded_terms = np.abs(A[:, is_bounded]) @ units[is_bounded]
        units[~is_bounded] = _fitted_units(A[:, ~is_bounded], bounded_terms, offsets)
    return units


def _propagated_bounds(A: Array, offsets: Array, first: float) -> Array:
    """Bounds on |x| within the box |x| <= first, by the bound propagation of an LP's presolve.

    A row bounds each of its terms by its offset plus what the other terms can make up for.
    """
    sizes, is_rising = np.abs(A), A > 0
    upper = lower = np.full(A.shape[1], first)
    for _ in checked(range(_PROPAGATIONS_AN_AXIS * A.shape[1] + _FEWEST_PROPAGATIONS)):
        relief = sizes * np.where(is_rising, lower, upper)
        # The sum of all terms less the term itself would lose the small ones to round-off.
        room = np.tile(offsets[:, None], A.shape[1])
        room[:, 1:] += np.cumsum(relief[:, :-1], axis=1)
        room[:, :-1] += np.cumsum(relief[:, :0:-1], axis=1)[:, ::-1]
        closer = np.minimum(_meetings(A, room), [upper, lower])
        if (2 * closer >= [upper, lower]).all():
            break
        upper, lower = closer
    return np.where(upper > lower, upper, lower)


def _fitted_units(A: Array, bounded_terms: Array, offsets: Array) -> Array:
    """Units in which the terms of each row are alike, those of the bounded axes included."""
    rows = np.column_stack([A, bounded_terms])
    units = 1 / column_sizes(rows)
    meetings = _meetings(A, offsets[:, None])
    reach = meetings.max(axis=0, where=meetings < np.inf, initial=0.0)
    for group in linked_columns(rows):
        if group[-1] == A.shape[1]:
            units[group] /= units[-1]
            continue
        # No row ties these axes to a bounded one, so the offsets give them their size.
        level = (reach[group] / units[group]).max()
        if not level:
            lengths = np.abs(A[:, group]) @ units[group]
            away = (lengths > 0) & (offsets > 0)
            distances = offsets[away] / lengths[away]
            level = distances.min() if len(distances) else UNSIZED / units[group].max()
        units[group] *= level
    return units[:-1]


def axis_crossings(A: Array, offsets: Array) -> tuple[Array, Array] | None:
    """How far each axis runs before it meets a row, on its nearer side and on its further one.

    These are units at a glance. They are None unless the two sides of each axis roughly agree,
    since an offset may then be round-off.
    """
    if not len(offsets) or not offsets.min() > SMALLEST_SQUARABLE:
        return None
    slopes = np.divide(A.T, offsets, order="C")
    up, down = slopes.max(axis=1), -slopes.min(axis=1)
    steep, gentle = np.maximum(up, down), np.minimum(up, down)
    return (1 / steep, 1 / gentle) if (steep < _TELLING * gentle).all() else None


def _meetings(A: Array, offsets: Array) -> Array:
    """How far each axis runs before it meets a row: upwards, and downwards. It may be infinite."""
    with np.errstate(over="ignore"):
        distances = offsets / np.where(A == 0, 1.0, np.abs(A))
    return np.array([distances.min(axis=0, where=side, initial=np.inf) for side in (A > 0, A < 0)])
