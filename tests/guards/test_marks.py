import re

from devtools.toolchain import ROOT
from tests.guards import test_accuracy, test_bounds  # noqa: F401
from tests.guards.loosening import TESTED


def test_the_marked_constants_are_the_tested_ones():
    package = ROOT / "torch_tracelogdet"
    marked = {
        ".".join([*path.relative_to(package).with_suffix("").parts, name])
        for path in package.rglob("*.py")
        for name in re.findall(r"^(\w+) = .*  # guard$", path.read_text(encoding="utf-8"), re.MULTILINE)
    }
    assert marked == TESTED
