"""What a notebook shows for an object on the last line of a cell: a picture and the key facts.

Whether an object is small enough is decided from the size of its description, before any work.
"""

from __future__ import annotations

import base64
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from html import escape

import numpy as np

from ..control import Controller, ExplicitLaw, Run
from ..control.explicit import Sectioning
from ..control.family import Family
from ..errors import InfeasibleError
from ..matrix_sets import MatrixSet, matrix_form_of
from ..numerics.arrays import Array
from ..numerics.tolerance import NEGLIGIBLE, RELATIVE
from ..reachability.robust import RobustSet
from ..reachability.sequence import SetSequence, dimension_of
from ..sets import ConvexSet, Ellipsoid, Polytope, PolyUnion, Zonotope, form_of, set_of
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
    SetEstimator,
    Trajectory,
    UncertainSystem,
)
from ..systems.input_output import choice_table, findings
from . import palette
from .geometry import (
    SLOW_QUERY,
    as_bar,
    chosen_dims,
    default_entries,
    default_view,
    has_few_vertices,
    outer_edges,
    outline,
    outline_within,
    projected,
    query_cost,
    state_names,
    time_label,
    with_support,
)

_MOST_DIMENSIONS = 12
_MOST_ROWS = 1_000
_MOST_TERMS = 50
_MOST_LISTED = 4
_MOST_MATRIX_ENTRIES = 36
_MOST_REGIONS = 2_000

Facts = dict[str, str | Array]

_WIDTH, _HEIGHT = 250, 170
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 240, 8, 144
_LONGEST_NAME = 14


def card(title: str, facts: Facts, picture: str = "", table: Sequence[Sequence[str]] = ()) -> str:
    """The HTML of a display. `table` has cells to show beside the facts, the headings first."""
    left = 'style="text-align:left;vertical-align:top;padding:2px 8px"'
    rows = "".join(
        f"<tr><th {left}>{name}</th><td {left}>{_cell(fact)}</td></tr>"
        for name, fact in facts.items()
    )
    # The classes keep MathJax, old and new, from reading dollar signs in names as formulas.
    return (
        '<div class="tex2jax_ignore mathjax_ignore" '
        'style="display:flex;flex-wrap:wrap;align-items:center;gap:8px">'
        f"{picture and f'<div>{picture}</div>'}"
        f"<div><strong>{escape(title)}</strong><table>{rows}</table></div>{_table(table)}</div>"
    )


@contextmanager
def _never_failing() -> Iterator[None]:
    """A display must never fail the cell. It returns None, and the notebook shows the text form."""
    with suppress(Exception), np.errstate(all="ignore"):
        yield


@_never_failing()
def html_card(value: object) -> str | None:
    """The card of a public object, or None if it is too large and should be shown as text."""
    match value:
        case ConvexSet() if form_of(value).is_pending:
            return _pending_card(value)
        case ConvexSet() if _is_small(value):
            return _set_card(value)
        case PolyUnion() if len(value.parts) <= 4 * _MOST_TERMS:
            return _union_card(value) if all(map(_is_small, value.parts)) else None
        case MatrixSet() if _is_small_matrix_set(value):
            return _matrix_set_card(value)
        case SetSequence() if dimension_of(value) <= _MOST_DIMENSIONS:
            return _sequence_card(value)
        case InputOutputSystem():
            return _input_output_card(value) if value.n_outputs <= _MOST_DIMENSIONS else None
        case UncertainSystem() if value.n_states <= _MOST_DIMENSIONS:
            return _system_card(value)
        case ContinuousSystem() if value.n_states <= _MOST_DIMENSIONS:
            return _continuous_card(value)
        case SetEstimator() if value.system.n_states <= _MOST_DIMENSIONS:
            return _estimator_card(value)
        case Trajectory() if value.n_states <= _MOST_DIMENSIONS:
            return _trajectory_card(value)
        case Run() if value.x.shape[1] <= _MOST_DIMENSIONS:
            return _run_card(value)
    return None


# What is small enough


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


def _is_quick_to_measure(region: ConvexSet) -> bool:
    is_listed = has_few_vertices(region) or isinstance(form_of(region), Projection)
    return is_listed and form_of(region).vertex_estimate() <= (
        _MOST_ROWS if region.dim < 3 else 200
    )


# Sets


