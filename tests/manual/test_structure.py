"""Rules about the source as a whole that import-linter cannot state."""

import ast
import pkgutil
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def modules_by_class_name():
    modules = defaultdict(list)
    for path in sorted(ROOT.glob("entityrt/**/*.py")):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                modules[node.name].append(module)
    return modules


def modules_that_pin(name):
    """The modules that define a class of this name which surface.txt lists as public."""
    lines = Path(__file__).with_name("surface.txt").read_text("utf-8").splitlines()
    paths = {line.partition("(")[0].partition(" ")[0] for line in lines}
    return {pkgutil.resolve_name(path).__module__ for path in paths if path.endswith(f".{name}")}


def test_no_two_classes_share_a_name_unless_both_are_public():
    shared = {name: modules for name, modules in modules_by_class_name().items() if len(modules) > 1}
    clashes = [f"{name}: {modules}" for name, modules in shared.items() if modules != sorted(modules_that_pin(name))]
    assert not clashes, "\n".join(clashes)


@pytest.mark.typing
def test_no_module_is_in_an_import_cycle():
    """import-linter compares siblings, so it misses a cycle through a package's own `__init__.py`."""
    import grimp  # It comes with the `lint` extra.

    graph = grimp.build_graph("entityrt", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) - {module} for module in graph.modules}
    assert set(TopologicalSorter(imports).static_order()) == graph.modules  # A cycle raises CycleError.
