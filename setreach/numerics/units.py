"""Units for the axes, taken from a set's description alone.

Every rule here but `balanced_units` commutes with a change of units: rescale an axis of the data,
and its unit is rescaled by the same factor. Norms, angles and tolerances are applied only to data
that have been divided by such units, so answers agree across units by construction.
"""

from __future__ import annotations

import numpy as np

from .arrays import Array, Indices, every, least
from .budget import checked
from .tolerance import RANK_CUTOFF, SMALLEST_SQUARABLE, UNSIZED

# An entry that is this many times smaller than the rest of its row may be round-off, or a weak
# coupling. Either way it says little about the units.
_TELLING = 1e3
_REWEIGHTINGS = 8
# With more columns, a slightly lifted diagonal stands in for the SVD, in a tenth of its time.
_MOST_COLUMNS_BY_SVD = 200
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
    sizes: Array = np.exp(np.clip(exponents, -_LARGEST_LOGARITHM, _LARGEST_LOGARITHM))
    return sizes


def units_of_rows(A: Array, offsets: Array) -> tuple[Array, Array]:
    """Two proposals of units for {x : A x <= b}, given the sizes |b| of its offsets.

    The first takes the proportions from the rows' directions, and the size from their offsets. The
    second is smaller on any axis that seems to have far less room. They differ where some entries
    are tiny: the first is right if those of b are round-off, and the second if those of A are.
    """
    units, sizes = 1 / column_sizes(A), np.abs(A)
    reach = _reach(A, offsets[:, None])
    for group in linked_columns(A):
        level = (reach[group] / units[group]).max()
        if not level:
            lengths = sizes[:, group] @ units[group]
            away = (lengths > 0) & (offsets > 0)
            distances = offsets[away] / lengths[away]
            level = distances.min() if len(distances) else UNSIZED / units[group].max()
        units[group] *= level
    reach = np.where(reach > 0, reach, units)
    for _ in range(len(units)):
        if (_TELLING * reach >= units).all():
            break
        # The other terms of a row can make room for an axis, where its offset alone does not.
        terms = sizes * reach
        ranked = np.sort(terms, axis=1)
        others = np.where(terms == ranked[:, -1:], ranked[:, -2:-1], ranked[:, -1:])
        further = np.minimum(_reach(A, np.maximum(offsets[:, None], others)), units)
        if (further <= 2 * reach).all():
            break
        reach = np.maximum(reach, further)
    return units, np.where(_TELLING * reach < units, reach, units)


def balanced_units(A: Array, b: Array) -> Array:
    """Units in which each row and each column of [A b] has a largest entry of about 1.

    Tiny entries have no say in them. But many units have that property, and which of them comes out
    depends on the given ones. So these serve only for a guess that is then checked.
    """
    sizes, units = np.abs(np.column_stack([A, b])), np.ones(A.shape[1] + 1)
    for _ in checked(range(_REWEIGHTINGS)):
        scaled = sizes * units
        tallest = (scaled / scaled.max(axis=1, keepdims=True)).max(axis=0)
        units /= np.sqrt(np.where(tallest > 0, tallest, 1.0))
    balanced: Array = units[:-1] / units[-1]
    return balanced


def axis_crossings(A: Array, offsets: Array) -> tuple[Array, Array] | None:
    """How far each axis runs before it meets a row, on its nearer side and on its further one.

    These are units at a glance. They are None unless the two sides of each axis roughly agree,
    since an offset may then be round-off.
    """
    if not len(offsets) or not least(offsets) > SMALLEST_SQUARABLE:
        return None
    slopes = np.divide(A.T, offsets, order="C")
    up, down = slopes.max(axis=1), -slopes.min(axis=1)
    steep, gentle = np.maximum(up, down), np.minimum(up, down)
    return (1 / steep, 1 / gentle) if every(steep < _TELLING * gentle) else None


def _reach(A: Array, offsets: Array) -> Array:
    """How far each axis runs before it meets a row, on the side where that is further.

    A side without any row does not count, so a free axis gets 0.
    """
    with np.errstate(over="ignore"):
        meetings = offsets / np.where(A == 0, 1.0, np.abs(A))
    sides = np.array([meetings.min(axis=0, where=side, initial=np.inf) for side in (A > 0, A < 0)])
    reach: Array = sides.max(axis=0, where=sides < np.inf, initial=0.0)
    return reach


def without_roundoff(values: Array, sizes: Array, share: float) -> Array:
    """The values, with zero for those that are at most this share of `sizes`.

    In other units, what round-off leaves of a zero would look like a true entry. So it is removed
    where it arises, while its size is still known.
    """
    return np.where(np.abs(values) > share * sizes, values, 0.0)


def product_without_roundoff(left: Array, right: Array, share: float) -> Array:
    """left @ right, with zero where the terms of an entry cancel down to this share."""
    return without_roundoff(left @ right, np.abs(left) @ np.abs(right), share)


def rows_without_roundoff(rows: Array, units: Array, share: float) -> Array:
    """Normals, with zero for the entries that are at most this share of their row in `units`."""
    terms = np.abs(rows) * units
    return np.where(terms > share * terms.max(axis=1, keepdims=True, initial=0.0), rows, 0.0)
