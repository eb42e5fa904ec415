"""Rules of the source that are easy to break unnoticed."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import setreach

PACKAGE = Path(setreach.__file__).parent


LAYERS = ["numerics", "sets", "matrix_sets", "reachability", "systems", "control"]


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
        for path in PACKAGE.rglob("*.py")
        for node in nodes_of(path, ast.Constant)
        if isinstance(node.value, float) and 0 < node.value < 0.001 and path.name != "tolerance.py"
    ]
    assert not strays


def test_a_layer_imports_only_the_layers_below_it():
    wrong = [
        (path.name, node.module)
        for level, layer in enumerate(LAYERS)
        for path in (PACKAGE / layer).rglob("*.py")
        for node in nodes_of(path, ast.ImportFrom)
        if node.level == len(path.relative_to(PACKAGE).parts)
        and (node.module or "").partition(".")[0] in LAYERS[level + 1 :]
    ]
    assert not wrong


def test_no_package_uses_an_underscore_name_of_another():
    of_named_tuples_and_os = {"_replace", "_asdict", "_fields", "_make", "_exit"}
    strays = []
    for folder in (path.parent for path in PACKAGE.glob("*/__init__.py")):
        files = [*folder.rglob("*.py"), PACKAGE / "_value.py"]
        nodes = [(path, node) for path in files for node in nodes_of(path, ast.AST)]
        own = {node.name for _, node in nodes if isinstance(node, ast.FunctionDef)}
        for _, node in nodes:
            if isinstance(getattr(node, "ctx", None), ast.Store):
                own.add(getattr(node, "attr", None) or getattr(node, "id", None))
        strays += [
            (path.name, node.attr)
            for path, node in nodes
            if isinstance(node, ast.Attribute)
            and node.attr.startswith("_")
            and not node.attr.endswith("__")
            and node.attr not in own | of_named_tuples_and_os
        ]
    assert not strays
