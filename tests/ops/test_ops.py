"""The three ops, on every backend and device, against float64 torch."""

import pytest
import torch

import torch_tracelogdet as tld
from devtools.toolchain import run_python
from tests.helpers import relative_error, spd
from torch_tracelogdet.ops import backends, fallback, products, selfcheck
from torch_tracelogdet.ops.factorisation import Stage, factor

ops = torch.ops.tracelogdet
ACCURACY = {"float64": 1e-14, "float32": 1e-6, "float16": 1e-3, "bfloat16": 8e-3}
DTYPES = [torch.float64, torch.float32, torch.float16, torch.bfloat16]


def symmetric(*shape, **keywords):
    A = torch.randn(*shape, shape[-1], dtype=torch.float64)
    return (A + A.mT).to(**keywords) if keywords else A + A.mT


def exact_traces(A, order):
    return tld.moments.spectrum_traces(torch.linalg.eigvalsh(A.double()), order)


@pytest.mark.parametrize("precision", ACCURACY)
@pytest.mark.parametrize("n", [1, 2, 7, 47, 48, 49, 193, 530])
def test_square(backend, device, n, precision):
    A = symmetric(2, n, device=device)
    out = ops.square(A, precision)
    assert out.dtype == (torch.float64 if precision == "float64" else torch.float32)
    assert relative_error(out, A @ A) < ACCURACY[precision]
    assert torch.equal(out, out.mT)


@pytest.mark.parametrize("scale", [1e-38, 1e-20, 1.0, 1e17])
@pytest.mark.parametrize("n", [1, 17, 48, 130, 401])
def test_a_symmetric_float32_matrix_is_squared_as_any_other(backend, n, scale):
    """On the CPU it has a shorter path, which a matrix leaves as soon as one entry differs from its mirror image."""
    A = (symmetric(3, n) ** 7 * scale / 1e5).float()
    A[1, -1, 0] *= 1.5
    assert torch.equal(ops.square(A, "float32"), ops.square(A.double(), "float32"))


@pytest.mark.parametrize("n", [3, 16, 37, 255, 300, 512, 613])
def test_the_trace_of_a_product_does_not_depend_on_the_strides(backend, n):
    A, B = torch.randn(2, n, n)
    layouts = (lambda x: x, lambda x: x.mT.contiguous().mT, lambda x: x.repeat_interleave(2, 1)[:, ::2])
    found = torch.stack([ops.trace_product(left(A), right(B)) for left in layouts for right in layouts])
    assert (found - (A.double() * B.mT).sum()).abs().max() < 1e-15 * n * n
    assert backend == "torch" or len(found.unique()) == 1


@pytest.mark.parametrize("dtype", DTYPES)
def test_any_dtype_and_strides(backend, device, dtype):
    A = symmetric(2, 3, 122, dtype=dtype, device=device)
    for view in (A.mT, A[..., ::2, ::2], A[:, 1, 5:70, 5:70], A[:1].expand(4, -1, -1, -1), A.transpose(0, 1)):
        before, exact = view.clone(), view.double()
        assert relative_error(ops.square(view, "float64"), exact @ exact) < 1e-14
        assert relative_error(ops.trace_powers(view, 6, "float64"), exact_traces(view, 6)) < 1e-12
        other = torch.randn(view.shape, device=device).mT
        assert relative_error(ops.trace_product(view, other), (exact * other.mT).sum((-2, -1))) < 1e-13
        assert torch.equal(view, before)


@pytest.mark.parametrize("precision", ACCURACY)
@pytest.mark.parametrize("order", [1, 2, 3, 4, 5, 8, 11])
def test_trace_powers_at_a_scale_that_float32_cannot_square(backend, device, order, precision):
    A = spd(70).to(device) * 1e25
    ratio = ops.trace_powers(A, order, precision) / exact_traces(A, order)
    assert (ratio - 1).abs().max() < 4 * order * ACCURACY[precision]