def _set_card(region: ConvexSet) -> str:
    if region.is_empty():
        return card(repr(region), {"kind": "empty"})
    extent = "bounded" if region.is_bounded() else "unbounded"
    if not (region.is_bounded() or form_of(region).is_polyhedral):
        return card(repr(region), {"kind": extent})
    facts: Facts = {"kind": extent, "bounds": _box(region)}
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
    notes = ["projection on x[0] and x[1]"] if region.dim > 2 else []
    seen = _first_two(region)
    if not seen.is_bounded():
        notes.append("cut at the frame")
    if notes:
        facts["picture"] = ", ".join(notes)
    return card(repr(region), facts, _set_picture([seen]))


def _pending_card(region: ConvexSet) -> str | None:
    """Only a picture, since the bounds of such a set are not known exactly."""
    if _curved_cost(form_of(region)) > _MOST_TERMS:
        return None
    close = with_support(region)
    if close is region or close.is_empty():
        return None
    return card(repr(region), {"picture": "an outline just inside the set"}, _set_picture([close]))


def _union_card(union: PolyUnion) -> str:
    if union.is_empty():
        return card(repr(union), {"kind": "empty"})
    extent = "bounded" if union.is_bounded() else "unbounded"
    facts: Facts = {"kind": extent, "bounds": _box(union)}
    is_quick = len(union.parts) <= 12 and all(map(_is_quick_to_measure, union.parts))
    if union.dim <= 2 and union.is_bounded() and is_quick:
        facts[("length", "area")[union.dim - 1]] = f"{union.volume():.4g}"
    if union.dim > 2:
        facts["picture"] = "projection on x[0] and x[1]"
    return card(repr(union), facts, _set_picture([_first_two(part) for part in union.parts]))


def _matrix_set_card(matrices: MatrixSet) -> str:
    if matrices.is_empty():
        return card(repr(matrices), {"kind": "empty"})
    lower, upper = matrices.bounds()
    facts: Facts = {"lower": lower, "upper": upper}
    if matrix_form_of(matrices).is_bounded:
        facts = {"mid-range": (lower + upper) / 2, "half-widths": (upper - lower) / 2}
    entries = default_entries(matrices)
    names = [f"M[{i}, {j}]" for i, j in entries]
    return card(repr(matrices), facts, _set_picture([matrices.project(entries)], names))


def _sequence_card(sets: SetSequence) -> str:
    times = sets.times
    names = state_names(sets)
    facts: Facts = {"sets": f"{len(sets):,}", "states": _listing(names)}
    facts[time_label(sets)] = f"{times.min():g} to {times.max() + (sets.dt or 0):g}"
    # A projection of a zonotope is quick to draw, however many generators it has.
    if not (_is_small(sets[-1]) or isinstance(sets[-1], Zonotope)):
        return card("SetSequence", facts)
    facts["last set within"] = "empty" if sets[-1].is_empty() else _ranges(*sets[-1].bounds())
    is_slow = query_cost(sets[-1]) or not form_of(sets[-1]).is_polyhedral
    seen = {k: _first_two(sets[k]) for k in _spread(len(sets), 4 if is_slow else 60)}
    shapes = {k: outline(S, rough=True) for k, S in seen.items() if S.is_bounded()}
    if len(names) > 1:
        return card("SetSequence", facts, _sets_picture(shapes.values(), names))
    bars = [np.insert(ends, 0, times[k], axis=1) for k, ends in shapes.items()]
    return card("SetSequence", facts, _sets_picture(bars, [time_label(sets), *names], width=1.5))


# Systems and controllers


def _system_card(system: UncertainSystem) -> str:
    nominal = system.nominal
    facts = _names(system)
    if isinstance(system, DataDrivenSystem):
        facts["data"] = f"{system.n_transitions:,} transitions"
        if system.V is not None:
            facts["V within"] = _box(system.V)
    if not isinstance(system, LinearSystem):
        facts["models"] = repr(system.models)
    prefix = "" if system is nominal else "nominal "
    facts |= _matrices(nominal, prefix)
    facts[f"{prefix}spectral radius"] = f"{np.abs(np.linalg.eigvals(nominal.A)).max():.4g}"
    facts["W within"] = _box(system.W)
    return card(type(system).__name__, facts)


