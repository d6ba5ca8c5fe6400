"""The rules on imports of docs/reference/contributing.md."""

import ast
import graphlib

from devtools.toolchain import ROOT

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
