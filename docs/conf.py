"""Sphinx settings for `make docs`."""

import sys
from pathlib import Path

from setreach import __version__

sys.path.insert(0, str(Path(__file__).parent))

project = "setreach"
release = __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.linkcode",
    "sphinx.ext.napoleon",
    "source_pages",
]
html_theme = "furo"
html_show_copyright = False
default_role = "py:obj"  # A name in single backticks becomes a link if it has a reference entry.
myst_heading_anchors = 3
toc_object_entries_show_parents = "hide"

# The special methods that the reference shows, and how a user writes each.
OPERATORS = {
    "__call__": "self(x)",
    "__add__": "self + other",
    "__sub__": "self - other",
    "__rsub__": "other - self",
    "__neg__": "-self",
    "__mul__": "self * other",
    "__truediv__": "self / divisor",
    "__matmul__": "self @ other",
    "__rmatmul__": "matrix @ self",
    "__and__": "self & other",
    "__or__": "self | other",
    "__getitem__": "self[dims]",
    "__contains__": "other in self",
    "__le__": "self <= other",
    "__lt__": "self < other",
    "__ge__": "self >= other",
    "__gt__": "self > other",
    "__eq__": "self == other",
}

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "inherited-members": "object, BaseException, list, tuple",
    "special-members": ", ".join(OPERATORS),
}


def skip_unexplained_operators(app, what, name, member, skip, options):
    """Leave out an operator with no docstring of its own, such as a dataclass's `==`."""
    return True if name in OPERATORS and not member.__doc__ else None


def spell_operators(app, what, name, member, options, lines):
    if spelling := OPERATORS.get(name.rpartition(".")[2]):
        lines[:0] = [f"``{spelling}``", ""]


# Napoleon takes the text before a colon for a type, in the first line of a result or an attribute.
# Our types are in the annotations, so "The set {x : A x <= b}" must stay in one piece.
HIDDEN_COLON = "\ue000"


def hide_colons(app, what, name, member, options, lines):
    for i, line in enumerate(lines):
        opens_result = i > 0 and lines[i - 1].strip() in ("Returns:", "Yields:")
        if opens_result or (i == 0 and what in ("attribute", "property", "data")):
            lines[i] = line.replace(":", HIDDEN_COLON)


def restore_colons(app, what, name, member, options, lines):
    lines[:] = [line.replace(HIDDEN_COLON, ":") for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", hide_colons, priority=400)  # Napoleon's is 500
    app.connect("autodoc-process-docstring", restore_colons, priority=600)
    app.connect("autodoc-skip-member", skip_unexplained_operators)
    app.connect("autodoc-process-docstring", spell_operators)
