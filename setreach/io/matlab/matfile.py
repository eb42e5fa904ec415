"""The bytes of a MAT-file: reading any version within the size limit, and writing version 7."""

from __future__ import annotations

import math
import os
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from ...errors import DataError, LimitError
from ..guards import NUMBER_BYTES, SizeCount, from_extra, reporting_damage, require_size

PYTHONS_OF_EXTRA = "It takes Python 3.11 or later, and has no wheel for 3.14."

HEADER_BYTES = 128

# The format of versions 5 to 7 is called level 5. These are its types of data elements.
INT8, INT32, UINT32, MATRIX, COMPRESSED, UTF16 = 1, 5, 6, 14, 15, 17
# Classes of arrays, and flags beside them.
CELL, STRUCT, OBJECT, CHAR, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 4, 5, 16, 17
IS_LOGICAL, IS_COMPLEX = 0x200, 0x800

_KIND = "a MAT-file"
# A variable that is an object holds only a reference, which starts with this number. The objects
# themselves are kept together at the end of the file.
_REFERENCE_MARK = 0xDD000000


@dataclass
class Unusable:
    """Stands in for a value that could not be read."""

    reason: str
    """The cause and the remedy, in words that follow the name of the value."""


_DAMAGED_OBJECT = Unusable(
    "is an object, but the part of the file that holds its objects is damaged or too new: save it "
    "again, or save the object's matrices as plain variables."
)


class _Header(NamedTuple):
    version: float
    order: str = "<"
    """The byte order."""
    objects_at: int = 0
    """Where the objects are kept in a file of version 5; 0 if it has none."""


def read_workspace(path: Path) -> dict[str, Any]:
    """The variables with their objects, as mat-io gives them."""
    return _with_matio(path, _read_header(path), "load_matlab")


def read_arrays(path: Path) -> dict[str, Any]:
    """The variables of a log. SciPy reads plain arrays, so that these need no extra."""
    header = _read_header(path)
    if header.version == 7.3:
        return _with_matio(path, header, f"Reading {path}, of version 7.3,")
    if header.objects_at:  # it may hold a table
        with suppress(ImportError):
            return _with_matio(path, header, "Reading objects")
    try:
        return _read_with(scipy.io.loadmat, path, header)
    except DataError:
        with suppress(ImportError):  # SciPy also gives up on some text that mat-io decodes
            return _with_matio(path, header, "Reading text")
        raise


def check_sparse(value: Any, path: Path) -> None:
    """Refuse a sparse matrix with damaged indices, which SciPy would follow out of its memory."""
    if getattr(value, "format", None) == "csc":
        with reporting_damage(path, _KIND):
            if (value.indptr[1:] < value.indptr[:-1]).any():
                raise ValueError("the columns of a sparse matrix are out of order")
            value.check_format(full_check=True)


def _with_matio(path: Path, header: _Header, purpose: str) -> dict[str, Any]:
    matio = from_extra("matio", "matlab", purpose, PYTHONS_OF_EXTRA)
    return _read_with(matio.load_from_mat, path, header)


def _read_with(load: Callable[..., Any], path: Path, header: _Header) -> dict[str, Any]:
    """Check the file's size and structure, and then let a library read it."""
    with reporting_damage(path, _KIND), warnings.catch_warnings(record=True) as remarks:
        # Most warnings are about objects that we pass over or report ourselves, so the user is
        # spared them. A variable that could not be read is an error, though.
        warnings.simplefilter("always")
        warnings.filterwarnings("error", "Unreadable variable")
        if header.version == 7.3:
            _survey_hdf5(path)
        elif header.version == 5:
            _survey_level5(path, header.order, header.objects_at)
        else:
            _survey_level4(path, header.order)
        try:
            loaded = load(path, spmatrix=False)
        except Warning as warning:
            raise ValueError(str(warning)) from None
        variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
        # Where mat-io cannot parse the objects, it only warns, and returns the bare references.
        if any("Failed to parse subsystem" in str(remark.message) for remark in remarks):
            return {name: _without_references(value) for name, value in variables.items()}
        return variables


def _without_references(value: Any) -> Any:
    if not isinstance(value, np.ndarray) or not value.size:
        return value
    fields = value.dtype.names or ()
    is_reference = value.dtype == np.uint32 and value.flat[0] == _REFERENCE_MARK
    if is_reference or "EnumerationInstanceTag" in fields:
        return _DAMAGED_OBJECT
    if value.dtype.hasobject and value.dtype.kind != "T":
        for cells in [value[name] for name in fields] or [value]:
            for index in np.ndindex(cells.shape):
                cells[index] = _without_references(cells[index])
    return value


