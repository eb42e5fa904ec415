"""Sets and plants from the objects of CORA, MPT3 and MATLAB, in their old and new layouts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ...errors import DataError
from ...matrix_sets import MatPolytope, MatrixSet, MatZonotope
from ...numerics.arrays import Array, Mask, chunks
from ...numerics.tolerance import CORA_TOLERANCE, FOREIGN_VERTEX_ERROR, RELATIVE, ROUNDOFF
from ...sets import ConstrainedZonotope, ConvexSet, Ellipsoid, Polytope, PolyUnion, Zonotope
from ...systems import ContinuousSystem, LinearSystem
from ...systems.trajectory import default_names
from ..guards import NUMBER_BYTES, require_size
from .objects import MARKER, NoCounterpart, Stored


class NoDimension(NoCounterpart):
    """An empty set that does not say in which space it lies."""


def _empty(dim: int) -> Polytope:
    if dim < 1:
        raise NoDimension("that is empty and has no dimension")
    return Polytope.empty(dim)


def _halfspaces(A: Array, b: Array, Ae: Array, be: Array, dim: int) -> Polytope:
    """The polytope A x <= b, Ae x = be. No point meets an equality whose right side is infinite."""
    b, be = b.ravel(), be.ravel()
    if dim < 1 or np.isinf(be).any():
        return _empty(dim)
    return Polytope(A.reshape(len(b), dim), b, Ae.reshape(len(be), dim), be)


def _polyhedron(stored: Stored) -> Polytope:
    stored.require("H_int", "H", "V_int", "V", "Dim")
    H, He, V, R = (stored.array(f"{name}_int", name) for name in ("H", "He", "V", "R"))
    stated = stored.dimension("Dim")
    dim = stated or max(H.shape[1] - 1, He.shape[1] - 1, V.shape[1], R.shape[1])
    has_halfspaces = stored.flag("hasHRep")
    if has_halfspaces is not False and (H.size or He.size):
        return _halfspaces(H[:, :-1], H[:, -1:], He[:, :-1], He[:, -1:], dim)
    if V.size or R.size:
        return Polytope.from_vertices(V if V.size else np.zeros((1, dim)), R if R.size else None)
    # Without rows, a Polyhedron is empty: MPT3 writes all of space as 0 x <= 1.
    return _empty(dim)


def contradicts_itself(polyhedron: Stored) -> bool:
    """Whether vertices lie far outside the half-spaces, as after a failed enumeration."""
    H, V = polyhedron.array("H_int", "H"), polyhedron.array("V_int", "V")
    if not (H.size and V.size) or False in (polyhedron.flag("hasHRep"), polyhedron.flag("hasVRep")):
        return False
    # MPT3 computed the vertices to tolerances that are absolute, so this margin has a floor too.
    # It only decides on a warning, and never on the set.
    slack = FOREIGN_VERTEX_ERROR * np.abs(H[:, :-1]).sum(axis=1) * max(np.abs(V).max(), 1.0)
    parts = chunks(len(V), len(H))
    return any((V[part] @ H[:, :-1].T > H[:, -1] + slack).any() for part in parts)


def _mpt_polytope(stored: Stored) -> Polytope:
    stored.require("P")
    return _polyhedron(stored.inner("P"))


def _polytope(stored: Stored) -> Polytope:
    stored.require("A_", "A", "V_")
    A, b, Ae, be, V = (stored.array(f"{name}_", name) for name in ("A", "b", "Ae", "be", "V"))
    dim = max(A.shape[1], Ae.shape[1], len(V))
    has_halfspaces = stored.flag("isHRep")
    if has_halfspaces is not False and (b.size or be.size):
        return _halfspaces(A, b, Ae, be, dim)
    if V.size:
        # CORA gives infinite vertices to a line, a half-line and all of space.
        lower, upper = V.min(axis=1), V.max(axis=1)
        is_everything = (lower == -np.inf).all() and (upper == np.inf).all()
        if dim == 1 or is_everything:
            return Polytope.box(lower, upper)
        return Polytope.from_vertices(V.T)
    if stored.flag("emptySet") or (stored.flag("isVRep") and not has_halfspaces):
        return _empty(dim)
    return _halfspaces(A, b, Ae, be, dim)  # no constraints: all of space


def _center_and_generators(stored: Stored) -> tuple[Array, Array]:
    stored.require("c", "Z")
    center, joined = stored.array("c"), stored.array("Z")
    if center.size or len(center) > len(joined):
        return center, stored.array("G")
    return joined[:, :1], joined[:, 1:]


def _zonotope(stored: Stored) -> ConvexSet:
    center, G = _center_and_generators(stored)
    return Zonotope(center, G) if center.size else _empty(len(center))


def _con_zonotope(stored: Stored) -> ConvexSet:
    center, G = _center_and_generators(stored)
    A, b = stored.array("A"), stored.array("b")
    if not center.size or np.isinf(b).any():
        return _empty(len(center))
    return ConstrainedZonotope(center, G, A if b.size else np.zeros((0, G.shape[1])), b)


def _ellipsoid(stored: Stored) -> ConvexSet:
    stored.require("Q")
    shape, center = stored.array("Q"), stored.array("q")
    if not shape.size:
        return _empty(max(len(shape), len(center)))
    center = center.ravel() if center.size else np.zeros(len(shape))
    try:
        return Ellipsoid(center, shape)
    except DataError:
        if not (np.isfinite(shape).all() and _are_alike(shape, shape.T).all()):
            raise
        values, axes = np.linalg.eigh(shape / 2 + shape.T / 2)
        if values[0] < -CORA_TOLERANCE - ROUNDOFF * values[-1]:
            raise
    root = axes * np.sqrt(values.clip(min=0))
    return Ellipsoid(center, root @ root.T)


def _are_alike(first: Array, second: Array) -> Mask:
    return np.isclose(first, second, rtol=CORA_TOLERANCE, atol=CORA_TOLERANCE)


def _bounds(stored: Stored) -> tuple[Array, Array]:
    """The ends of an interval, swapped where CORA's tolerance has let them cross."""
    stored.require("inf")
    lower, upper = stored.array("inf"), stored.array("sup")
    if lower.shape != upper.shape or ((lower > upper) & ~_are_alike(lower, upper)).any():
        raise ValueError("its bounds differ in shape, or a lower one is above its upper one")
    return np.minimum(lower, upper), np.maximum(lower, upper)


