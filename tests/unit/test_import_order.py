"""The package reads downwards: every import, however it is written, points to a floor above."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pytest

import hyipa

PACKAGE = Path(hyipa.__file__).parent
INTERFACE = "__init__"
FLOORS = [
    *("sources", "storage", "errors", "arrays", "files", "named", "native", "cache"),
    *("data", "display", "statistics"),
    *("model", "calculus", "codegen", "engine", "runtime", "gradients", "sampling"),
    *("replay", "derivation", "optimize", "blocks", "discrete", "markov"),
    *(INTERFACE, "cli", "__main__"),
]
LEAVES = FLOORS[: FLOORS.index("model")]


def name_of(file):
    return ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


FILES = {name_of(file): file for file in PACKAGE.rglob("*.py")}


def floor_of(module):
    return INTERFACE if module == "hyipa" else module.split(".")[1]


def home_of(name):
    """The module of ours that holds a dotted name, or else the other package that does."""
    while name not in FILES and "." in name:
        name = name.rpartition(".")[0]
    return name


def names_imported(node, package):
    match node:
        case ast.Import(names=aliases):
            yield from (alias.name for alias in aliases)
        case ast.ImportFrom(module=module, level=level, names=aliases):
            base = importlib.util.resolve_name("." * level + (module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in aliases)
        case ast.Call(func=function, args=[ast.Constant(value=str(name)), *_]) if is_importer(function):
            yield importlib.util.resolve_name(name, package)
        case ast.Call(func=function, args=[ast.JoinedStr() as text, *_]) if is_importer(function):
            # A name that is put together could be any module of ours.
            if "hyipa" in ast.unparse(text):
                yield "hyipa"
        case ast.Constant(value=str(text)) if text.startswith("hyipa.") and home_of(text) != "hyipa":
            yield text


def is_importer(function):
    return ast.unparse(function).endswith(("import_module", "__import__"))


def imports(source, package):
    nodes = ast.walk(ast.parse(source))
    return {home_of(name) for node in nodes for name in names_imported(node, package)}


@pytest.fixture(scope="module")
def imported():
    found = {
        module: imports(file.read_text("utf-8"), name_of(file.parent / "__init__.py")) - {module}
        for module, file in FILES.items()
    }
    # Opening a pickle imports whichever class it names, as `pickle` itself would.
    found["hyipa.storage.formats"].remove("hyipa")
    return found


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ("if TYPE_CHECKING:\n    from hyipa.sampling.path import Path", "hyipa.sampling.path"),
        ("def late():\n    from hyipa.sampling import path", "hyipa.sampling.path"),
        ("from ..sampling.path import Path", "hyipa.sampling.path"),
        ("from . import tables", "hyipa.display.tables"),
        ("import hyipa.sampling.path as path", "hyipa.sampling.path"),
        ("importlib.import_module('..sampling.path', __package__)", "hyipa.sampling.path"),
        ("HOME = 'hyipa.sampling.path'", "hyipa.sampling.path"),
        ("import_module(f'hyipa.{name}')", "hyipa"),
        ("import hyipa as hy", "hyipa"),
        ("from hyipa import simulate", "hyipa"),
    ],
)
def test_every_way_to_import_is_counted(source, found):
    assert imports(source, "hyipa.display") == {found}


def test_every_folder_has_its_floor():
    assert {floor_of(module) for module in FILES} == set(FLOORS)


def test_each_floor_uses_only_those_above_it(imported):
    downward = [
        f"{module} imports {other}"
        for module, others in imported.items()
        for other in others & FILES.keys()
        if FLOORS.index(floor_of(other)) > FLOORS.index(floor_of(module))
    ]
    assert downward == []


def test_no_modules_form_a_cycle(imported):
    ordered = graphlib.TopologicalSorter(imported).static_order()  # raises CycleError, with the cycle
    assert set(ordered) >= FILES.keys()


def test_the_engine_sees_no_symbols(imported):
    reached = {module for module in FILES if floor_of(module) == "engine"}
    while more := {other for module in reached for other in imported.get(module, ())} - reached:
        reached |= more
    assert "sympy" not in reached
    assert {floor_of(module) for module in reached & FILES.keys()} <= {*LEAVES, "calculus", "engine"}


def test_no_folder_shadows_a_public_name():
    assert set(FLOORS) & set(hyipa.__all__) == {"blocks", "discrete", "markov"}


def test_the_folders_of_unit_tests_are_those_of_the_package():
    folders = {file.parent.name for file in Path(__file__).parent.glob("*/test_*.py")}
    assert folders <= set(FLOORS)
