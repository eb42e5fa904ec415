"""Measuring a MAT-file before a library unpacks it.

The libraries allocate whatever a header claims, and their compiled parts trust its type codes. So
the headers are walked first, in constant memory.
"""

from __future__ import annotations

import math
import os
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

from ..guards import NUMBER_BYTES, SizeCount, from_extra, require_size
from . import level5

_ARRAY_BYTES = 128  # what Python takes for an array, however small
_STRING_BYTES = 64  # and for the string that each row of a char array becomes
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CONTAINERS = {level5.CELL, level5.STRUCT, level5.OBJECT, level5.FUNCTION, level5.OPAQUE}


def survey_level4(path: Path, order: str) -> None:
    """Check the size and the structure of a file of version 4."""
    size = SizeCount(path)
    end = path.stat().st_size
    with path.open("rb") as file:
        while header := file.read(20):
            code, rows, columns, is_complex, name_bytes = struct.unpack(f"{order}5I", header)
            count = rows * columns * (2 if is_complex else 1)
            number_bytes = (8, 4, 4, 2, 2, 1)[code // 10 % 10]
            if file.seek(name_bytes + count * number_bytes, os.SEEK_CUR) > end:
                raise ValueError("it ends within a variable")
            is_text = code % 10 == 1
            size.add(_ARRAY_BYTES + NUMBER_BYTES * count + is_text * _row_bytes((rows, columns)))


def survey_level5(path: Path, order: str, objects_at: int) -> None:
    """Check the size and the structure of a file of versions 5 to 7."""
    end = path.stat().st_size
    with path.open("rb") as file:
        starts = [level5.HEADER_BYTES]
        claimed = SizeCount(path)
        while starts[-1] < end:
            variable = _Variable(file, starts[-1], order, claimed)
            if variable.end > end:
                raise ValueError("it ends within a variable")
            # Each variable starts with its unpacked size, which refuses most large files at once.
            claimed.add(variable.tag()[1])
            starts.append(variable.end)
        size = SizeCount(path)
        for start in starts[:-1]:
            _Variable(file, start, order, size).measure(holds_objects=start == objects_at)


def _row_bytes(shape: Sequence[int]) -> int:
    """What the rows of a char array take, even if they have no letters."""
    return _STRING_BYTES * math.prod([*shape[:1], *shape[2:]])


def survey_hdf5(path: Path) -> None:
    """Check the size of a file of version 7.3, and that all its data lie within it.

    Cells hold references to arrays, and the reader makes a new copy for each reference. So an
    array counts as often as it is referred to, though it is measured only once.
    """
    h5py = from_extra("h5py", "matlab", f"Reading {path}")
    size = SizeCount(path)
    # The bytes of each item by its address in the file; None while it is being measured.
    measured: dict[int, int | None] = {}

    def visit(item: Any) -> None:
        address = h5py.h5o.get_info(item.id).addr
        if address in measured:
            if (known := measured[address]) is None:
                raise ValueError("a cell or a struct holds itself")
            size.add(known)
            return
        measured[address] = None
        before = size.total
        size.add(_ARRAY_BYTES)
        if isinstance(item, h5py.Dataset):
            visit_dataset(item)
        else:
            visit_group(item)
        measured[address] = size.total - before

    def visit_group(group: Any) -> None:
        # Links are checked first, because merely looking one up opens the file that it names.
        if any(not isinstance(group.get(name, getlink=True), h5py.HardLink) for name in group):
            raise ValueError("it holds links, which may lead to other files")
        for name in group:
            if name != "#refs#":  # the contents of all cells, which count where they are used
                visit(group[name])
        if isinstance(fields := group.attrs.get("MATLAB_fields"), h5py.Reference):
            visit(file[fields])

    def visit_dataset(dataset: Any) -> None:
        if dataset.external or dataset.is_virtual:
            raise ValueError("it refers to other files")
        # A compressed chunk is unpacked whole, however little of it the array uses.
        require_size(path, math.prod(dataset.chunks or ()) * dataset.dtype.itemsize)
        shape = (dataset.shape or ())[::-1]
        if len(shape) <= 2 and math.prod(shape) <= 32 and dataset.attrs.get("MATLAB_empty", 0):
            shape = tuple(map(int, dataset[()].flat))  # an empty array is stored as its shape
        if dataset.attrs.get("MATLAB_class") == b"char":
            size.add(_row_bytes(shape))
        if h5py.check_ref_dtype(dataset.dtype):
            require_size(path, size.total + _ARRAY_BYTES * math.prod(shape))
            for reference in filter(None, dataset[...].flat):
                visit(file[reference])
        else:
            size.add(math.prod(shape) * max(dataset.dtype.itemsize, NUMBER_BYTES))

    with h5py.File(path, "r") as file:
        visit(file)


class _Variable:
    """Walks through one variable of a file of version 5, inflating it as needed.

    Every number counts as a double, because MATLAB stores small whole doubles as single bytes.
    """

    def __init__(self, file: BinaryIO, start: int, order: str, size: SizeCount) -> None:
        file.seek(start)
        kind, length = struct.unpack(f"{order}II", file.read(8))
        self.end: int = start + 8 + length
        self._inflater = zlib.decompressobj() if kind == level5.COMPRESSED else None
        file.seek(start + 8 if self._inflater else start)
        self._file = file
        self._order = order
        self._size = size
        self._position = 0

    def measure(self, holds_objects: bool = False) -> None:
        """Add the memory that the variable takes to the count."""
        kind, length, _ = self.tag()
        if kind != level5.MATRIX:
            raise ValueError(f"a variable has the unknown type {kind}")
        self._matrix(length, holds_objects)

    def tag(self) -> tuple[int, int, bytes]:
        """The type and the length of an element, and its data if they are packed into the tag."""
        tag = self._read(8)
        kind, length = struct.unpack(f"{self._order}II", tag)
        return (kind & 0xFFFF, kind >> 16, tag[4:]) if kind >> 16 else (kind, length, b"")

    def _matrix(self, size: int, holds_objects: bool = False) -> None:
        self._size.add(_ARRAY_BYTES)
        if not size:
            return
        end = self._position + size
        flags = self._integers()[0]
        array_class = flags & 0xFF
        parts = 2 if flags & level5.IS_COMPLEX else 1
        if not 1 <= array_class <= level5.OPAQUE:
            raise ValueError(f"an array has the unknown class {array_class}")
        shape = (0,) if array_class == level5.OPAQUE else self._integers()
        count = math.prod(shape)
        if array_class == level5.CHAR:
            self._size.add(_row_bytes(shape))
        if array_class in _CONTAINERS and count > size:
            raise ValueError("a cell or struct array has more entries than bytes")
        if not holds_objects:
            self._size.add(size if array_class == level5.SPARSE else NUMBER_BYTES * count * parts)
        # A plain array goes on with its name and its real and imaginary parts. A sparse matrix
        # has two lists of indices as well.
        needed = 0 if array_class in _CONTAINERS else 1 + parts + 2 * (array_class == level5.SPARSE)
        seen = 0
        while seen < needed or (array_class in _CONTAINERS and self._position < end):
            if self._position >= end:
                raise ValueError("an array lacks its data")
            kind, length, inline = self.tag()
            following = self._position + (0 if inline else length + -length % 8)
            if kind == level5.MATRIX and array_class in _CONTAINERS:
                self._matrix(length)
            elif kind not in _PLAIN_TYPES or (not inline and self._position + length > end):
                raise ValueError("an array has a damaged header")
            elif holds_objects and seen == 1:  # a MAT-file of its own, stored as bytes
                self._read(8)
                self.measure()
            seen += 1
            while kind != level5.MATRIX and self._position < following:
                self._read(min(following - self._position, 2**16))

    def _integers(self) -> tuple[int, ...]:
        _, length, inline = self.tag()
        if not 4 <= length <= 256:
            raise ValueError("an array has a damaged header")
        data = inline or self._read(length + -length % 8)
        return struct.unpack_from(f"{self._order}{length // 4}I", data)

    def _read(self, count: int) -> bytes:
        data = b"" if self._inflater else self._file.read(count)
        while self._inflater and len(data) < count and not self._inflater.eof:
            stored = self._inflater.unconsumed_tail or self._file.read(2**12)
            inflated = self._inflater.decompress(stored, count - len(data))
            if not stored and not inflated:
                break
            data += inflated
        if len(data) < count:
            raise ValueError("it ends within a variable")
        self._position += count
        return data
