"""What is particular to a GPU. These run on a real one, or on the stand-in."""

import gc
import math
import runpy
import sys
import warnings
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

import torch_tracelogdet as tld
from devtools.cases import GENERATED, regression_set
from devtools.forcing import float64_cost, through
from devtools.losses import losses
from devtools.models import ExactGP
from devtools.simulated_gpu import ledger
from tests.helpers import ON_STANDIN, assert_certifies, log_prob, relative_error, slogdet, spd
from torch_tracelogdet.ops import backends, bands, devices, hosting, pairs

pytestmark = [pytest.mark.on_gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")]
GPU = torch.device("cuda", 0)


only_counts = pytest.mark.skipif(not ON_STANDIN, reason="only the simulated GPU counts launches and flops")


@contextmanager
def recording():
    """On a real GPU it records synchronisations and the peak memory. The simulated one records each launch too."""
    assert backends.is_native(GPU)
    if ON_STANDIN:
        with ledger.recording() as counted:
            yield counted
        return
    torch.linalg.cholesky(spd(40).cuda() @ spd(40).cuda())  # The libraries' own workspaces are not ours.
    counted, before = ledger.Ledger(), torch.cuda.memory_allocated()
    torch.cuda.reset_peak_memory_stats()
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", ".*synchronizing CUDA operation")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield counted
        finally:
            torch.cuda.set_sync_debug_mode("default")
    counted.peak = torch.cuda.max_memory_allocated() - before
    counted.events = [
        ledger.Event("synchronisation", "", 0, "", f"{one.filename}:{one.lineno}")
        for one in caught
        if "called a synchronizing" in str(one.message)
    ]


def test_our_kernels_are_the_ones_that_run():
    """Without this, every other test would pass on torch's products."""
    if torch.version.hip or torch.cuda.get_device_capability(GPU) < (7, 5):
        pytest.skip("we have no kernels for this GPU")
    assert backends.is_native(GPU) and pairs.pairs_are_sound(GPU)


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
        tld.logdet(spd(130).cuda())  # A smaller one never meets cuBLAS.


@pytest.mark.parametrize(
    ("module", "cure"),
    [
        (None, "CUDA library.*reinstall"),
        (SimpleNamespace(architectures=lambda: [9000], cuda_versions=lambda: (12080, 12040)), "TORCH_CUDA_ARCH_LIST="),
        (SimpleNamespace(architectures=lambda: [750], cuda_versions=lambda: (13000, 12080)), "needs driver 580"),
    ],
)
def test_missing_kernels_warn_once(monkeypatch, module, cure):
    monkeypatch.setattr(backends, "cuda_module", module)
    monkeypatch.setattr(backends, "_verdicts", {})
    monkeypatch.setattr(backends, "_cards", {})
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
    assert all(words in report for words in ("cuda:0", "passed their checks", "holds", "cholesky_inverse", "torch.mm"))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_factorisation_keeps_to_its_budget_and_its_flops(dtype):
    n = 4096
    A = GENERATED[1].matrix(n, dtype).cuda().requires_grad_()
    with recording() as counted:
        (G,) = torch.autograd.grad(tld.logdet(A, method="cholesky", memory_budget=24 * n * n), A)
    # The input is among what is held.
    assert counted.peak <= (24 + A.element_size()) * n * n
    assert sum(event.flops for event in counted.events) <= 1.2 * n**3
    assert relative_error(G, A.detach().double().inverse()) < 1e-6


@pytest.mark.parametrize("cost", [2, 64])
def test_two_precisions_where_float64_is_slow(cost):
    case = replace(GENERATED[1], lengthscale=[1.5] * 6, noise=0.05)
    A = case.matrix(1800, torch.float32).cuda().requires_grad_()
    with float64_cost(GPU, cost), recording() as counted:
        found = tld.estimate(A, floor=case.noise)
        (G,) = torch.autograd.grad(found.value, A)
    on_tensor_cores = sum(event.flops for event in counted.events if "tensor" in event.unit) / 1800**3
    assert found.method == "cholesky"
    assert not ON_STANDIN or (on_tensor_cores > 0.7) == (cost == 64)
    assert_certifies(found, slogdet(A), 1800)
    assert relative_error(G, A.detach().double().inverse()) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_auto_takes_no_more_float64_flops_than_a_factorisation(dtype):
    case = replace(GENERATED[1], lengthscale=[1.5] * 6)
    A = case.matrix(1600, dtype).cuda()
    with recording() as counted:
        found = tld.estimate(A, floor=case.noise)
    assert found.route == "cholesky" and sum(event.flops for event in counted.events) < 0.45 * 1600**3


def test_deflation_stays_on_tensor_cores_under_tf32(request):
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("high")
    case = replace(GENERATED[0], noise=0.3)
    A = case.matrix(2048, torch.float32).cuda().requires_grad_()
    with recording() as counted, through("nystrom"):
        found = tld.estimate(A, floor=case.noise)
        found.value.backward()
    assert_certifies(found, slogdet(A), 2048)
    on_tensor_cores = sum(event.flops for event in counted.events if "tensor" in event.unit)
    assert found.rank > 0 and (not ON_STANDIN or on_tensor_cores >= 4 * 2048**2 * found.rank)
    assert sum(event.kind == "synchronisation" for event in counted.events) <= 25
    (row,) = losses(case, 1600, GPU, (1e-2,))
    assert max(value for key, value in row.items() if key.startswith("nats")) <= 0.2


def synchronisations(counted):
    return [event for event in counted.events if event.kind == "synchronisation"]


def test_the_small_op_is_one_launch_and_never_waits():
    A, floor = spd(9).float().expand(5, 9, 9).cuda().requires_grad_(), torch.ones(5).cuda()
    with recording() as counted:
        value = torch.ops.tracelogdet.logdet(A, 1.0)[0]
        assert [event.name for event in counted.events] == ["_small_dense"] * ON_STANDIN
        (value + torch.ops.tracelogdet.logdet(A, floor)[0]).sum().backward()
    assert not synchronisations(counted)


def test_a_minibatch_step_waits_once():
    model = ExactGP(*(x.float().cuda() for x in regression_set("generated6", 400)), GENERATED[1])
    objective = tld.gpytorch.VecchiaMarginalLogLikelihood(model.likelihood, model)
    batch = objective.batches()[0]
    with recording() as counted:
        objective(batch).backward()
    assert len(synchronisations(counted)) <= 1, synchronisations(counted)
    assert [event.name for event in counted.events].count("_block_likelihood") == ON_STANDIN


@pytest.mark.parametrize(("classes", "outputs"), [(None, 1), (None, 7), (3, 1)])
def test_a_step_of_the_deep_gp_fits_in_a_cuda_graph(classes, outputs):
    X = torch.randn(70, 3)
    y = (X[:, :1] > 0).float().expand(-1, outputs)
    model = tld.nn.DeepGP(classes=classes)
    batch = model.batches(X.cuda(), y.cuda())[0]
    with recording() as counted:
        model.loss(batch).backward()
    assert not synchronisations(counted) and len(counted.events) <= 480, len(counted.events)


@pytest.mark.parametrize("precision", ["float16", "bfloat16"])
@pytest.mark.parametrize("shape", [(2, 1, 50), (2100,)])
def test_a_square_by_bands_is_our_kernels(monkeypatch, precision, shape):
    if precision in backends.missing_precisions(GPU):
        pytest.skip("this GPU lacks the precision")
    A = (1e8 * torch.randn(*shape, shape[-1]) + 1e10 * torch.eye(shape[-1])).cuda().mT
    monkeypatch.setattr(bands, "wins", lambda *_: False)
    expected = torch.ops.tracelogdet.square(A, precision)
    monkeypatch.setattr(bands, "wins", lambda *_: True)
    with recording() as counted, torch.autocast("cuda"):
        found = torch.ops.tracelogdet.square(A, precision)
    assert relative_error(found, expected) < 1e-5 and torch.equal(found, found.mT) and not synchronisations(counted)
    assert not ON_STANDIN or [event.name for event in counted.events].count("_finish_band") == -(-shape[-1] // 1024)


def test_bands_are_taken_from_hopper_on_and_in_half_precision(monkeypatch):
    for major, precision, is_taken in ((8, "float16", False), (9, "bfloat16", True), (12, "float32", False)):
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _, major=major: (major, 0))
        assert bands.wins(GPU, precision) == is_taken


def test_a_large_batch_of_small_squares_is_not_padded():
    A = spd(8).float().expand(2000, 8, 8).contiguous().cuda()
    with recording() as counted:
        found = torch.ops.tracelogdet.square(A, "float16")
    assert relative_error(found, A @ A) < 1e-3
    assert counted.peak < 30 * A.nbytes and not any(event.unit == "tensor" for event in counted.events)


@pytest.mark.parametrize(("cost", "is_slow"), [(2, False), (64, True)])
def test_the_driver_is_asked_once_how_fast_float64_is(monkeypatch, cost, is_slow):
    asked = []
    monkeypatch.setattr(backends, "_cards", {})
    monkeypatch.setattr(backends.cuda_module, "float64_cost", lambda index: asked.append(index) or cost)
    tld.logdet(spd(700).cuda(), floor=1.0)
    assert devices.factorises_in_float32(GPU) == is_slow and asked == [0]


@pytest.mark.parametrize("native", [False, True])
def test_a_kernel_keeps_to_its_budget(native):
    (X, y), case = (x.cuda() for x in regression_set("generated4", 2600)), GENERATED[0]
    for budget in (2**26, None):
        logs = case.logs()
        matrix = case.streamed(X, logs)
        matrix.kernel = tld.kernels.RBF(logs.exp().cuda()[:4]) if native else matrix.kernel
        with recording() as counted:
            before = torch.cuda.memory_allocated()
            value = tld.gaussian_log_prob(y, matrix, memory_budget=budget, risk=1e-9)
            gc.collect()
            held = counted.held if ON_STANDIN else torch.cuda.memory_allocated() - before
            assert held < 2 * 2600**2, "tiles are held until the backward pass"
            value.backward()
        assert counted.peak <= (budget or math.inf)


def test_a_kernel_keeps_to_the_free_memory_and_survives_running_out(monkeypatch):
    (X, y), case = (x.cuda() for x in regression_set("generated4", 2600)), GENERATED[0]
    matrix = case.streamed(X, case.logs())
    with monkeypatch.context() as patch, recording() as counted:
        patch.setattr(torch.cuda, "mem_get_info", lambda _: (2**27, 2**34))
        expected = tld.estimate_log_prob(y, matrix, risk=1e-9)
    assert counted.peak <= 2**27
    kernel, sides = matrix.kernel, []

    def short_of_memory(left, right):
        sides.append(min(len(left), len(right)))
        if sides[-1] > 1500:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return kernel(left, right)

    found = tld.estimate_log_prob(y, tld.KernelMatrix(short_of_memory, X, matrix.noise), risk=1e-9)
    assert max(sides) > 1500 and found.converged and found.lower <= expected.upper and expected.lower <= found.upper


def test_tensors_on_two_devices_are_refused():
    X = torch.randn(5, 2)
    with pytest.raises(RuntimeError, match="device"):
        tld.kernels.RBF()(X.cuda(), X)


@only_counts
def test_the_search_takes_no_median_along_a_dimension():
    """On CUDA that raises under `use_deterministic_algorithms`."""
    matrix = GENERATED[0].streamed(regression_set("generated4", 300)[0].cuda(), GENERATED[0].logs())
    with recording() as counted, pytest.warns(tld.ApproximationWarning):
        tld.Posterior(matrix, matrix.X[:, 0], method="vecchia")(matrix.X[:3])
    assert counted.events and not [event for event in counted.events if "median" in event.name]


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_search_stays_on_the_device(scale):
    X, y = regression_set("generated2", 3000)
    X, y = scale * X[X[:, 0].argsort()], y[X[:, 0].argsort()]
    matrix = tld.KernelMatrix(tld.kernels.Matern(1.5, scale), X, 0.05)
    on_device = tld.KernelMatrix(matrix.kernel, X.cuda(), 0.05)
    with recording() as counted:
        vecchia = tld.Vecchia(on_device.X)
    assert len(synchronisations(counted)) <= 25
    assert not ON_STANDIN or any(event.site == "torch_tree._nearest" for event in counted.events)
    assert abs(vecchia.log_prob(y.cuda(), on_device).item() - tld.Vecchia(X).log_prob(y, matrix).item()) < 0.005 * 3000


@pytest.mark.parametrize(("cost", "noise", "can_bear_pairs"), [(64, 0.05, True), (2, 0.05, True), (64, 1e-9, False)])
def test_passes_run_in_pairs_where_float64_is_slow_and_their_bound_fits(cost, noise, can_bear_pairs):
    X, y = regression_set("generated2", 600)
    X, y = (40 * X + 1000).cuda().requires_grad_(), y.cuda()
    lengthscale = X.new_tensor([30.0, 50.0]).requires_grad_()
    matrix = tld.KernelMatrix(tld.kernels.Matern(1.5, lengthscale), X, noise)
    with float64_cost(GPU, cost), recording() as counted:
        found = tld.estimate_log_prob(y, matrix, method="slq", risk=1e-9, tol=1e-3 if can_bear_pairs else 1e-2)
        gradients = torch.autograd.grad(found.value, (lengthscale, X))
    # The check at first use launches them too.
    launched = {event.name for event in counted.events if event.site != "native.allow_product_error"}
    in_pairs = {"_paired_pass", "_paired_gradients"}
    assert not ON_STANDIN or launched & in_pairs == (in_pairs if can_bear_pairs and cost == 64 else set())
    exact = tld.gaussian_log_prob(y, matrix, method="cholesky", tol=1e3)
    assert found.lower <= exact <= found.upper
    for own, expected in zip(gradients, torch.autograd.grad(exact, (lengthscale, X)), strict=True):
        assert relative_error(own, expected) < 0.02


@pytest.mark.skipif(not ON_STANDIN, reason="only the simulated GPU can lose its float64")
def test_a_device_without_float64(monkeypatch):
    A, y, (X, targets) = spd(9).float(), torch.ones(9), (x.float() for x in regression_set("generated2", 40))

    def objective(to):
        model = ExactGP(to(X), to(targets))
        value = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model)(model(to(X)), to(targets))
        return value + to(tld.gpytorch.Posterior(model)(to(X[:3])).mean.sum())

    calls = [
        lambda B, to: tld.nn.GaussianLogProb()(to(y), B, floor=to(y)),
        lambda B, to: tld.solve(B, to(y)).sum(),
        lambda B, to: tld.logdet(tld.Gram(B, to(y[0]))),
        lambda B, to: tld.logdet(tld.KernelMatrix(tld.kernels.RBF(to(9 * y)), B, to(y))),
        lambda B, to: tld.logdet(tld.KernelMatrix(lambda a, b: a @ b.T * to(y[0]), B, 9.0)),
        lambda B, to: torch.ops.tracelogdet.square(B, "float32").sum(),
        lambda B, to: to(torch.ops.tracelogdet.logdet(B)[0].float() + tld.estimate(B).value.float()),
        lambda B, to: B.sum() + objective(to),
    ]

    expected = [with_gradient(call, A, torch.Tensor.cpu) for call in calls]
    monkeypatch.setattr(hosting, "WITHOUT_FLOAT64", {"cuda"})
    monkeypatch.setattr(sys.modules["devtools.simulated_gpu.tensors"], "HAS_FLOAT64", False)
    with pytest.warns(RuntimeWarning, match="computes on the CPU") as caught:
        found = [with_gradient(call, A, torch.Tensor.cuda) for call in calls]
    assert len(caught) == 1 and all(x.is_cuda for x in found)
    assert all(relative_error(a.cpu(), b) < 1e-4 for a, b in zip(found, expected, strict=True))


def with_gradient(call, A, to):
    value = call(B := to(A).detach().requires_grad_(), to)
    return torch.cat([value[None], torch.autograd.grad(value, B)[0].flatten()]).detach()
