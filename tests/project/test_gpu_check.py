"""`make gpu-check` reports what goes wrong. `.ci/run` rehearses the whole of it."""

import subprocess
import sys

import pytest
import torch

from devtools.toolchain import ROOT, run, run_python


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_with_no_gpu_it_says_so_and_fails(tmp_path):
    command = ["make", "gpu-check", f"PYTHON={sys.executable}", f"RESULTS={tmp_path}"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode and "There is no GPU" in done.stderr and "DEVICE=cpu" in done.stderr


@pytest.mark.parametrize("target", ["test", "bench", "gpu-check"])
def test_an_existing_environment_is_used_as_it_is(target):
    plan = run("make", "--dry-run", "--always-make", target, "PYTHON=own-python", cwd=ROOT).stdout
    assert "own-python -m" in plan and not any(word in plan for word in ("pip", "venv", ".pth"))


def test_a_crash_a_hang_and_a_fallback_each_fail_their_own_part(tmp_path):
    program = f"""
import pathlib, sys
from benchmarks.gpu_check import report
from benchmarks.gpu_check.parts import Part

folder = pathlib.Path({str(tmp_path)!r})
start = "import os, time; from benchmarks.gpu_check.parts import tell; tell(check='first', share=0.5); "
ends = {{"crash": "os.abort()", "hang": "time.sleep(600)", "sound": "pass"}}
parts = [Part(name, [sys.executable, "-c", start + end]) for name, end in ends.items()]
command = [sys.executable, "-m", "benchmarks.gpu_check.checks", "cpu", "rounding"]
parts.append(Part("fallback", command, {{"TRACELOGDET_BACKEND": "torch"}}))
outcomes = [part.run(3 if part.name == "hang" else 300, folder) for part in parts]
report.write({{"card": "none", "torch": "any"}}, outcomes, folder)
"""
    run_python("-c", program)
    report = (tmp_path / "report.md").read_text()
    for words in ("FAILED: crash: it was ended by SIGABRT", "TIMED OUT: hang", "FAILED: fallback: Our kernels are not"):
        assert words in report
    assert "1 passed, 3 failed" in report and report.count("| first") == 3
