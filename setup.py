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

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)
FAMILIES = {"Turing": (75,), "Ampere": (80, 86), "Ada": (89,), "Hopper": (90,), "Blackwell": (100, 120)}
WINDOWS = sys.platform == "win32"  # No build has been run there.
NVCC = Path(cpp_extension.CUDA_HOME or "", "bin", "nvcc.exe" if WINDOWS else "nvcc")
# The stable ABI of torch 2.10, so that one build loads under every later torch.
CXX_FLAGS = ["-DTORCH_TARGET_VERSION=0x020a000000000000"]
if WINDOWS:
    CXX_FLAGS += ["/O2", "/std:c++20", "/Zc:preprocessor", "/DNOMINMAX"]
else:
    CXX_FLAGS += ["-O3", "-std=c++20", "-g0", "-fvisibility=hidden", "-ffp-contract=fast", "-fno-math-errno"]
    CXX_FLAGS += ["-Wno-psabi"]


def files(*patterns: str) -> list[str]:
    return sorted(str(path) for pattern in patterns for path in Path("csrc").glob(pattern))


def extension(name: str, sources: list[str], flags: dict[str, list[str]], link: list[str]) -> Extension:
    return Extension(
        f"torch_tracelogdet.ops.{name}",
        sources,
        depends=files("**/*.h", "**/*.cuh", "**/*.cu"),
        include_dirs=[str(Path("csrc").resolve()), pybind11.get_include(), *cpp_extension.include_paths()],
        library_dirs=cpp_extension.library_paths(),
        libraries=["torch_cpu"],
        extra_compile_args=flags,  # type: ignore[arg-type]  # torch's builder takes flags by compiler
        extra_link_args=link,
        language="c++",
    )


def cuda_link_flags(nvcc: Path) -> list[str]:
    """Only nvcc knows where its libraries are. The runtime is linked in, so it need not match torch's."""
    if WINDOWS:
        return [f"/LIBPATH:{nvcc.parents[1] / 'lib' / 'x64'}", "torch_cuda.lib", "cudart_static.lib"]
    plan = subprocess.run([nvcc, "--dryrun", "none.cu"], capture_output=True, text=True, check=False).stderr
    folders = dict.fromkeys(re.findall(r'"(-L[^"]+)"', plan))
    return [*folders, "-ltorch_cuda", "-lcudart_static", "-lrt", "-ldl", "-lpthread"]


def architecture_flags(known: list[str], asked: str) -> list[str]:
    """For what was asked, less what we or the toolkit cannot build. By default, ours, and PTX of the last."""
    wanted: dict[int, bool] = {}
    for entry in re.split(r"[;,\s]+", asked):
        name = entry.removesuffix("+PTX")
        digits = re.fullmatch(r"(\d+)\.(\d)[af]?", name)
        for number in [int(digits[1] + digits[2])] if digits else FAMILIES.get(name, ()):
            wanted[number] = wanted.get(number, False) or name != entry or not digits
    built = sorted(number for number in wanted if number >= ARCHITECTURES[0] and f"sm_{number}" in known)
    if skipped := sorted(set(wanted) - set(built)):
        print(f"warning: skipping the GPU architectures {skipped}", file=sys.stderr)
    if not built:
        built, wanted = [number for number in ARCHITECTURES if f"sm_{number}" in known], {}
    # If the one that asked for PTX was skipped, the last that was built stands in for it.
    portable = [number for number in built if wanted.get(number)] or built[-1:]
    # The product needs the instructions that only sm_90a has. That code runs on every GPU that sm_90's does.
    names = ["90a" if number == 90 else str(number) for number in built]
    flags = [f"-gencode=arch=compute_{name},code=sm_{name}" for name in names]
    return flags + [f"-gencode=arch=compute_{number},code=compute_{number}" for number in portable]


def why_no_cuda() -> str | None:
    """In words that the warning at first use goes on from."""
    if os.environ.get("TRACELOGDET_CUDA") == "0":
        return "TRACELOGDET_CUDA=0 was set. Unset it"
    if not torch.version.cuda:
        return f"the build used torch {torch.__version__}, which has no CUDA. Install one that has"
    return None if NVCC.is_file() else "nvcc was not found. Install the CUDA toolkit or set CUDA_HOME"


def extensions() -> list[Extension]:
    found = [extension("_cpu", files("cpu/*.cpp"), {"cxx": CXX_FLAGS}, [])]
    if not why_no_cuda():
        found.append(
            extension("_cuda", files("cuda/*.cpp"), {"cxx": [*CXX_FLAGS, "-DUSE_CUDA"]}, cuda_link_flags(NVCC))
        )
    return found


class BuildWhatWeCan(cpp_extension.BuildExtension):
    """Tries all the libraries, then the CPU's alone, then none. It leaves a note of why CUDA is missing."""

    def compile_kernels(self) -> str:
        """torch's builder would refuse an nvcc of another version than its own, which for us need not match."""
        target = Path(self.build_temp, "launch.obj" if WINDOWS else "launch.o")
        target.parent.mkdir(parents=True, exist_ok=True)
        known = subprocess.run([NVCC, "--list-gpu-code"], capture_output=True, text=True, check=False).stdout.split()
        flags = architecture_flags(known, os.environ.get("TORCH_CUDA_ARCH_LIST", ""))
        flags += ["-O3", "-std=c++17", "--threads=0", "-Icsrc"]
        flags += ["-Xcompiler=/MD,/Zc:preprocessor" if WINDOWS else "-Xcompiler=-fPIC,-fvisibility=hidden"]
        flags += ["-ccbin", os.environ["CXX"]] if len(os.environ.get("CXX", "").split()) == 1 else []
        done = subprocess.run(
            [NVCC, *flags, "-c", "csrc/cuda/launch.cu", "-o", target], capture_output=True, text=True, check=False
        )
        if done.returncode:
            print(done.stderr, file=sys.stderr)
            raise RuntimeError(
                next((line for line in done.stderr.splitlines() if re.search("error|fatal", line)), "nvcc failed")
            )
        return str(target)

    def build_extensions(self) -> None:
        self.cause = why_no_cuda()
        while self.extensions:
            try:
                for library in self.extensions[1:]:
                    library.extra_objects = [self.compile_kernels()]
                super().build_extensions()
                return
            except Exception as error:
                if os.environ.get("TRACELOGDET_REQUIRE_NATIVE") == "1":
                    raise
                self.cause = self.cause or f"its build failed ({str(error).strip()[:300]}). Mend that"
                print(f"warning: leaving out {self.extensions.pop().name}: {error}", file=sys.stderr)

    def run(self) -> None:
        super().run()
        note = Path(self.get_ext_fullpath("torch_tracelogdet.ops._cuda")).with_name("_cuda_left_out.txt")
        note.parent.mkdir(parents=True, exist_ok=True)
        note.write_text(self.cause) if self.cause else note.unlink(missing_ok=True)


if __name__ == "__main__":
    # ninja is installed beside the interpreter, which need not be on the path.
    os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)
    setup(ext_modules=extensions(), cmdclass={"build_ext": BuildWhatWeCan})
