"""The Python layer on CUDA tensors, with no GPU: every test that takes a device, on the stand-in."""

import re

import pytest
import torch

from devtools import simulated_gpu as standin
from devtools.toolchain import ROOT, run_python

pytestmark = [
    pytest.mark.toolchain,
    pytest.mark.skipif(bool(torch.version.cuda), reason="it needs a torch without CUDA"),
]


@pytest.fixture(scope="module")
def libraries(tmp_path_factory, built):
    return standin.build(tmp_path_factory.mktemp("standin")), built[0] / "host_gpu.so"


@pytest.mark.parametrize("capability", [75, 80, 89])
def test_the_device_tests(libraries, capability):
    """The CPU's instruction sets make no difference on a GPU, so the best stands for them all."""
    chosen = "on_gpu and not beyond_standin"
    output = run_python(
        ROOT / "tests/ops/on_simulated_gpu.py", *libraries, capability, "-m", chosen, OMP_NUM_THREADS="1"
    ).stdout
    assert int(re.search(r"(\d+) passed", output)[1]) > 80
    assert int(re.search(r"ran (\d+) launches", output)[1]) > 1000
