"""`load_matlab`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DataError, LimitError
from ...runtime.budget import budget
from ...systems import ContinuousSystem, LinearSystem, SetEstimator, Trajectory
from ..guards import FilePath, readable_file, reporting_damage
from .matfile import Unusable, check_sparse, read_workspace
from .objects import MARKER, NoCounterpart, Stored, is_undecoded
from .toolboxes import BUILDERS, PLANTS, contradicts_itself

_PASSED_OVER = object()
_MOST_PLACES = 5
_CLASS_IN_TOOLBOX = {
    "Polytope": "polytope",
    "Zonotope": "zonotope",
    "ConstrainedZonotope": "conZonotope",
    "Ellipsoid": "ellipsoid",
    "PolyUnion": "PolyUnion",
    "MatZonotope": "matZonotope",
    "MatPolytope": "matPolytope",
}
"""The class whose properties our structs have as fields."""


def load_matlab(path: FilePath, variables: str | Iterable[str] | None = None) -> dict[str, Any]:
    """Load a MATLAB workspace, with its sets and plants as our objects.

    Sets of CORA and MPT3 become sets, and so do the structs that `save_matlab` wrote. A discrete
    ``ss``, ``idss`` or ``LTISystem`` becomes a `LinearSystem`. A continuous one becomes a
    `ContinuousSystem`, which ``discretize(dt)`` samples. Cells become lists, in which an empty cell
    is ``None``. Structs become dicts, text becomes `str`, a 1 x 1 array becomes a number, and other
    arrays keep MATLAB's shape.

    Warnings name whatever is not carried over: objects of other classes, which are left out, and
    the delays, outputs, constraints and penalties of a plant.

    Args:
        path: A MAT-file of version 4 to 7.3.
        variables: The name or the names to load; by default all.

    Returns:
        The variables by name.

    Raises:
        DataError: The file is damaged, lacks a variable that was named, or holds a broken set.
        LimitError: The file unpacks to more than the limit ``entries`` allows.
        ImportError: The extra ``matlab`` is not installed. It takes Python 3.11 or later, and has
            no wheel for 3.14.

    Example:
        >>> from tempfile import TemporaryDirectory
        >>> from setreach import Polytope, load_matlab, save_matlab
        >>> with TemporaryDirectory() as folder:  # doctest: +SKIP
        ...     save_matlab(f"{folder}/design.mat", {"X": Polytope.box([-1], [1]), "N": 5})
        ...     workspace = load_matlab(f"{folder}/design.mat")
        ...     [0.5] in workspace["X"], workspace["N"]
        (True, 5.0)
    """
    file = readable_file(path)
    workspace = read_workspace(file)
    names = [variables] if isinstance(variables, str) else variables
    converter = _Converter(file)
    loaded = {}
    for name in workspace if names is None else names:
        if name not in workspace:
            raise DataError(f"{file} has no variable {name!r}: choose from {', '.join(workspace)}.")
        with reporting_damage(file, "a MAT-file"):
            value = converter.convert(workspace[name], name)
        if value is not _PASSED_OVER:
            loaded[name] = value
    for note in converter.notes():
        warnings.warn(f"{file}: {note}", stacklevel=2)
    return loaded


def _places(kind: str, places: list[str]) -> str:
    more = f" and {len(places) - _MOST_PLACES} more" if len(places) > _MOST_PLACES else ""
    return f"{kind} ({', '.join(places[:_MOST_PLACES])}{more})"


def _losses(places_by_loss: dict[str, list[str]]) -> str:
    return " ".join(
        f"{_places('A model', places)} was loaded without {loss}."
        for loss, places in places_by_loss.items()
    )


class _Converter:
    """Turns what mat-io read into Python values. A `place` is a value's name in MATLAB."""

    def __init__(self, path: Path) -> None:
        self._path = path
        # Each of these maps a remark to the places that it applies to.
        self._passed_over: dict[str, list[str]] = {}
        self._left_out: dict[str, list[str]] = {}
        self._lost_dynamics: dict[str, list[str]] = {}
        self._contradictory: list[str] = []
        # A file stores a handle object once, however many cells hold it. Each is converted once
        # too, and kept here under its id.
        self._sets: dict[int, Any] = {}

    def notes(self) -> Iterator[str]:
        """What the user must hear about the values so far, the gravest first."""
        if self._lost_dynamics:
            yield (
                f"the plant is not the one in MATLAB. {_losses(self._lost_dynamics)} No guarantee "
                "for it holds for the original. In MATLAB, c2d and absorbDelay turn delays into "
                "states. Offsets can be passed as LinearSystem(A, B, offset=...)."
            )
        if self._contradictory:
            yield (
                f"the stored vertices of a {_places('Polyhedron', self._contradictory)} lie "
                "outside its half-spaces. The half-spaces were used, so whatever MPT3 computes "
                "from the vertices will differ."
            )
        parts = [_losses(self._left_out)] if self._left_out else []
        if self._passed_over:
            classes = "; ".join(_places(*item) for item in self._passed_over.items())
            parts.insert(0, f"passed over objects that have no counterpart here: {classes}.")
        if parts:
            parts.append("To bring these along, save their matrices as plain variables.")
            if self._passed_over.keys() & {"timeseries", "iddata"}:
                parts.append("read_log and read_table read timeseries and iddata.")
            yield " ".join(parts)

    def convert(self, value: Any, place: str) -> Any:
        if isinstance(value, Unusable):
            raise DataError(
                f"{self._path}: {place} {value.reason} Plain arrays can still be loaded with "
                "variables=[...]."
            )
        # mat-io's classes are told by their names, so that this module loads without mat-io.
        kind = type(value).__name__
        if kind == "MatlabOpaque":
            return self._object(value, place)
        if kind == "MatlabFunction":
            return self._pass_over("function_handle", place)
        if kind == "MatlabCanonicalEmpty":
            return np.zeros((0, 0))
        if kind == "EmptyMatStruct":
            return {} if value.size == 1 else []
        if kind in ("MatlabObject", "MatlabEnumerationArray"):
            return self._pass_over(value.classname, place)
        if kind == "MatlabOpaqueArray" and value.classname not in BUILDERS | PLANTS:
            return self._pass_over(value.classname, place)
        if isinstance(value, Mapping):  # a containers.Map
            return self._fields(value, place)
        if not isinstance(value, np.ndarray):  # sparse matrices and tables
            check_sparse(value, self._path)
            return value
        if value.dtype.names:
            return self._struct_array(value, place)
        if value.dtype == object:
            brackets = "()" if kind == "MatlabOpaqueArray" else "{}"
            return _nested(value, lambda entry, at: self._cell(entry, place + at.join(brackets)))
        if value.dtype.kind in "UT":
            return _text(value)
        return value.item() if value.size == 1 and value.dtype.kind in "biufc" else value

    def _cell(self, entry: Any, place: str) -> Any:
        value = self.convert(entry, place)
        is_empty = isinstance(value, np.ndarray) and not value.size
        return None if is_empty or value is _PASSED_OVER else value

    def _struct_array(self, array: Any, place: str) -> Any:
        if array.size == 1:
            return self._struct(array.ravel()[0], place)
        return _nested(array, lambda record, at: self._struct(record, f"{place}({at})"))

    def _struct(self, record: Any, place: str) -> Any:
        stored = {name: record[name] for name in record.dtype.names}
        fields = self._fields(stored, place)
        kind = fields.get(MARKER)
        if not isinstance(kind, str):
            return fields
        try:
            return _from_struct(kind, Stored(stored, self._path), fields)
        except (NoCounterpart, ValueError, TypeError) as error:
            raise self._unusable(kind, place, error) from None

    def _fields(self, stored: Mapping[Any, Any], place: str) -> dict[Any, Any]:
        fields = {name: self.convert(value, f"{place}.{name}") for name, value in stored.items()}
        return {name: value for name, value in fields.items() if value is not _PASSED_OVER}

    def _object(self, value: Any, place: str) -> Any:
        kind = value.classname
        if kind in PLANTS:
            return self._plant(value, place)
        if kind not in BUILDERS:
            return self._pass_over(kind, place)
        if not isinstance(value.properties, dict) and not is_undecoded(value):
            return []  # an array of no objects
        try:
            if id(value) not in self._sets:
                stored = Stored.of(value, self._path)
                if kind == "Polyhedron" and contradicts_itself(stored):
                    self._contradictory.append(place)
                self._sets[id(value)] = BUILDERS[kind](stored)
            return self._sets[id(value)]
        except NoCounterpart as reason:
            return self._pass_over(f"{kind} {reason}", place)
        except ValueError as error:
            raise self._unusable(kind, place, error) from None

    def _plant(self, value: Any, place: str) -> Any:
        # A plant that cannot be converted must not keep the sets beside it from loading.
        with budget("Converting a plant", "name the other variables in `variables`"):
            try:
                plant = PLANTS[value.classname](Stored.of(value, self._path))
            except NoCounterpart as reason:
                return self._pass_over(f"{value.classname} {reason}", place)
            except (ValueError, LimitError) as error:
                cause = str(error).partition(": ")[0].rstrip(".")
                what = f"{value.classname} that cannot be used, since {cause}"
                return self._pass_over(what, place)
        if plant.left_out:
            self._left_out.setdefault(" and ".join(plant.left_out), []).append(place)
        if plant.lost_dynamics:
            self._lost_dynamics.setdefault(" and ".join(plant.lost_dynamics), []).append(place)
        return plant.model

    def _pass_over(self, kind: str, place: str) -> object:
        self._passed_over.setdefault(str(kind), []).append(place)
        return _PASSED_OVER

    def _unusable(self, kind: str, place: str, error: Exception) -> DataError:
        return DataError(
            f"{self._path}: the {kind} {place} cannot be used ({str(error).rstrip('.')}). Repair "
            "it in MATLAB, or load the others with variables=[...]."
        )