def test_trace_sums_keep_float64_accuracy(backend, device):
    A = torch.full((1500, 1500), 0.1, device=device)
    assert ops.trace_product(A, A).item() == pytest.approx(A[0, 0].item() ** 2 * 1500**2, rel=1e-13)


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("precision", ACCURACY)
@pytest.mark.parametrize("kind", ["constant", "positive", "graded"])
def test_the_stated_rounding_bound_holds(backend, device, kind, precision, split):
    A = {"constant": torch.full((300, 300), 0.7003), "positive": symmetric(300).abs(), "graded": symmetric(300) ** 9}[
        kind
    ]
    A = A.to(device, torch.float32)
    result = products.product(A, None, precision, split=split and precision.endswith("16"))
    exact = A.cpu().numpy().astype("longdouble")
    error = ((result.matrix.cpu().numpy() - exact @ exact) ** 2).sum() ** 0.5
    assert (
        error
        <= products.squaring_error(A.diagonal().double(), result, precision, float("inf"))
        < 0.02 * A.double().square().sum()
    )


@pytest.mark.parametrize("scale", [1e-39, 1.0, 1e15])
def test_bfloat16_entries_give_the_bits_of_their_float32_copy(scale):
    A = (torch.randn(2, 301, 301) * scale).bfloat16()
    for view in (A, A + A.mT, A.mT[:, 1:150, 2:151], A[:, ::2, ::2]):
        for op, *arguments in ((ops.square, "float64"), (ops.square, "float32"), (ops.trace_powers, 7, "float32")):
            assert torch.equal(op(view, *arguments), op(view.float(), *arguments))


@pytest.mark.parametrize("precision", ["float32", "float16", "bfloat16"])
@pytest.mark.parametrize("entry", [1 + 2.0**-30, 2.0**-140])
@pytest.mark.parametrize("place", [(60, 3), (599, 598), (300, 200)])
def test_one_entry_that_the_precision_cannot_hold_is_not_missed(backend, place, entry, precision):
    """In tr A^3, the diagonal's share has the entries as they were, and the product has them rounded."""
    A = torch.eye(600, dtype=torch.float64)
    A[place] = A[place[::-1]] = entry
    result = products.product(A, None, precision, alpha=2.0**40, beta=0.0)
    assert result.matrix[place].item() == pytest.approx(2.0**40 * entry, rel=1e-7, abs=0)
    assert result.cross - 600 == pytest.approx(4 * entry**2 + 2 * round(entry), rel=1e-10)


def test_the_epilogue(backend, device):
    A = symmetric(100, device=device)
    result = products.product(A, None, "float64", alpha=3.0, beta=-0.5)
    assert relative_error(result.matrix, 3 * A - 0.5 * A @ A) < 1e-14
    assert [result.trace, result.norm**2, result.cross, result.square] == pytest.approx(exact_traces(A, 4).tolist())


def test_multiplying_in_place_across_bands(backend, device):
    B = symmetric(1100, device=device)
    assert relative_error(products.multiply_in_place(B @ B, B, "float64", 3.0, -0.5), 3 * B @ B - B @ B @ B / 2) < 1e-14


def test_the_path_for_amx(monkeypatch):
    calls, A = [], symmetric(2, 90, dtype=torch.bfloat16)
    original = fallback.multiply_on_amx
    monkeypatch.setattr(backends, "prefers_amx", lambda: True)
    monkeypatch.setattr(fallback, "multiply_on_amx", lambda *x: calls.append(1) or original(*x))
    assert relative_error(ops.square(A, "bfloat16"), A.double() @ A.double()) < 3e-5
    assert calls or tld.build_info()["cpu"] == "torch"


def test_empty_input(backend, device):
    for shape in ((0, 0), (0, 4, 4), (3, 0, 0)):
        A = torch.zeros(shape, device=device)
        assert ops.square(A, "float32").shape == shape
        assert torch.equal(ops.trace_product(A, A), torch.zeros(shape[:-2], dtype=torch.float64, device=device))
        assert torch.equal(ops.trace_powers(A, 3, "float32").cpu(), torch.zeros(*shape[:-2], 3, dtype=torch.float64))