def _poly_union(stored: Stored) -> PolyUnion:
    stored.require("Set")
    parts = []
    for member in stored.members("Set"):
        with suppress(NoDimension):  # MPT3's empty Polyhedron adds nothing to a union
            parts.append(_polytope(member) if MARKER in member.names else _polyhedron(member))
    return PolyUnion(parts or [_empty(stored.dimension("Dim"))])


def _interval(stored: Stored) -> ConvexSet | MatrixSet:
    lower, upper = _bounds(stored)
    if not lower.size:
        return _empty(len(lower))
    if lower.ndim == 2 and 1 in lower.shape:
        return Polytope.box(lower, upper)
    return _box_of_matrices(stored)


def _box_of_matrices(stored: Stored) -> MatZonotope:
    lower, upper = _bounds(stored)
    if lower.ndim != 2 or not lower.size or not np.isfinite([lower, upper]).all():
        raise NoCounterpart("that is no bounded set of matrices")
    rows, columns = np.nonzero(upper > lower)
    require_size(stored.path, NUMBER_BYTES * len(rows) * lower.size)
    generators = np.zeros((len(rows), *lower.shape))
    generators[np.arange(len(rows)), rows, columns] = (upper - lower)[rows, columns] / 2
    return MatZonotope((lower + upper) / 2, generators)


def _mat_zonotope(stored: Stored) -> MatZonotope:
    stored.require("C", "center")
    center = stored.array("C", "center")
    if not center.size:
        raise NoCounterpart("that is empty and has no dimension")
    return MatZonotope(center, stored.matrices("G", "generator"))


def _mat_polytope(stored: Stored) -> MatPolytope:
    stored.require("V", "vertex")
    vertices = stored.matrices("V", "vertex")
    if not vertices.size:
        raise NoCounterpart("that is empty and has no dimension")
    return MatPolytope(vertices)


def _fullspace(stored: Stored) -> Polytope:
    dim = _empty(stored.dimension("dimension")).dim
    return Polytope(np.zeros((0, dim)), [])


