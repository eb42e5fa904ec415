"""`load_matlab`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DataError
from ..guards import FilePath, readable_file, reporting_damage
from .matfile import check_sparse, read_workspace
from .structs import FROM_STRUCT, MARKER
from .toolboxes import BUILDERS, NoSet, Stored, contradicts_itself

_PASSED_OVER = object()
_MOST_PLACES = 5


def load_matlab(path: FilePath, variables: str | Iterable[str] | None = None) -> dict[str, Any]:
    """The variables of a MAT-file of any version, with CORA and MPT3 sets as our objects.

    Cell vectors and object arrays become lists, in which an empty cell is ``None``; structs become
    dicts, text `str` and 1 x 1 arrays numbers. Other arrays keep MATLAB's shape. Objects of other
    classes are passed over, with one warning that names them. `variables` limits the result to
    these names. It needs the extra ``matlab``.
    """
    file = readable_file(path)
    workspace = read_workspace(file)
    names = [variables] if isinstance(variables, str) else variables
    converter, loaded = _Converter(file), {}
    for name in workspace if names is None else names:
        if name not in workspace:
            raise DataError(f"{file} has no variable {name!r}: choose from {', '.join(workspace)}.")
        with reporting_damage(file, "a MAT-file"):
            value = converter.convert(workspace[name], name)
        if value is not _PASSED_OVER:
            loaded[name] = value
    if converter.passed_over:
        classes = "; ".join(_places(*item) for item in converter.passed_over.items())
        warnings.warn(
            f"{file}: passed over objects that have no counterpart here: {classes}. To bring one "
            "along, save its matrices as plain variables.",
            stacklevel=2,
        )
    if converter.contradictory:
        warnings.warn(
            f"{file}: the stored vertices of a {_places('Polyhedron', converter.contradictory)} "
            "lie outside its half-spaces. The half-spaces were used, so whatever MPT3 computes "
            "from the vertices will differ.",
            stacklevel=2,
        )
    return loaded


def _places(kind: str, places: list[str]) -> str:
    more = f" and {len(places) - _MOST_PLACES} more" if len(places) > _MOST_PLACES else ""
    return f"{kind} ({', '.join(places[:_MOST_PLACES])}{more})"


class _Converter:
    """Turns what mat-io read into Python values. A `place` is a value's name in MATLAB."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.passed_over: dict[str, list[str]] = {}
        self.contradictory: list[str] = []

    def convert(self, value: Any, place: str) -> Any:
        # Classes go by name, so that this module loads without mat-io.
        kind = type(value).__name__
        if kind == "MatlabOpaque":
            return self._object(value.classname, value.properties, place)
        if kind == "MatlabFunction":
            return self._pass_over("function_handle", place)
        if kind == "MatlabCanonicalEmpty":
            return np.zeros((0, 0))
        if kind == "EmptyMatStruct":
            return {} if value.size == 1 else []
        if kind in ("MatlabObject", "MatlabEnumerationArray"):
            return self._pass_over(value.classname, place)
        if kind == "MatlabOpaqueArray" and value.classname not in BUILDERS:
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
        if not isinstance(kind, str) or kind not in FROM_STRUCT:
            return fields
        try:
            return FROM_STRUCT[kind](Stored(stored, self._path), fields)
        except (NoSet, ValueError, TypeError) as error:
            raise self._unusable(kind, place, error) from None

    def _fields(self, stored: Mapping[Any, Any], place: str) -> dict[Any, Any]:
        fields = {name: self.convert(value, f"{place}.{name}") for name, value in stored.items()}
        return {name: value for name, value in fields.items() if value is not _PASSED_OVER}

    def _object(self, kind: str, properties: Any, place: str) -> Any:
        if kind not in BUILDERS:
            return self._pass_over(kind, place)
        if not isinstance(properties, dict):  # an array of no objects
            return []
        stored = Stored(properties, self._path)
        try:
            if kind == "Polyhedron" and contradicts_itself(stored):
                self.contradictory.append(place)
            return BUILDERS[kind](stored)
        except NoSet as reason:
            return self._pass_over(f"{kind} {reason}", place)
        except ValueError as error:
            raise self._unusable(kind, place, error) from None

    def _pass_over(self, kind: str, place: str) -> object:
        self.passed_over.setdefault(str(kind), []).append(place)
        return _PASSED_OVER

    def _unusable(self, kind: str, place: str, error: Exception) -> DataError:
        return DataError(
            f"{self._path}: the {kind} {place} cannot be used ({str(error).rstrip('.')}). Repair "
            "it in MATLAB, or load the others with variables=[...]."
        )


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
