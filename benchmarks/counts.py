"""What the routes would do on a GPU, counted on the stand-in, and the times that those counts project."""

import json
import subprocess
import sys
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import torch

from devtools import simulated_gpu as standin
from devtools.tables import Row

from .harness import Settings, remembered, report

ROOT = Path(__file__).parents[1]


def run(settings: Settings, kind: str = "dense") -> None:
    if torch.version.cuda:
        print("\n## counts\n\nSkipped: the stand-in needs a torch without CUDA.")
        return
    sizes = {"dense": [4096], "native": [105_569], "projected": [4096, 16_384, 100_000]}[kind]
    gpus = (75,) if settings.quick else {"dense": (89,), "native": (80,), "projected": (80, 89)}[kind]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "benchmarks.counted_routes", str(standin.build(Path(folder)))]

        def count(*arguments: object) -> list[Row]:
            whole = [*command, *map(str, arguments)]
            return json.loads(subprocess.run(whole, stdout=subprocess.PIPE, check=True, cwd=ROOT).stdout)

        for n, gpu in product(settings.sizes_or(sizes, [700]), gpus):
            rows += remembered(settings, ("counts", kind, n, gpu), partial(count, gpu, n, kind))
    if kind == "projected":
        rows.sort(key=lambda row: row["input"])
    report({"dense": "counts", "native": "native_counts"}.get(kind, kind), rows, settings)
