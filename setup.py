"""Builds the native libraries. A library that cannot be built is left out, and torch's own products stand in.

TRACELOGDET_REQUIRE_NATIVE=1 makes such a failure an error, and TRACELOGDET_CUDA=0 skips CUDA.
TORCH_CUDA_ARCH_LIST chooses the GPU architectures.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pybind11
import torch
from setuptools import Extension, setup
from torch.utils import cpp_extension

ARCHITECTURES = (80, 86, 89, 90, 100, 120)
# The stable ABI of torch 2.10, so that one build loads under every later torch.
COMMON_FLAGS = ["-O3", "-std=c++20", "-DTORCH_TARGET_VERSION=0x020a000000000000"]
CXX_FLAGS = [*COMMON_FLAGS, "-g0", "-fvisibility=hidden", "-ffp-contract=fast", "-fno-math-errno", "-Wno-psabi"]


def files(*patterns: str) -> list[str]:
    return sorted(str(path) for pattern in patterns for path in Path("csrc").glob(pattern))


def extension(name: str, sources: list[str], flags: dict[str, list[str]], link: list[str]) -> Extension:
    return Extension(
        f"torch_tracelogdet.ops.{name}",
        sources,
        depends=files("**/*.h", "**/*.cuh"),
        include_dirs=[str(Path("csrc").resolve()), pybind11.get_include(), *cpp_extension.include_paths()],
        library_dirs=cpp_extension.library_paths(),
        libraries=["torch_cpu"],
        extra_compile_args=flags,  # type: ignore[arg-type]  # torch's builder takes flags by compiler
        extra_link_args=link,
        language="c++",
    )


def cuda_link_flags(nvcc: Path) -> list[str]:
    """Only nvcc knows where its libraries are. The runtime is linked in, so it need not match torch's."""
    plan = subprocess.run([nvcc, "--dryrun", "none.cu"], capture_output=True, text=True, check=False).stderr
    folders = dict.fromkeys(re.findall(r'"(-L[^"]+)"', plan))
    return [*folders, "-ltorch_cuda", "-lcudart_static", "-lrt", "-ldl", "-lpthread"]


def architecture_flags(nvcc: Path) -> list[str]:
    """Machine code for each default architecture that the toolkit knows, and PTX of the last for later GPUs."""
    if os.environ.get("TORCH_CUDA_ARCH_LIST"):
        return []  # torch's builder reads it
    known = subprocess.run([nvcc, "--list-gpu-code"], capture_output=True, text=True, check=False).stdout.split()
    built = [number for number in ARCHITECTURES if f"sm_{number}" in known]
    return [f"-gencode=arch=compute_{number},code=sm_{number}" for number in built] + [
        f"-gencode=arch=compute_{number},code=compute_{number}" for number in built[-1:]
    ]


def extensions() -> list[Extension]:
    found = [extension("_cpu", files("cpu/*.cpp"), {"cxx": CXX_FLAGS}, [])]
    nvcc = Path(cpp_extension.CUDA_HOME or "", "bin", "nvcc")
    if torch.version.cuda and nvcc.is_file() and os.environ.get("TRACELOGDET_CUDA") != "0":
        flags = {"cxx": [*CXX_FLAGS, "-DUSE_CUDA"], "nvcc": [*COMMON_FLAGS, "--threads=0", *architecture_flags(nvcc)]}
        found.append(extension("_cuda", files("cuda/*.cpp", "cuda/*.cu"), flags, cuda_link_flags(nvcc)))
    return found


class BuildWhatWeCan(cpp_extension.BuildExtension):
    """Tries all the libraries, then the CPU's alone, then none."""

    def build_extensions(self) -> None:
        while self.extensions:
            try:
                super().build_extensions()
                return
            except Exception as error:
                if os.environ.get("TRACELOGDET_REQUIRE_NATIVE") == "1":
                    raise
                print(f"warning: leaving out {self.extensions.pop().name}: {error}", file=sys.stderr)


# ninja is installed beside the interpreter, which need not be on the path.
os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)
setup(ext_modules=extensions(), cmdclass={"build_ext": BuildWhatWeCan})
