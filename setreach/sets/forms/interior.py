"""From inequalities of any scale to a frame: finds emptiness, hidden equalities and lines."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, Indices, row_norms, unit_rows
from ...numerics.linalg import block_diagonal, echelon_basis, solve_definite, svd
from ...numerics.lp import Program
from ...numerics.nnls import nonnegative_fit
from ...numerics.qp import guess_multipliers
from ...numerics.scaling import linked_columns, units_of_rows
from ...numerics.tolerance import (
    DECISIVE,
    NEGLIGIBLE,
    NOMINAL_SIZE,
    RELATIVE,
    RESOLVED,
    ROUNDOFF,
    SIGNIFICANT_DUAL,
    SOLVER,
    UNSIZED,
    Scale,
    roundoff_near,
)
from ...numerics.zeros import without_roundoff
from .frame import Frame

_MOST_CHANGES_OF_UNITS = 2


class Interior(NamedTuple):
    """A polyhedron as {y : polar y <= 1} in `frame`; row i of `polar` came from `rows[i]`."""

    frame: Frame
    polar: Array
    rows: Indices


class _Rounded(NamedTuple):
    """An `Interior` in coordinates whose axes share one unit."""

    origin: Array
    basis: Array
    lines: Array
    polar: Array
    rows: Indices
    has_rays: bool = False

    def in_world(self, units: Array, roundoff: Array) -> Interior:
        """The same for x = units * these coordinates, whose rows were known to `roundoff`."""
        widths = row_norms(self.basis)
        widest = widths.max()
        basis, lines, own_units = self.basis, self.lines, units * widths
        # Rows mix the axes, so each gets the round-off of all, in the set's own proportions if any.
        if basis.shape[1] == len(units) and not self.has_rays:
            roundoff = roundoff + own_units * (roundoff_near(self.origin / widths) + ROUNDOFF)
        else:
            roundoff = roundoff + units * (roundoff_near(self.origin) + ROUNDOFF * widest)
        if basis.shape[1] < len(units):
            size = widest or math.hypot(*self.origin) or 1.0
            own_units = units * size
            basis = basis * (widths > NEGLIGIBLE / 10 * size)[:, None]
            lines = without_roundoff(echelon_basis(lines)[0], np.ones(1), RELATIVE)
        frame = Frame(
            units * self.origin,
            units[:, None] * basis,
            roundoff,
            own_units,
            own_units[:, None] * lines,
        )
        frame.has_rays = self.has_rays
        return Interior(frame, self.polar, self.rows)


def find_interior(A: Array, b: Array, Ae: Array, be: Array, roundoff: Array) -> Interior | None:
    """The interior of {A x <= b, Ae x = be} within its affine hull; None if it is empty.

    No row is zero. Groups of axes that no row links have unrelated units, so each is worked out by
    itself.
    """
    if len(b) > A.shape[1] and not len(be):
        found = _from_guess(A, b, roundoff)
        if found is not None:
            return found
    parts, groups = [], linked_columns(np.vstack([A, Ae]))
    for axes in groups:
        rows, equal = np.flatnonzero(A[:, axes].any(axis=1)), Ae[:, axes].any(axis=1)
        own = A[rows][:, axes], b[rows], Ae[equal][:, axes], be[equal], roundoff[axes]
        found = _of_interval(*own) if len(axes) == 1 else _of_linked_axes(*own)
        if found is None:
            return None
        parts.append(found._replace(rows=rows[found.rows]))
    return parts[0] if len(parts) == 1 else _product(parts, np.argsort(np.concatenate(groups)))


def _product(parts: list[Interior], order: Indices) -> Interior:
    """The interior of a Cartesian product, with its axes put into this order."""
    frames = [part.frame for part in parts]
    frame = Frame(
        np.concatenate([part.origin for part in frames])[order],
        block_diagonal([part.basis for part in frames])[order],
        np.concatenate([part.roundoff for part in frames])[order],
        np.concatenate([part.units for part in frames])[order],
        block_diagonal([part.lines for part in frames])[order],
    )
    frame.has_rays = any(part.has_rays for part in frames)
    polar = block_diagonal([part.polar for part in parts])
    return Interior(frame, polar, np.concatenate([part.rows for part in parts]))


def _of_interval(A: Array, b: Array, Ae: Array, be: Array, roundoff: Array) -> Interior | None:
    """The interior on a single axis, which takes no LP."""
    slopes = A[:, 0]
    ends, levels = b / slopes, be / Ae[:, 0]
    lower = np.append(ends[slopes < 0], levels).max(initial=-np.inf)
    upper = np.append(ends[slopes > 0], levels).min(initial=np.inf)
    is_open = upper - lower == np.inf
    if is_open:
        end = min(lower, upper, key=abs) if len(b) else 0.0
        radius = max(NOMINAL_SIZE * abs(end), roundoff[0] / RELATIVE) or UNSIZED
        middle = end + radius * (float(upper == np.inf) - float(lower == -np.inf))
    else:
        middle, radius = (lower + upper) / 2, (upper - lower) / 2
    origin, rows = np.array([middle]), np.arange(len(b))
    scale = Scale.of(origin, np.array([abs(radius)]), roundoff)
    if radius < -scale.roundoff[0]:
        return None
    if radius <= scale.roundoff[0] or not (len(b) or len(be)):
        lines = np.ones((1, int(is_open)))
        frame = Frame(origin, np.zeros((1, 0)), scale.roundoff, scale.units(), lines)
        return Interior(frame, np.zeros((0, 0)), rows[:0])
    frame = Frame(origin, np.array([[radius]]), scale.roundoff, scale.radius)
    frame.has_rays = bool(is_open)
    return Interior(frame, (radius / (ends - middle))[:, None], rows)


def _of_linked_axes(A: Array, b: Array, Ae: Array, be: Array, roundoff: Array) -> Interior | None:
    units = described_units(np.vstack([A, Ae, -Ae]), np.concatenate([b, be, be]), roundoff)
    found = _in_units(units, A, b, Ae, be, roundoff)
    # Equalities and rays mix the axes, and so are sharp only in the set's own proportions.
    for _ in range(_MOST_CHANGES_OF_UNITS):
        if found is None or (found.frame.rank == len(units) and not found.frame.has_rays):
            break
        widths = row_norms(found.frame.basis) / units
        wide = widths > max(
            (found.frame.roundoff / units).max() / DECISIVE, RELATIVE * widths.max()
        )
        if not wide.any() or widths[wide].min() >= NOMINAL_SIZE * widths.max():
            break
        units = units * np.where(wide, widths, widths[wide].min())
        found = _in_units(units, A, b, Ae, be, roundoff) or found
    return found


def described_units(A: Array, b: Array, roundoff: Array) -> Array:
    """The `units_of_rows` of {A x <= b}. No feature counts as smaller than round-off allows."""
    units = units_of_rows(A, np.maximum(np.abs(b), np.abs(A) @ roundoff / RELATIVE))
    return np.maximum(units, roundoff / RELATIVE * ~A.any(axis=0))


def _first_meetings(A: Array, b: Array) -> Array | None:
    """Where each axis first meets a row. Any units will do for a guess that is then checked."""
    slopes = np.abs(np.divide(A.T, np.where(b, b, np.inf), order="C")).max(axis=1)
    return 1 / slopes if 0 < slopes.min() <= slopes.max() < np.inf else None


def has_plain_point(A: Array, b: Array) -> bool:
    """Whether one QP finds a point that is clearly inside all rows. False leaves that open."""
    units = _first_meetings(A, b)
    if units is None:
        return False
    rows, lengths = unit_rows(A * units)
    offsets = b / lengths
    multipliers = guess_multipliers(rows, offsets - DECISIVE)
    if multipliers is None:
        return False
    point = -multipliers.dot(rows)
    return (offsets - rows.dot(point)).min() > 100 * roundoff_near(point)


def _from_guess(A: Array, b: Array, roundoff: Array) -> Interior | None:
    """The interior, if the origin or the point most evenly far from all rows is central."""
    dim = A.shape[1]
    units = _first_meetings(A, b)
    if units is None:
        return None
    A, lengths = unit_rows(A * units)
    origin, slack, inherited = np.zeros(dim), b / lengths, (roundoff / units).max()
    if slack.min() * WELL_CENTERED <= slack.max():
        rows = np.ones((len(b), dim + 1))
        rows[:, :dim] = A
        guess = solve_definite(rows.T @ rows, slack @ rows)
        if guess is None:
            return None
        origin = guess[:dim]
        slack = slack - A @ origin
    floor = 100 * (inherited + roundoff_near(origin))
    if slack.min() <= max(floor, slack.max() / WELL_CENTERED):
        return None
    found = _rounded(origin, np.eye(dim), A, slack, np.arange(len(b)))
    if found.basis.shape[1] < dim or not is_central(found.polar):
        return None
    return found.in_world(units, roundoff)


def _in_units(
    units: Array, A: Array, b: Array, Ae: Array, be: Array, roundoff: Array
) -> Interior | None:
    """The interior, worked out for x / units."""
    (A, lengths), (Ae, equal_lengths) = unit_rows(A * units), unit_rows(Ae * units)
    found = _find_interior(A, b / lengths, Ae, be / equal_lengths, float((roundoff / units).max()))
    return found and found.in_world(units, roundoff)


def _find_interior(A: Array, b: Array, Ae: Array, be: Array, roundoff: float) -> _Rounded | None:
    """For rows of length 1, on axes that share one unit."""
    dim = A.shape[1]
    origin, span = np.zeros(dim), np.eye(dim)
    if len(Ae):
        origin = least_squares(Ae, be)
        span = _null_space(Ae)

    rows, relaxation, radius = np.arange(len(b)), 0.0, np.zeros(dim)
    pinned, levels = Ae, be
    while True:
        local = A[rows] @ span
        varying = row_norms(local) > RELATIVE
        rows = rows[varying]
        local, lengths = unit_rows(local[varying])
        if not len(rows):
            slack = np.zeros(0)
            break
        slack = (b[rows] + relaxation - A[rows] @ origin) / lengths
        step, depth, duals = deepest_point(local, slack, roundoff + roundoff_near(origin))
        origin, slack = origin + span @ step, slack - local @ step
        # A row that meets the subspace at a shallow angle magnifies round-off.
        weights = duals / lengths
        floor = (roundoff + roundoff_near(origin)) * max(weights.sum(), 1.0)
        if abs(depth) <= floor + DECISIVE * np.abs(slack).max():
            radius = np.maximum(_half_widths(local, slack - min(depth, 0), span), radius)
            floor = float(weights @ _tolerance(A[rows], origin, radius, roundoff))
        if depth < -floor:
            return None
        if depth > floor:
            break
        tight = duals > SIGNIFICANT_DUAL * duals.max()
        relaxation += max(-depth, 0.0) * lengths[tight].max()
        span = span @ _null_space(local[tight])
        pinned, levels = np.vstack([pinned, A[rows[tight]]]), np.append(levels, b[rows[tight]])
        rows = rows[~tight]

    interior = _rounded(origin, span, local, slack, rows)
    if len(rows) and (interior.lines.size or not is_central(interior.polar)):
        bounded = is_bounded(local)
        for _ in range(6):  # the first point may be too far out to see the set sharply
            step = (
                analytic_center(local, slack)
                if bounded
                else center_of_unbounded(local, slack, roundoff, origin, span)
            )
            moved = origin + span @ step
            if len(pinned):  # a step from far away leaves the equalities by round-off
                moved += least_squares(pinned, levels - pinned @ moved)
            moved_slack = (b[rows] + relaxation - A[rows] @ moved) / lengths
            if moved_slack.min() <= 0:
                break
            settled = (slack < 100 * moved_slack).all()
            origin, slack = moved, moved_slack
            if settled:
                break
        interior = _rounded(origin, span, local, slack, rows)
        interior = interior._replace(has_rays=not bounded and not is_bounded(interior.polar))
    # Rows that are constant on the subspace have not been looked at yet.
    radius = np.maximum(row_norms(interior.basis), radius)
    roundoff += relaxation + NEGLIGIBLE * float(np.linalg.norm(be)) / 100
    excess = np.concatenate([A @ origin - b, abs(Ae @ origin - be)])
    if (excess > _tolerance(np.vstack([A, Ae]), origin, radius, roundoff)).any():
        return None
    return interior


def _tolerance(A: Array, origin: Array, radius: Array, roundoff: float) -> Array:
    """The tolerance of unit rows, where round-off on any axis counts on all."""
    return RELATIVE * (np.abs(A) @ radius) + roundoff + roundoff_near(np.abs(origin) + radius)


def _null_space(A: Array) -> Array:
    _, spread, axes = np.linalg.svd(A, full_matrices=len(A) < A.shape[1])
    return axes[int((spread > RELATIVE * spread[0]).sum()) :].T


def _half_widths(A: Array, b: Array, span: Array) -> Array:
    """How far {span y : A y <= b} reaches from 0 on each axis, not counting infinite reaches."""
    size, reach = float(b.max()), np.zeros(len(span))
    for _ in range(4):
        if size <= 0:
            break
        program = Program(A, b / size)
        ends = np.array([[program.maximize(s * row).value for row in span] for s in (1, -1)])
        reach = size * np.where(np.isfinite(ends), np.abs(ends), 0.0).mean(axis=0)
        if reach.max() >= RESOLVED * size:
            break
        size = max(float(reach.max()), DECISIVE * size)
    return reach


def _rounded(origin: Array, span: Array, A: Array, slack: Array, rows: Indices) -> _Rounded:
    """Coordinates in which the Dikin ellipsoid at `origin` is a ball, with lines split off."""
    if not len(rows):
        return _Rounded(origin, span[:, :0], span, np.zeros((0, 0)), rows)
    polar, lines = A / slack[:, None], span[:, :0]
    values, axes = np.linalg.eigh(polar.T @ polar)
    if values[0] > DECISIVE * values[-1]:
        turn = axes / np.sqrt(values)
    else:
        _, spread, axes = np.linalg.svd(A, full_matrices=len(A) < A.shape[1])
        rank = int((spread > SOLVER * spread[0]).sum())
        turn = np.eye(A.shape[1])
        if rank < A.shape[1]:
            turn, lines = axes[:rank].T, span @ axes[rank:].T
        # Householder QR keeps the far rows accurate if the near ones come first.
        turn = turn @ np.linalg.inv(np.linalg.qr(polar[np.argsort(slack)] @ turn, mode="r"))
    polar = polar @ turn
    longest = row_norms(polar).max()
    return _Rounded(origin, span @ turn / longest, lines, polar / longest, rows)


# Central points of {A y <= b}, for unit rows of any offsets.

WELL_CENTERED = 1e3
"""A point is central enough if the set reaches at most about this much further one way."""


def deepest_point(A: Array, b: Array, roundoff: float) -> tuple[Array, float, Array]:
    """A point furthest inside all unit rows, its depth (negative outside), and the rows' duals.

    One LP resolves a set only relative to the largest offset, so it is repeated, zooming in.
    """
    point = least_squares(A, b)
    slack = b - A @ point
    size = float(np.abs(slack).max())
    # If all rows meet in one point, their offsets say nothing about the set's size.
    if size <= 100 * (roundoff + roundoff_near(point)):
        size = max(NOMINAL_SIZE * float(np.linalg.norm(point)), roundoff / DECISIVE) or 1.0
    rows = np.ones((len(A) + 1, A.shape[1] + 1))
    rows[:-1, :-1], rows[-1, :-1] = A, 0.0
    cost = rows[-1]
    # Each round gains six digits. A remote row, as when 1e30 stands for infinity, takes more.
    for _ in range(5 + int(math.log(max(size, 1.0), 1 / DECISIVE))):
        _, step, duals = Program(rows, np.append(slack / size, 1.0)).maximize(cost)
        point = point + size * step[:-1]
        slack = b - A @ point
        # The origin is preferred where it is as deep, since its slacks carry no round-off.
        if slack.min() <= b.min():
            point = 0 * point
            slack = b
        depth = float(slack.min())
        floor = roundoff + roundoff_near(point)
        if abs(depth) >= RESOLVED * size or size <= floor / DECISIVE:
            break
        size = max(DECISIVE * size, 10 * abs(depth))
    return point, depth, np.maximum(duals[:-1], 0.0)


def is_central(polar: Array) -> bool:
    """Whether {polar y <= 1}, with orthogonal columns of one length, is bounded and 0 central.

    A positive combination of the rows that is zero bounds every slack by its spread of weights.
    """
    total = polar.sum(axis=0)
    # The least-squares weights are often positive already, which saves the fit.
    if (polar @ total).max() < 0.99 * polar[:, 0].dot(polar[:, 0]):
        return True
    weights, distance = nonnegative_fit(polar.T, -total)
    return distance < RELATIVE and bool(weights.max() < WELL_CENTERED)


def is_bounded(A: Array) -> bool:
    """Whether {A y <= 1} is bounded: it is iff the rows span and a positive combination is 0."""
    if A.shape[1] == 0:
        return True
    if len(A) <= A.shape[1]:
        return False
    even, spread, _ = svd(unit_rows(A)[0])
    if spread[-1] <= NEGLIGIBLE * spread[0]:
        return False
    # With orthonormal columns, the distance is either 0 or at least 1.
    weights, distance = nonnegative_fit(even.T, -even.sum(axis=0))
    return distance < 0.5 and bool(weights.max() < 1 / SOLVER)


def least_squares(A: Array, b: Array) -> Array:
    """The shortest y that brings A y closest to b."""
    even, spread, axes = svd(A)
    kept = spread > RELATIVE * spread[0]
    inverse = (axes[kept].T / spread[kept]) @ even.T[kept]
    point = inverse @ b
    return point + inverse @ (b - A @ point)


def analytic_center(A: Array, b: Array) -> Array:
    """Near the maximiser of Σ log(b - A y), by Newton's method from y = 0."""
    point = np.zeros(A.shape[1])
    for _ in range(60):
        scaled = A / (b - A @ point)[:, None]
        Q, R = np.linalg.qr(scaled)
        step = -np.linalg.solve(R, Q.sum(axis=0))
        loss = scaled @ step
        if loss @ loss < 0.1 or loss.max() <= 0:
            break
        trials = 0.5 ** np.arange(1, 50) / loss.max()
        point = point + step * trials[np.log1p(-np.outer(trials, loss)).sum(axis=1).argmax()]
    return point


