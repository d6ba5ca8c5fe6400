"""What the routes would do on a GPU, counted on the stand-in, and the times that those counts project."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

from devtools import simulated_gpu as standin

from .harness import Settings, report


def run(settings: Settings, kind: str = "dense") -> None:
    if torch.version.cuda:
        print("\n## counts\n\nSkipped: the stand-in needs a torch without CUDA.")
        return
    (n,), rows = settings.sizes_or([105_569 if kind == "native" else 4096], [1600]), []
    with tempfile.TemporaryDirectory() as folder:
        library = standin.build(Path(folder))
        for capability in (75,) if settings.quick else (80,) if kind == "native" else (89, 80, 75):
            command = [sys.executable, "-m", "benchmarks.counted_routes", str(library), str(capability), str(n), kind]
            rows += json.loads(
                subprocess.run(command, stdout=subprocess.PIPE, check=True, cwd=Path(__file__).parents[1]).stdout
            )
    report("native_counts" if kind == "native" else "counts", rows, settings)
