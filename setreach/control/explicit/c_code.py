"""An explicit law as C99, which repeats `Table.locate` and `InputSet.saturated`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from string import Template
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..._version import __version__
from ...errors import DataError
from ...numerics.tolerance import FEASIBILITY_TOLERANCE, SINGLE_PRECISION
from .regions import FARTHEST

if TYPE_CHECKING:
    from .law import ExplicitLaw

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

_HEADER = Template("""\
/* An explicit MPC law, written by setreach $version.
 *
$signals
 */
#ifndef ${name}_H_INCLUDED
#define ${name}_H_INCLUDED

#define ${name}_STATES $states
#define ${name}_INPUTS $inputs
#define ${name}_REGIONS $regions

#ifdef __cplusplus
extern "C" {
#endif

/* Writes the input for the state x to u, and returns the number of the region, from 0.
 * If x is outside the domain, or holds a NaN or an infinity, it returns -1 and leaves u as it was.
 * It remembers nothing, so threads and interrupts may call it. */
int ${name}_step(const double *x, double *u);

#ifdef __cplusplus
}
#endif

#endif
""")

_SOURCE = Template("""\
/* An explicit MPC law, written by setreach $version. See $name.h. */
#include "$name.h"

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "This code must see NaN to refuse it: compile it without -ffast-math or -ffinite-math-only."
#endif

$tables

/* a . p, for a row that begins with a. */
static double ${name}_dot(const double *row, const double *p, int count)
{
    double sum = 0.0;
    int i;
    for (i = 0; i < count; i++) sum += row[i] * p[i];
    return sum;
}

/* By how much p breaks the row a . p <= b. */
static double ${name}_excess(const double *row, const double *p)
{
    return ${name}_dot(row, p, ${name}_STATES) - row[${name}_STATES];
}

int ${name}_step(const double *x, double *u)
{
    /* Some small processors have a double of only 32 bits. */
    const double tolerance = sizeof(double) < 8 ? $single : $tolerance;
    double p[${name}_STATES], least = 0.0;
    long row;
    int i, region, found = -1;

    for (i = 0; i < ${name}_STATES; i++) {
        p[i] = (x[i] - ${name}_center[i]) / ${name}_units[i];
        if (!(p[i] > -$farthest && p[i] < $farthest)) return -1;
    }
    for (row = 0; row < $edges; row++) {
        if (${name}_excess(${name}_domain[row], p) > tolerance) return -1;
    }

    /* Take the first region that holds p. If round-off leaves p between two, take the one whose
     * rows it breaks least. */
    for (region = 0; region < ${name}_REGIONS && (found < 0 || least > 0.0); region++) {
        double worst = 0.0;
        for (row = ${name}_starts[region]; row < ${name}_starts[region + 1]; row++) {
            const double excess = ${name}_excess(${name}_rows[row], p);
            if (excess > worst) worst = excess;
            if (found >= 0 && worst >= least) break;
        }
        if (found < 0 || worst < least) {
            found = region;
            least = worst;
        }
    }

    for (i = 0; i < ${name}_INPUTS; i++) {
        const double *law = ${name}_laws[(long)found * ${name}_INPUTS + i];
        const double scaled = ${name}_dot(law, p, ${name}_STATES) + law[${name}_STATES];
        u[i] = ${name}_steady_input[i] + ${name}_input_units[i] * scaled;
        if (u[i] < ${name}_lower[i]) u[i] = ${name}_lower[i];
        if (u[i] > ${name}_upper[i]) u[i] = ${name}_upper[i];
    }
$into_U    return found;
}
""")

_INTO_U = Template("""\
    {
        /* U is no box, so an input that round-off left outside is drawn towards its middle. */
        double offset[${name}_INPUTS], share = 1.0;
        for (i = 0; i < ${name}_INPUTS; i++) offset[i] = u[i] - ${name}_middle[i];
        for (row = 0; row < $count; row++) {
            const double *facet = ${name}_input_rows[row];
            const double value = ${name}_dot(facet, offset, ${name}_INPUTS);
            if (share * value > facet[${name}_INPUTS]) share = facet[${name}_INPUTS] / value;
        }
        for (i = 0; i < ${name}_INPUTS && share < 1.0; i++) {
            u[i] = ${name}_middle[i] + share * offset[i];
        }
    }
