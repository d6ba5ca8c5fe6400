"""The functions behave like a part of torch."""

import copy
import inspect
import io
import pickle
import random
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch

import torch_tracelogdet as tld
from devtools.cases import GENERATED
from devtools.toolchain import run_python
from tests.helpers import METHODS, ON_STANDIN, assert_certifies, log_prob, relative_error, slogdet, spd


@pytest.fixture(params=METHODS)
def logdet(request):
    return partial(tld.logdet, method=request.param, tol=1e-3, floor=1.0)


@pytest.fixture
def A(device):
    return torch.stack([spd(12, seed=seed) for seed in range(3)]).to(device)


def test_func_transforms(logdet, A):
    inverse, func = A.inverse(), torch.func
    assert torch.equal(func.vmap(logdet)(A), logdet(A))
    assert torch.equal(func.vmap(func.vmap(logdet), in_dims=1)(A[None]), logdet(A)[:, None])
    assert relative_error(func.grad(logdet)(A[0]), inverse[0]) < 0.01
    assert relative_error(func.vmap(func.grad(logdet))(A), inverse) < 0.01
    assert relative_error(func.grad(lambda X: func.vmap(logdet)(X).sum())(A), inverse) < 0.01
    assert relative_error(func.vmap(func.jacrev(logdet))(A), inverse) < 0.01
    assert relative_error(func.jacrev(logdet)(A), func.jacrev(torch.logdet)(A)) < 0.01
    leaf = A.clone().requires_grad_()
    func.vmap(logdet)(leaf).sum().backward()
    assert relative_error(leaf.grad, inverse) < 0.01


def test_vmap_over_targets_and_floors(A):
    y = torch.randn(3, 12, dtype=torch.float64, device=A.device)
    found = torch.vmap(torch.func.grad(tld.gaussian_log_prob), in_dims=(0, None))(y, A[0])
    assert relative_error(found, -y @ A[0].inverse()) < 1e-9
    values = torch.vmap(lambda X, floor: tld.logdet(X, floor=floor))(A, torch.ones(3, device=A.device))
    assert relative_error(values, slogdet(A)) < 1e-9


def test_backward_twice_and_after_an_edit(logdet, A):
    leaf = A[0].clone().requires_grad_()
    value = logdet(inner := leaf * 1)
    first = torch.autograd.grad(value, leaf, retain_graph=True)[0]
    assert torch.equal(first * 2, torch.autograd.grad(2 * value, leaf, retain_graph=True)[0])
    inner.add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        value.backward()


def test_the_last_backward_pass_spoils_no_earlier_one(logdet, A):
    value = logdet(A.requires_grad_()).sum()
    (first,) = torch.autograd.grad(value, A, retain_graph=True)
    kept = first.clone()
    (last,) = torch.autograd.grad(4 * value, A)
    assert torch.equal(first, kept)
    assert torch.equal(last, 4 * first)


def test_the_backward_pass_lets_go_of_what_it_needed(logdet, A):
    inner = A[0].clone().requires_grad_() * 1
    value, watched = logdet(inner), weakref.ref(inner)
    del inner
    assert watched() is not None
    value.backward()
    assert watched() is None


@pytest.mark.beyond_standin
@pytest.mark.slow
def test_compile(logdet, A):
    leaf = A.clone().requires_grad_()
    torch.compile(lambda X: logdet(2 * X).sum() * 3, backend="aot_eager")(leaf).backward()
    assert relative_error(leaf.grad, 3 * A.inverse()) < 0.01
    traces = torch.compile(lambda X: torch.ops.tracelogdet.trace_powers(2 * X, 4, "float64") + 1, fullgraph=True)(A)
    assert relative_error(traces, tld.trace_powers(2 * A, 4) + 1) < 1e-14


@pytest.mark.parametrize("case", GENERATED, ids=lambda case: case.decay)
def test_modes_and_settings_do_not_spoil_the_result(backend, device, case):
    A = case.matrix(300, torch.float32).to(device).requires_grad_()
    estimate = partial(tld.estimate, A, floor=case.noise, method="traces")
    expected = estimate()
    modes = [torch.no_grad(), torch.autocast(device.type, torch.bfloat16)]
    for mode in modes if ON_STANDIN else [*modes, torch.inference_mode()]:
        with mode:
            assert torch.equal(estimate().upper, expected.upper)
    try:
        torch.set_default_dtype(torch.float64)
        assert torch.equal(estimate().upper, expected.upper)
        torch.set_float32_matmul_precision("medium")
        assert_certifies(estimate(), slogdet(A), 300)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_float32_matmul_precision("highest")


