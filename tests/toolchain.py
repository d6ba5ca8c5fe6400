"""Builds test programs. Where a tool is missing the test skips, unless TRACELOGDET_REQUIRE_TOOLS is set, as in CI."""

import importlib.util
import os
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g1"]


def need(found, what):
    if not found:
        (pytest.fail if os.environ.get("TRACELOGDET_REQUIRE_TOOLS") else pytest.skip)(f"{what} is not installed")
    return found


def installed_file(pattern):
    return next(Path(sysconfig.get_paths()["purelib"]).glob(pattern), None)


def run(*command, **keywords):
    done = subprocess.run([str(part) for part in command], capture_output=True, text=True, check=False, **keywords)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-6000:]
    return done


def compiler():
    return need(shutil.which("g++"), "g++")


def compile_objects(sources, folder, *flags):
    def one(source):
        target = folder / f"{source.stem}.o"
        run(compiler(), "-std=c++20", "-fPIC", "-fvisibility=hidden", *flags, "-x", "c++", "-c", source, "-o", target)
        return target

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(one, sources))


def python_includes():
    import pybind11

    return ["-I", pybind11.get_include(), "-I", sysconfig.get_paths()["include"]]


def load_module(path):
    specification = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


def run_python(*arguments, **variables):
    """In a new process, with the project importable."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg", **variables}
    return run(sys.executable, *arguments, env=environment, cwd=ROOT, timeout=900)