BUILDERS: dict[str, Callable[[Stored], ConvexSet | PolyUnion | MatrixSet]] = {
    "Polyhedron": _polyhedron,
    "mptPolytope": _mpt_polytope,
    "polytope": _polytope,
    "zonotope": _zonotope,
    "conZonotope": _con_zonotope,
    "ellipsoid": _ellipsoid,
    "PolyUnion": _poly_union,
    "interval": _interval,
    "intervalMatrix": lambda stored: _box_of_matrices(stored.inner("int")),
    "matZonotope": _mat_zonotope,
    "matPolytope": _mat_polytope,
    "emptySet": lambda stored: _empty(stored.dimension("dimension")),
    "fullspace": _fullspace,
}
"""What builds a set from each MATLAB class."""


# Plants: MATLAB's `ss` and `idss`, MPT3's `LTISystem`, and CORA's linear systems

# MPT3 gives a system that has no domain a box of this half-width.
_MPT3_INFINITY = 1e4


@dataclass
class Plant:
    """A converted model, and what it has lost."""

    model: LinearSystem | ContinuousSystem
    left_out: list[str] = field(default_factory=list)
    """Parts that have no bearing on how the state moves, such as outputs and penalties."""
    lost_dynamics: list[str] = field(default_factory=list)
    """Parts without which the state moves otherwise than in MATLAB, such as delays."""


def _ss(stored: Stored) -> Plant:
    data = _model_data(stored)
    data.require("a", "A")
    A, B, C, D, E = (data.array(name, name.upper()) for name in "abcde")
    plant = _state_space(stored, data, (A, B, C, D, E), data.texts("StateName"))
    offsets = data.inner("Offsets")
    if any(offsets.array(name).any() for name in offsets.names):
        plant.lost_dynamics.append("its offsets")
    return plant


def _idss(stored: Stored) -> Plant:
    data = _model_data(stored)
    structure = data.inner("Structure")
    structure.require("A", "a")
    A, B, C, D, K = (structure.inner(name, name.lower()).array("Value_") for name in "ABCDK")
    plant = _state_space(stored, data, (A, B, C, D, np.zeros(0)), structure.texts("StateName"))
    if K.any():
        plant.left_out.append("its noise model (K)")
    used = data.inner("Report").inner("DataUsed")
    if any(part.any() for side in ("Input", "Output") for part in used.arrays(f"{side}Offset")):
        plant.lost_dynamics.append("the offsets that were taken off its data")
    return plant


def _model_data(stored: Stored) -> Stored:
    stored.require("Data_")
    if (count := getattr(stored.raw("Data_"), "size", 1)) != 1:
        raise NoCounterpart(f"that is an array of {count} models")
    return stored.inner("Data_")


def _state_space(
    stored: Stored, data: Stored, matrices: tuple[Array, ...], state_names: list[str]
) -> Plant:
    A, B, C, D, E = matrices
    delays = data.inner("Delay")
    if delays.array("Internal").size:
        # The stored B then has a column for each delayed signal, and A alone means nothing.
        raise NoCounterpart("with internal delays (absorbDelay or pade removes them)")
    B = _input_matrix(A, B)
    if E.size:
        A, B = np.hsplit(_solved(E, np.hstack([A, B])), [len(A)])
    data.require("Ts")
    is_discrete = data.array("Ts").item()  # -1 means discrete, with an unstated sample time
    system = (LinearSystem if is_discrete else ContinuousSystem)(
        A,
        B,
        state_names=_labels(state_names, "x", len(A)),
        input_names=_labels(stored.texts("InputName_"), "u", B.shape[1]),
    )
    plant = Plant(system, _outputs(C, D))
    for unit in () if is_discrete else set(stored.texts("TimeUnit_")) - {"", "seconds"}:
        plant.left_out.append(f"its time unit (give dt in {unit})")
    for side, lost in (("Input", plant.lost_dynamics), ("Output", plant.left_out)):
        if (delay := delays.array(side)).any():
            lost.append(f"its {side.lower()} delays ({', '.join(f'{d:g}' for d in delay.flat)})")
    return plant


def _input_matrix(A: Array, B: Array) -> Array:
    """B, which has no columns if there is no input, whichever empty matrix MATLAB holds."""
    if not A.size:
        raise NoCounterpart("with no states")
    return B if B.size else np.zeros((len(A), 0))


