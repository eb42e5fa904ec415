"""``python -m setreach``: the paper's example, solved in three ways."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryFile

from . import __version__


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the comparison and write the two figures."""
    parser = argparse.ArgumentParser(
        prog="python -m setreach",
        description="Design three controllers for the example of Attar and Lucia's paper (from the "
        "known model, with the paper's zonotopes, and with setreach's defaults), print a "
        "comparison, and write the paper's two figures as PNG files.",
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=Path(),
        metavar="FOLDER",
        help="where to write the figures (default: the current folder)",
    )
    parser.add_argument("--version", action="version", version=f"setreach {__version__}")
    folder = parser.parse_args(arguments).output

    from . import _demo  # after parsing, so that --help does not wait for matplotlib

    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()  # fail before the work, not after it
        designs = _demo.design_controllers()
        print(_demo.comparison(designs), end="\n\n")
        figures = {
            "setreach_sets.png": _demo.sets_figure(designs),
            "setreach_inputs.png": _demo.inputs_figure(designs),
        }
        for name, figure in figures.items():
            figure.savefig(folder / name, dpi=150)
            print(f"Wrote {folder / name}")
    except OSError as error:
        sys.exit(
            f"Cannot write the figures to {folder.absolute()}: {error.strerror}. Run this in a "
            "folder that you may write to, or name one with --output FOLDER."
        )


if __name__ == "__main__":
    main()