def _continuous_card(system: ContinuousSystem) -> str:
    facts = _names(system) | _matrices(system)
    facts["largest real part of a pole"] = f"{np.linalg.eigvals(system.A).real.max() + 0.0:.4g}"
    return card("ContinuousSystem", facts | {"W within": _box(system.W)})


def _matrices(plant: LinearSystem | ContinuousSystem, prefix: str = "") -> Facts:
    if plant.A.size + plant.B.size > _MOST_MATRIX_ENTRIES:
        return {}
    offset = plant.offset[None] if plant.offset.any() else np.zeros(0)
    named = {"A": plant.A, "B": plant.B, "offset": offset}
    return {prefix + name: matrix for name, matrix in named.items() if matrix.size}


def _estimator_card(estimator: SetEstimator) -> str:
    facts = _names(estimator.system)
    if estimator.C.size <= _MOST_MATRIX_ENTRIES:
        facts["C"] = estimator.C
    facts["V within"] = _box(estimator.V)
    facts["order"] = "no limit" if estimator.order is None else f"{estimator.order:g}"
    facts["state within"] = _box(estimator.estimate)
    if not _is_small(estimator.estimate):
        return card("SetEstimator", facts)
    picture = _set_picture([_first_two(estimator.estimate)], estimator.system.state_names)
    return card("SetEstimator", facts, picture)


def _input_output_card(system: InputOutputSystem) -> str:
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
    return card(type(system).__name__, facts, table=choice_table(system))


@_never_failing()
def controller_card(
    mpc: Controller, family: Family, own: dict[str, str | Sequence[int]]
) -> str | None:
    """The card of a controller, which brings its sets and the facts of its `own` kind."""
    if mpc.X.dim > _MOST_DIMENSIONS:
        return None
    title = type(mpc).__name__
    facts = _names(mpc.system)
    facts |= {k: v if isinstance(v, str) else _listing(map(str, v)) for k, v in own.items() if v}
    facts |= _targets(mpc)
    if isinstance(mpc.system, InputOutputSystem):  # its domain is in the stacked past
        with suppress(InfeasibleError):
            facts["band within"] = _ranges(*mpc.band.bounds())
        return card(title, facts)
    # Merely writing out the last set of a long implicit family is work, so its cost comes first.
    if family.drawing_cost(len(family.sets) - 1) > SLOW_QUERY / 20 or not _is_small(mpc.domain):
        return card(title, facts)
    facts["last set within" if family.has_index else "domain within"] = _box(mpc.domain)
    if not mpc.domain.is_bounded():
        return card(title, facts)
    dims = chosen_dims(None, mpc.system.n_states)
    drawn = _spread(len(family.sets), 4 if family.drawing_cost(len(family.sets) - 1) else 9)
    seen = {j: family.outline(j, dims) for j in drawn if _is_small(family.sets[j])}
    shapes = [outline(as_bar(S, j) if len(dims) == 1 else S) for j, S in seen.items()]
    return card(title, facts, _sets_picture(shapes, mpc.system.state_names))


@_never_failing()
def explicit_card(
    law: ExplicitLaw, cut: Sectioning, regions: int, numbers: int, caveat: str | None
) -> str | None:
    """The card of a law of this many regions, whose tables hold this many numbers."""
    facts = _names(law.system)
    facts["horizon"] = str(law.online.horizon)
    facts["regions"] = f"{regions:,}"
    facts["tables in C"] = f"{8 * numbers / 1000:,.1f} kB"
    facts |= _targets(law)
    if caveat is not None:
        facts["guarantee"] = "off: the terminal set is not invariant"
    if regions > _MOST_REGIONS:
        return card("ExplicitLaw", facts)
    names = law.system.state_names
    if len(names) > 2:
        facts["picture"] = "a section through the steady state"
    dims = chosen_dims(None, len(names)).tolist()
    section = cut(dims, None, np.zeros((0, len(dims))))
    if len(dims) == 2:
        return card("ExplicitLaw", facts, _sets_picture(section.vertices, names))
    graph = [
        np.hstack([x, u[:, :1]]) for x, u in zip(section.vertices, section.inputs, strict=True)
    ]
    picture = _sets_picture(graph, [*names, *law.system.input_names], width=1)
    return card("ExplicitLaw", facts, picture)


def _targets(mpc: Controller) -> Facts:
    return {"set point": _listing(f"{x:.4g}" for x in mpc.setpoint), "U within": _box(mpc.U)}


