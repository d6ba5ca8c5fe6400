"""The CPU kernels outside torch: under sanitizers, and for instruction sets that this machine may lack."""

import importlib
import os
import re
import runpy
import shutil
import sys

import pytest

import torch_tracelogdet as tld
from devtools import toolchain
from devtools.toolchain import ROOT, run

pytestmark = pytest.mark.toolchain
CPU = ROOT / "csrc" / "cpu"
needs_x86 = pytest.mark.skipif("avx2" not in tld.build_info()["instruction_sets"], reason="this machine has no AVX2")


def test_the_native_library_loaded():
    if not os.environ.get("TRACELOGDET_REQUIRE_NATIVE"):
        pytest.skip("TRACELOGDET_REQUIRE_NATIVE is not set")
    info = tld.build_info()
    assert info["native"]
    assert info["cpu"] == [*info["instruction_sets"], "torch"][0]


def test_the_build_has_windows_names_and_flags(monkeypatch):
    """No build has been run on Windows. This holds what reading its tools' manuals showed."""
    for module in ("pybind11", "setuptools", "torch.utils.cpp_extension"):
        importlib.import_module(module)
    monkeypatch.setattr(sys, "platform", "win32")
    setup = runpy.run_path(str(ROOT / "setup.py"))
    assert setup["NVCC"].name == "nvcc.exe" and not any(flag.startswith("-f") for flag in setup["CXX_FLAGS"])
    assert "cudart_static.lib" in setup["cuda_link_flags"](ROOT / "bin/nvcc.exe")


@needs_x86
def test_every_instruction_set_under_sanitizers(tmp_path):
    """AVX-512's own source and tile shapes run here too, with each wide vector held in two narrow ones."""
    sources = [
        CPU / f"{name}.cpp"
        for name in ("avx512_bf16", "avx512", "avx2", "dispatch", "memory", "point_tree", "correlations")
    ]
    flags = ["-O1", "-Wno-psabi", "-DTLD_EMULATE_AVX512", "-I", ROOT / "csrc", *toolchain.SANITIZERS]
    objects = toolchain.compile_objects([*sources, ROOT / "tests/ops/check_cpu.cpp"], tmp_path, *flags)
    run(toolchain.compiler(), *toolchain.SANITIZERS, *objects, "-o", tmp_path / "check")
    assert run(tmp_path / "check").stdout.split() == ["avx512_bf16", "avx512", "avx2"]


@needs_x86
def test_the_neon_kernels_under_emulation(tmp_path):
    """They are built as an install builds them, and run against their references and the rounding model."""
    compiler, qemu = (toolchain.need(shutil.which(name), name) for name in ("aarch64-linux-gnu-g++", "qemu-aarch64"))
    sources = [CPU / f"{name}.cpp" for name in ("neon", "dispatch", "memory", "point_tree", "correlations")]
    flags = runpy.run_path(str(ROOT / "setup.py"))["CXX_FLAGS"]
    check = tmp_path / "check"
    run(compiler, *flags, "-static", "-I", ROOT / "csrc", *sources, ROOT / "tests/ops/check_cpu.cpp", "-o", check)
    assert run(qemu, check).stdout.split() == ["neon"]
    assert len(re.findall(r"fmla\s+v\d+\.4s", run("aarch64-linux-gnu-objdump", "-d", check).stdout)) >= 4 * 18


@needs_x86
def test_clang_compiles_the_neon_kernels():
    """It is the compiler of a Mac."""
    clang = toolchain.need(shutil.which("clang++"), "clang++")
    toolchain.need(shutil.which("aarch64-linux-gnu-g++"), "aarch64-linux-gnu-g++")
    run(clang, "--target=aarch64-linux-gnu", "-std=c++20", "-fsyntax-only", "-I", ROOT / "csrc", CPU / "neon.cpp")


@needs_x86
@pytest.mark.parametrize("name", ["avx2", "avx512_bf16"])
def test_clang_compiles_the_kernels(tmp_path, name):
    clang, target = toolchain.need(shutil.which("clang++"), "clang++"), tmp_path / "kernels.o"
    run(clang, "-std=c++20", "-O1", "-Wno-psabi", "-I", ROOT / "csrc", "-c", CPU / f"{name}.cpp", "-o", target)
    assert "vfmadd231ps" in run("objdump", "-d", target).stdout


@needs_x86
def test_the_wide_machine_code_is_there_and_is_kept_apart(tmp_path):
    flags = ["-O2", "-Wno-psabi", "-ffp-contract=fast", "-I", ROOT / "csrc"]
    (target,) = toolchain.compile_objects([CPU / "avx512_bf16.cpp"], tmp_path, *flags)
    code = run("objdump", "-d", target).stdout
    assert len(re.findall(r"vdpbf16ps.*zmm", code)) >= 4 * 24
    assert len(re.findall(r"vfmadd\d+ps.*zmm", code)) >= 4 * 24
    # The linker may pick any copy of a weak function, and a wide one would crash an older processor.
    assert not re.search(r" W ", run("nm", target).stdout)
