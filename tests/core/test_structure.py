"""The shape of the source, where the import rules in pyproject.toml cannot express it."""

import ast
import graphlib

import grimp

from helpers import ROOT

SOURCES = [path for top in ("pipeline", "plugins") for path in (ROOT / top).rglob("*.py")]
# Of namedtuple, os and Hydra.
OTHER_LIBRARIES = {"_replace", "_exit", "_target_", "_apply_overrides_to_config", "_normalize_file_name"}


def test_no_modules_import_each_other_even_for_types():
    graph = grimp.build_graph("episweep", "episweep_plugins", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_no_file_reaches_into_the_private_attributes_of_another():
    strays = []
    for path in SOURCES:
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        strays += [
            f"{path.name}: {ast.unparse(node)}"
            for node in attributes
            if node.attr.startswith("_")
            and not node.attr.startswith("__")
            and ast.unparse(node.value) not in ("self", "cls")
            and node.attr not in own | OTHER_LIBRARIES
        ]
    assert not strays
