"""Installs into new environments, outside the checkout. `make test-install` runs these; they take minutes.

The environments borrow torch from two that exist already, this one and the one named by TRACELOGDET_CUDA_PYTHON.
Only the build with isolation fetches its own.
"""

import json
import os
import shutil
import sys
import zipfile

import pytest

from devtools.toolchain import ROOT, run

CUDA_PYTHON = os.environ.get("TRACELOGDET_CUDA_PYTHON")
pytestmark = pytest.mark.skipif(not CUDA_PYTHON, reason="run by make test-install")
CLEAN = {name: value for name, value in os.environ.items() if not name.startswith(("TRACELOGDET", "PYTHON"))}

JOB = """
import json, warnings, torch, torch_tracelogdet as tld
X = torch.rand(300, 5, dtype=torch.float64)
A = (torch.exp(-4 * torch.cdist(X, X) ** 2) + 0.01 * torch.eye(300)).requires_grad_()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for method in ("traces", "auto"):
        found = tld.estimate(A, floor=0.01, method=method)
        assert found.converged and found.lower <= A.logdet() <= found.upper
        assert (torch.autograd.grad(found.value, A)[0] - A.inverse()).norm() < 0.05 * A.inverse().norm()
assert "site-packages" in tld.__file__
ops = ("square", "trace_product", "trace_powers")
on_cuda = [torch._C._dispatch_has_kernel_for_dispatch_key(f"tracelogdet::{op}", "CUDA") for op in ops]
print(json.dumps({**tld.build_info(), "on_cuda": on_cuda, "warnings": [str(w.message) for w in caught]}))
"""


def install_and_run(folder, base, *target, **variables):
    run(base, "-m", "venv", "--without-pip", folder / "env")
    python, where = folder / "env/bin/python", "import sysconfig; print(sysconfig.get_paths()['purelib'])"
    own, borrowed = (run(interpreter, "-c", where).stdout.strip() for interpreter in (python, base))
    with open(f"{own}/borrowed.pth", "w") as link:
        print(borrowed, file=link)
    path = os.pathsep.join([CLEAN["PATH"], os.path.dirname(base)])
    run(
        python,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-cache-dir",
        *target,
        cwd=folder,
        env={**CLEAN, "PATH": path, **variables},
    )
    return json.loads(run(python, "-c", JOB, cwd=folder, env=CLEAN).stdout)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A repository of the work tree's files, so that nothing built here can leak into an install."""
    folder = tmp_path_factory.mktemp("repository")
    for name in run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).stdout.splitlines():
        if (ROOT / name).exists():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    for command in (
        ("init",),
        ("add", "."),
        ("-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "Copy"),
    ):
        run("git", *command, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def sdist(repository, tmp_path_factory):
    out = tmp_path_factory.mktemp("sdist")
    run(sys.executable, "-m", "build", "--sdist", "--no-isolation", "--outdir", out, repository, env=CLEAN)
    return next(out.glob("*.tar.gz"))


def test_one_wheel_works_under_cpu_and_cuda_torch(sdist, tmp_path):
    run(
        CUDA_PYTHON,
        "-m",
        "pip",
        "wheel",
        "--no-deps",
        "--no-cache-dir",
        "--no-build-isolation",
        "-w",
        tmp_path,
        sdist,
        env=CLEAN,
    )
    wheel = next(tmp_path.glob("*.whl"))
    assert "torch_tracelogdet/py.typed" in zipfile.ZipFile(wheel).namelist()
    for name, base in (("cpu", sys.executable), ("cuda", CUDA_PYTHON)):
        (tmp_path / name).mkdir()
        found = install_and_run(tmp_path / name, base, wheel)
        assert found["native"]
        assert not found["warnings"]
    assert found["cuda"] == ["sm_75", "sm_80", "sm_86", "sm_89", "sm_90", "sm_100", "sm_120"]
    assert all(found["on_cuda"])
    report = run(
        tmp_path / "cuda/env/bin/python", "-m", "torch_tracelogdet", "--size", 300, cwd=tmp_path, env=CLEAN
    ).stdout
    assert "sm_75" in report and "passed their checks" in report
    library = next((tmp_path / "cuda").rglob("_cuda*.so"))
    dump = next(ROOT.glob(".venv/lib/*/site-packages/nvidia/cu*/bin/cuobjdump"))
    assert "sm_120.ptx" in run(dump, "--list-ptx", library).stdout


def test_an_older_nvcc_and_a_containers_architectures(sdist, tmp_path):
    """Neither PyPI nor Debian has a whole CUDA 12 compiler, so this one only says that it is."""
    (nvcc := tmp_path / "cuda/bin/nvcc").parent.mkdir(parents=True)
    nvcc.write_text(
        '#!/bin/sh\ncase "$1" in -V|--version) echo "Cuda compilation tools, release 12.8, V12.8.93";;\n'
        f'*) exec {shutil.which("nvcc")} "$@";; esac\n'
    )
    nvcc.chmod(0o755)
    variables = {"CUDA_HOME": str(tmp_path / "cuda"), "TORCH_CUDA_ARCH_LIST": "5.2 6.0;7.0 7.5 8.6+PTX"}
    found = install_and_run(tmp_path, CUDA_PYTHON, "--no-build-isolation", sdist, **variables)
    assert found["cuda"] == ["sm_75", "sm_86"]
    assert all(found["on_cuda"])


def test_from_git_with_build_isolation(repository, tmp_path):
    found = install_and_run(tmp_path, sys.executable, f"git+file://{repository}", TRACELOGDET_CUDA="0")
    assert "TRACELOGDET_CUDA=0" in next(tmp_path.rglob("_cuda_left_out.txt")).read_text()
    assert found["native"]
    assert not found["warnings"]


def test_from_an_sdist_with_no_compiler(sdist, tmp_path):
    found = install_and_run(tmp_path, sys.executable, "--no-build-isolation", sdist, CC="absent", CXX="absent")
    assert (found["native"], found["cpu"]) == (False, "torch")
    assert len(found["warnings"]) == 1
    assert "C++ compiler" in found["warnings"][0]