def _trajectory_card(log: Trajectory) -> str:
    facts = _names(log) | {"samples": f"{len(log.x):,}"}
    if len(log.x) > 100 * _MOST_ROWS:
        return card("Trajectory", facts)
    facts["transitions"] = f"{log.n_transitions:,}"
    return card("Trajectory", facts, _states_picture(log.x))


def _run_card(run: Run) -> str:
    facts: Facts = {"steps": f"{len(run.u):,}"}
    if run.index is not None:
        arrival = run.steps_to_terminal
        facts["set index"] = _listing(map(str, run.index[:13]), most=12)
        facts["terminal set"] = "not reached" if arrival is None else f"reached at step {arrival}"
    if len(run.u):
        facts["inputs within"] = _ranges(run.u.min(axis=0), run.u.max(axis=0))
    kind = "outputs" if isinstance(run.controller.system, InputOutputSystem) else "states"
    return card("Run", facts, _states_picture(run.x, kind))


# Pictures


def _first_two(region: ConvexSet) -> ConvexSet:
    return projected(region, chosen_dims(None, region.dim))


def _spread(count: int, most: int) -> list[int]:
    """At most `most` of `count` indices, evenly spaced from the first to the last."""
    return sorted({round(k) for k in np.linspace(0, count - 1, most)})


def _set_picture(parts: Sequence[ConvexSet], names: Sequence[str] = ("x[0]", "x[1]")) -> str:
    """A set of one or two dimensions, or the union of several."""
    ends = np.array([part.bounds() for part in parts])
    for bounds, part in zip(ends, parts, strict=True):
        if not part.is_bounded():  # mark the true ends, where there are any
            bounds[:] = np.where(np.isfinite(bounds), bounds, default_view(part))
    names = names[: parts[0].dim]
    if len(names) == 1:
        parts = [as_bar(part, 0) for part in parts]
        ends = np.insert(ends, 1, [-1, 1], axis=2)
    picture = Thumbnail(ends.reshape(-1, 2), names)
    shapes = [outline_within(part, picture.view) for part in parts]
    if len(shapes) > 1:
        picture.add_union([shape for shape in shapes if len(shape) > 2])
        shapes = [shape for shape in shapes if len(shape) in (1, 2)]
    for shape in shapes:
        picture.add_set(shape)
    return picture.html("The set")


def _sets_picture(outlines: Iterable[Array], names: Sequence[str], width: float = 0.6) -> str:
    shapes = [shape for shape in outlines if len(shape)]
    if not shapes:
        return ""
    picture = Thumbnail(np.vstack(shapes), names[:2])
    for shape in shapes:
        picture.add_set(shape, opacity=0.12, width=width)
    return picture.html("The sets")


