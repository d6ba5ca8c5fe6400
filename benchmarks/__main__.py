"""The benchmarks. Each prints a table, and writes JSON and plots. See docs/reference/benchmarks.md."""

import argparse
import importlib
import sys
import traceback
from pathlib import Path

import torch

from .harness import Settings, machine, why_no_gpu

# A suite's module, function and arguments. A module is imported only if it runs, since some need GPyTorch.
SUITES = {
    "deep-speed": ("deep_speed", "run"),
    "entries": ("entries.suite", "run"),
    "kernels": ("kernels", "run"),
    "logdet": ("logdet", "run"),
    "traces": ("logdet", "run", "traces"),
    "fused": ("native", "run_fused"),
    "small-steps": ("native", "run_small_steps"),
    "neighbours": ("native", "run_neighbours"),
    "folding": ("logdet", "run_folding"),
    "accuracy": ("accuracy", "run"),
    "nats": ("accuracy", "run_nats"),
    "nats-composite": ("accuracy", "run_composites"),
    "step": ("likelihood", "run_step"),
    "structured": ("likelihood", "run_structured"),
    "dense": ("large", "run_dense"),
    "streamed": ("large", "run_streamed"),
    "large-step": ("largest", "run_step"),
    "prediction": ("prediction", "run"),
    "cells": ("largest", "run_cells"),
    "deep-gp": ("deep_quality", "run_regression"),
    "deep-tables": ("deep_tables", "run"),
    "emulation": ("deep_design", "run_emulation"),
    "optimisation": ("deep_design", "run_optimisation"),
    "deep-classes": ("deep_quality", "run_classes"),
    "deep-small": ("deep_quality", "run_small"),
    "deep-outputs": ("deep_quality", "run_outputs"),
    "deep-million": ("deep_quality", "run_million"),
    "fit": ("fits", "run"),
    "spatial-fit": ("fits", "run_spatial"),
    "million": ("fits", "run_million"),
    "risk": ("risk", "run"),
    "sparse": ("sparse", "run"),
}
_DEFAULT = [
    "deep-speed",
    "entries",
    "kernels",
    "logdet",
    "traces",
    "fused",
    "small-steps",
    "neighbours",
]


def _run(name: str, settings: Settings) -> bool:
    """Says whether a suite succeeded. A failure, such as running out of memory, is printed, and stops no other."""
    module, function, *arguments = SUITES[name]
    try:
        getattr(importlib.import_module(f"benchmarks.{module}"), function)(settings, *arguments)
    except Exception:
        traceback.print_exc()
        return False
    return True


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites", nargs="*", help=f"any of {', '.join(SUITES)}, or all; by default {', '.join(_DEFAULT)}"
    )
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, for correctness only")
    parser.add_argument("--sizes", nargs="+", type=int, help="in place of the suite's own")
    parser.add_argument("--cases", nargs="+", help="parts of case names, such as kin40k or /rbf")
    parser.add_argument("--peers", nargs="*", help="how the peers' names start, for logdet, traces and the deep GP")
    parser.add_argument("--cap", type=float, default=30.0, help="seconds after which GPyTorch or imate is stopped")
    parser.add_argument("--rounds", type=int, help="time every contender this often, however slow, and keep its best")
    parser.add_argument("--resume", action="store_true", help="keep the parts of a long suite that --out already has")
    parser.add_argument("--seed", type=int, default=0, help="of the shapes that the suite entries draws")
    parser.add_argument("--out", type=Path, default=Path("results"))
    given = parser.parse_args()
    suites = list(SUITES) if given.suites == ["all"] else given.suites or _DEFAULT
    if unknown := set(suites) - set(SUITES):
        parser.error(f"there is no suite called {min(unknown)}")
    device = torch.device(given.device)
    if device.type == "cuda":
        if (device.index or 0) >= torch.cuda.device_count():
            sys.exit(why_no_gpu())
        torch.cuda.set_device(device.index or 0)
    given.out.mkdir(parents=True, exist_ok=True)
    settings = Settings(
        device,
        given.quick,
        given.out,
        given.sizes,
        given.cases,
        given.peers,
        given.cap,
        given.rounds,
        given.resume,
        given.seed,
    )
    print(machine(device) + (". Quick mode: the times mean nothing." if given.quick else ""))
    failed = [suite for suite in suites if not _run(suite, settings)]
    if failed:
        sys.exit(f"These suites failed, for the reasons above: {', '.join(failed)}.")


main()
