"""What a notebook shows for an object on the last line of a cell: a picture and the key facts.

Whether an object is small enough is decided from the size of its description, before any work.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from html import escape
from typing import NamedTuple

import numpy as np

from ..control import Controller, Run
from ..control.family import Family
from ..errors import InfeasibleError
from ..matrix_sets import MatrixSet, matrix_form_of
from ..numerics.arrays import Array
from ..reachability.robust import RobustSet
from ..sets import ConvexSet, Ellipsoid, Polytope, PolyUnion, form_of, set_of
from ..sets.forms import (
    Erosion,
    Form,
    Generators,
    Halfspaces,
    HullOfSets,
    Image,
    Oracle,
    Overlap,
    Points,
    Projection,
    QuadricSet,
    Sum,
)
from ..systems import (
    ContinuousSystem,
    DataDrivenSystem,
    InputOutputSystem,
    LinearSystem,
    Trajectory,
    UncertainSystem,
)
from ..systems.input_output import choice_table, findings
from . import palette
from .geometry import (
    SLOW_QUERY,
    as_bar,
    chosen_dims,
    corners,
    corners_within,
    has_few_corners,
    outer_edges,
    query_cost,
    shadow,
    telling_view,
    with_support,
)
from .thumbnail import Thumbnail, distinct_digits

_MOST_DIMENSIONS = 12
_MOST_ROWS = 1_000
_MOST_TERMS = 50
_MOST_LISTED = 4
_MOST_SETS = 9
_MOST_MATRIX_ENTRIES = 36


class _Card(NamedTuple):
    title: str
    facts: dict[str, str | Array]
    picture: str = ""
    table: Sequence[Sequence[str]] = ()
    """Cells to show beside the facts, with the headings first."""


def html_summary(value: object) -> str | None:
    """The HTML for a public object, or None if it is too large and should be shown as text."""
    return _shown(lambda: _card(value))


def controller_summary(
    mpc: Controller, family: Family, facts: dict[str, str | Sequence[int]]
) -> str | None:
    """The same for a controller, which brings its sets and the `facts` of its own kind."""
    is_small = mpc.X.dim <= _MOST_DIMENSIONS
    return _shown(lambda: _controller_card(mpc, family, facts)) if is_small else None


def _shown(make_card: Callable[[], _Card | None]) -> str | None:
    try:
        with np.errstate(all="ignore"):
            card = make_card()
            return None if card is None else _html(card)
    except Exception:  # a display must never fail the cell; the text form always works
        return None


def _card(value: object) -> _Card | None:
    if isinstance(value, ConvexSet):
        if form_of(value).is_pending:
            return _pending_card(value)
        return _set_card(value) if _is_small(value) else None
    if isinstance(value, PolyUnion):
        is_small = len(value.parts) <= 4 * _MOST_TERMS and all(map(_is_small, value.parts))
        return _union_card(value) if is_small else None
    if isinstance(value, MatrixSet):
        return _matrix_set_card(value) if _is_small_matrix_set(value) else None
    if isinstance(value, InputOutputSystem):
        return _input_output_card(value) if value.n_outputs <= _MOST_DIMENSIONS else None
    if isinstance(value, UncertainSystem):
        return _system_card(value) if value.n_states <= _MOST_DIMENSIONS else None
    if isinstance(value, Trajectory):
        return _trajectory_card(value) if value.n_states <= _MOST_DIMENSIONS else None
    if isinstance(value, Run):
        return _run_card(value) if value.x.shape[1] <= _MOST_DIMENSIONS else None
    return None


def _is_small(region: ConvexSet, most_dimensions: int = _MOST_DIMENSIONS) -> bool:
    form = form_of(region)
    if region.dim > most_dimensions:
        return False
    if isinstance(form, Generators):
        return bool(form.G.shape[1] <= _MOST_ROWS)
    if isinstance(form, Halfspaces):
        return len(form.b) + len(form.be) <= _MOST_ROWS
    if isinstance(form, Points):
        return len(form.V) * (1 + len(form.rays)) <= _MOST_ROWS
    if isinstance(form, Sum) and form.is_polyhedral:
        terms = (set_of(term, Polytope) for term in form.parts)
        return len(form.parts) <= _MOST_TERMS and all(map(_is_small, terms))
    if not form.is_polyhedral:
        return not form.is_pending and _curved_cost(form) <= _MOST_TERMS
    if isinstance(form, Projection):
        return query_cost(region) <= SLOW_QUERY / 20
    # A shadow costs as much as what casts it.
    source: object = form.source if isinstance(form, Image) else form
    if isinstance(source, Oracle):
        source = getattr(source.function, "__self__", None)
    if isinstance(source, RobustSet):
        rows = source.rows
        return source.dim <= 5 and len(rows.b) <= _MOST_ROWS and _is_small_matrix_set(rows.models)
    return isinstance(source, MatrixSet) and _is_small_matrix_set(source)


def _curved_cost(form: Form) -> float:
    """About how many simple sets one support query of a curved set is worth."""
    if form.is_polyhedral:
        return 1 if _is_small(set_of(form, Polytope)) else np.inf
    if isinstance(form, Sum | HullOfSets | Erosion | Overlap):
        return sum(map(_curved_cost, form.parts))
    if isinstance(form, Image):
        return _curved_cost(form.source)
    if isinstance(form, QuadricSet):
        cover, maps, _ = form.cylinders
        return 10 + len(maps) + len(cover.b) / 10
    return 1


def _is_small_matrix_set(matrices: MatrixSet) -> bool:
    form = matrix_form_of(matrices)
    if form.learnt_by is not None:
        return form.size <= 2 * _MOST_DIMENSIONS and form.learnt_by.n_transitions <= 2 * _MOST_ROWS
    return _is_small(matrices.flatten(), _MOST_MATRIX_ENTRIES)


def _set_card(region: ConvexSet) -> _Card:
    if region.is_empty():
        return _Card(repr(region), {"kind": "empty"})
    extent = "bounded" if region.is_bounded() else "unbounded"
    if not (region.is_bounded() or form_of(region).is_polyhedral):
        return _Card(repr(region), {"kind": extent})
    facts: dict[str, str | Array] = {"kind": extent, "bounds": _box(region)}
    # Other sets would have to be enumerated to tell.
    if region.is_bounded() or isinstance(form_of(region), Halfspaces | Points):
        facts["kind"] = f"{extent}, {'full-dimensional' if region.is_full_dim() else 'flat'}"
    if region.dim <= 3 and region.is_bounded() and _is_quick_to_measure(region):
        facts["vertices"] = str(len(region.vertices()))
        facts[("length", "area", "volume")[region.dim - 1]] = f"{region.volume():.4g}"
    if isinstance(region, Ellipsoid):
        semi_axes = np.linalg.svd(form_of(region).frame.basis, compute_uv=False)
        if 0 < len(semi_axes) <= _MOST_LISTED:
            facts["semi-axes"] = ", ".join(f"{length:.4g}" for length in semi_axes)
        facts[("length", "area", "volume")[min(region.dim, 3) - 1]] = f"{region.volume():.4g}"
    dims = chosen_dims(None, region.dim)
    seen = shadow(region, dims)
    notes = {
        "projection on x[0] and x[1]": region.dim > 2,
        "cut at the frame": not seen.is_bounded(),
    }
    if any(notes.values()):
        facts["picture"] = ", ".join(note for note, applies in notes.items() if applies)
    return _Card(repr(region), facts, _set_picture(seen, [f"x[{i}]" for i in dims]))


def _pending_card(region: ConvexSet) -> _Card | None:
    """Only a picture, since the bounds of such a set are not known exactly."""
    if _curved_cost(form_of(region)) > _MOST_TERMS:
        return None
    close = with_support(region)
    if close is region or close.is_empty():
        return None
    picture = _set_picture(close, [f"x[{i}]" for i in range(region.dim)])
    return _Card(repr(region), {"picture": "an outline just inside the set"}, picture)


def _union_card(union: PolyUnion) -> _Card:
    if union.is_empty():
        return _Card(repr(union), {"kind": "empty"})
    extent = "bounded" if union.is_bounded() else "unbounded"
    facts: dict[str, str | Array] = {"kind": extent, "bounds": _box(union)}
    is_quick = len(union.parts) <= 12 and all(map(_is_quick_to_measure, union.parts))
    if union.dim <= 2 and union.is_bounded() and is_quick:
        facts[("length", "area")[union.dim - 1]] = f"{union.volume():.4g}"
    if union.dim > 2:
        facts["picture"] = "projection on x[0] and x[1]"
    dims = chosen_dims(None, union.dim)
    parts = [shadow(part, dims) for part in union.parts]
    views = np.vstack(
        [part.bounds() if part.is_bounded() else telling_view(part) for part in parts]
    )
    ends = np.array([views.min(axis=0), views.max(axis=0)])
    if union.dim == 1:
        parts, ends = [as_bar(part, 0) for part in parts], np.column_stack([ends, [-1, 1]])
    picture = Thumbnail(ends[0], ends[1], [f"x[{i}]" for i in dims])
    spare = (picture.upper - picture.lower) / 20
    view = picture.lower - spare, picture.upper + spare
    found = [corners(part) if part.is_bounded() else corners_within(part, *view) for part in parts]
    polygons = [points for points in found if len(points) > 2]
    picture.add_union(polygons, outer_edges(polygons))
    for points in found:
        if len(points) in (1, 2):
            picture.add_set(points)
    return _Card(repr(union), facts, picture.html("The union"))


def _is_quick_to_measure(region: ConvexSet) -> bool:
    is_listed = has_few_corners(region) or isinstance(form_of(region), Projection)
    return is_listed and form_of(region).vertex_estimate() <= (
        _MOST_ROWS if region.dim < 3 else 200
    )


def _set_picture(region: ConvexSet, names: Sequence[str]) -> str:
    bounds = np.array(region.bounds())
    if not region.is_bounded():  # mark the true ends, where there are any
        bounds = np.where(np.isfinite(bounds), bounds, telling_view(region))
    if region.dim == 1:
        region, bounds = as_bar(region, 0), np.column_stack([bounds, [-1, 1]])
    picture = Thumbnail(bounds[0], bounds[1], names)
    if region.is_bounded():
        picture.add_set(corners(region))
    else:
        spare = (picture.upper - picture.lower) / 20
        picture.add_set(corners_within(region, picture.lower - spare, picture.upper + spare))
    return picture.html("The set")


def _matrix_set_card(matrices: MatrixSet) -> _Card:
    if matrices.is_empty():
        return _Card(repr(matrices), {"kind": "empty"})
    lower, upper = matrices.bounds()
    entries = [divmod(i, matrices.shape[1]) for i in range(min(2, matrix_form_of(matrices).size))]
    picture = _set_picture(matrices.project(entries), [f"M[{i}, {j}]" for i, j in entries])
    facts: dict[str, str | Array] = {
        "mid-range": (lower + upper) / 2,
        "half-widths": (upper - lower) / 2,
    }
    return _Card(repr(matrices), facts, picture)


def _system_card(system: UncertainSystem) -> _Card:
    nominal = system.nominal
    facts = _names(system)
    if isinstance(system, DataDrivenSystem):
        facts["data"] = f"{system.n_transitions:,} transitions"
        if system.V is not None:
            facts["V within"] = _box(system.V)
    if not isinstance(system, LinearSystem):
        facts["models"] = repr(system.models)
    prefix = "" if system is nominal else "nominal "
    if nominal.A.size + nominal.B.size <= _MOST_MATRIX_ENTRIES:
        facts |= {f"{prefix}A": nominal.A} | ({f"{prefix}B": nominal.B} if system.n_inputs else {})
        if nominal.offset.any():
            facts[f"{prefix}offset"] = nominal.offset[None]
    facts[f"{prefix}spectral radius"] = f"{np.abs(np.linalg.eigvals(nominal.A)).max():.4g}"
    facts["W within"] = _box(system.W)
    return _Card(type(system).__name__, facts)


def _input_output_card(system: InputOutputSystem) -> _Card:
    delay = f", and {system.delay} more of the inputs" if system.delay else ""
    facts = _names(system) | {
        "data": f"{sum(len(log.x) for log in system.data):,} samples",
        "step": f"every {system.every:,} samples" if system.every > 1 else "every sample",
        "lags": f"{system.lags}{delay}",
        "error box": _box(system.error),
        "coverage": f"at least {100 * system.coverage:g}% of the held-out errors",
    }
    if notes := findings(system):
        facts["note"] = " ".join(notes)
    return _Card(type(system).__name__, facts, table=choice_table(system))


def _controller_card(mpc: Controller, family: Family, own: dict[str, str | Sequence[int]]) -> _Card:
    facts, title = _names(mpc.system), type(mpc).__name__
    facts |= {k: v if isinstance(v, str) else _listing(map(str, v)) for k, v in own.items() if v}
    facts |= {"set point": _listing(f"{x:.4g}" for x in mpc.setpoint), "U within": _box(mpc.U)}
    if isinstance(mpc.system, InputOutputSystem):  # its domain is in the stacked past
        with suppress(InfeasibleError):
            facts["band within"] = _ranges(*mpc.band.bounds())
        return _Card(title, facts)
    # Merely writing out the last set of a long implicit family is work, so its cost comes first.
    if family.drawing_cost(len(family.sets) - 1) > SLOW_QUERY / 20 or not _is_small(mpc.domain):
        return _Card(title, facts)
    facts["last set within" if family.has_index else "domain within"] = _box(mpc.domain)
    return _Card(title, facts, _family_picture(mpc, family) if mpc.domain.is_bounded() else "")


def _family_picture(mpc: Controller, family: Family) -> str:
    dims, last = chosen_dims(None, mpc.system.n_states), len(family.sets) - 1
    count = _MOST_SETS // 2 if family.drawing_cost(last) else _MOST_SETS
    drawn = np.unique(np.linspace(0, last, count).round().astype(int)).tolist()
    regions = [(j, family.outline(j, dims)) for j in drawn if _is_small(family.sets[j])]
    outlines = [corners(as_bar(region, j) if len(dims) == 1 else region) for j, region in regions]
    points = np.vstack(outlines)
    names = [mpc.system.state_names[i] for i in dims]
    picture = Thumbnail(points.min(axis=0), points.max(axis=0), names)
    for outline in outlines:
        picture.add_set(outline, opacity=0.12, width=0.6)
    return picture.html("The family of sets")


def _trajectory_card(log: Trajectory) -> _Card:
    facts = _names(log) | {"samples": f"{len(log.x):,}"}
    if len(log.x) > 100 * _MOST_ROWS:
        return _Card("Trajectory", facts)
    facts["transitions"] = f"{log.n_transitions:,}"
    return _Card("Trajectory", facts, _states_picture(log.x))


def _run_card(run: Run) -> _Card:
    facts: dict[str, str | Array] = {"steps": f"{len(run.u):,}"}
    if run.index is not None:
        arrival = run.steps_to_terminal
        facts["set index"] = _listing(map(str, run.index[:13]), most=12)
        facts["terminal set"] = "not reached" if arrival is None else f"reached at step {arrival}"
    if len(run.u):
        facts["inputs within"] = _ranges(run.u.min(axis=0), run.u.max(axis=0))
    kind = "outputs" if isinstance(run.controller.system, InputOutputSystem) else "states"
    return _Card("Run", facts, _states_picture(run.x, kind))


def _states_picture(x: Array, kind: str = "states") -> str:
    if np.isnan(x).all():
        return ""
    steps = np.arange(len(x))[:: -(-len(x) // 300)]
    lower, upper = np.array([[0, np.nanmin(x)], [len(x) - 1, np.nanmax(x)]])
    picture = Thumbnail(lower, upper, ["step", kind])
    for i, signal in enumerate(x[steps].T):
        picture.add_line(np.column_stack([steps, signal]), palette.CYCLE[i % len(palette.CYCLE)])
    return picture.html(f"The {kind} over time")


def _names(owner: UncertainSystem | ContinuousSystem | Trajectory) -> dict[str, str | Array]:
    groups = {"states": owner.state_names, "inputs": owner.input_names}
    if isinstance(owner, InputOutputSystem):
        groups = {"outputs": owner.output_names, "inputs": owner.input_names}
    return {
        kind: _listing(names) + (f" ({len(names)} in all)" if len(names) > _MOST_LISTED else "")
        for kind, names in groups.items()
        if names
    }


def _box(region: ConvexSet | PolyUnion) -> str:
    is_quick = isinstance(region, PolyUnion) or _is_small(region)
    return _ranges(*region.bounds()) if is_quick else repr(region)


def _ranges(lower: Array, upper: Array) -> str:
    pairs = (", ".join(distinct_digits(ends)) for ends in np.column_stack([lower, upper]))
    return _listing((f"[{pair}]".replace("inf", "∞") for pair in pairs), " × ")


def _listing(items: Iterable[str], separator: str = ", ", most: int = _MOST_LISTED) -> str:
    listed = list(items)
    return separator.join(listed if len(listed) <= most else [*listed[:most], "…"])


def _html(card: _Card) -> str:
    left = 'style="text-align:left;vertical-align:top;padding:2px 8px"'
    rows = "".join(
        f"<tr><th {left}>{name}</th><td {left}>{_cell(fact)}</td></tr>"
        for name, fact in card.facts.items()
    )
    # The classes keep MathJax, old and new, from reading dollar signs in names as formulas.
    return (
        '<div class="tex2jax_ignore mathjax_ignore" '
        'style="display:flex;flex-wrap:wrap;align-items:center;gap:8px">'
        f"{card.picture and f'<div>{card.picture}</div>'}"
        f"<div><strong>{escape(card.title)}</strong><table>{rows}</table></div>"
        f"{_table(card.table)}</div>"
    )


def _table(cells: Sequence[Sequence[str]]) -> str:
    right, rows = 'style="text-align:right;padding:1px 8px"', []
    for i, row in enumerate(cells):
        tag = "td" if i else "th"
        rows.append(f"<tr>{''.join(f'<{tag} {right}>{_cell(cell)}</{tag}>' for cell in row)}</tr>")
    return f"<div><table>{''.join(rows)}</table></div>" if rows else ""


def _cell(fact: str | Array) -> str:
    if isinstance(fact, str):
        # A dollar sign in an element of its own cannot open a formula either.
        return escape(fact).replace("$", "<span>$</span>")
    entries = [[f"{entry + 0.0:.4g}" for entry in row] for row in fact]
    width = max(len(entry) for row in entries for entry in row)
    lines = ("  ".join(entry.rjust(width) for entry in row) for row in entries)
    return '<pre style="margin:0;background:none">' + "\n".join(lines) + "</pre>"
