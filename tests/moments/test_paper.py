"""The paper's tables agree with ours to the digits printed, but for the differences that the manual explains."""

import pytest

from devtools.paper import tables
from devtools.toolchain import ROOT

# Rows whose spectrum was drawn at random, or cannot be the one that the paper defines.
OTHER_SPECTRA = {
    "bounds": {"lognormal", "clustered"},
    "transforms": {"lognormal", "clustered", "bimodal"},
    "box_cox": {"lognormal", "clustered", "bimodal"},
}
CORRECTIONS = {
    "bounds": {
        ("geometric", "U4"): "38.3 [38.2]",
        ("geometric", "U8"): "9.4 [38.2]",
        ("uniform", "U4"): "28.8 [28.7]",
        ("uniform", "U8"): "5.7 [5.6]",
        ("uniform", "L8"): "8.7 [7.6]",
        ("two-point", "L2"): "0.0 [5.1]",
    },
    "asymptotic_fit": {("fitted", "exponent"): "1.295 [1.301]", ("fitted", "coefficient"): "1.794 [1.820]"},
    "transforms": {("geometric", "M, m = 6"): "714.4 [714.5]"},
}


@pytest.mark.parametrize("name", tables.TABLES)
def test_table(name):
    rows = [row for row in tables.compared(name) if row[""] not in OTHER_SPECTRA.get(name, ())]
    differences = {(row[""], column): cell for row in rows for column, cell in row.items() if "[" in cell}
    assert differences == CORRECTIONS.get(name, {})
    assert name != "k0m_errors" or sum(len(row) - 1 for row in rows) == 81


@pytest.mark.parametrize("name", OTHER_SPECTRA)
def test_the_manual_shows_todays_figures(name):
    assert tables.as_markdown(name) in (ROOT / "docs/method/paper.md").read_text(encoding="utf-8")
