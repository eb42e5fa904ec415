"""Opening a MAT-file of any version, within the size limit."""

from __future__ import annotations

import struct
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from ...errors import DataError
from ..guards import from_extra, reporting_damage
from .level5 import HEADER_BYTES
from .survey import survey_hdf5, survey_level4, survey_level5

PYTHONS_OF_EXTRA = "It takes Python 3.11 or later, and has no wheel for 3.14."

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
            survey_hdf5(path)
        elif header.version == 5:
            survey_level5(path, header.order, header.objects_at)
        else:
            survey_level4(path, header.order)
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
