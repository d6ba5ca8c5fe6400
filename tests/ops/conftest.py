import pytest

from devtools import toolchain
from devtools.simulated_gpu.host.build import build
from tests.ops.host_checks import OLDER_CORE


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """The folder of the CUDA kernels' source as it is built for the host, and that module."""
    folder = build(tmp_path_factory.mktemp("host_gpu"))
    return folder, toolchain.load_module(folder / "host_gpu.so")


@pytest.fixture
def gpu(built):
    built[1].configure(*OLDER_CORE, 0)
    built[1].take_counts()
    return built[1]
