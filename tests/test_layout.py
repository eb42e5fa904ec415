"""Rules of the source that are easy to break unnoticed."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import setreach

PACKAGE = Path(setreach.__file__).parent


# The solvers check the budget, and the limits check their arguments, so these two are one layer.
BASE = ["numerics", "runtime"]
LAYERS = [*BASE, "sets", "matrix_sets", "reachability", "systems", "control"]


def nodes_of(path, kind):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def test_the_modules_of_the_base_import_each_other_in_no_circle():
    paths = [path for folder in BASE for path in (PACKAGE / folder).glob("*.py")]
    imports = {
        path.stem: {
            part
            for node in nodes_of(path, ast.ImportFrom)
            for part in ((node.module or "").rpartition(".")[2], *(a.name for a in node.names))
            if node.level and part != path.stem
        }
        for path in paths
    }
    order = list(TopologicalSorter(imports).static_order())  # a circle raises a CycleError
    ranks = [order.index(name) for name in ("tolerance", "arguments", "budget", "qp", "lp")]
    assert ranks == sorted(ranks)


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
        and (node.module or "").partition(".")[0] in LAYERS[max(level + 1, len(BASE)) :]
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