def _solved(E: Array, right: Array) -> Array:
    """E x+ = A x + B u is an ordinary plant if E has an inverse that round-off does not spoil."""
    with suppress(np.linalg.LinAlgError):
        # This is the condition number of E in the best of all units (Bauer 1963).
        condition = np.abs(np.linalg.eigvals(np.abs(np.linalg.inv(E)) @ np.abs(E))).max()
        if condition * np.finfo(float).eps < RELATIVE:
            sizes = np.abs(E).max(axis=1, keepdims=True)
            return np.asarray(np.linalg.solve(E / sizes, right / sizes), dtype=float)
    raise NoCounterpart("whose descriptor matrix E is singular, or nearly so")


def _labels(given: list[str], prefix: str, count: int) -> list[str]:
    names = given if len(given) == count else [""] * count
    return [name or other for name, other in zip(names, default_names(prefix, count), strict=True)]


def _outputs(C: Array, D: Array) -> list[str]:
    """Outputs that merely repeat the states are no loss."""
    are_states = not C.size or np.array_equal(C, np.eye(C.shape[1]))
    return [] if are_states and not D.any() else ["its outputs (C, D)"]


def _lti_system(stored: Stored) -> Plant:
    stored.require("A")
    A, B, f, C, D, g = map(stored.array, "ABfCDg")
    B = _input_matrix(A, B)
    system = LinearSystem(A, B, offset=f.ravel() if f.any() else None)
    plant = Plant(system, ["its outputs (C, D, g)"] if g.any() else _outputs(C, D))
    saved = stored.inner("Internal").inner("save")
    signals = saved.inner("components")
    parts = {
        f"{name}.": signals.inner(name).inner("Internal").inner("save") for name in signals.names
    }
    used = sorted(
        prefix + name for prefix, part in {**parts, "": saved}.items() for name in _filters(part)
    )
    penalties = [name for name in used if "penalty" in name.lower() or "reference" in name.lower()]
    for kind, names in (("constraints", set(used) - set(penalties)), ("penalties", penalties)):
        if names:
            plant.left_out.append(f"its {kind} ({', '.join(sorted(names))})")
    domain = stored.inner("domain")
    H = domain.array("H_int", "H")
    is_cut = H.size and (H[:, -1] < _MPT3_INFINITY * np.abs(H[:, :-1]).max(axis=1)).any()
    if is_cut or domain.array("He_int", "He").size:
        plant.left_out.append("its domain")
    return plant


def _filters(saved: Stored) -> Iterator[str]:
    """The names of the filters that are set. Filters are MPT3's word for bounds and penalties."""
    filters = saved.inner("filters")
    for name in filters.names:
        value = filters.raw(name)
        is_numeric = isinstance(value, np.ndarray) and value.dtype.kind == "f"
        if np.isfinite(value).any() if is_numeric else getattr(value, "size", 1):
            yield name


def _cora_system(stored: Stored, kind: type[LinearSystem] | type[ContinuousSystem]) -> Plant:
    """CORA's A x + B u + c + E w, in which a number as B stands for that multiple of I."""
    stored.require("A")
    A, B, c, C, D, k, E = map(stored.array, "ABcCDkE")
    B = _input_matrix(A, B.item() * np.eye(len(A)) if B.size == 1 else B)
    plant = Plant(kind(A, B, offset=c.ravel() if c.any() else None))
    C = C.item() * np.eye(len(A)) if C.size == 1 else C
    plant.left_out = ["its outputs (C, D, k)"] if k.any() else _outputs(C, D)
    if E.any() and not np.array_equal(E, np.eye(len(A) if E.size > 1 else 1)):
        plant.left_out.append("its disturbance matrix (pass E @ W as the disturbance set)")
    return plant


PLANTS: dict[str, Callable[[Stored], Plant]] = {
    "ss": _ss,
    "idss": _idss,
    "LTISystem": _lti_system,
    "linearSys": lambda stored: _cora_system(stored, ContinuousSystem),
    "linearSysDT": lambda stored: _cora_system(stored, LinearSystem),
}
"""What builds a plant from each MATLAB class."""
