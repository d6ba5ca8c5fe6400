"""The CUDA kernels' own source and launch arithmetic, run on the host."""

import itertools
import shutil
from functools import partial

import numpy as np
import pytest
import torch

import torch_tracelogdet as tld
from devtools import toolchain
from devtools.cases import DATA, gp_cases, reference_logdet
from devtools.simulated_gpu.host.build import HOST, build
from devtools.simulated_gpu.host.ops import run_op, trace_powers
from devtools.toolchain import ROOT, run
from tests.helpers import assert_certifies, relative_error
from tests.ops.host_checks import (
    NEWER_CORE,
    OLDER_CORE,
    SIZES,
    TURING_CORE,
    check_apply,
    check_bands,
    check_chunks,
    check_factor,
    check_inspect_and_mirror,
    check_small_systems,
    check_square,
    check_stationary,
    check_trace_product,
    check_update,
    symmetric,
)
from torch_tracelogdet.ops import fallback, products, selfcheck

pytestmark = pytest.mark.toolchain


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("precision", ["float16", "bfloat16"])
def test_square_is_within_the_rounding_bound(gpu, n, precision):
    gpu.configure(*(OLDER_CORE if precision == "float16" else NEWER_CORE), n)
    check_square(gpu, symmetric(1 if n == 300 else 2, n), precision)


@pytest.mark.parametrize(("precision", "accuracy"), [("float16", 2e-6), ("float32", 2e-6), ("bfloat16", 2e-5)])
def test_split_operands_on_entries_whose_errors_add_up(gpu, precision, accuracy):
    A = symmetric(1, 129, np.float64, positive=True)
    out, _ = check_square(gpu, A, precision, split=precision != "float32")
    assert relative_error(out, A @ A) < accuracy


@pytest.mark.parametrize("n", [7, 129, 200])
def test_sm_75(gpu, n):
    gpu.configure(*TURING_CORE, n)
    check_square(gpu, symmetric(1, n, positive=n == 129), "float16", split=n < 200, run=200)
    counts = gpu.take_counts()
    assert counts["shared_bytes"] <= 64 * 1024
    assert counts["copies"] == counts["pipeline_conflicts"] == 0
    with pytest.raises(RuntimeError, match="no bfloat16"):
        check_square(gpu, symmetric(1, n), "bfloat16")


@pytest.mark.parametrize(("core", "run"), [(TURING_CORE, 200), (OLDER_CORE, 100)])
@pytest.mark.parametrize(
    ("m", "n", "k", "lower"),
    [
        (1, 1, 1, True),
        (130, 7, 70, False),
        (8, 131, 3, False),
        (140, 140, 17, True),
        (70, 20, 5, True),
        (9, 9, 700, False),
    ],
)
def test_the_rectangular_product_and_the_residual(gpu, core, run, m, n, k, lower):
    gpu.configure(*core, m)
    check_update(gpu, m, n, k, lower, run)


@pytest.mark.parametrize(("m", "n", "count"), [(1, 1, 1), (70, 265, 16), (67, 64, 50)])
def test_a_symmetric_matrix_times_vectors(gpu, m, n, count):
    gpu.configure(*TURING_CORE, m)
    check_apply(gpu, m, n, count)


@pytest.mark.parametrize("n", [1, 64, 131])
def test_the_input_checks_and_the_mirror(gpu, n):
    gpu.configure(*TURING_CORE, n)
    check_inspect_and_mirror(gpu, n)


@pytest.mark.parametrize(("down", "across", "triangle"), [(1, 1, True), (21, 21, True), (19, 5, False), (3, 11, False)])
def test_every_tile_is_taken_once(gpu, down, across, triangle):
    expected = [(i, j) for i in range(down) for j in range(i + 1 if triangle else across)]
    assert sorted(gpu.tile_order(down, across, triangle)) == expected


def test_tiles_that_run_together_share_their_panels(gpu):
    """At n = 16,384, with 128 blocks at a time, and each panel that they need read from memory once."""

    def gigabytes(order):
        waves = (order[start : start + 128] for start in range(0, len(order), 128))
        return sum(len({panel for tile in wave for panel in tile}) for wave in waves) * 128 * 16384 * 2 / 1e9

    order = gpu.tile_order(128, 128, True)
    print(f"{gigabytes(order):.1f} GB, and {gigabytes(sorted(order)):.1f} GB row by row")
    assert gigabytes(order) < 7 < 20 < gigabytes(sorted(order))


