"""Plants from MATLAB's `ss` and `idss`, MPT3's `LTISystem`, and CORA's linear systems."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ...numerics.arrays import Array
from ...numerics.tolerance import RELATIVE
from ...systems import ContinuousSystem, LinearSystem
from ...systems.trajectory import default_names
from .stored import NoCounterpart, Stored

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
