from contextlib import nullcontext

import pytest
import torch

import torch_tracelogdet as tld
from devtools.forcing import float64_cost
from tests.helpers import DEVICES


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def pytest_addoption(parser):
    parser.addoption("--slow-float64", action="store_true", help="has the GPU take the paths of a card such as a T4")


@pytest.fixture(autouse=True, scope="session")
def _float64_as_asked(request):
    is_slow = request.config.getoption("--slow-float64", default=False)
    with float64_cost(torch.device("cuda", 0)) if is_slow else nullcontext():
        yield


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=[*tld.build_info()["instruction_sets"], "torch"])
def backend(request):
    """Every path that this machine can run."""
    previous = tld.set_backend(request.param)
    assert tld.build_info()["cpu"] == request.param
    yield request.param
    tld.set_backend(previous)


def pytest_collection_modifyitems(items):
    # These take minutes each. Started last, they would leave the other worker idle.
    items.sort(key=lambda item: item.path.stem != "test_simulated_gpu")
    for item in items:
        chosen = getattr(item, "callspec", None) and item.callspec.params
        if (
            chosen
            and chosen.get("device") == "cuda"
            and chosen.get("backend") not in tld.build_info()["instruction_sets"][1:]
        ):
            item.add_marker("on_gpu")


def pytest_report_header():
    return f"torch {torch.__version__}, {tld.build_info()}, devices {DEVICES}"
