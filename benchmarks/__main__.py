"""Run all benchmarks, or those named, each in a process of its own. Prints Markdown."""

import os
import platform
import subprocess
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

PARTS = (
    "peers",
    "online",
    "horizon",
    "tube",
    "explicit",
    "firmware",
    "rigs",
    "chain",
    "learning",
    "growth",
    "reachability",
    "outputs",
    "startup",
)
# These take so long that they run only when named.
ON_REQUEST = ("sweep",)
PACKAGES = (
    "setreach",
    "numpy",
    "scipy",
    "daqp",
    "polytope",
    "pypoman",
    "zonoopt",
    "cvxopt",
    "cvxpy",
    "osqp",
)


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def main():
    chosen = sys.argv[1:] or PARTS
    if set(chosen) - {*PARTS, *ON_REQUEST}:
        sys.exit(f"Choose from: {', '.join(PARTS + ON_REQUEST)}")
    packages = (*PACKAGES, "drake") if find_spec("pydrake") else PACKAGES
    print(f"{processor()}, {os.cpu_count()} cores, {platform.system()} {platform.machine()}.")
    print(
        f"Python {platform.python_version()}, "
        + ", ".join(f"{p} {version(p)}" for p in packages)
        + ".",
        flush=True,
    )
    one_thread = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    for part in chosen:
        subprocess.run([sys.executable, "-m", f"benchmarks.{part}"], env=one_thread, check=True)


if __name__ == "__main__":
    main()
