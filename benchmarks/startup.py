"""`import setreach` beside importing only what it needs of NumPy and SciPy.

Whole processes are timed, the interpreter included.
"""

import compileall
import subprocess
import sys

from .measure import duration, goal, race, row, table, times


def importing(modules):
    return lambda: subprocess.run([sys.executable, "-c", f"import {modules}"], check=True)


if __name__ == "__main__":
    compileall.compile_dir("setreach", quiet=1)  # as an install does
    ours, theirs = race(importing("setreach"), importing("numpy, scipy.linalg, scipy.spatial"))[1]
    table(
        "Start-up", "`import setreach`", "NumPy, `scipy.linalg`, `scipy.spatial`", "Ratio", "Goal"
    )
    row(duration(ours), duration(theirs), times(ours / theirs), goal("1.5x", ours <= 1.5 * theirs))
