"""What a notebook shows for a list of sets, a continuous plant and an estimator."""

from __future__ import annotations

import numpy as np

from ..numerics.arrays import Array
from ..reachability.sequence import SetSequence, dimension_of
from ..sets import Zonotope, form_of
from ..systems import ContinuousSystem, SetEstimator
from .geometry import chosen_dims, query_cost, shadow
from .outlines import outline, state_names, time_label
from .summary import (
    _MOST_DIMENSIONS,
    _MOST_MATRIX_ENTRIES,
    _box,
    _Card,
    _is_small,
    _listing,
    _names,
    _ranges,
    _set_picture,
    _shown,
)
from .thumbnail import Thumbnail

_MOST_SETS, _MOST_IMPLICIT_SETS = 60, 4


def sequence_summary(sets: SetSequence) -> str | None:
    """The HTML for a list of sets, or None if it should be shown as text."""
    return _shown(lambda: _sequence_card(sets) if dimension_of(sets) <= _MOST_DIMENSIONS else None)


def continuous_summary(system: ContinuousSystem) -> str | None:
    return _shown(lambda: _plant_card(system)) if system.n_states <= _MOST_DIMENSIONS else None


def estimator_summary(estimator: SetEstimator) -> str | None:
    is_small = estimator.system.n_states <= _MOST_DIMENSIONS
    return _shown(lambda: _estimator_card(estimator)) if is_small else None


def _sequence_card(sets: SetSequence) -> _Card:
    times, names = sets.times, state_names(sets)
    facts: dict[str, str | Array] = {"sets": f"{len(sets):,}", "states": _listing(names)}
    facts[time_label(sets)] = f"{times.min():g} to {times.max() + (sets.dt or 0):g}"
    dims = chosen_dims(None, len(names))
    # A projection of a zonotope is quick to draw, however many generators it has.
    if not (_is_small(sets[-1]) or isinstance(sets[-1], Zonotope)):
        return _Card("SetSequence", facts)
    is_empty = sets[-1].is_empty()
    facts["last set within"] = "empty" if is_empty else _ranges(*sets[-1].bounds())
    is_slow = query_cost(sets[-1]) or not form_of(sets[-1]).is_polyhedral
    count = _MOST_IMPLICIT_SETS if is_slow else _MOST_SETS
    shapes = []
    for k in np.unique(np.linspace(0, len(sets) - 1, count).round().astype(int)).tolist():
        seen = shadow(sets[k], dims)
        if seen.is_bounded() and not seen.is_empty():
            shapes.append(outline(seen) if len(dims) == 2 else _bar(seen.bounds(), times[k]))
    if not shapes:
        return _Card("SetSequence", facts)
    points = np.vstack(shapes)
    labels = names[:2] if len(dims) == 2 else [time_label(sets), names[0]]
    picture = Thumbnail(points.min(axis=0), points.max(axis=0), labels)
    for shape in shapes:
        picture.add_set(shape, opacity=0.12, width=0.6 if len(dims) == 2 else 1.5)
    return _Card("SetSequence", facts, picture.html("The sets"))


def _bar(bounds: tuple[Array, Array], time: float) -> Array:
    return np.column_stack([[time, time], np.ravel(bounds)])


def _plant_card(system: ContinuousSystem) -> _Card:
    facts = _names(system)
    if system.A.size + system.B.size <= _MOST_MATRIX_ENTRIES:
        facts |= {"A": system.A} | ({"B": system.B} if system.n_inputs else {})
        if system.offset.any():
            facts["offset"] = system.offset[None]
    facts["largest real part of a pole"] = f"{np.linalg.eigvals(system.A).real.max() + 0.0:.4g}"
    facts["W within"] = _box(system.W)
    return _Card("ContinuousSystem", facts)


def _estimator_card(estimator: SetEstimator) -> _Card:
    facts, states = _names(estimator.system), estimator.estimate
    if estimator.C.size <= _MOST_MATRIX_ENTRIES:
        facts["C"] = estimator.C
    facts["V within"] = _box(estimator.V)
    facts["order"] = "no limit" if estimator.order is None else f"{estimator.order:g}"
    facts["state within"] = _box(states)
    if not _is_small(states):
        return _Card("SetEstimator", facts)
    dims = chosen_dims(None, states.dim)
    names = [estimator.system.state_names[i] for i in dims]
    return _Card("SetEstimator", facts, _set_picture(shadow(states, dims), names))
