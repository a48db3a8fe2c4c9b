"""Imports run one way between the folders."""

import ast
from pathlib import Path

import pytest

import hyipa

PACKAGE = Path(hyipa.__file__).parent
LEAVES = {"arrays", "errors", "files", "intervals", "native"}
MAY_IMPORT = {
    "errors": set(),
    "arrays": set(),
    "files": set(),
    "intervals": {"display"},
    "native": set(),
    "data": set(),
    "model": {"data", "display"},
    "calculus": {"model"},
    "codegen": {"model", "calculus"},
    "engine": {"calculus"},
    "display": set(),
    "blocks": {"model"},
    "discrete": {"data", "display"},
    "markov": {"display"},
    "estimators": {"model", "calculus", "sampling", "data", "display"},
    "optimize": {"model", "calculus", "engine", "sampling", "estimators", "data", "display"},
    "sampling": {"model", "calculus", "codegen", "engine", "display"},
}


def imports(node):
    """The modules imported at run time."""
    if isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{each.name}" for each in node.names)
    elif isinstance(node, ast.Import):
        yield from (each.name for each in node.names)
    elif not (isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test)):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def imported_by(folder):
    files = [PACKAGE / f"{folder}.py"] if folder in LEAVES else (PACKAGE / folder).rglob("*.py")
    return {name for file in files for name in imports(ast.parse(file.read_text(encoding="utf-8")))}


def test_every_folder_has_its_place():
    assert {path.stem for path in PACKAGE.glob("[a-z]*") if path.suffix != ".typed"} == {*MAY_IMPORT, "cli"}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_what_lies_above_it(folder):
    used = {name.split(".")[1] for name in imported_by(folder) if name.startswith("hyipa.")}
    assert used <= MAY_IMPORT[folder] | LEAVES | {folder}


def test_the_engine_sees_no_symbols():
    assert not any(name.startswith("sympy") for name in imported_by("engine"))
