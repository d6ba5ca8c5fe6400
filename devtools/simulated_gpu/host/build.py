"""Builds the CUDA kernels' own source for the host."""

from collections.abc import Sequence
from pathlib import Path

from ... import toolchain
from ...toolchain import ROOT, run

HOST = ROOT / "devtools/simulated_gpu/host"


def build(folder: Path, csrc: Path = ROOT / "csrc", flags: Sequence[str] = ("-O2",), reuse: Path | None = None) -> Path:
    """The harness's header comes first on the path, and that is the only change to the kernels."""
    includes = ["-I", HOST, "-I", csrc, *toolchain.python_includes()]
    sources = [HOST / f"{name}.cpp" for name in ("module", "machine", "arithmetic")]
    objects = toolchain.compile_objects(
        [*([] if reuse else sources), csrc / "cuda/launch.cu"], folder, *flags, *includes
    )
    objects += [reuse / f"{source.stem}.o" for source in sources if reuse]
    run(toolchain.compiler(), "-shared", *flags, *objects, "-o", folder / "host_gpu.so")
    return folder