def _from_struct(kind: str, stored: Stored, fields: dict[str, Any]) -> object:
    """Our object from a struct's fields, as stored and as converted; or else the fields."""
    if kind in _CLASS_IN_TOOLBOX:
        return BUILDERS[_CLASS_IN_TOOLBOX[kind]](stored)
    if kind in ("LinearSystem", "ContinuousSystem"):
        system = LinearSystem if kind == "LinearSystem" else ContinuousSystem
        A, B, offset = map(stored.array, ("A", "B", "offset"))
        return system(A, B, fields.get("W"), offset if offset.any() else None)
    if kind == "SetEstimator":
        for name in ("system", "V", "estimate"):
            if name not in fields:
                raise ValueError(f"it has no field {name}")
        order = stored.array("order").item() if stored.array("order").size else None
        C = stored.array("C")
        return SetEstimator(fields["system"], C, fields["V"], fields["estimate"], order)
    if kind == "Trajectory":
        names = {key: fields.get(key) for key in ("state_names", "input_names")}
        if not stored.array("u", nan=True).size:
            return Trajectory(stored.raw("x"), state_names=names["state_names"])
        return Trajectory(stored.raw("x"), stored.raw("u"), **names)
    return fields


def _nested(array: Any, convert: Callable[[Any, str], Any], outer: str = "") -> list[Any]:
    """A list for a vector, and a list of rows for more dimensions."""
    if not outer and array.size in (0, max(array.shape, default=1)):
        array = array.ravel()
    if array.ndim == 1:
        return [convert(entry, f"{outer}{i}") for i, entry in enumerate(array, 1)]
    return [_nested(row, convert, f"{outer}{i},") for i, row in enumerate(array, 1)]


def _text(array: Any) -> Any:
    """One string, or a list for the rows of a char matrix and the entries of a string array."""
    if array.size <= 1:
        return str(array.item()) if array.size else ""
    return array.squeeze().tolist()