def test_global_state_is_left_as_found():
    def state():
        tiny = torch.tensor(1e-40) * 0.5  # zero if subnormals were left flushed
        numpy = np.random.get_state()
        return (
            torch.get_rng_state().tolist(),
            numpy[1].tolist(),
            numpy[2],
            random.getstate(),
            torch.get_num_threads(),
            tiny.item(),
        )

    A, before = GENERATED[1].matrix(200, torch.float32).requires_grad_(), state()
    tld.logdet(A, floor=GENERATED[1].noise, method="traces").backward()
    tld.estimate(tld.Operator(lambda v: A.double() @ v, 200))
    tld.probe_traces(A, 3)
    assert state() == before


def test_calls_from_several_threads():
    def work(index):
        case = GENERATED[index % 2]
        A = case.matrix(200 + index, torch.float32).requires_grad_()
        value = tld.logdet(A, floor=case.noise, method=METHODS[index // 2 % 2])
        return value, torch.autograd.grad(value, A)[0]

    with ThreadPoolExecutor(4) as pool:
        for index, found in enumerate(pool.map(work, range(8))):
            assert all(relative_error(a, b) < 1e-5 for a, b in zip(found, work(index), strict=True))


@pytest.mark.beyond_standin
def test_modules_copy_pickle_and_add_nothing_to_a_state_dict(A):
    noise = torch.nn.Parameter(torch.tensor(1.0))
    model = torch.nn.ModuleList(
        [tld.nn.LogDet(tol=1e-3, method="traces", floor=noise), tld.nn.GaussianLogProb(), tld.nn.GaussianKL()]
    )
    assert model.state_dict() == {}
    assert "tol=0.001" in repr(model)
    torch.save(model, stored := io.BytesIO())
    y = torch.ones(12, dtype=torch.float64, device=A.device)
    for other in (copy.deepcopy(model), torch.load(io.BytesIO(stored.getvalue()), weights_only=False)):
        other.load_state_dict(model.state_dict())
        assert torch.equal(other[0](A), tld.logdet(A, tol=1e-3, method="traces", floor=noise))
        assert relative_error(other[1](y, A), log_prob(y, A)) < 1e-9
        assert other[2](y, A, y, A).abs().max() < 1e-9
    found = tld.estimate(A)
    assert torch.equal(pickle.loads(pickle.dumps(found)).upper, found.upper)
    with pytest.raises(ValueError, match="method"):
        tld.nn.LogDet(method="lanczos")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_ctrl_c_stops_a_long_call(method):
    """The call would take many seconds, so the KeyboardInterrupt must come from inside it."""
    script = f"""
import os, signal, threading, traceback, torch, torch_tracelogdet as tld
signal.signal(signal.SIGINT, signal.default_int_handler)
torch.set_num_threads(1)
A = torch.full((8000, 8000), 0.5).fill_diagonal_(9).requires_grad_()
tld.build_info()
threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    tld.logdet(A, method={method!r})
except KeyboardInterrupt:
    print("stopped", "raise_interrupt" in traceback.format_exc(), float(tld.logdet(torch.eye(3))))
"""
    output = run_python("-c", script).stdout
    assert output.startswith("stopped")
    assert output.endswith(" 0.0\n")
    # The factorisation is one native call, which only the kernel's own check can stop.
    assert "True" in output or method == "traces" or tld.build_info()["cpu"] == "torch"


def test_every_keyword_is_in_its_signature():
    functions = [
        tld.logdet,
        tld.estimate,
        tld.gaussian_log_prob,
        tld.estimate_log_prob,
        tld.gaussian_kl,
        tld.estimate_kl,
        tld.solve,
        tld.estimate_solve,
        tld.distributions.MultivariateNormal,
    ]
    for function in (*functions, tld.nn.LogDet, tld.nn.GaussianLogProb, tld.nn.GaussianKL):
        parameters = inspect.signature(function).parameters
        assert {"tol", "method", "precision", "jitter", "errors", "memory_budget", "seed", "risk"} <= parameters.keys()
        assert all(p.kind != p.VAR_KEYWORD and p.annotation != p.empty for p in parameters.values())
