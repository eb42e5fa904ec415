"""What every export to C needs: a safe name, safe comments, arrays, and files that stay whole."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from textwrap import fill, indent
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import DataError

_LONGEST_NAME, _LONGEST_LABEL = 100, 60
# Those of C up to C23, and of C++. The ones that begin with an underscore are reserved anyway.
_KEYWORDS = """
alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t
char32_t class co_await co_return co_yield compl concept const const_cast consteval constexpr
constinit continue decltype default delete do double dynamic_cast else enum explicit export extern
false float for friend goto if inline int long mutable namespace new noexcept not not_eq nullptr
operator or or_eq private protected public register reinterpret_cast requires restrict return short
signed sizeof static static_assert static_cast struct switch template this thread_local throw true
try typedef typeid typename typeof typeof_unqual union unsigned using virtual void volatile wchar_t
while xor xor_eq
"""


def write_files(folder: Path, name: str, header_text: str, source_text: str) -> tuple[Path, Path]:
    """Write name.h and name.c. If that fails, files of these names stay as they were."""
    from ..io.guards import replacing

    texts = header_text.encode("ascii"), source_text.encode("ascii")
    header = folder / f"{name}.h"
    source = folder / f"{name}.c"
    folder.mkdir(parents=True, exist_ok=True)
    old_header = header.read_bytes() if header.exists() else None
    is_header_new = False
    try:
        # The long file is on the disk before either takes its place.
        with replacing(source) as source_file:
            source_file.write(texts[1])
            source_file.flush()
            with replacing(header) as header_file:
                header_file.write(texts[0])
            is_header_new = True
    except BaseException:
        # The sizes in a new header would not fit the old source.
        if is_header_new and old_header is None:
            header.resolve().unlink()
        elif is_header_new and old_header is not None:
            with replacing(header) as header_file:
                header_file.write(old_header)
        raise
    return header, source


def check_name(name: object) -> None:
    if not isinstance(name, str):
        raise TypeError(f'name must be text, such as "heater"; got {type(name).__name__}.')
    if len(name) > _LONGEST_NAME:
        raise DataError(f"The name is too long: use at most {_LONGEST_NAME} characters.")
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise DataError(
            f"The name {name!r} is no C identifier: use ASCII letters, digits and underscores, "
            "with no digit first. It takes no folder and no extension."
        )
    if name in _KEYWORDS.split() or re.match(r"_([A-Z_]|$)", name):
        raise DataError(f'The name {name!r} is reserved in C or C++: choose another, as "heater".')


def listed(vector: str, names: Sequence[str]) -> list[str]:
    return [f'{vector}[{i}] is "{_harmless(label)}"' for i, label in enumerate(names)]


def _harmless(label: str) -> str:
    """Text for a comment. Without *, ? and backslashes, nothing can end it or join two lines."""
    shown = label if len(label) <= _LONGEST_LABEL else label[:_LONGEST_LABEL] + "..."
    return re.sub(r"[^A-Za-z0-9 _.,:()\[\]+=%^/-]", lambda m: f"<U+{ord(m[0]):04X}>", shown)


def comment(lines: Sequence[str]) -> str:
    """The inner lines of a block comment."""
    return "\n".join(f" * {line}".rstrip() for line in lines)


_TYPES = {"float64": "double", "float32": "float", "int16": "short"}


def array(name: str, values: NDArray[Any], attribute: str = "") -> str:
    """A constant array. The shortest digits of each number give C the same bits back."""
    kind = _TYPES.get(values.dtype.name, "long")
    shape = "".join(f"[{length}]" for length in values.shape)
    if values.ndim == 1:
        body = indent(fill(_numbers(values), 96, break_on_hyphens=False), "    ")
    else:
        body = ",\n".join(f"    {{{_numbers(row)}}}" for row in values)
    return f"static const {kind} {name}{shape}{attribute} = {{\n{body}\n}};"


def _numbers(values: NDArray[Any]) -> str:
    if values.dtype == np.float32:
        return ", ".join(np.format_float_scientific(value, trim="0") + "f" for value in values)
    return ", ".join(map(repr, values.tolist()))
