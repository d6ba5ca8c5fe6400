"""Timing, memory and tables. Contenders take turns in one process, on the same threads."""

import ctypes
import gc
import json
import math
import os
import platform
import signal
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

import torch_tracelogdet as tld
from devtools.tables import Row, markdown, route
from torch_tracelogdet.ops.backends import is_native


@dataclass
class Settings:
    device: torch.device
    quick: bool
    out: Path
    sizes: list[int] | None = None
    cases: list[str] | None = None
    peers: list[str] | None = None
    cap: float = 30.0
    rounds: int | None = None
    resume: bool = False
    seed: int = 0

    def sizes_or(self, full: list[int], quick: list[int]) -> list[int]:
        return self.sizes or (quick if self.quick else full)

    def size_or(self, full: int, quick: int) -> int:
        """For a suite of one size. Of several that were asked for, it takes the largest."""
        return max(self.sizes_or([full], [quick]))


@dataclass
class Timing:
    seconds: float = math.inf
    mebibytes: float = math.nan  # the peak, above what was held before
    result: Any = None
    note: str = ""


@dataclass
class SelfTimed:
    """A result that knows its own time, as from a child process."""

    result: Any
    seconds: float
    mebibytes: float = math.nan


def resident(field: str) -> float:
    """VmRSS or VmHWM, in MiB. NaN where there is no /proc."""
    with suppress(OSError):
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024
    return math.nan


