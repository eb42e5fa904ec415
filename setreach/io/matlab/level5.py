"""The bytes of a MAT-file of version 7, whose format is called level 5.

SciPy's writer stores text as UTF-8 under its length in letters, and Octave and mat-io then cut off
whatever is not ASCII. Here text is UTF-16, as in MATLAB itself.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ...errors import LimitError

HEADER_BYTES = 128

# Types of data elements.
INT8, INT32, UINT32, MATRIX, COMPRESSED, UTF16 = 1, 5, 6, 14, 15, 17
# Classes of arrays, and flags beside them.
CELL, STRUCT, OBJECT, CHAR, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 4, 5, 16, 17
IS_LOGICAL, IS_COMPLEX = 0x200, 0x800

_TYPE_AND_CLASS = {"b1": (2, 9), "f4": (7, 7), "f8": (9, 6), "i8": (12, 14), "u8": (13, 15)}
_FIELD_NAME_BYTES = 64
_LARGEST_ELEMENT = 2**31 - 1


def encode(variables: dict[str, Any]) -> Iterator[bytes]:
    """The header and then each variable: a str, a dict, a list, or a dense or sparse array."""
    yield b"MATLAB 5.0 MAT-file, written by setreach".ljust(116) + bytes(8) + b"\x00\x01IM"
    for name, value in variables.items():
        packed = zlib.compress(_matrix(value, name), level=1)
        yield struct.pack("<II", COMPRESSED, len(packed)) + packed


def _matrix(value: Any, name: str = "") -> bytes:
    shape: tuple[int, ...]
    if isinstance(value, str):
        text = value.encode("utf-16-le", errors="surrogatepass")
        flags, shape, parts = CHAR, (min(len(text), 1), len(text) // 2), [_element(UTF16, text)]
    elif isinstance(value, dict):
        names = b"".join(field.encode().ljust(_FIELD_NAME_BYTES, b"\0") for field in value)
        parts = [_integers([_FIELD_NAME_BYTES]), _element(INT8, names)]
        flags, shape, parts = STRUCT, (1, 1), [*parts, *map(_matrix, value.values())]
    elif isinstance(value, list):
        flags, shape, parts = CELL, (min(len(value), 1), len(value)), list(map(_matrix, value))
    else:
        shape, (flags, parts) = value.shape, _numbers(value)
    room = max(value.nnz, 1) if flags & 0xFF == SPARSE else 0
    head = _element(UINT32, struct.pack("<II", flags, room)) + _integers(shape)
    return _element(MATRIX, b"".join([head, _element(INT8, name.encode()), *parts]))


def _numbers(array: Any) -> tuple[int, list[bytes]]:
    """The class and the flags of a numeric array, and its data."""
    is_sparse = scipy.sparse.issparse(array)
    values = array.data if is_sparse else array
    is_complex = values.dtype.kind == "c"
    code = values.real.dtype.str[1:]
    code = code if code in _TYPE_AND_CLASS else "f8"
    kind, array_class = _TYPE_AND_CLASS[code]
    parts = [_integers(array.indices), _integers(array.indptr)] if is_sparse else []
    for part in (values.real, values.imag) if is_complex else (values,):
        parts.append(_element(kind, part.astype(f"<{code}", copy=False).tobytes(order="F")))
    flags = IS_COMPLEX * is_complex | IS_LOGICAL * (code == "b1")
    return flags | (SPARSE if is_sparse else array_class), parts


def _integers(values: Any) -> bytes:
    return _element(INT32, np.asarray(values, dtype="<i4").tobytes())


def _element(kind: int, data: bytes) -> bytes:
    if len(data) > _LARGEST_ELEMENT:
        raise LimitError("A MAT-file holds at most 2 GB in one variable: split the largest.")
    if 0 < len(data) <= 4:  # short data are packed into the tag
        return struct.pack("<HH4s", kind, len(data), data)
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)
