"""The two files of an export: the header, and the solver, the tables and the loop in one source."""

from __future__ import annotations

import re
from collections.abc import Sequence
from importlib.resources import files
from math import ceil
from pathlib import Path
from string import Template
from textwrap import wrap
from typing import TYPE_CHECKING

import numpy as np

from ..._version import __version__
from ...errors import DataError
from ...runtime import limits
from ...runtime.budget import Progress
from ...systems import InputOutputSystem
from ..c_text import check_name, comment, listed, write_files
from .rounding import Rounding, planner_for_float, require_fit_for_float
from .source import Source
from .tables import MOST_FREE_OUTPUTS, Tables

if TYPE_CHECKING:
    from ..tube import TubeMPC

_REALS: dict[str, type[np.floating]] = {"double": np.float64, "float": np.float32}
# The source includes these, and a header of the same name would hide them.
_STANDARD_HEADERS = ("float", "math")
# As text, and in the making, a number of the tables takes as much room as this many in an array.
_ENTRIES_EACH = 50
# The code, with gcc's routines for double, stays below these in the builds that the header names.
_CODE_BYTES = 19_000
_FRAME_BYTES = 2_000


def export(mpc: TubeMPC, folder: Path, name: str, precision: str) -> tuple[Path, Path]:
    """See `TubeMPC.export_c`."""
    check_name(name)
    if name.lower() in _STANDARD_HEADERS:
        raise DataError(f'The name {name!r} is that of a C header: choose another, as "heater".')
    if not isinstance(precision, str) or precision not in _REALS:
        raise DataError(f'precision must be "double" or "float"; got {precision!r}.')
    planner = mpc._planner
    variables = len(planner.qp.root)
    entries = planner.qp.rows.size + planner.qp.by_parameter.size + 2 * variables**2
    cheaper = "use a shorter horizon, or fewer states"
    limits.require("entries", _ENTRIES_EACH * entries, "Writing this controller as C", cheaper)

    source = Source(_REALS[precision])
    with Progress("Exporting", None, cheaper=f'{cheaper}, or precision="double"') as progress:
        if precision == "float":
            require_fit_for_float(planner, mpc._given_terminal is not None)
        rounding = Rounding.of(planner, source.real)
        if precision == "float":
            planner = planner_for_float(planner, rounding, progress)
        tables = Tables(mpc, planner, rounding, source)

    sizes = {"OUTPUTS": mpc.X.dim, "INPUTS": mpc.U.dim, "MEASURED": len(mpc.measured)}
    sizes |= {"EVERY": mpc._sensing.every, "STATES": planner.model.n, "SIDES": tables.sides}
    sizes |= source.room
    header = Template(_code("loop.h", name)).substitute(
        version=__version__,
        real=precision,
        description=comment([*_signals(mpc, tables), "", *_needs(source, tables, sizes, name)]),
        sizes="\n".join(f"#define {name}_{key} {size}" for key, size in sizes.items()),
    )
    parts = [
        f"/* The running loop of a tube MPC, written by setreach {__version__}. See {name}.h. */",
        f'#include "{name}.h"\n',
        _code("solver.c", name),
        "/* The tables */",
        *source.lines,
        "",
        _code("loop.c", name),
    ]
    return write_files(folder, name, header, "\n".join(parts))


def _code(file: str, name: str) -> str:
    text = files(__package__).joinpath(file).read_text("ascii")
    return re.sub(r"\bNAME(?=_)", name, text)


def _signals(mpc: TubeMPC, tables: Tables) -> list[str]:
    """The order of the signals, the sample period, and what a set point may be."""
    sensing = mpc._sensing
    lines = listed("y", mpc.system.state_names[: sensing.size])
    lines += listed("u", mpc._steering.names)
    lines += listed("measured", mpc.measured)
    period = "The sample period is the step of the model."
    if isinstance(mpc.system, InputOutputSystem):
        multiple = f"{sensing.every:d} times " * (sensing.every > 1)
        period = f"The sample period is {multiple}that of the logs."
    paragraphs = [f"{period} Take one step in each, and hold the input in between."]
    if not mpc.tracking:
        paragraphs.append(
            f"The set point is fixed at {_numbers(mpc.setpoint.tolist())}, so pass NULL for it. A "
            "step that is given another passes it over, and returns 0."
        )
    elif sensing.size > MOST_FREE_OUTPUTS:
        choices = [_numbers(np.flatnonzero(named).tolist()) for named in tables.patterns]
        paragraphs.append(
            f"A set point must give numbers for just the entries {' or '.join(choices)} of y. A "
            "step that is given another passes it over, and returns 0."
        )
    if mpc._caveat is not None:
        paragraphs.append(f"Every step returns 0. {mpc._caveat}")
    return lines + [line for paragraph in paragraphs for line in ["", *wrap(paragraph, 95)]]


def _numbers(values: Sequence[float]) -> str:
    return f"[{', '.join(f'{value:.9g}' for value in values)}]"


def _needs(source: Source, tables: Tables, sizes: dict[str, int], name: str) -> list[str]:
    """Bounds on the memory and on the work of a step. They follow the structs of loop.h."""
    variables = sizes["VARIABLES"]
    step = sizes["STATES"] + sizes["INPUTS"] + sizes["MEASURED"] + 1
    reals = sizes["PARAMETERS"] + 2 * sizes["ROWS"] + 2 * variables * (variables + 3)
    doubles = 2 * sizes["PARAMETERS"] + variables + 3 * step + 4 * sizes["OUTPUTS"]
    doubles += sizes["SIDES"]
    integers = 3 * variables + sizes["MEASURED"] + 26
    loop = np.dtype(source.real).itemsize * reals + 8 * doubles + 4 * integers
    stack = _FRAME_BYTES + 8 * (4 * step + 10 * sizes["OUTPUTS"] + 4 * sizes["INPUTS"])
    return [
        "The sizes are for gcc at -O2 or -Os on a Cortex-M4. Other builds may need more.",
        f"Flash: {source.bytes + _CODE_BYTES} bytes at most, of which {source.bytes} are tables.",
        f"RAM: {loop} bytes at most for a {name}_loop, and {stack} of stack.",
        f"Work: a step takes at most {tables.most_iterations} iterations of the solver, and",
        f"{ceil(tables.most_products / 1e6)} million multiplications. If no limit binds it takes "
        "no iteration.",
    ]
