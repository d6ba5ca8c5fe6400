"""Builds test programs. Where a tool is missing the test skips, unless TRACELOGDET_REQUIRE_TOOLS is set, as in CI."""

import importlib.util
import os
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pytest

ROOT = Path(__file__).resolve().parents[1]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g1"]


def need(tool: Any, what: str) -> Any:
    if not tool:
        (pytest.fail if os.environ.get("TRACELOGDET_REQUIRE_TOOLS") else pytest.skip)(f"{what} is not installed")
    return tool


def installed_file(pattern: str) -> Path | None:
    return next(Path(sysconfig.get_paths()["purelib"]).glob(pattern), None)


def run(*command: Any, **keywords: Any) -> subprocess.CompletedProcess[str]:
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True, check=False, **keywords)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-6000:]
    return done


def compiler() -> str:
    return need(shutil.which("g++"), "g++")


def compile_objects(sources: Sequence[Path], folder: Path, *flags: Any) -> list[Path]:
    def one(source: Path) -> Path:
        target = folder / f"{source.stem}.o"
        run(compiler(), "-std=c++20", "-fPIC", "-fvisibility=hidden", *flags, "-x", "c++", "-c", source, "-o", target)
        return target

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(one, sources))


def python_includes() -> list[str]:
    import pybind11

    return ["-I", pybind11.get_include(), "-I", sysconfig.get_paths()["include"]]


def load_module(path: Path) -> Any:
    specification = importlib.util.spec_from_file_location(path.stem, path)
    assert specification and specification.loader
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


def run_python(*arguments: Any, **variables: str) -> subprocess.CompletedProcess[str]:
    """In a new process, with the project importable."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg", **variables}
    return run(sys.executable, *arguments, env=environment, cwd=ROOT, timeout=1500)


def run_on_two_ranks(script: Path) -> str:
    """What they print. They meet on this machine's loopback."""
    options = ["--nproc-per-node=2", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    return run_python(
        "-m", "torch.distributed.run", *options, script, GLOO_SOCKET_IFNAME="lo", OMP_NUM_THREADS="1"
    ).stdout
