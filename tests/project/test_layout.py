"""The rules of docs/reference/contributing.md that ruff has none for."""

import ast
import graphlib
import re

from devtools.toolchain import ROOT
from torch_tracelogdet.common import tuning

PACKAGE = "torch_tracelogdet"
LAYERS = "errors ops common moments kernels matrices linalg neighbours blocks routes planning autograd prediction "
LAYERS += "fitting api deep nn "
LAYERS += "distributions gpytorch sklearn"


def imports_of(path):
    """The modules, as tuples of names. Those under TYPE_CHECKING and in functions count too."""
    home = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = (
                *(home[: len(home) - node.level + 1] if node.level else ()),
                *filter(None, (node.module or "").split(".")),
            )
            for alias in node.names:
                place = ROOT.joinpath(*base, alias.name)
                yield (*base, alias.name) if place.is_dir() or place.with_suffix(".py").exists() else base


GRAPH = {
    path.relative_to(ROOT).with_suffix("").parts: {name for name in imports_of(path) if name[0] == PACKAGE}
    for path in (ROOT / PACKAGE).rglob("*.py")
}


def test_imports_point_down():
    rank = LAYERS.split().index
    assert len(GRAPH) > 100
    for module, imported in GRAPH.items():
        for other in imported if not module[1].startswith("_") else ():
            assert rank(other[1]) <= rank(module[1]), (module, other)


def test_no_route_imports_another():
    for module, imported in GRAPH.items():
        assert module[1] != "routes" or {other[2] for other in imported if other[1] == "routes"} <= {module[2]}, module


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) >= len(GRAPH)


def test_only_the_benchmarks_import_the_benchmarks():
    for folder, barred in (
        (PACKAGE, {"benchmarks", "devtools", "tests"}),
        ("devtools", {"benchmarks", "tests"}),
        ("tests", {"benchmarks"}),
    ):
        for path in (ROOT / folder).rglob("*.py"):
            assert not barred & {name[0] for name in imports_of(path)}, path


def nodes_in(*folders):
    """Each node of each file, with its place."""
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield f"{path}:{getattr(node, 'lineno', 0)}", node


def test_one_assignment_to_a_statement():
    """Values may be assigned together only where one needs what another replaces."""
    for place, node in nodes_in(PACKAGE, "benchmarks", "devtools", "examples"):
        if isinstance(node, ast.Assign) and all(isinstance(x, ast.Tuple) for x in (node.targets[0], node.value)):
            targets, values = node.targets[0].elts, node.value.elts
            is_unpacking = any(isinstance(x, ast.Starred) for x in (*targets, *values))
            later = {ast.unparse(x) for value in values[1:] for x in ast.walk(value)}
            assert is_unpacking or later & set(map(ast.unparse, targets[:-1])), place


def test_no_statement_hides_in_an_expression():
    for place, node in nodes_in(PACKAGE):
        if isinstance(node, ast.Call):
            assert not any(isinstance(x, ast.NamedExpr) for x in node.args), f"{place} assigns in an argument"
        if isinstance(node, ast.IfExp):
            assert not any(isinstance(x, ast.IfExp) for x in (node.body, node.orelse)), f"{place} chains conditions"
        if isinstance(node, ast.For | ast.Expr):
            inner = node.iter if isinstance(node, ast.For) else node.value
            assert not isinstance(inner, ast.IfExp), f"{place} needs an if statement"


def test_a_docstring_says_what_its_function_does():
    """It starts with a verb, such as "Returns" or "Bounds". A property's may name the thing instead."""
    for place, node in nodes_in(PACKAGE):
        if isinstance(node, ast.FunctionDef) and ast.get_docstring(node):
            first = ast.get_docstring(node).split()[0].rstrip(",")
            is_verb = re.fullmatch("[A-Z][a-z]+s", first) and first not in ("As", "Its", "This")
            is_property = any("property" in ast.unparse(x) for x in node.decorator_list)
            assert is_verb or (is_property and first in ("The", "A", "An", "Whether", "How", "What")), place


def test_every_constant_in_tuning_is_shared():
    sources = [path.read_text(encoding="utf-8") for path in (ROOT / PACKAGE).rglob("*.py")]
    for name in filter(str.isupper, vars(tuning)):
        assert sum(bool(re.search(rf"tuning\.{name}\b", source)) for source in sources) > 1, name
