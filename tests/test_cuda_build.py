"""The machine code, for each architecture that the toolkit knows. No GPU is needed."""

import os
import re
import shutil

import pytest

from . import toolchain
from .toolchain import ROOT, run

pytestmark = pytest.mark.toolchain


@pytest.mark.parametrize("architecture", [80, 86, 89, 90, 100, 120])
def test_machine_code(architecture, tmp_path):
    nvcc = toolchain.need(shutil.which("nvcc"), "nvcc")
    dump = toolchain.need(
        toolchain.installed_file("nvidia/cu*/bin/cuobjdump") or shutil.which("cuobjdump"), "cuobjdump"
    )
    toolchain.need(f"sm_{architecture}" in run(nvcc, "--list-gpu-code").stdout.split(), f"sm_{architecture}")
    source, cubin = ROOT / "csrc/cuda/launch.cu", tmp_path / "kernels.cubin"
    flags = ["-O3", "-std=c++20", "-cubin", f"-arch=sm_{architecture}", "-Xptxas=-v", "-I", ROOT / "csrc"]
    report = run(nvcc, *flags, source, "-o", cubin).stderr
    frames = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", report)
    assert len(frames) >= 9
    assert set(frames) == {("0", "0", "0")}
    # All shared memory is dynamic, and the run on the host checks how much each launch asks for.
    assert "smem" not in report

    path = os.pathsep.join([os.path.dirname(dump), os.environ["PATH"]])
    code = run(dump, "-sass", cubin, env={**os.environ, "PATH": path}).stdout
    products = [body for body in code.split("Function : ")[1:] if "gpu14product_kernel" in body.split()[0]]
    assert len(products) == 2
    for body in products:
        assert all(name in body for name in ("HMMA.16816.F32", "LDSM.16.M88.4", "LDGSTS"))
    assert sum("HMMA.16816.F32.BF16" in body for body in products) == 1
    assert not re.search(r"\s(ATOM\w*|REDG?)\.", code)