def test_short_runs_keep_the_truncation_from_growing(gpu):
    A = symmetric(1, 384, positive=True).astype(np.float16).astype(np.float32)
    out, _ = gpu.product(A, None, "float16", False, 0.0, 1.0, True, False)
    exact = A.astype(np.float64) @ A
    unbroken = [gpu.tensor_core_sum(False, A[0, 0], A[0, j], 0.0) / exact[0, 0, j] - 1 for j in range(384)]
    assert abs((out / exact - 1).mean()) < abs(np.mean(unbroken)) / 4


@pytest.mark.parametrize("n", SIZES)
def test_trace_product(gpu, n):
    gpu.configure(*OLDER_CORE, n)
    check_trace_product(gpu, 2, n)


@pytest.mark.parametrize("n", [3, 64, 72])
def test_patches_of_any_dtype_and_alignment(gpu, n):
    check_chunks(gpu, n)


@pytest.mark.parametrize(("n", "rows", "order"), [(1, 64, 0), (70, 64, 1), (200, 128, 7)])
def test_a_square_by_bands(gpu, n, rows, order):
    gpu.configure(*NEWER_CORE, order)
    check_bands(gpu, symmetric(2, n) * np.float32(1e12), rows)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("on_diagonal", [0.0, 2.0**-14, 1.0, 500.0])
def test_half_input_is_read_as_it_is_whatever_its_diagonal(gpu, dtype, on_diagonal):
    """The first pass takes its scale from the diagonal."""
    A = torch.from_numpy(100 * symmetric(1, 72))[0].fill_diagonal_(on_diagonal).to(dtype)
    precision = str(dtype).removeprefix("torch.")
    assert relative_error(run_op(gpu, "square", A, precision), A.double() @ A.double()) < 1e-6
    scale = run_op(gpu, "_product", A, None, precision, False, 0.0, 1.0, False)[1][0]
    assert scale / 2 <= A.abs().max() < scale
    assert relative_error(run_op(gpu, "_inspect", A)[:2], fallback.inspect(A)[:2]) < 1e-12


def test_the_order_of_threads_changes_no_bit(gpu):
    results = []
    for order in (0, 1, 2):
        gpu.configure(*OLDER_CORE, order)
        results.append(gpu.product(symmetric(1, 200), None, "float16", False, 0.0, 1.0, True, False))
    assert all(np.array_equal(x, y) for other in results[1:] for x, y in zip(results[0], other, strict=True))


def test_two_operands_the_epilogue_and_strides_agree_with_the_fallback(gpu):
    random = np.random.default_rng(0)
    A, B = random.standard_normal((2, 70, 140))[:, :, ::2], random.standard_normal((2, 70, 70)).swapaxes(1, 2) * 1e5
    out, sums = gpu.product(A, B, "float16", True, 0.5e5, -2.0, True, False)
    expected = fallback.product(torch.tensor(A), torch.tensor(B), "float16", True, 0.5e5, -2.0, True)
    assert relative_error(out, expected[0]) < 1e-6
    np.testing.assert_allclose(sums[:, :5], expected[1][:, :5], rtol=1e-6)
    nothing, same = gpu.product(A, B, "float16", True, 0.5e5, -2.0, False, False)
    assert nothing.size == 0
    assert np.array_equal(same, sums)


def test_trace_powers_are_recorded_on_the_device(gpu):
    A = symmetric(2, 20, positive=True) * np.float32(1e20)
    exact = (np.linalg.eigvalsh(A.astype(float))[..., None] ** np.arange(1, 8)).sum(1)
    np.testing.assert_allclose(trace_powers(gpu, A, 7, "float32"), exact, 1e-5)


