"""Names that load on first use."""

import ast
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import entityrt
import entityrt.history


@pytest.mark.parametrize("package", [entityrt, entityrt.history])
def test_each_export_is_what_a_type_checker_takes_it_for(package):
    tree = ast.parse(Path(package.__file__).read_text("utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and "entityrt" in node.module]
    declared = {each.name: getattr(import_module(node.module), each.name) for node in imports for each in node.names}
    assert {name: getattr(package, name) for name in package.__all__} == declared
    assert not hasattr(package, "Contxt")


def test_listing_entities_loads_none_of_the_rest_of_history():
    program = "import sys, entityrt.cli.ps; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert not {"entityrt.history.results", "entityrt.entities.model.journal", "entityrt.runtime"} & set(loaded)
