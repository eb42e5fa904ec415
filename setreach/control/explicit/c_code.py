"""An explicit law as C99, which repeats `Table.locate` and `InputSet.saturated`."""

from __future__ import annotations

from pathlib import Path
from string import Template
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..._version import __version__
from ...numerics.tolerance import FEASIBILITY_TOLERANCE, SINGLE_PRECISION
from ..c_text import array, check_name, comment, listed, write_files
from .regions import FARTHEST

if TYPE_CHECKING:
    from .law import ExplicitLaw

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

/* An AVR would copy plain constants into its small RAM. Its flash takes other instructions to read,
 * and these reach only the first 64 KB. */
#ifdef __AVR__
#include <avr/pgmspace.h>
#if ${entries}L * __SIZEOF_DOUBLE__ > 60000L
#error "The tables of this law are too large for an AVR: use a shorter horizon."
#endif
#define ${name}_FLASH PROGMEM
#define ${name}_READ(to, from) memcpy_P(&(to), from, sizeof(to))
#else
#define ${name}_FLASH
#define ${name}_READ(to, from) ((to) = *(from))
#endif

$tables

static double ${name}_at(const double *table, int i)
{
    double entry;
    ${name}_READ(entry, table + i);
    return entry;
}

static long ${name}_first_row(int region)
{
    long row;
    ${name}_READ(row, ${name}_starts + region);
    return row;
}

/* a . p, for a row that begins with a. */
static double ${name}_dot(const double *row, const double *p, int count)
{
    double sum = 0.0;
    int i;
    for (i = 0; i < count; i++) sum += ${name}_at(row, i) * p[i];
    return sum;
}

/* By how much p breaks the row a . p <= b. */
static double ${name}_excess(const double *row, const double *p)
{
    return ${name}_dot(row, p, ${name}_STATES) - ${name}_at(row, ${name}_STATES);
}

int ${name}_step(const double *x, double *u)
{
    /* Some small processors have a double of only 32 bits. */
    const double tolerance = sizeof(double) < 8 ? $single : $tolerance;
    double p[${name}_STATES], least = 0.0;
    long row;
    int i, region, found = -1;

    for (i = 0; i < ${name}_STATES; i++) {
        p[i] = (x[i] - ${name}_at(${name}_center, i)) / ${name}_at(${name}_units, i);
        if (!(p[i] > -$farthest && p[i] < $farthest)) return -1;
    }
    for (row = 0; row < $edges; row++) {
        if (${name}_excess(${name}_domain[row], p) > tolerance) return -1;
    }

    /* Take the first region that holds p. If round-off leaves p between two, take the one whose
     * rows it breaks least. */
    for (region = 0; region < ${name}_REGIONS && (found < 0 || least > 0.0); region++) {
        double worst = 0.0;
        const long end = ${name}_first_row(region + 1);
        for (row = ${name}_first_row(region); row < end; row++) {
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
        const double scaled = ${name}_dot(law, p, ${name}_STATES) + ${name}_at(law, ${name}_STATES);
        u[i] = ${name}_at(${name}_steady_input, i) + ${name}_at(${name}_input_units, i) * scaled;
        if (u[i] < ${name}_at(${name}_lower, i)) u[i] = ${name}_at(${name}_lower, i);
        if (u[i] > ${name}_at(${name}_upper, i)) u[i] = ${name}_at(${name}_upper, i);
    }
$into_U    return found;
}
""")

_INTO_U = Template("""\
    {
        /* U is no box, so an input that round-off left outside is drawn towards its middle. */
        double offset[${name}_INPUTS], share = 1.0;
        for (i = 0; i < ${name}_INPUTS; i++) offset[i] = u[i] - ${name}_at(${name}_middle, i);
        for (row = 0; row < $count; row++) {
            const double *facet = ${name}_input_rows[row];
            const double value = ${name}_dot(facet, offset, ${name}_INPUTS);
            const double bound = ${name}_at(facet, ${name}_INPUTS);
            if (share * value > bound) share = bound / value;
        }
        for (i = 0; i < ${name}_INPUTS && share < 1.0; i++) {
            u[i] = ${name}_at(${name}_middle, i) + share * offset[i];
        }
    }
""")


def export(law: ExplicitLaw, folder: Path, name: str) -> tuple[Path, Path]:
    """See `ExplicitLaw.export_c`."""
    check_name(name)
    return write_files(folder, name, _header(law, name), _source(law, name))


def _header(law: ExplicitLaw, name: str) -> str:
    system, memory = law.system, law._sensing.memory
    lines = [*listed("x", system.state_names), *listed("u", system.input_names)]
    if (every := law._sensing.every) > 1:
        lines += ["", f"Take a step once every {every:d} samples of the logs, and hold the input."]
    if memory:
        lines += ["", "x holds past steps too: the outputs and then the inputs, each newest first."]
    if law._caveat is not None:
        lines += ["", *fill(law._caveat, 95).splitlines()]
    return _HEADER.substitute(
        name=name,
        version=__version__,
        signals=comment(lines),
        states=system.n_states,
        inputs=system.n_inputs,
        regions=len(law._table.laws),
    )


def _source(law: ExplicitLaw, name: str) -> str:
    table, planner, inputs = law._table, law._planner, law._inputs
    laws = table.laws.reshape(-1, table.dim + 1)
    # C has no infinity without <math.h>, so an open end of U is the largest float.
    largest = float(np.finfo(np.float32).max)
    lower, upper = np.nan_to_num([inputs.lower, inputs.upper], posinf=largest, neginf=-largest)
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
        "The limits of each input.": {"lower": lower, "upper": upper},
    }
    is_box = (np.count_nonzero(inputs.rows, axis=1) <= 1).all()
    if not is_box:
        groups["A row {a, b} of U means a . (u - middle) <= b."] = {
            "middle": inputs.center,
            "input_rows": np.column_stack([inputs.rows / inputs.sizes, inputs.bounds]),
        }
    tables = []
    for meaning, arrays in groups.items():
        lines = [array(f"{name}_{k}", v, f" {name}_FLASH") for k, v in arrays.items()]
        tables.append("\n".join([f"/* {meaning} */", *lines]))
    entries = sum(values.size for arrays in groups.values() for values in arrays.values())
    return _SOURCE.substitute(
        name=name,
        version=__version__,
        tables="\n\n".join(tables),
        entries=entries,
        edges=len(table.edges),
        tolerance=FEASIBILITY_TOLERANCE,
        single=SINGLE_PRECISION,
        farthest=FARTHEST,
        into_U="" if is_box else _INTO_U.substitute(name=name, count=len(inputs.rows)),
    )
