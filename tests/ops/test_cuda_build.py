"""The machine code, for each architecture that the toolkit knows. No GPU is needed."""

import os
import re
import shutil

import pytest

from devtools import toolchain
from devtools.toolchain import ROOT, run

pytestmark = pytest.mark.toolchain
# What the product must be made of.
INSTRUCTIONS = {
    75: ("HMMA.1688.F32", "LDSM.16.M88.4"),
    80: ("HMMA.16816.F32", "LDSM.16.M88.4", "LDGSTS"),
    90: ("HGMMA.64x", "LDGSTS"),
}


def loops(body):
    """Each loop's instructions, in the order of their ends."""
    lines = [(int(at, 16), text) for at, text in re.findall(r"/\*([0-9a-f]{4,})\*/\s+([^;]+);", body)]
    for end, text in lines:
        if (jump := re.search(r"BRA.*0x([0-9a-f]+)", text)) and (start := int(jump[1], 16)) < end:
            yield [text for at, text in lines if start <= at <= end]


def in_float64(instructions):
    return sum(bool(re.search(r"\b(D(FMA|ADD|MUL|SETP|MNMX)|F2F\S*F64)", text)) for text in instructions)


def float64_instructions_for_an_entry(body):
    """In the epilogue's loop: the first after the tensor cores' that stores. It takes 8 entries a turn."""
    epilogue = body[body.rindex("MMA") :]
    storing = (loop for loop in loops(epilogue) if any("STG" in text or " ST." in f" {text}" for text in loop))
    return in_float64(next(storing, [])) / 8


def registers_in(operands, count=1):
    return {int(first) + k for first in re.findall(r"\bR(\d+)", operands) for k in range(count)}


def most_loads_in_flight(body, kind):
    """Along any path with no loop. A thread waits for its loads once it touches a register that one of them writes."""
    lines = [(int(at, 16), text) for at, text in re.findall(r"/\*([0-9a-f]{4,})\*/\s+([^;]+);", body)]
    arriving, paths, most = {}, {(0, frozenset())}, 0
    for at, text in lines:
        paths |= arriving.pop(at, set())
        name, _, operands = re.sub(r"^@\S+\s+", "", text).partition(" ")
        touched = registers_in(operands)
        paths = {(0, frozenset()) if touched & pending else (count, pending) for count, pending in paths}
        if re.match(kind, name):
            written = registers_in(operands.split(",")[0], 4 if ".128" in name else 2 if ".64" in name else 1)
            paths = {(count + 1, pending | written) for count, pending in paths}
            most = max(most, *(count for count, _ in paths), 0)
        if name.startswith("BRA"):
            arriving.setdefault(int(re.search(r"0x([0-9a-f]+)", operands)[1], 16), set()).update(paths)
        if name.startswith(("BRA", "EXIT")) and not re.search(r"\bU?P\d", text):
            paths = set()
    return most


def assert_the_single_passes_keep_loads_in_flight(code):
    """A thread takes 8 chunks of 16 bytes from a patch of float64. Each of the first four kernels reads two patches."""
    wide, any_size = r"LDG\S*\.128", "LDG"
    for kernel, kind, least in (
        *((f"{name}_kernel", wide, 16) for name in ("largest", "convert", "inspect")),
        # The argument of the template is the bytes of an entry, or 0 for any.
        *((f"trace_product_kernelILi{size}E", wide, 2 * (size or 8)) for size in (0, 2, 4)),
        *((f"{name}_kernel", wide, 8) for name in ("finish_band", "residual", "split", "apply")),
        *((f"{name}_kernel", any_size, 8) for name in ("guess_scale", "inspect_diagonal", "residual")),
    ):
        bodies = [body for body in code.split("Function : ")[1:] if re.search(rf"\d{kernel}", body.split()[0])]
        assert min(most_loads_in_flight(body, kind) for body in bodies) >= least, kernel


@pytest.mark.parametrize("architecture", [75, 80, 86, 89, 90, 100, 120])
def test_machine_code(architecture, tmp_path):
    nvcc = toolchain.need(shutil.which("nvcc"), "nvcc")
    dump = toolchain.need(
        toolchain.installed_file("nvidia/cu*/bin/cuobjdump") or shutil.which("cuobjdump"), "cuobjdump"
    )
    toolchain.need(f"sm_{architecture}" in run(nvcc, "--list-gpu-code").stdout.split(), f"sm_{architecture}")
    source, cubin = ROOT / "csrc/cuda/launch.cu", tmp_path / "kernels.cubin"
    target = "sm_90a" if architecture == 90 else f"sm_{architecture}"
    flags = ["-O3", "-std=c++17", "-cubin", f"-arch={target}", "-Xptxas=-v", "-I", ROOT / "csrc"]
    report = run(nvcc, *flags, source, "-o", cubin).stderr
    frames = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", report)
    assert len(frames) >= 20
    assert set(frames) == {("0", "0", "0")}
    # All shared memory is dynamic, and the run on the host checks how much each launch asks for.
    assert "smem" not in report and "serialized" not in report

    path = os.pathsep.join([os.path.dirname(dump), os.environ["PATH"]])
    code = run(dump, "-sass", cubin, env={**os.environ, "PATH": path}).stdout
    products = {
        body.split()[0]: body for body in code.split("Function : ")[1:] if "gpu14product_kernel" in body.split()[0]
    }
    # The last argument of the template says whether it is the kernel for sm_75.
    used = [body for name, body in products.items() if ("Lb1EEE" in name) == (architecture == 75)]
    assert len(used) == (2 if architecture == 75 else 3)
    for body in used:
        assert all(name in body for name in INSTRUCTIONS.get(architecture, INSTRUCTIONS[80]))
        assert 0 < float64_instructions_for_an_entry(body) <= 4
    assert sum(".F32.BF16" in body for body in used) == (architecture > 75)
    assert not re.search(r"\s(ATOM\w*|REDG?)\.", code)
    assert_the_single_passes_keep_loads_in_flight(code)
