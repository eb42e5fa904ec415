"""From inequalities of any scale to a frame: finds emptiness, hidden equalities and lines."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, Indices, row_norms, unit_rows
from ...numerics.linear import eigh, orthonormal_completion, solve_definite
from ...numerics.program import Program
from ...numerics.tolerance import (
    DECISIVE,
    NEGLIGIBLE,
    NOMINAL_SIZE,
    RELATIVE,
    SOLVER,
    Scale,
    roundoff,
)
from .centering import (
    WELL_CENTERED,
    analytic_center,
    deepest_point,
    is_bounded,
    is_central,
    least_squares,
    near_corners,
)
from .frame import Frame, natural_units


class Interior(NamedTuple):
    """A polyhedron as {y : polar y <= 1} in `frame`; row i of `polar` came from `rows[i]`."""

    frame: Frame
    polar: Array
    rows: Indices


def find_interior(A: Array, b: Array, Ae: Array, be: Array, noise: float) -> Interior | None:
    """The interior of {A x <= b, Ae x = be} within its affine hull; None if it is empty.

    All rows have length 1.
    """
    if len(b) > A.shape[1] and not len(be):
        found = _from_guess(A, b, noise)
        if found is not None:
            return found
    found = _in_units(_better_units(np.vstack([A, Ae, -Ae])), A, b, Ae, be, noise)
    if found is None or found.frame.is_full or found.frame.has_rays or not found.frame.rank:
        return found
    # Equalities mix the axes, and so are sharp only in the set's own proportions.
    widths = row_norms(found.frame.basis)
    wide = widths > max(found.frame.noise / DECISIVE, RELATIVE * widths.max())
    if wide.any() and widths[wide].min() < NOMINAL_SIZE * widths.max():
        units = np.where(wide, widths / widths[wide].min(), 1.0)
        return _in_units(units, A, b, Ae, be, noise) or found
    return found


def _from_guess(A: Array, b: Array, noise: float) -> Interior | None:
    """The interior, if the origin or the point most evenly far from all rows is central."""
    dim = A.shape[1]
    origin, slack = np.zeros(dim), b
    if b.min() * WELL_CENTERED <= b.max():
        rows = np.ones((len(b), dim + 1))
        rows[:, :dim] = A
        guess = solve_definite(rows.T @ rows, b @ rows)
        if guess is None:
            return None
        origin = guess[:dim]
        slack = b - A @ origin
    if slack.min() <= max(100 * (noise + roundoff(origin)), slack.max() / WELL_CENTERED):
        return None
    found = _rounded(origin, np.eye(dim), A, slack, np.arange(len(b)), noise)
    return found if found.frame.rank == dim and is_central(found.polar) else None


def _in_units(
    units: Array | None, A: Array, b: Array, Ae: Array, be: Array, noise: float
) -> Interior | None:
    """The interior, worked out for x / units."""
    if units is None:
        return _find_interior(A, b, Ae, be, noise)
    (A, lengths), (Ae, equal_lengths) = unit_rows(A * units), unit_rows(Ae * units)
    found = _find_interior(A, b / lengths, Ae, be / equal_lengths, noise)
    if found is None:
        return None
    inner = found.frame
    origin, basis = units * inner.origin, units[:, None] * inner.basis
    lines = orthonormal_completion(units[:, None] * inner.lines)[:, : inner.lines.shape[1]]
    frame = Frame(origin, basis, max(inner.noise, roundoff(origin)), lines)
    frame.has_rays = inner.has_rays
    return found._replace(frame=frame)


def _better_units(rows: Array) -> Array | None:
    """Units of at least 1 for the axes, if the rows show that theirs differ widely."""
    sizes = np.abs(rows)
    if not ((sizes > RELATIVE) & (sizes < NOMINAL_SIZE / 10)).any():
        return None
    units = 1 / natural_units(rows)
    # A small entry may be a mere tilt. A bounded set shows its proportions by itself.
    before, after = (np.linalg.svd(unit_rows(A)[0], compute_uv=False) for A in (rows, rows * units))
    return units if after[-1] > 100 * before[-1] or not is_bounded(rows) else None


def _find_interior(A: Array, b: Array, Ae: Array, be: Array, noise: float) -> Interior | None:
    dim = A.shape[1]
    origin, span = np.zeros(dim), np.eye(dim)
    if len(Ae):
        origin = least_squares(Ae, be)
        span = _null_space(Ae)

    rows, give, scale = np.arange(len(b)), 0.0, Scale.of(origin, np.zeros(dim), noise)
    pinned, levels = Ae, be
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
        pinned, levels = np.vstack([pinned, A[rows[tight]]]), np.append(levels, b[rows[tight]])
        rows = rows[~tight]

    interior = _rounded(origin, span, local, slack, rows, noise)
    if len(rows) and (interior.frame.lines.size or not is_central(interior.polar)):
        bounded = is_bounded(local)
        for _ in range(6):  # the first point may be too far out to see the set sharply
            step = (
                analytic_center(local, slack)
                if bounded
                else near_corners(local, slack, noise, origin, span)
            )
            moved = origin + span @ step
            if len(pinned):  # the round-off of a distant point must not come along
                moved += least_squares(pinned, levels - pinned @ moved)
            room = (b[rows] + give - A[rows] @ moved) / lengths
            if room.min() <= 0:
                break
            settled = (slack < 100 * room).all()
            origin, slack = moved, room
            if settled:
                break
        interior = _rounded(origin, span, local, slack, rows, noise)
        interior.frame.has_rays = not bounded and not is_bounded(interior.polar)
    # Rows that are constant on the subspace have not been looked at yet.
    radius = np.maximum(row_norms(interior.frame.basis), scale.radius)
    scale = Scale.of(origin, radius, noise + give + NEGLIGIBLE * float(np.linalg.norm(be)) / 100)
    if (A @ origin - b > scale.along(A)).any() or (abs(Ae @ origin - be) > scale.along(Ae)).any():
        return None
    return interior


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


def _rounded(
    origin: Array, span: Array, A: Array, slack: Array, rows: Indices, noise: float
) -> Interior:
    """Coordinates in which the Dikin ellipsoid at `origin` is a ball, with lines split off."""
    noise += roundoff(origin)
    if not len(rows):
        return Interior(Frame(origin, span[:, :0], noise, span), np.zeros((0, 0)), rows)
    polar, lines = A / slack[:, None], None
    values, axes = eigh(polar.T @ polar)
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
