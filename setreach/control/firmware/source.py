"""The generated part of the C file: constants, arrays, and the solver's two structs."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import DataError
from ...numerics.arrays import Array
from ..c_text import array

_STRUCT_BYTES = 64  # at most, on a processor of 32 bits


class Source:
    """Collects definitions, and counts their bytes and the room that their QPs need.

    Args:
        real: The type of the QPs' numbers.
    """

    def __init__(self, real: type[np.floating[Any]]) -> None:
        self.real = real
        self.lines: list[str] = []
        self.bytes = 0
        self.room = {"PARAMETERS": 1, "VARIABLES": 1, "ROWS": 1}

    def note(self, text: str) -> None:
        self.lines += ["", f"/* {text} */"]

    def define(self, **constants: float) -> None:
        for name, value in constants.items():
            number = float(value) if isinstance(value, float) else int(value)
            self.lines.append(f"#define {name} ({number!r})")

    def vectors(self, **tables: ArrayLike) -> None:
        """Arrays of doubles, in which an infinity becomes the largest finite number."""
        for name, values in tables.items():
            self.array(name, np.nan_to_num(np.array(values, dtype=float), nan=np.nan))

    def array(self, name: str, values: NDArray[Any]) -> None:
        if not np.isfinite(values).all():
            raise DataError(
                "The numbers of this controller are too large for its C tables: export with "
                'precision="double", and give the signals in units nearer to their sizes.'
            )
        entries = values.ravel() if values.size else np.zeros(1, values.dtype)  # C has no empty one
        self.lines.append(array(name, entries))
        self.bytes += entries.nbytes

    def struct(self, kind: str, name: str, **fields: object) -> None:
        members = "".join(f"    .{field} = {value},\n" for field, value in fields.items())
        self.lines.append(f"static const {kind} {name} = {{\n{members}}};")
        self.bytes += _STRUCT_BYTES

    def starts(self, name: str, lengths: NDArray[Any]) -> None:
        """Where each of some rows begins, if they are stored one after the other."""
        self.array(name, np.append(0, np.cumsum(lengths)).astype(np.int32))

    def matrices(self, **matrices: Array) -> None:
        """Each as a `sparse` of solver.c."""
        for name, matrix in matrices.items():
            rows, columns = np.nonzero(matrix)
            self.starts(f"{name}_starts", np.count_nonzero(matrix, axis=1))
            self.array(f"{name}_columns", columns.astype(np.int16))
            self.array(f"{name}_values", matrix[rows, columns])
            parts = {part: f"{name}_{part}" for part in ("starts", "columns", "values")}
            self.struct("sparse", name, rows=len(matrix), **parts)

    def rounded_down(self, values: Array) -> NDArray[Any]:
        """The largest finite numbers of the QPs' type that are not above these."""
        most = float(np.finfo(self.real).max) / 4  # so that their differences are finite too
        values = np.clip(values, -most, most)
        nearest = values.astype(self.real)
        return np.where(nearest > values, np.nextafter(nearest, self.real(-np.inf)), nearest)
