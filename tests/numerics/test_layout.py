"""Two rules of the source that are easy to break unnoticed."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import setreach

PACKAGE = Path(setreach.__file__).parent


def nodes_of(path, kind):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def test_the_modules_of_numerics_import_each_other_in_no_circle():
    imports = {
        path.stem: {
            node.module or alias.name
            for node in nodes_of(path, ast.ImportFrom)
            for alias in node.names
            if node.level == 1
        }
        for path in (PACKAGE / "numerics").glob("*.py")
    }
    order = list(TopologicalSorter(imports).static_order())  # a circle raises a CycleError
    assert order.index("tolerance") < order.index("arrays") < order.index("program")


def test_small_constants_are_in_tolerance_py():
    strays = [
        (path.name, node.lineno)
        for folder in ("numerics", "sets")
        for path in (PACKAGE / folder).rglob("*.py")
        for node in nodes_of(path, ast.Constant)
        if isinstance(node.value, float) and 0 < node.value < 0.001 and path.name != "tolerance.py"
    ]
    assert not strays
