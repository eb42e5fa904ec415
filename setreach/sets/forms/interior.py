"""From inequalities of any scale to a frame: finds emptiness, hidden equalities and lines."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, Indices, row_norms, unit_rows
from ...numerics.program import Program, nonnegative_fit
from ...numerics.tolerance import (
    DECISIVE,
    NEGLIGIBLE,
    NOMINAL_SIZE,
    RELATIVE,
    SOLVER,
    Scale,
    roundoff,
)
from .frame import Frame, natural_units

# A point is central enough if no row is this many times further away than the nearest.
_WELL_CENTERED = 1e3


class Interior(NamedTuple):
    """A polyhedron as {y : polar y <= 1} in `frame`; row i of `polar` came from `rows[i]`."""

    frame: Frame
    polar: Array
    rows: Indices


def find_interior(A: Array, b: Array, Ae: Array, be: Array, noise: float) -> Interior | None:
    """The interior of {A x <= b, Ae x = be} within its affine hull; None if it is empty.

    All rows have length 1.
    """
    rows = np.vstack([A, Ae, -Ae])
    sizes = np.abs(rows)
    # A bounded set shows its proportions by itself; an unbounded one only through its rows.
    if not ((sizes > RELATIVE) & (sizes < NOMINAL_SIZE / 10)).any() or is_bounded(rows):
        return _find_interior(A, b, Ae, be, noise)
    units = 1 / natural_units(rows)
    (A, lengths), (Ae, equal_lengths) = unit_rows(A * units), unit_rows(Ae * units)
    found = _find_interior(A, b / lengths, Ae, be / equal_lengths, noise)
    if found is None:
        return None
    frame = found.frame
    origin, lines = units * frame.origin, np.linalg.qr(units[:, None] * frame.lines)[0]
    noise = max(frame.noise, roundoff(origin))
    return found._replace(frame=Frame(origin, units[:, None] * frame.basis, noise, lines))


def _find_interior(A: Array, b: Array, Ae: Array, be: Array, noise: float) -> Interior | None:
    dim = A.shape[1]
    origin, span = np.zeros(dim), np.eye(dim)
    if len(Ae):
        origin = _least_squares(Ae, be)
        span = _null_space(Ae)
    elif len(b) and max(noise, b.max() / _WELL_CENTERED) < b.min():
        return _rounded(origin, span, A, b, np.arange(len(b)), noise)

    rows, give, scale = np.arange(len(b)), 0.0, Scale.of(origin, np.zeros(dim), noise)
    while True:
        local = A[rows] @ span
        varying = row_norms(local) > SOLVER
        rows = rows[varying]
        local, lengths = unit_rows(local[varying])
        if not len(rows):
            slack = np.zeros(0)
            break
        slack = (b[rows] + give - A[rows] @ origin) / lengths
        step, depth, duals = deepest_point(local, slack, noise + roundoff(origin))
        origin, slack = origin + span @ step, slack - local @ step
        # A row that meets the subspace at a shallow angle magnifies round-off.
        blur = duals / lengths
        floor = (noise + roundoff(origin)) * max(blur.sum(), 1.0)
        if abs(depth) <= floor + DECISIVE * np.abs(slack).max():
            radius = np.maximum(_half_widths(local, slack - min(depth, 0), span), scale.radius)
            scale = Scale.of(origin, radius, noise)
            floor = float(blur @ scale.along(A[rows]))
        if depth < -floor:
            return None
        if depth > floor:
            break
        tight = duals > 1e-3 * duals.max()
        give += max(-depth, 0.0) * lengths[tight].max()
        span = span @ _null_space(local[tight])
        rows = rows[~tight]

    if len(rows) and not is_bounded(local):
        for _ in range(2):  # the first point may be too far out to see the corners sharply
            moved = origin + span @ _near_corners(local, slack, noise, origin)
            room = (b[rows] + give - A[rows] @ moved) / lengths
            sharper = roundoff(moved) < NOMINAL_SIZE * roundoff(origin)
            if room.min() > 0:
                origin, slack = moved, room
            if not sharper:
                break
    elif len(rows) and slack.max() > _WELL_CENTERED * slack.min():
        origin = origin + span @ _analytic_center(local, slack)
        slack = (b[rows] + give - A[rows] @ origin) / lengths
    interior = _rounded(origin, span, local, slack, rows, noise)
    # Rows that are constant on the subspace have not been looked at yet.
    radius = np.maximum(row_norms(interior.frame.basis), scale.radius)
    scale = Scale.of(origin, radius, noise + give + NEGLIGIBLE * float(np.linalg.norm(be)) / 100)
    if (A @ origin - b > scale.along(A)).any() or (abs(Ae @ origin - be) > scale.along(Ae)).any():
        return None
    return interior


def deepest_point(A: Array, b: Array, noise: float) -> tuple[Array, float, Array]:
    """A point furthest inside all unit rows, its depth (negative outside), and the rows' duals.

    One LP resolves a set only relative to the largest offset, so it is repeated, zooming in.
    """
    point = _least_squares(A, b)
    slack = b - A @ point
    size = float(np.abs(slack).max())
    if size <= 100 * (noise + roundoff(point)):  # all rows meet in a point, so no size shows
        size = max(NOMINAL_SIZE * float(np.linalg.norm(point)), 1e6 * noise) or 1.0
    cost = np.append(np.zeros(A.shape[1]), 1.0)
    rows = np.vstack([np.column_stack([A, np.ones(len(A))]), cost])
    for _ in range(5):
        _, step, duals = Program(rows, np.append(slack / size, 1.0)).maximize(cost)
        point = point + size * step[:-1]
        slack = b - A @ point
        if slack.min() <= b.min():  # only at the origin itself is there no round-off to allow for
            point, slack = 0 * point, b
        depth, floor = float(slack.min()), noise + roundoff(point)
        if abs(depth) >= 1e-4 * size or size <= 1e6 * floor:
            break
        size = max(DECISIVE * size, 10 * abs(depth))
    return point, depth, np.maximum(duals[:-1], 0.0)


def is_bounded(A: Array) -> bool:
    """Whether {A y <= 1} is bounded: it is iff the rows span and some positive mix is zero."""
    if A.shape[1] == 0:
        return True
    if len(A) <= A.shape[1]:
        return False
    even, spread, _ = np.linalg.svd(unit_rows(A)[0], full_matrices=False)
    if spread[-1] <= NEGLIGIBLE * spread[0]:
        return False
    # With orthonormal columns, the distance is either 0 or at least 1.
    weights, distance = nonnegative_fit(even.T, -even.sum(axis=0))
    return distance < 0.5 and bool(weights.max() < 1 / SOLVER)


def _least_squares(A: Array, b: Array) -> Array:
    inverse = np.linalg.pinv(A, rcond=RELATIVE)
    point = inverse @ b
    refined: Array = point + inverse @ (b - A @ point)
    return refined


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
        if reach.max() >= 1e-4 * size:
            break
        size = max(float(reach.max()), DECISIVE * size)
    return reach


def _near_corners(A: Array, b: Array, noise: float, origin: Array) -> Array:
    """A central point of the unbounded {A y <= b}, b > 0, as far from a corner as others are."""
    _, spread, axes = np.linalg.svd(A, full_matrices=False)
    across = axes[spread > SOLVER * spread[0]].T
    A = A @ across
    # The sum of the slacks grows along every ray, so it is least at a corner.
    inward, corner, slack = -A.sum(axis=0), np.zeros(A.shape[1]), b
    for size in (b.max(), NOMINAL_SIZE * b.max()):
        corner = corner + size * Program(A, slack / size).maximize(-inward).point
        slack = b - A @ corner
    if np.isnan(corner).any():
        return np.zeros(len(across))
    floor = 100 * (noise + roundoff(origin) + roundoff(corner))
    size = _widest_gap(A, np.where(slack > floor, slack, 0.0)) or max(
        float(b.min()) * NOMINAL_SIZE, 1e4 * floor
    )
    # Cut the set off beyond its corners, and centre in what is left.
    height, level = float(-inward @ corner), len(A) * size
    start = corner * max(0.0, 1 - level / (2 * height)) if height > 0 else 0 * corner
    room = np.append(b - A @ start, level - inward @ (start - corner))
    if room.min() <= 0:
        return np.zeros(len(across))
    return across @ (start + _analytic_center(np.vstack([A, inward]), room))


def _widest_gap(A: Array, b: Array) -> float:
    """The largest offset of {A y <= b}, b >= 0, among the rows that the set comes near."""
    for i in np.argsort(-b)[: np.count_nonzero(b)]:
        if Program(A, b / b[i]).maximize(A[i]).value > 0.5:
            return float(b[i])
    return 0.0


def _analytic_center(A: Array, b: Array) -> Array:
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


def _rounded(
    origin: Array, span: Array, A: Array, slack: Array, rows: Indices, noise: float
) -> Interior:
    """Coordinates in which the Dikin ellipsoid at `origin` is a ball, with lines split off."""
    noise += roundoff(origin)
    if not len(rows):
        return Interior(Frame(origin, span[:, :0], noise, span), np.zeros((0, 0)), rows)
    polar, lines = A / slack[:, None], None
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
    return Interior(Frame(origin, span @ turn / longest, noise, lines), polar / longest, rows)