def test_a_nan_spreads(backend, device):
    A = symmetric(60, device=device)
    A[3, 50] = A[50, 3] = torch.nan
    assert all(ops.trace_powers(A, 4, precision)[1:].isnan().all() for precision in ACCURACY)


def test_the_bits_do_not_depend_on_the_threads():
    if tld.build_info()["cpu"] == "torch":
        pytest.skip("only the native kernels promise this")
    A, threads, results = symmetric(500).float(), torch.get_num_threads(), []
    for count in (1, 3):
        torch.set_num_threads(count)
        results.append([ops.square(A, "float32"), ops.trace_product(A, A), ops.trace_powers(A, 7, "bfloat16")])
        for m in (101, 250, 500):  # Small products are cut by the number of threads.
            Z = A[:m]
            results[-1] += [products.update(Z.new_zeros(m, m), Z, Z, lower=lower) for lower in (False, True)]
            results[-1].append(factor(results[-1][-2] + torch.eye(m), Stage.INVERSE).inverse)
    torch.set_num_threads(threads)
    assert all(map(torch.equal, *results))


def test_offsets_past_32_bits(tmp_path):
    spread = torch.from_file(str(tmp_path / "sparse_file"), shared=True, size=2**32 + 16)
    A = spread.as_strided((3, 3), (2**31, 1)).copy_(spd(3))
    assert relative_error(ops.square(A, "float64"), A.double() @ A.double()) < 1e-14
    assert ops.trace_product(A, A).item() == pytest.approx(A.double().square().sum().item())


def calls(device):
    A, B = (torch.randn(2, 5, 5, dtype=torch.float64, device=device, requires_grad=True) for _ in range(2))
    return {"square": (A, "float64"), "trace_product": (A, B), "trace_powers": (A, 5, "float64")}


@pytest.mark.parametrize("name", ["square", "trace_product", "trace_powers"])
class TestRules:
    @pytest.mark.beyond_standin
    def test_opcheck(self, device, name):
        assert set(torch.library.opcheck(getattr(ops, name).default, calls(device)[name]).values()) == {"SUCCESS"}

    def test_first_and_second_derivatives(self, backend, device, name):
        assert torch.autograd.gradcheck(getattr(ops, name), calls(device)[name], check_forward_ad=True)
        assert torch.autograd.gradgradcheck(getattr(ops, name), calls(device)[name])

    @pytest.mark.beyond_standin
    def test_compile_and_func(self, device, name):
        A, *rest = calls(device)[name]

        def total(X):
            return getattr(ops, name)(X, *rest).square().sum()

        (expected,) = torch.autograd.grad(total(A), A)
        compiled = torch.compile(total, fullgraph=True, backend="aot_eager")
        assert relative_error(torch.autograd.grad(compiled(A), A)[0], expected) < 1e-12
        assert relative_error(torch.vmap(torch.func.grad(total))(torch.stack([2 * A, A]))[1], expected) < 1e-12


@pytest.mark.parametrize("precision", ACCURACY)
def test_gradients_in_each_precision(device, precision):
    A, weights = spd(60).to(device).requires_grad_(), symmetric(60, device=device)
    (found,) = torch.autograd.grad((ops.square(A, precision) * weights).sum(), A)
    assert relative_error(found, weights @ A + A @ weights) < 4 * ACCURACY[precision]
    (found,) = torch.autograd.grad(ops.trace_powers(A, 4, precision)[3], A)
    assert relative_error(found, 4 * A @ A @ A) < 4 * ACCURACY[precision]


@pytest.mark.parametrize(
    "call",
    [
        lambda A: ops.square(A[:2], "float32"),
        lambda A: ops.square(A[0], "float32"),
        lambda A: ops.square(A[0, 0], "float32"),
        lambda A: ops.square(A, "float8"),
        lambda A: ops.square(A.long(), "float32"),
        lambda A: ops.square(A.cfloat(), "float32"),
        lambda A: ops.square(A.to_sparse(), "float32"),
        lambda A: ops.trace_product(A, A[:2, :2]),
        lambda A: ops.trace_product(A, A[None]),
        lambda A: ops.trace_product(A, A.to("meta")),
        lambda A: ops.trace_powers(A, 0, "float32"),
        lambda A: ops.trace_powers(A, 10**12, "float32"),
    ],
)
@pytest.mark.beyond_standin
def test_bad_arguments_raise(backend, device, call):
    with pytest.raises(RuntimeError, match=r"Pass|Move"):
        call(torch.eye(3, device=device))