@contextmanager
def _capped(seconds: float | None) -> Iterator[None]:
    def stop(*_: Any) -> None:
        raise TimeoutError

    previous = signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds or 0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def once(work: Callable[[], Any], device: torch.device, loops: int = 1) -> Timing:
    """By CUDA events on a GPU, and by the wall clock otherwise."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        (start, end) = (torch.cuda.Event(True) for _ in range(2))
        start.record()
        for _ in range(loops):
            result = work()
        end.record()
        end.synchronize()
        return Timing(
            start.elapsed_time(end) / 1e3 / loops, (torch.cuda.max_memory_allocated(device) - before) / 2**20, result
        )
    if loops == 1:
        gc.collect(0)
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).malloc_trim(0)
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    held = resident("VmRSS")
    began = time.perf_counter()
    for _ in range(loops):
        result = work()
    seconds = (time.perf_counter() - began) / loops
    if isinstance(result, SelfTimed):
        return Timing(result.seconds, result.mebibytes, result.result)
    return Timing(seconds, resident("VmHWM") - held, result)


def race(
    contenders: Mapping[str, Any], settings: Settings, rounds: int = 3, turn: float = 0.05, pause: float = 0.12
) -> dict[str, Timing]:
    """The best time of each. The first round also warms up. Work over 4 seconds runs once, unless `settings.rounds`.

    A peer that fails, or runs past the cap, gets a note. Our own failures are raised. Short work is repeated
    for `turn` seconds.
    """
    best = {name: Timing() for name in contenders}
    loops = dict.fromkeys(contenders, 1)
    for _ in range(settings.rounds or (1 if settings.quick and settings.device.type == "cpu" else rounds)):
        for name, work in contenders.items():
            if best[name].note or (4 < best[name].seconds < math.inf and not settings.rounds):
                continue
            # OpenBLAS's threads spin for a while after a call, and would slow whoever is next.
            time.sleep(pause if settings.device.type == "cpu" and not settings.quick else 0)
            try:
                with _capped(settings.cap if name.startswith(("gpytorch", "imate")) else None):
                    timing = once(work, settings.device, loops[name])
            except TimeoutError:
                timing = Timing(settings.cap, note="capped")
            except RuntimeError as error:
                if name.startswith("ours"):
                    raise
                timing = Timing(math.nan, note=f"failed: {str(error)[:40]}")
            loops[name] = max(1, int(turn / timing.seconds)) if timing.seconds > 0 else 1
            if timing.note or timing.seconds < best[name].seconds:
                best[name] = timing
    return best


def remembered(settings: Settings, key: Sequence[Any], work: Callable[[], Any]) -> Any:
    """Saves what a long piece of work gives, as JSON. Under `resume`, it reads that in place of working again."""
    file = settings.out / "parts" / (" ".join(map(str, key)).replace("/", "-") + ".json")
    if not (settings.resume and file.exists()):
        file.parent.mkdir(exist_ok=True)
        file.write_text(json.dumps(work()))
    return json.loads(file.read_text())


def _processor() -> str:
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.split(": ")[1] for line in lines if "model name" in line)
    return platform.machine()


def machine(device: torch.device) -> str:
    """It says whose kernels ran on this device."""
    if device.type == "cuda":
        name = torch.cuda.get_device_name(device)
        kernels = "ours, for CUDA" if is_native(device) else "torch"
    else:
        name = _processor()
        kernels = tld.build_info()["cpu"]
    described = f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}, kernels {kernels}"
    if forced := os.environ.get("OPENBLAS_CORETYPE"):
        return f"{described}; OPENBLAS_CORETYPE={forced} may keep the peers from their best, so unset it"
    return described


def why_no_gpu() -> str:
    """For a torch that finds none."""
    found = f"CUDA was asked for, but torch {torch.__version__} finds no such GPU."
    if not torch.version.cuda:
        return f"{found} Install a torch that has CUDA, or run with --device cpu."
    if torch.version.cuda.startswith("12"):
        return f"{found} Check the driver with nvidia-smi, or run with --device cpu."
    return (
        f"{found} It needs driver 580 or later; nvidia-smi shows yours. Update the driver; or delete .venv, put the "
        "nvcc of CUDA 12 on the path, and run make with PIP_EXTRA_INDEX_URL set to PyTorch's index for CUDA 12.8, "
        "which pytorch.org names."
    )


def report(name: str, rows: Sequence[Row], settings: Settings) -> None:
    """Prints a table, and saves it as JSON."""
    print(f"\n## {name}\n\n{markdown(rows) if rows else 'Nothing to run: the data folder is absent.'}", flush=True)
    finite = [{k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()} for row in rows]
    record = {"machine": machine(settings.device), "quick": settings.quick, "rows": finite}
    (settings.out / f"{name}.json").write_text(json.dumps(record, indent=1))


def certificate(estimate: tld.Estimate, truth: float, n: int, *, converged: bool = True) -> Row:
    """Our row's columns. A benchmark is also a test: an interval that misses stops it."""
    if not estimate.lower <= truth <= estimate.upper or (converged and not estimate.converged):
        raise AssertionError(f"{estimate} does not certify {truth}")
    width = (estimate.upper - estimate.lower).item() / n
    return {"error": abs(estimate.value.item() - truth) / n, "width": width, "route": route(estimate)}


def geometric_mean(values: Sequence[float]) -> float:
    kept = [math.log(value) for value in values if value > 0]
    return math.exp(sum(kept) / len(kept)) if kept else math.nan


def plot(name: str, panels: Sequence[tuple[Sequence[Row], str, str, str]], settings: Settings) -> None:
    """A log-log panel for each (rows, x, y, series)."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5 * len(panels), 4.2), layout="constrained")
    colours: dict[str, str] = {}
    for axes, (rows, x, y, series) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        for label in dict.fromkeys(row[series] for row in rows):
            points = [(row[x], row[y]) for row in rows if row[series] == label and (row.get(y) or 0) > 0]
            if points:
                xs, ys = zip(*sorted(points), strict=True)
                style = "o-" if len(set(xs)) == len(xs) and x == "n" else "o"
                axes.loglog(xs, ys, style, label=label, color=colours.setdefault(label, f"C{len(colours)}"))
        axes.set(xlabel=x, ylabel=y)
        if axes.lines:
            axes.legend(fontsize="small")
    figure.suptitle(machine(settings.device), fontsize="small")
    figure.savefig(settings.out / f"{name}.png", dpi=110)