def _states_picture(x: Array, kind: str = "states") -> str:
    if np.isnan(x).all():
        return ""
    steps = np.arange(len(x))[:: -(-len(x) // 300)]
    picture = Thumbnail(np.array([[0, np.nanmin(x)], [len(x) - 1, np.nanmax(x)]]), ["step", kind])
    for i, signal in enumerate(x[steps].T):
        picture.add_line(np.column_stack([steps, signal]), palette.CYCLE[i % len(palette.CYCLE)])
    return picture.html(f"The {kind} over time")


# Text


def _names(owner: UncertainSystem | ContinuousSystem | Trajectory) -> Facts:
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


def _table(cells: Sequence[Sequence[str]]) -> str:
    right = 'style="text-align:right;padding:1px 8px"'
    rows = []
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


# Thumbnails, written as SVG so that they need no matplotlib


class Thumbnail:
    """A frame around some points, with their least and greatest values marked on its axes."""

    def __init__(self, points: Array, names: Sequence[str]) -> None:
        """An axis whose name is missing gets no marks."""
        ends = np.array([np.nanmin(points, axis=0), np.nanmax(points, axis=0)])
        lower, upper = ends
        is_flat = upper - lower <= NEGLIGIBLE * np.abs(ends).max(axis=0)
        spare = np.where(is_flat, np.abs(lower) + (lower == 0), (upper - lower) / 12)
        self.view = np.array([lower - spare, upper + spare])
        self._shapes: list[str] = []
        self._marks: list[str] = []
        for axis, name in enumerate(names):
            count = 1 if is_flat[axis] else 2
            self._mark_axis(axis, name, ends[:count, axis], self._pixels(ends)[:count, axis])

    def _pixels(self, points: Array) -> Array:
        share = (points - self.view[0]) / np.ptp(self.view, axis=0)
        return [_LEFT, _BOTTOM] + share * [_RIGHT - _LEFT, _TOP - _BOTTOM]

    def _mark_axis(self, axis: int, name: str, ends: Array, places: Array) -> None:
        for text, place in zip(distinct_digits(ends), places, strict=True):
            if axis == 0:
                self._write(text, place, _BOTTOM + 12, "middle")
            else:
                self._write(text, _LEFT - 4, place + 3, "end")
        name = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
        if axis == 0:
            self._write(name, (_LEFT + _RIGHT) / 2, _HEIGHT - 3, "middle")
        else:
            x = _LEFT - 10 if len(ends) == 2 else 10
            self._write(name, -(_TOP + _BOTTOM) / 2, x, "middle", ' transform="rotate(-90)"')

    def _write(self, text: str, x: float, y: float, anchor: str, more: str = "") -> None:
        printable = "".join(letter for letter in text if letter.isprintable())
        self._marks.append(
            f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}"{more}>{escape(printable)}</text>'
        )

    def _listed(self, points: Array) -> str:
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in self._pixels(points))

    def add_set(self, vertices: Array, opacity: float = 0.3, width: float = 1.5) -> None:
        """A polygon, a segment or a point."""
        if len(vertices) == 1:
            x, y = self._pixels(vertices)[0]
            self._shapes.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3" fill="{palette.BLUE}"/>')
        else:
            self._shapes.append(
                f'<polygon points="{self._listed(vertices)}" fill="{palette.BLUE}" '
                f'fill-opacity="{opacity:.2f}" stroke="{palette.BLUE}" stroke-width="{width}"/>'
            )

    def add_union(self, polygons: Sequence[Array]) -> None:
        """Polygons with one even fill, and an edge around them all."""
        face = " ".join(f"M {self._listed(polygon)} Z" for polygon in polygons)
        border = " ".join(f"M {self._listed(edge)}" for edge in outer_edges(polygons))
        self._shapes.append(
            f'<path d="{face}" fill="{palette.BLUE}" fill-opacity="0.30"/>'
            f'<path d="{border}" fill="none" stroke="{palette.BLUE}" stroke-width="1.5" '
            'stroke-linecap="round"/>'
        )

    def add_line(self, points: Array, color: str) -> None:
        """A line that breaks at each NaN."""
        for piece in np.split(points, np.flatnonzero(np.isnan(points).any(axis=1))):
            piece = piece[~np.isnan(piece).any(axis=1)]
            if len(piece):
                self._shapes.append(
                    f'<polyline points="{self._listed(piece)}" fill="none" stroke="{color}"/>'
                )

    def html(self, description: str) -> str:
        """An image tag. Unlike inline SVG, it survives in a notebook that is not trusted."""
        box = f'x="{_LEFT}" y="{_TOP}" width="{_RIGHT - _LEFT}" height="{_BOTTOM - _TOP}"'
        svg = (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH + 20}" height="{_HEIGHT}">'
            f'<clipPath id="frame"><rect {box}/></clipPath>'
            f'<rect {box} fill="white" stroke="{palette.GREY}" stroke-width="0.5"/>'
            f'<g clip-path="url(#frame)" stroke-linejoin="round">{"".join(self._shapes)}</g>'
            f'<g font-family="sans-serif" font-size="10" fill="{palette.GREY}">'
            f"{''.join(self._marks)}</g></svg>"
        )
        data = base64.b64encode(svg.encode()).decode()
        return f'<img src="data:image/svg+xml;base64,{data}" alt="{escape(description)}">'


def distinct_digits(ends: Array) -> list[str]:
    """The ends of a range with three digits, or as many more as it takes to tell them apart."""
    width = float(np.ptp(ends)) if np.isfinite(ends).all() else 0.0
    size = np.abs(ends).max()
    digits = 3
    if width > NEGLIGIBLE * size:
        digits = max(digits, int(np.ceil(np.log10(size / width))) + 1)
        ends = np.where(np.abs(ends) < RELATIVE * width, 0.0, ends)  # round-off about zero
    return [f"{float(f'{end + 0.0:.{digits}g}'):.{max(digits, 5)}g}" for end in ends]
