"""Measures every table of the manual, and writes it there. Run it with nothing else running: make tables

It keeps each finished suite, and each part of a long one, so after a stop it goes on where it was. To measure anew,
delete the folder that --out names. A page marks a table's place with <!-- table: NAME --> and <!-- end -->.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from devtools.tables import markdown

_DOCS = Path(__file__).resolve().parents[1] / "docs"
# A table's name, which is also its file's, and the arguments of the benchmark that makes it.
TABLES = {
    "deep_tables": "deep-tables",
    "emulation": "emulation",
    "optimisation": "optimisation",
    "deep_gp": "deep-gp --rounds 1",
    "deep_classes": "deep-classes --rounds 1",
    "deep_small": "deep-small",
    "deep_outputs": "deep-outputs",
    "deep_speed": "deep-speed",
    "deep_million": "deep-million",
    "fit": "fit",
    "spatial_fit": "spatial-fit",
    "million": "million",
    "entries": "entries --seed 2028",
    "kernels": "kernels --sizes 4096 5000",
    "small_steps": "small-steps",
    "large_step": "large-step",
    "cells": "cells",
    "dense": "dense",
    "streamed": "streamed",
    "prediction": "prediction --cap 10",
    "nats": "nats",
    "nats_composite": "nats-composite",
    "risk": "risk",
}
# Their steps are too small to gain much from a second thread.
_ON_ONE_THREAD = [name for name in TABLES if name.startswith(("deep_", "emulation", "optimisation"))]
_LEFT_OUT = {"lapack seconds", "Cholesky seconds", "abandoned", "TFLOP/s", "note", "least variance / exact"}
_LEFT_OUT |= {"gpytorch: RMSE, %", "gpytorch: KL", "gpytorch fast: RMSE, %"}


def _heading(column: str) -> str:
    return "ratio" if column == "x ours" else re.sub("^x ", "ratio to ", column)


def _write(name: str, out: Path) -> None:
    rows = json.loads((out / f"{name}.json").read_text())["rows"]
    table = markdown([{_heading(key): value for key, value in row.items() if key not in _LEFT_OUT} for row in rows])
    place = re.compile(f"(<!-- table: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    (page,) = (page for page in _DOCS.rglob("*.md") if place.search(page.read_text(encoding="utf-8")))
    text = place.sub(lambda found: f"{found[1]}\n{table}\n\n{found[2]}", page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")
    if (picture := _DOCS / "figures" / f"{name}.png").name in text:
        shutil.copy(out / picture.name, picture)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tables", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(TABLES)}; by default all")
    parser.add_argument("--out", type=Path, default=Path("results", "tables"))
    given = parser.parse_args()
    for name in given.names or TABLES:
        if not (given.out / f"{name}.json").exists():
            command = [sys.executable, "-m", "benchmarks", *TABLES[name].split(), "--resume", "--out", str(given.out)]
            subprocess.run(
                command, check=True, env=os.environ | ({"OMP_NUM_THREADS": "1"} if name in _ON_ONE_THREAD else {})
            )
        _write(name, given.out)


if __name__ == "__main__":
    main()