""")


def export(law: ExplicitLaw, folder: Path, name: str) -> tuple[Path, Path]:
    """See `ExplicitLaw.export_c`."""
    from ...io.guards import replacing

    _check_name(name)
    texts = _header(law, name).encode("ascii"), _source(law, name).encode("ascii")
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


def _check_name(name: object) -> None:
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


def _header(law: ExplicitLaw, name: str) -> str:
    system, memory = law.system, law._sensing.memory
    lines = [*_listed("x", system.state_names), *_listed("u", system.input_names)]
    if (every := law._sensing.every) > 1:
        lines += ["", f"Take a step once every {every:d} samples of the logs, and hold the input."]
    if memory:
        lines += ["", "x holds past steps too: the outputs and then the inputs, each newest first."]
    if law._caveat is not None:
        lines += ["", *fill(law._caveat, 95).splitlines()]
    return _HEADER.substitute(
        name=name,
        version=__version__,
        signals="\n".join(f" * {line}".rstrip() for line in lines),
        states=system.n_states,
        inputs=system.n_inputs,
        regions=len(law._table.laws),
    )


def _listed(array: str, names: Sequence[str]) -> list[str]:
    return [f'{array}[{i}] is "{_harmless(label)}"' for i, label in enumerate(names)]


def _harmless(label: str) -> str:
    """Text for a comment. Without *, ? and backslashes, nothing can end it or join two lines."""
    shown = label if len(label) <= _LONGEST_LABEL else label[:_LONGEST_LABEL] + "..."
    return re.sub(r"[^A-Za-z0-9 _.,:()\[\]+=%^/-]", lambda m: f"<U+{ord(m[0]):04X}>", shown)


def _source(law: ExplicitLaw, name: str) -> str:
    table, planner, inputs = law._table, law._planner, law._inputs
    laws = table.laws.reshape(-1, table.dim + 1)
    groups: dict[str, dict[str, NDArray[Any]]] = {
        "The tables are in the scaled state p = (x - center) / units.": {
            "center": planner.center,
            "units": planner.units,
        },
        "A row {a, b} means a . p <= b.": {"domain": table.edges},
        "Region i has the rows from starts[i] up to starts[i + 1].": {
            "starts": table.starts,
            "rows": table.rows,
        },
        "A row {f, g} for each region and input: u = steady_input + input_units (f . p + g).": {
            "laws": laws,
            "steady_input": planner.steady_input,
            "input_units": planner.radius,
        },
        "The limits of each input.": {"lower": inputs.lower, "upper": inputs.upper},
    }
    is_box = (np.count_nonzero(inputs.rows, axis=1) <= 1).all()
    if not is_box:
        groups["A row {a, b} of U means a . (u - middle) <= b."] = {
            "middle": inputs.center,
            "input_rows": np.column_stack([inputs.rows / inputs.sizes, inputs.bounds]),
        }
    tables = (
        "\n".join([f"/* {comment} */", *(_array(f"{name}_{k}", v) for k, v in arrays.items())])
        for comment, arrays in groups.items()
    )
    return _SOURCE.substitute(
        name=name,
        version=__version__,
        tables="\n\n".join(tables),
        edges=len(table.edges),
        tolerance=FEASIBILITY_TOLERANCE,
        single=SINGLE_PRECISION,
        farthest=FARTHEST,
        into_U="" if is_box else _INTO_U.substitute(name=name, count=len(inputs.rows)),
    )


def _array(name: str, values: NDArray[Any]) -> str:
    """A constant array. Python's shortest digits give C the same bits back."""
    kind = "double" if values.dtype.kind == "f" else "long"
    shape = "".join(f"[{length}]" for length in values.shape)
    if values.ndim == 1:
        body = fill(
            ", ".join(map(repr, values.tolist())),
            100,
            initial_indent="    ",
            subsequent_indent="    ",
            break_on_hyphens=False,
        )
    else:
        body = ",\n".join(f"    {{{', '.join(map(repr, row))}}}" for row in values.tolist())
    return f"static const {kind} {name}{shape} = {{\n{body}\n}};"
