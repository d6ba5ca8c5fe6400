"""Runs tests on the simulated GPU, with the host-run kernels behind it. Arguments: LIBRARY KERNELS CAPABILITY ..."""

import os
import sys
import zlib
from functools import partial
from pathlib import Path

from devtools import simulated_gpu as standin

standin.install(sys.argv[1], capability := int(sys.argv[3]))

import pytest  # noqa: E402

from devtools import toolchain  # noqa: E402
from devtools.simulated_gpu import library as kernels  # noqa: E402
from devtools.simulated_gpu.host.ops import run_op  # noqa: E402
from tests.ops.host_checks import OLDER_CORE, TURING_CORE  # noqa: E402

gpu = toolchain.load_module(Path(sys.argv[2]))
gpu.configure(*(TURING_CORE if capability == 75 else OLDER_CORE), 0)
gpu.stop_counting()
kernels.small_runner = partial(run_op, gpu)


class Share:
    """Each generation takes the tests of the GPU itself, and a third of the others, to keep CI short."""

    def pytest_collection_modifyitems(self, items):
        own = (75, 80, 89).index(capability)
        if not os.environ.get("TRACELOGDET_STANDIN_ALL"):
            items[:] = [
                item for item in items if item.path.stem == "test_gpu" or zlib.crc32(item.nodeid.encode()) % 3 == own
            ]


status = pytest.main(["-p", "no:cacheprovider", "-q", *sys.argv[4:]], [Share()])
print(f"The host ran {gpu.take_counts()['launches']} launches.")
sys.exit(status)
