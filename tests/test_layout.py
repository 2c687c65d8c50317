"""Data flow one way through the folders, and no module imports itself by way of others."""
import ast
from graphlib import TopologicalSorter

from helpers import ROOT

PACKAGE = ROOT/"firedrake_gst"
ORDER = ["errors", "support", "tape", "recording", "templates", "solvers", "steps", "checks", "engines", "propagator",
         "norms", "restart", "results", "eigen", "response", "analysis", "plot", "__init__"]


def imports():
    """For each module, the modules of the package that it imports."""
    modules = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    found = {module: set() for module in modules}
    for module, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = (*module[:-node.level], *filter(None, (node.module or "").split(".")))
                for name in node.names:
                    choices = (*source, name.name), (*source, name.name, "__init__"), source, (*source, "__init__")
                    found[module].add(next(choice for choice in choices if choice in modules))
    return found


def test_folders_import_only_earlier_folders():
    assert not [(module, other) for module, others in imports().items() for other in others
                if ORDER.index(other[0]) > ORDER.index(module[0])]


def test_there_is_no_import_circle():
    graph = imports()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)
