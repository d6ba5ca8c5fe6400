"""The simulated GPU. `tensors` makes torch take CPU tensors to be on cuda:0, `library` stands in for our CUDA library
and counts its work, and `host` runs the CUDA kernels' own source on the CPU, behind that library or alone.

It lets the Python layer's CUDA path run, and be counted, with no GPU. It needs a process of its own, a torch without
CUDA, and a C++ compiler. It has no sparse layouts, inference mode, pickling, meta tensors, forward mode or graphs.
"""

import ctypes
import importlib.util
import subprocess
import sys
from pathlib import Path


def build(folder: Path) -> Path:
    """Compiles the part that has to be loaded before torch."""
    specification = importlib.util.find_spec("torch")
    assert specification and specification.origin
    torch = Path(specification.origin).parent
    target = folder / "one_device.so"
    flags = ["-std=c++20", "-shared", "-fPIC", f"-I{torch}/include", f"-L{torch}/lib", f"-Wl,-rpath,{torch}/lib"]
    subprocess.run(
        ["g++", Path(__file__).with_name("one_device.cpp"), *flags, "-ltorch_cpu", "-lc10", "-o", target], check=True
    )
    return target


def install(library: str, capability: int) -> None:
    """`capability` is such as 89."""
    assert "torch" not in sys.modules, "The stand-in must come before torch."
    ctypes.CDLL(library)
    from . import library as library_stand_in
    from . import tensors

    tensors.take_over(divmod(capability, 10))
    library_stand_in.take_over(capability)