def center_of_unbounded(A: Array, b: Array, roundoff: float, origin: Array, span: Array) -> Array:
    """A central point of the unbounded {A y <= b}, b > 0, as far from a vertex as others are.

    y stands for origin + span y. From very far out, it takes several calls to get there.
    """
    _, spread, axes = svd(A)
    across = axes[spread > SOLVER * spread[0]].T
    A = A @ across
    # The sum of the slacks grows along every ray, so it is least at a vertex.
    inward = -A.sum(axis=0)
    vertex = np.zeros(A.shape[1])
    slack = b
    for size in (b.max(), NOMINAL_SIZE * b.max()):
        vertex = vertex + size * Program(A, slack / size).maximize(-inward).point
        slack = b - A @ vertex
    if np.isnan(vertex).any():
        return np.zeros(len(across))
    floor = 100 * (roundoff + roundoff_near(origin) + roundoff_near(vertex))
    distance = np.linalg.norm(origin + span @ across @ vertex)
    nominal = NOMINAL_SIZE * distance if distance > floor else b.min()
    gap = _widest_gap(A, np.where(slack > floor, slack, 0.0))
    size = gap or max(float(nominal), floor / RESOLVED)
    # Cut the set off beyond its vertices, and centre in what is left.
    height = float(-inward @ vertex)
    # From far away the vertex is known only roughly, so the cut must not come too close to it.
    level = max(len(A) * size, NOMINAL_SIZE / 10 * height)
    start = vertex * max(0.0, 1 - level / (2 * height)) if height > 0 else 0 * vertex
    room = np.append(b - A @ start, level - inward @ (start - vertex))
    if room.min() <= 0:
        return np.zeros(len(across))
    return across @ (start + analytic_center(np.vstack([A, inward]), room))


def _widest_gap(A: Array, b: Array) -> float:
    """The largest offset of {A y <= b}, b >= 0, among the rows that the set comes near."""
    for i in np.argsort(-b)[: np.count_nonzero(b)]:
        if Program(A, b / b[i]).maximize(A[i]).value > 0.5:
            return float(b[i])
    return 0.0