def _read_header(path: Path) -> _Header:
    with path.open("rb") as file:
        head = file.read(HEADER_BYTES)
    if head.startswith((b"# Created by Octave", b"Octave-1-", b"\x89HDF", b"\x1f\x8b")):
        raise DataError(
            f"{path} is in one of Octave's own formats or plain HDF5, not a MAT-file: save it with "
            "save('-v7', ...)."
        )
    if order := {b"IM": "<", b"MI": ">"}.get(head[126:]):
        objects_at, code = struct.unpack(f"{order}QH", head[116:126])
        if code not in (0x100, 0x200):
            raise DataError(
                f"{path} is a MAT-file of an unknown or newer version ({code:#06x}): save it with "
                "the option -v7 or -v7.3."
            )
        has_objects = head[116:124].strip(b" \0")
        return _Header(5 if code == 0x100 else 7.3, order, objects_at if has_objects else 0)
    # Version 4 has no signature, but starts with a small number that codes the first array's type.
    for order in "<>":
        if len(head) >= 20 and struct.unpack(f"{order}I", head[:4])[0] <= 1052:
            return _Header(4, order)
    raise DataError(
        f"{path} is cut off or not a MAT-file: copy or save it again. If it was saved with -ascii, "
        "name it .txt."
    )


# Measuring a file before a library unpacks it. The libraries allocate whatever a header claims, and
# their compiled parts trust its type codes. So the headers are walked first, in constant memory.

_ARRAY_BYTES = 128  # what Python takes for an array, however small
_STRING_BYTES = 64  # and for the string that each row of a char array becomes
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CONTAINERS = {CELL, STRUCT, OBJECT, FUNCTION, OPAQUE}


def _survey_level4(path: Path, order: str) -> None:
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


def _survey_level5(path: Path, order: str, objects_at: int) -> None:
    """Check the size and the structure of a file of versions 5 to 7."""
    end = path.stat().st_size
    with path.open("rb") as file:
        starts = [HEADER_BYTES]
        size = SizeCount(path)
        while starts[-1] < end:
            starts.append(_Variable(file, starts[-1], order, size).end)
        if starts.pop() > end:
            raise ValueError("it ends within a variable")
        # Each variable starts with its unpacked size, which refuses most large files at once.
        require_size(path, sum(_Variable(file, start, order, size).tag()[1] for start in starts))
        for start in starts:
            _Variable(file, start, order, size).measure(holds_objects=start == objects_at)


def _row_bytes(shape: Sequence[int]) -> int:
    """What the rows of a char array take, even if they have no letters."""
    return _STRING_BYTES * math.prod([*shape[:1], *shape[2:]])


def _survey_hdf5(path: Path) -> None:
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
        self._inflater = zlib.decompressobj() if kind == COMPRESSED else None
        file.seek(start + 8 if self._inflater else start)
        self._file = file
        self._order = order
        self._size = size
        self._buffer = bytearray()
        self._position = 0

    def measure(self, holds_objects: bool = False) -> None:
        """Add the memory that the variable takes to the count."""
        kind, length, _ = self.tag()
        if kind != MATRIX:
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
        parts = 2 if flags & IS_COMPLEX else 1
        if not 1 <= array_class <= OPAQUE:
            raise ValueError(f"an array has the unknown class {array_class}")
        shape = (0,) if array_class == OPAQUE else self._integers()
        count = math.prod(shape)
        if array_class == CHAR:
            self._size.add(_row_bytes(shape))
        if array_class in _CONTAINERS and count > size:
            raise ValueError("a cell or struct array has more entries than bytes")
        if not holds_objects:
            self._size.add(size if array_class == SPARSE else NUMBER_BYTES * count * parts)
        # A plain array goes on with its name and its real and imaginary parts. A sparse matrix
        # has two lists of indices as well.
        needed = 0 if array_class in _CONTAINERS else 1 + parts + 2 * (array_class == SPARSE)
        seen = 0
        while seen < needed or (array_class in _CONTAINERS and self._position < end):
            if self._position >= end:
                raise ValueError("an array lacks its data")
            kind, length, inline = self.tag()
            following = self._position + (0 if inline else length + -length % 8)
            if kind == MATRIX and array_class in _CONTAINERS:
                self._matrix(length)
            elif kind not in _PLAIN_TYPES or (not inline and self._position + length > end):
                raise ValueError("an array has a damaged header")
            elif holds_objects and seen == 1:  # a MAT-file of its own, stored as bytes
                self._read(8)
                self.measure()
            seen += 1
            while kind != MATRIX and self._position < following:
                self._read(min(following - self._position, 2**16))

    def _integers(self) -> tuple[int, ...]:
        _, length, inline = self.tag()
        if not 4 <= length <= 256:
            raise ValueError("an array has a damaged header")
        data = inline or self._read(length + -length % 8)
        return struct.unpack_from(f"{self._order}{length // 4}I", data)

    def _read(self, count: int) -> bytes:
        # Inflating ahead also reaches the checksum behind the data, which shows most damage.
        while len(self._buffer) < count:
            inflater = self._inflater
            stored = (inflater and inflater.unconsumed_tail) or self._file.read(2**14)
            more = inflater.decompress(stored, 2**16) if inflater else stored
            if not more and (not stored or (inflater and inflater.eof)):
                raise ValueError("it ends within a variable")
            self._buffer += more
        data = bytes(self._buffer[:count])
        del self._buffer[:count]
        self._position += count
        return data


# Writing version 7. SciPy's writer stores text as UTF-8 under its length in letters, and Octave and
# mat-io then cut off whatever is not ASCII. Here text is UTF-16, as in MATLAB itself.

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