@pytest.mark.parametrize("fault", ["wrong", "launch"])
def test_kernels_that_fail_the_first_use_check_are_not_used(monkeypatch, device, fault):
    if not backends.is_native(device):
        pytest.skip("there are no kernels for this device")
    working = backends.run_kernel

    def broken(name, *arguments):
        if fault == "launch":
            raise RuntimeError("no kernel image is available")
        out = working(name, *arguments)
        if name == "_product":
            out[0][-1, -1, -2] *= -1
        return out

    monkeypatch.setattr(backends, "run_kernel", broken)
    monkeypatch.setattr(backends, "_verdicts", {})
    A = symmetric(30, device=device)
    with pytest.warns(RuntimeWarning, match="disagrees" if fault == "wrong" else "did not run") as caught:
        results = [ops.square(A, "float32") for _ in range(2)]
    assert len(caught) == 1
    assert all(relative_error(result, A @ A) < 1e-6 for result in results)
    assert selfcheck.find_disagreement(A.device, working, backends.core_bits(device) if A.is_cuda else None) is None


def test_every_native_op_refuses_tensors_on_two_devices():
    """The CPU's kernels are called directly, with each later tensor in turn on the meta device."""
    if not tld.build_info()["native"]:
        pytest.skip("there is no native library")
    others = {"str": "float32", "int": 1, "float": 1.0, "bool": False}
    schemas = [x for x in torch._C._jit_get_all_schemas() if x.name.startswith("tracelogdet::")]
    in_python = ("logdet", "_call", "_call_with_slopes", "_update_symmetric", "_product", "trace_product")
    # CUDA alone has these, under the same check.
    in_python += ("_paired_pass", "_paired_gradients", "_convert", "_finish_band")
    checked = 0
    for schema in schemas:
        name, kinds = schema.name.split("::")[1], [str(argument.type) for argument in schema.arguments]
        for odd in [at for at, kind in enumerate(kinds) if at and "Tensor" in kind and name not in in_python]:
            arguments = [
                others.get(kind, torch.ones(1, device="meta" if at == odd else "cpu")) for at, kind in enumerate(kinds)
            ]
            with pytest.raises(RuntimeError, match="different devices"):
                backends.run_kernel(name, *arguments)
            checked += 1
    assert checked > 50


FIRST_USE = """
import os, threading, torch, torch_tracelogdet as tld

def refuse(*_, **__):
    assert threading.current_thread() is threading.main_thread(), "autograd ran on the check's thread"
    return engine(*_, **__)

engine, torch.autograd._engine_run_backward = torch.autograd._engine_run_backward, refuse
x = torch.ones(3, requires_grad=True)
x.register_hook(lambda gradient: gradient * tld.logdet(torch.eye(2) * 2))
x.sum().backward()
assert abs(x.grad[0] - 1.386294) < 1e-5 and tld.build_info()["cpu"] == [*tld.build_info()["instruction_sets"],
"torch"][0]
"""


def test_the_check_at_first_use_needs_no_autograd_and_runs_inside_a_backward_pass():
    run_python("-c", FIRST_USE)


@pytest.mark.parametrize(
    ("op", "part"),
    [("_block_likelihood", 1), ("_block_likelihood", 2), ("_kernel_tile_gradients", 0), ("_fused_pass", None)],
)
def test_the_check_at_first_use_notices_a_wrong_gradient_or_a_late_patch(op, part):
    if not tld.build_info()["instruction_sets"]:
        pytest.skip("there are no native kernels")

    def spoilt(name, *arguments):
        result = backends.run_kernel(name, *arguments)
        if name == op:
            (result[256:] if part is None else result[part][..., -1]).mul_(1.01 if arguments[-1] is not False else 1)
        return result

    assert op in selfcheck.find_disagreement(torch.device("cpu"), spoilt)