def test_offsets_past_32_bits(gpu, tmp_path):
    spread = np.memmap(tmp_path / "sparse_file", np.float32, "w+", shape=(2**32 + 2**20,))
    A = np.lib.stride_tricks.as_strided(spread, (1, 3, 3), (0, 4 * 2**31, 4))
    A[:] = symmetric(1, 3)
    check_square(gpu, A, "float16")
    assert gpu.trace_product(A, A)[0] == pytest.approx((A.astype(float) ** 2).sum())
    assert gpu.workspace_bytes(3, 50_000) > 2 * 50_000**2


@pytest.mark.parametrize(
    ("core", "bits", "accepted"),
    [(OLDER_CORE, 24, True), (TURING_CORE, 23, True), (TURING_CORE, 24, False), ((4, 22), 23, False)],
)
def test_the_first_use_check_knows_a_coarse_tensor_core(gpu, core, bits, accepted):
    gpu.configure(*core, 0)
    check = selfcheck.find_disagreement if core == OLDER_CORE else selfcheck.find_coarse_sums
    assert (check(torch.device("cpu"), partial(run_op, gpu), bits) is None) == accepted


@pytest.mark.parametrize(
    ("sizes", "order"),
    [*itertools.product([(1, 1, 1, 1, 8), (3, 50, 70, 2, 16)], [0, 1, 7]), ((1, 300, 530, 13, 56), 7)],
)
def test_the_stationary_kernels(gpu, sizes, order):
    gpu.configure(*OLDER_CORE, order)
    check_stationary(gpu, *sizes)


@pytest.mark.parametrize("order", [0, 1, 7])
@pytest.mark.parametrize("sizes", [(1, 1, 1), (32, 48, 33), (270, 9, 5)])
def test_the_sparse_factors_kernels(gpu, sizes, order):
    gpu.configure(*OLDER_CORE, order)
    check_factor(gpu, *sizes)


@pytest.mark.parametrize("order", [0, 1, 7])
@pytest.mark.parametrize("sizes", [(0, 1), (40, 9), (250, 20)])
def test_the_small_systems(gpu, sizes, order):
    gpu.configure(*OLDER_CORE, order)
    check_small_systems(gpu, *sizes)


def test_a_large_batch_is_taken_in_parts(gpu):
    assert gpu.workspace_bytes(200_000, 8) < 2**26
    A = np.arange(1.0, 341, dtype=np.float32)[:, None, None] * np.eye(2, dtype=np.float32)
    assert gpu.workspace_bytes(len(A), 2) == gpu.workspace_bytes(len(A) - 1, 2)
    assert np.array_equal(gpu.product(A, None, "float16", False, 0.0, 1.0, True, False)[0], A @ A)


def test_few_output_tiles_split_their_sum(gpu):
    launches = []
    for terms in (64, 1024):
        check_update(gpu, 5, 5, terms)
        launches.append(gpu.take_counts()["launches"])
    assert launches[1] == launches[0] + 1


def test_the_native_kernels_have_no_bank_conflict(gpu):
    check_stationary(gpu, 1, 256, 128, 2, 16)
    check_factor(gpu, 32, 48, 33)
    check_small_systems(gpu, 40, 9)
    assert gpu.take_counts()["plain_conflicts"] == 0


@pytest.mark.parametrize("d", [2, 9])
def test_the_fused_passes_have_no_uncoalesced_load(gpu, d):
    X, a, b = (torch.rand(128, count, dtype=torch.float64).numpy() for count in (d, 16, 16))
    table = np.array([[3, 2, *[0.5] * d]])
    gpu.fused_pass(X, None, table, a, np.zeros_like(a))
    gpu.fused_gradients(X, table, a, b, np.zeros_like(X), np.zeros_like(table))
    assert gpu.take_counts()["plain_uncoalesced"] == 0


