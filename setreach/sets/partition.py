"""Set differences of polyhedra, and what rests on them: covering, disjoint pieces and merging."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..numerics import limits
from ..numerics.arrays import Array
from ..numerics.budget import check_budget, checked
from ..numerics.tolerance import DECISIVE, NEGLIGIBLE
from .forms import Form, Halfspaces
from .subset import is_subset


def dimension(form: Form) -> int:
    """The dimension of the affine hull; -1 for the empty set."""
    return -1 if form.is_empty else form.dim - len(form.halfspaces.frame.normals)


def _cut(whole: Form, hole: Form) -> list[Form] | None:
    """The closure of whole \\ hole in pieces; None if that is the whole set.

    Piece i lies beyond facet i of the hole and within its earlier facets, so the pieces overlap
    only in their boundaries (Borrelli et al., 2017). Each has the dimension of the whole.
    """
    axes = np.eye(whole.dim)
    gaps = np.maximum(whole.bounds[0] - hole.bounds[1], hole.bounds[0] - whole.bounds[1])
    if (gaps > whole.scale.along(axes) + hole.scale.along(axes)).any():
        return None
    A, b = hole.halfspaces.minimal.inequalities
    scale = whole.scale
    # A hole that is far larger must not blur the set by its own tolerance, but only by round-off.
    blur = np.minimum(hole.scale.roundoff, DECISIVE * scale.radius + scale.roundoff)
    allowed = scale.along(A) + np.abs(A) @ blur
    above = whole.support(A) - b
    below = whole.support(-A) + b
    cuts = above > allowed
    if not cuts.any():
        return []
    if (below <= allowed)[cuts].any():  # a facet has the whole set on its far side
        return None
    order = np.flatnonzero(cuts)[np.argsort(below[cuts] / allowed[cuts], kind="stable")]
    A, b, allowed = A[order], b[order], allowed[order]
    rows = whole.halfspaces
    roundoff = np.maximum(whole.roundoff, blur)
    roundoff = np.maximum(roundoff, NEGLIGIBLE * scale.radius)
    rest = Halfspaces(rows.A, rows.b, rows.Ae, rows.be, roundoff)
    if dimension(rest.with_rows(A, b)) < dimension(whole):
        return None
    pieces: list[Form] = []
    for i in checked(range(len(b))):
        row = A[i : i + 1]
        offset = b[i : i + 1]
        if i == 0 or rest.support(row)[0] - b[i] > allowed[i]:
            piece = rest.with_rows(-row, -offset)
            if not piece.is_empty:
                pieces.append(piece.minimal)
            rest = rest.with_rows(row, offset)
    return pieces


def remainder(whole: Form, holes: Sequence[Form]) -> Iterator[Form]:
    """The closure of a non-empty set less all the holes, piece by piece and depth first."""
    waiting, found = [(whole, 0)], 0
    while waiting:
        piece, start = waiting.pop()
        for i in checked(range(start, len(holes))):
            pieces = _cut(piece, holes[i])
            if pieces is not None:
                waiting += [(smaller, i + 1) for smaller in reversed(pieces)]
                break
        else:
            found += 1
            limits.require_few_terms(found, "union")
            yield piece


def is_covered(form: Form, parts: Sequence[Form]) -> bool:
    """Whether a polyhedron lies in the union of the parts."""
    if form.is_empty or any(is_subset(form, part) for part in checked(parts)):
        return True
    return len(parts) > 1 and next(remainder(form, parts), None) is None


def disjoint(parts: Sequence[Form]) -> list[Form]:
    """The same union, in pieces that overlap only in their boundaries."""
    return [piece for i, part in enumerate(parts) for piece in remainder(part, parts[:i])]


def envelope(parts: Sequence[Form]) -> Halfspaces:
    """Those facets of the parts that have all the parts on their inner side."""
    rows = [part.halfspaces.minimal.inequalities for part in checked(parts)]
    A = np.vstack([A for A, _ in rows])
    b = np.concatenate([b for _, b in rows])
    allowed = np.concatenate(
        [part.scale.along(A) for part, (A, _) in zip(parts, rows, strict=True)]
    )
    for part in checked(parts):
        valid = part.support(A) - b <= allowed + part.scale.along(A)
        A, b, allowed = A[valid], b[valid], allowed[valid]
    roundoff: Array = np.max([part.scale.roundoff for part in parts], axis=0)
    return Halfspaces(A, b, roundoff=roundoff)


def _as_one(parts: Sequence[Form]) -> Form | None:
    """The union, if it is convex. It then equals its envelope (Bemporad et al., 2001)."""
    around = envelope(parts)
    if not around.is_bounded and all(part.is_bounded for part in parts):
        return None
    return around.minimal if is_covered(around, parts) else None


def _may_touch(first: Form, second: Form) -> bool:
    gaps = np.maximum(first.bounds[0] - second.bounds[1], second.bounds[0] - first.bounds[1])
    return bool((gaps <= first.scale.per_axis() + second.scale.per_axis()).all())


def merged(parts: Sequence[Form]) -> list[Form]:
    """The same union with no part that the others cover, and no two whose union is convex."""
    if len(parts) > 1 and (whole := _as_one(parts)) is not None:
        return [whole]
    waiting = list(parts[::-1])
    done = list[Form]()
    while waiting:
        part = waiting.pop()
        for i, other in enumerate(done):
            check_budget()
            if _may_touch(part, other) and (both := _as_one([other, part])) is not None:
                del done[i]
                waiting.append(both)
                break
        else:
            done.append(part)
    for part in done[::-1]:
        others = [other for other in done if other is not part]
        if is_covered(part, [other for other in others if _may_touch(part, other)]):
            done = others
    return done
