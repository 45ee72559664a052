"""Imports run one way, inside functions too, and nothing asks which method it has."""

import ast
import graphlib
import re
from pathlib import Path

import robustkf as rk
from robustkf._engine.fields import EXPONENTIAL, PUBLIC
from robustkf._methods import METHODS

PACKAGE = Path(rk.__file__).parent
# From the bottom up, as in docs/architecture.md. A module may import its own layer and those below.
LAYERS = [
    "_version _core _kernels",
    "_inputs",
    "_model _intervals",
    "_engine",
    "_calibrate",
    "_methods _plots",
    "_results",
    "_filter _forecast _simulate _sensitivity _calibration _fit _stream _nile exponential",
    "_compare _corrections _clean",
    "_cli _released",
    "__init__ __main__ _demo",
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer.split()}
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    for node in ast.walk(SOURCES[module]):
        if isinstance(node, ast.Import) and any(a.name == "robustkf" for a in node.names):
            yield "__init__"
        if not isinstance(node, ast.ImportFrom):
            continue
        assert node.level or not node.module.startswith("robustkf"), "imports are relative"
        base = module.split(".")[: -node.level] + (node.module or "").split(".")
        for alias in node.names if node.level else ():
            whole = [*filter(None, base), alias.name]
            homes = (whole, [*whole, "__init__"], whole[:-1], [*whole[:-1], "__init__"])
            yield next((name for name in map(".".join, homes) if name in SOURCES), whole[0])


def test_no_module_imports_a_higher_layer():
    for module in SOURCES:
        for other in imports(module):
            assert HEIGHT[other.split(".")[0]] <= HEIGHT[module.split(".")[0]], (module, other)


def test_no_imports_go_round_in_a_circle():
    graph = {module: set(imports(module)) for module in SOURCES}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("_inputs.checks") < order.index("_filter") < order.index("__init__")


def test_nothing_asks_which_method_it_has():
    for module, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
                assert not METHODS.keys() & re.findall(r"\w+", ast.unparse(node.args[1])), module


def test_no_two_classes_have_the_same_name():
    homes = {}
    for module, tree in SOURCES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                assert homes.setdefault(node.name, module) == module, node.name


def test_results_have_the_fields_of_the_table():
    declared = [name for name in rk.Estimate.__annotations__ if not name.startswith("_")]
    assert sorted(declared) == sorted([*PUBLIC, "state_names"])
    assert EXPONENTIAL.keys() <= rk.exponential.Result.__annotations__.keys()