def test_no_bank_conflict_and_no_uncoalesced_load(gpu):
    gpu.product(symmetric(1, 256), None, "float16", False, 0.0, 1.0, True, False)
    counts = gpu.take_counts()
    # Three of the four tiles, over four runs.
    assert counts["multiplies"] == 3 * 4 * 8 * 64
    assert counts["copies"] == 3 * 4 * 2048
    assert counts["pipeline_conflicts"] == counts["pipeline_uncoalesced"] == 0
    # The least that sm_80 to sm_120 allow a block.
    assert counts["shared_bytes"] <= 99 * 1024

    A = torch.rand(1, 128, 128).numpy()  # aligned, as on a GPU
    for left, right in ((A, A), (A, A.swapaxes(1, 2)), (A.swapaxes(1, 2), A)):
        gpu.trace_product(left, right)
        counts = gpu.take_counts()
        assert counts["plain_conflicts"] == counts["plain_uncoalesced"] == 0
    gpu.trace_product(A[:, ::2, ::2], A[:, ::2, ::2])
    assert gpu.take_counts()["plain_uncoalesced"] > 0

    vectors = torch.rand(2, 256, 16, dtype=torch.float64).numpy()
    for work in (
        lambda: gpu.inspect(A),
        lambda: gpu.trace_product(*[torch.rand(1, 128, 128).half().numpy()] * 2),
        lambda: gpu.trace_product(*[torch.rand(1, 128, 128).double().numpy()] * 2),
        lambda: gpu.apply(vectors[0], A[0], vectors[1], 128, 0),
        lambda: gpu.update(A[0].copy(), vectors[0, :128], vectors[1, :128], 1.0, False, A[0], 1.0, False),
    ):
        work()
        counts = gpu.take_counts()
        # But for the diagonal, which the input checks read first.
        assert counts["plain_conflicts"] == 0 and counts["plain_uncoalesced"] < 128


@pytest.mark.parametrize(
    ("old", "new", "caught_by"),
    [
        ("sync_block();  // This stage", "// This stage", "result"),
        ("sync_block();  // Every thread has stored", "// Every", "result"),
        ("wait_copies<kStages - 2>();", "", "result"),
        ("stage + chunk_offset(row, chunk)", "stage + chunk_offset(row, chunk ^ (row & 1))", "result"),
        ("(chunk ^ (row & 7))", "chunk", "conflicts"),
        ("+ chunk * 8", "+ chunk * 8 + 1", "misaligned"),
    ],
    ids=["no barrier", "no barrier on sm_75", "no wait", "wrong swizzle", "no swizzle", "misaligned copy"],
)
def test_the_harness_catches(built, tmp_path, old, new, caught_by):
    kernel = shutil.copytree(ROOT / "csrc", tmp_path / "csrc") / "cuda" / "product.cuh"
    assert kernel.read_text().count(old) == 1
    kernel.write_text(kernel.read_text().replace(old, new))
    build(tmp_path, tmp_path / "csrc", ("-O1",), reuse=built[0])
    script = f"""
import sys; sys.path.insert(0, {str(tmp_path)!r})
import host_gpu
from tests.ops import host_checks as checks
try:
    host_gpu.configure(*(checks.TURING_CORE if {"Every" in old} else checks.OLDER_CORE), 0)
    checks.check_square(host_gpu, checks.symmetric(1, 200), "float16", run=200)
    print("conflicts" if host_gpu.take_counts()["pipeline_conflicts"] else "nothing")
except AssertionError:
    print("result")
except RuntimeError as error:
    print(error)
"""
    assert toolchain.run_python("-c", script).stdout.startswith(caught_by)


def test_the_harness_catches_a_missing_barrier_in_the_native_kernels(built, tmp_path):
    folder = shutil.copytree(ROOT / "csrc", tmp_path / "csrc") / "cuda"
    for name, old, new in (
        ("small_systems.cuh", "sync_block();  // b and h", "// b and h"),
        ("fused_pass.cuh", "    sync_block();\n#pragma unroll 1", "#pragma unroll 1"),
    ):
        text = (folder / name).read_text()
        assert text.count(old) == 1
        (folder / name).write_text(text.replace(old, new))
    build(tmp_path, tmp_path / "csrc", ("-O1",), reuse=built[0])
    script = f"""
import sys; sys.path.insert(0, {str(tmp_path)!r})
import host_gpu, pytest
from tests.ops import host_checks as checks
pytest.raises(AssertionError, checks.check_small_systems, host_gpu, 40, 9)
pytest.raises(AssertionError, checks.check_stationary, host_gpu, 1, 70, 70, 2, 16)
"""
    toolchain.run_python("-c", script)


