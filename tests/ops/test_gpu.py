"""What is particular to a GPU. These run on a real one, or on the stand-in."""

import runpy
import sys
import warnings
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

import torch_tracelogdet as tld
from devtools.cases import GENERATED
from devtools.losses import losses
from tests.helpers import ON_STANDIN, assert_certifies, log_prob, relative_error, slogdet, spd
from torch_tracelogdet.ops import backends, devices

pytestmark = [pytest.mark.on_gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")]
GPU = torch.device("cuda", 0)


@pytest.fixture
def ledger():
    if not ON_STANDIN:
        pytest.skip("only the stand-in counts")
    assert backends.is_native(GPU)
    return sys.modules["devtools.simulated_gpu.ledger"]


def test_an_operator_on_the_current_device():
    A, y = spd(30).cuda(), torch.ones(30, dtype=torch.float64).cuda()
    found = tld.estimate_log_prob(y, tld.Operator(A.mm, 30, device="cuda", batched=True), floor=1.0, risk=1e-6)
    assert_certifies(found, log_prob(y, A), 30)


def test_a_pencil_answers_on_its_matrixs_device():
    W = spd(20, 2).cuda()
    found = tld.Pencil(W).estimate(1.0, 0.5)
    assert found.value.device == found.lower.device == W.device
    assert_certifies(found, slogdet(torch.eye(20).cuda() + W / 2), 20)


def test_emulated_float64_warns(monkeypatch):
    monkeypatch.setenv("CUBLAS_EMULATE_DOUBLE_PRECISION", "1")
    with pytest.warns(RuntimeWarning, match="CUBLAS_EMULATE_DOUBLE_PRECISION"):
        tld.logdet(spd(5).cuda())


@pytest.mark.parametrize(
    ("module", "cure"),
    [(None, "CUDA library.*reinstall"), (SimpleNamespace(architectures=lambda: [9000]), "TORCH_CUDA_ARCH_LIST=")],
)
def test_missing_kernels_warn_once(monkeypatch, module, cure):
    monkeypatch.setattr(backends, "cuda_module", module)
    monkeypatch.setattr(backends, "_verdicts", {})
    with pytest.warns(RuntimeWarning, match=cure):
        assert_certifies(tld.estimate(spd(9).cuda(), method="traces"), slogdet(spd(9)), 9)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tld.logdet(spd(9).cuda())


def test_the_report(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "--size", "100", "--seconds", "0.01"])
    with pytest.raises(SystemExit, match="False"):
        runpy.run_module("torch_tracelogdet", run_name="__main__")
    report = capsys.readouterr().out
    assert all(words in report for words in ("cuda:0", "passed their checks", "holds", "cuSOLVER", "cuBLAS"))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_factorisation_keeps_to_its_budget_and_its_flops(ledger, dtype):
    n = 2048
    A = GENERATED[1].matrix(n, dtype).cuda().requires_grad_()
    with ledger.recording() as counted:
        (G,) = torch.autograd.grad(tld.logdet(A, method="cholesky", memory_budget=24 * n * n), A)
    # The input is among what is held.
    assert counted.peak <= (24 + A.element_size()) * n * n
    assert sum(event.flops for event in counted.events) <= 1.2 * n**3
    assert relative_error(G, A.detach().double().inverse()) < 1e-6


def test_two_precisions_where_float64_is_slow(ledger):
    case = replace(GENERATED[1], lengthscale=[1.5] * 6, noise=0.05)
    A = case.matrix(1700, torch.float32).cuda().requires_grad_()
    with ledger.recording() as counted:
        found = tld.estimate(A, floor=case.noise)
        (G,) = torch.autograd.grad(found.value, A)
    on_tensor_cores = sum(event.flops for event in counted.events if "tensor" in event.unit) / 1700**3
    assert found.method == "cholesky" and (on_tensor_cores > 0.7) == devices.factorises_in_float32(GPU)
    assert_certifies(found, slogdet(A), 1700)
    assert relative_error(G, A.detach().double().inverse()) < 1e-3


def test_deflation_stays_on_tensor_cores_under_tf32(ledger, request):
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("high")
    case = replace(GENERATED[0], noise=0.3)
    A = case.matrix(2048, torch.float32).cuda().requires_grad_()
    with ledger.recording() as counted:
        found = tld.estimate(A, floor=case.noise)
        found.value.backward()
    assert_certifies(found, slogdet(A), 2048)
    assert sum(event.flops for event in counted.events if "tensor" in event.unit) >= 4 * 2048**2 * found.rank > 0
    assert sum(event.kind == "wait" for event in counted.events) <= 25
    (row,) = losses(case, 1600, GPU, (1e-2,))
    assert max(value for key, value in row.items() if key.startswith("nats")) <= 0.2


def test_the_stand_in_counts_the_launches_that_the_kernels_make(ledger):
    gpu, ops = sys.modules["devtools.simulated_gpu.library"].small_runner.args[0], torch.ops.tracelogdet
    A, vectors = spd(20).float().cuda(), torch.ones(2, 20, 8, dtype=torch.float64).cuda()
    table = torch.ones(1, 10, dtype=torch.float64).cuda()
    for op, arguments in (
        (ops._product, (A, None, "float16", False, 0.0, 1.0, True)),
        (ops._product, (A, A, "float16", True, 0.0, 1.0, True)),
        (ops._update, (A.clone(), A, A, 1.0, False, None, 0.0)),
        (ops._update, (A.clone(), A, A, 1.0, False, A, 1.0)),
        (ops._update_symmetric, (A.clone(), A, A, 1.0)),
        (ops._apply, (vectors[0], A, vectors[1], 0, 0)),
        (ops._inspect, (A,)),
        (ops._mirror, (A,)),
        (ops._kernel_tiles, (A[None].clone(), vectors[:1], vectors[:1], table)),
        (ops._kernel_tile_gradients, (A[None], vectors[:1], vectors[:1], table, True)),
        (ops._fused_pass, (vectors[0], None, table, vectors[0])),
        (ops._fused_gradients, (vectors[0], table, vectors[0], vectors[0], True)),
    ):
        before = gpu.launches()
        with ledger.recording() as counted:
            op(*arguments)
        assert len(counted.events) == gpu.launches() - before, op
