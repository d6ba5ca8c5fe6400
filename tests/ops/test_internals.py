"""Each private name of torch or GPyTorch that we use is in one file, and still does what we need of it."""

import re
import sys
from contextlib import contextmanager

import pytest
import torch

from devtools.toolchain import ROOT
from torch_tracelogdet.ops import internals


@contextmanager
def watched(file):
    try:
        yield
    except (AttributeError, AssertionError, TypeError) as error:
        pytest.fail(f"A release has moved or changed a private name that {file} uses. Mend it there: {error!r}")


def test_torchs_private_names():
    with watched("ops/internals.py"):
        assert not internals.transforms_active()
        assert torch.vmap(lambda x: x + internals.transforms_active())(torch.zeros(1))
        seen = []

        def watching(x):
            seen.append((internals.derivative_depth(), internals.has_nested_forward_mode()))
            return x * x

        for transform in (torch.vmap, torch.func.hessian, lambda f: torch.func.jacfwd(torch.func.jacfwd(f))):
            transform(watching)(torch.ones(1))
        assert seen == [(0, False), (2, False), (2, True)]
        assert not internals.forward_mode_active()
        with torch.autograd.forward_ad.dual_level():
            assert internals.forward_mode_active()
        assert internals.version_of(torch.ones(1).add_(1)) > internals.version_of(torch.ones(1))
        x, kept = torch.ones((), requires_grad=True), []
        x.register_hook(lambda _: kept.append(internals.keeps_graph()))
        for retain in (True, False):
            (2 * x).backward(retain_graph=retain)
        assert kept == [True, False]
        with internals.below_autograd():
            assert not (2 * x).requires_grad
        keys = internals.past_backend_select(internals.backend_keys(x.device))
        assert torch.ops.aten.neg.default.redispatch(keys, x.detach()) == -1
        assert internals.without_compiler(lambda: 3)() == 3
        assert internals.compiler_is_loaded()
        assert internals.has_amx() in (True, False)
        layer = torch.nn.Sequential(torch.nn.BatchNorm1d(2))
        copy = internals.module_with(layer, torch.Tensor.double)
        assert (copy[0].weight.dtype, copy[0].running_var.dtype) == (torch.float64, torch.float64)
        assert layer[0].weight.dtype == torch.float32


def test_gpytorchs_private_names():
    gpytorch = pytest.importorskip("gpytorch")
    from devtools.models import ExactGP
    from torch_tracelogdet.gpytorch import internals

    with watched("gpytorch/internals.py"):
        tasks = gpytorch.distributions.MultitaskMultivariateNormal(torch.zeros(2, 2), torch.eye(4), interleaved=False)
        assert internals.is_interleaved(tasks) is False
        assert internals.observed_entries(torch.tensor([1, torch.nan]), torch.Size([2])).tolist() == [True, False]
        model = ExactGP(torch.zeros(2, 1), torch.zeros(2))
        model.eval()(torch.ones(1, 1))
        assert model.prediction_strategy
        internals.drop_caches(model)
        assert model.prediction_strategy is None


def test_botorch_still_holds_its_loader_where_we_look():
    closures = pytest.importorskip("botorch.optim.closures")
    from torch_tracelogdet.gpytorch import internals

    class Objective:
        compute_custom_loss = property(lambda _: internals.data_loader_of(sys._getframe(1)))

    with watched("gpytorch/internals.py"):
        assert closures.get_loss_closure(Objective(), "loader") == "loader"


def test_no_other_file_uses_one_and_no_route_asks_for_its_device():
    for path in (ROOT / "torch_tracelogdet").rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert path.name == "internals.py" or not re.search(r"\bg?(py)?torch(\.\w+)*\._[A-Za-z]", text), path
        assert not {"routes", "planning", "linalg", "neighbours"} & set(path.parts) or not re.search(
            r"cuda|device\.type|has_cpu_kernels", text
        ), path