def test_a_fused_pass_adds_up_several_runs(built, tmp_path):
    """With its real length, a second run would need more entries than the host can get through."""
    kernel = shutil.copytree(ROOT / "csrc", tmp_path / "csrc") / "cuda" / "fused_pass.cuh"
    assert kernel.read_text().count("kPatchesInRun = 8") == 1
    kernel.write_text(kernel.read_text().replace("kPatchesInRun = 8", "kPatchesInRun = 2"))
    build(tmp_path, tmp_path / "csrc", ("-O1",), reuse=built[0])
    script = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import host_gpu; from tests.ops import host_checks"
    toolchain.run_python("-c", f"{script}; host_checks.check_stationary(host_gpu, 1, 5, 290, 2, 8)")


def test_clean_under_address_sanitizer(tmp_path):
    build(tmp_path, flags=("-O1", *toolchain.SANITIZERS))
    preload = [
        run(toolchain.compiler(), f"-print-file-name={name}.so").stdout.strip() for name in ("libasan", "libstdc++")
    ]
    done = toolchain.run_python(
        ROOT / "tests/ops/host_checks.py", tmp_path, LD_PRELOAD=" ".join(preload), ASAN_OPTIONS="detect_leaks=0"
    )
    assert "all clean" in done.stdout


@pytest.mark.parametrize(
    ("name", "half"), [("V100", "fp16"), *itertools.product(["A100", "Ada", "H100", "B200"], ["fp16", "bf16"])]
)
def test_the_arithmetic_reproduces_real_gpus(gpu, name, half):
    path = DATA / ("tensor_core_v100" if name == "V100" else "tensor_core") / f"{name}_{half}.npz"
    if not path.exists():
        pytest.skip("the data folder is absent")
    gpu.configure(*{"V100": TURING_CORE, "A100": OLDER_CORE, "Ada": OLDER_CORE}.get(name, NEWER_CORE), 0)
    a, b, c, d = (np.load(path)[key] for key in "abcd")
    assert len(d) == 1000
    assert [gpu.tensor_core_sum(half == "bf16", *case) for case in zip(a, b, c, strict=True)] == d.tolist()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_rounding_agrees_with_torch(gpu, dtype):
    values = torch.cat([torch.randn(3000) * 2.0 ** torch.randint(-28, 17, (3000,)), 1 + torch.arange(64) / 2048])
    assert [gpu.round_to_half(dtype == torch.bfloat16, x) for x in values.tolist()] == values.to(dtype).tolist()


def test_fragment_layouts_agree_with_cute(tmp_path):
    cute = toolchain.need(toolchain.installed_file("cutlass_library/source/include"), "nvidia-cutlass")
    nvcc = toolchain.need(shutil.which("nvcc"), "nvcc")
    run(
        nvcc,
        "-std=c++17",
        "-w",
        "-I",
        cute,
        "-I",
        toolchain.ROOT / "csrc",
        HOST / "check_cute.cpp",
        "-o",
        tmp_path / "check",
    )
    assert run(tmp_path / "check").stdout.split()[-2:] == [str(2 * 32 * 16 + 32 * 4 + 2 * 128 * 64 + 1), "0"]


@pytest.mark.parametrize("core", [OLDER_CORE, NEWER_CORE])
def test_a_whole_fold_through_the_kernels(gpu, monkeypatch, core):
    gpu.configure(*core, 3)
    native = products.overload

    def on_host(A, B, *arguments):
        out, sums = gpu.product(A[None].numpy(), None if B is None else B[None].numpy(), *arguments, False)
        return torch.from_numpy(out[0]), torch.from_numpy(sums[0])

    monkeypatch.setattr(products, "overload", lambda name: on_host if name == "_product" else native(name))
    case = gp_cases(["kin40k/matern32", "generated6"])[0]
    A = case.matrix(150, torch.float32).requires_grad_()
    found = tld.estimate(A, floor=case.noise, method="traces", precision="float16")
    assert found.squarings >= 3
    assert gpu.take_counts()["multiplies"] > 0
    assert_certifies(found, reference_logdet(A.detach()), 150)
    assert relative_error(torch.autograd.grad(found.value, A)[0], A.detach().double().inverse()) < 0.05
