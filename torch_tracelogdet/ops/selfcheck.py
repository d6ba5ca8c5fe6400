"""The check at first use: our kernels against torch's products, on a small and awkward input."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from . import bands, fallback
from .arguments import DTYPES, HALVES

# Past one tile of every kernel, and a multiple of nothing.
_SIZE = 197
# Several patches of the fused pass, and past one block of a GPU's threads.
_PASS_SIZE = 600
_STEP = 1e-6

Native = Callable[..., Any]
# An op, what it gave, what it should have given, and the share by which they may differ.
Comparison = tuple[str, list[Tensor], list[Tensor], float]


def _flattened(result: Tensor | tuple[Tensor, Tensor]) -> list[Tensor]:
    """Returns the parts of a result that each have a scale of their own."""
    if isinstance(result, Tensor):
        return list(result.unbind(-1))
    out, sums = result
    # The two may round a near tie differently, which shows in the tail's tiny error alone.
    return [out, sums[..., :4], sums[..., 4:6], sums[..., 6], sums[..., 7]]


def _slope(function: Callable[[Tensor], Tensor], x: Tensor, direction: Tensor) -> Tensor:
    """Returns a derivative by central differences.

    Autograd must not run here. This thread is waited for, perhaps by one of autograd's own, and a process that has
    started those cannot call `backward` in a forked child.
    """
    return (function(x + _STEP * direction) - function(x - _STEP * direction)) / (2 * _STEP)


def _gradient(name: str, found: Tensor, function: Callable[[Tensor], Tensor], x: Tensor, first: int = 0) -> Comparison:
    """Compares it along two directions, which move the columns of x from `first` on."""
    ramp = torch.arange(2 * x.numel(), dtype=x.dtype, device=x.device).view(2, *x.shape)
    directions = ramp.square().cos() * (torch.arange(x.shape[-1], device=x.device) >= first)
    expected = torch.stack([_slope(function, x, direction) for direction in directions])
    return name, [(found * directions).flatten(1).sum(1)], [expected], 1e-5


def _products(A: Tensor, native: Native, core_bits: int | None) -> Iterator[Comparison]:
    B = A.flip(0).double() + 1
    halves = ["float16"] if core_bits == 23 else HALVES
    calls: list[tuple[str, tuple[Any, ...]]] = [("trace_product", (A, B)), ("trace_powers", (B, 6, "float16"))]
    calls += [("_product", (A, None, half, False, 0.5, -2.0, True)) for half in halves]
    calls += [("_product", (A, B, half, True, 0.0, 1.0, True)) for half in halves]
    if core_bits is None:
        calls += [("_product", (A, None, full, False, 1.0, 1.0, True)) for full in ("float32", "float64")]
    for name, arguments in calls:
        yield (
            name,
            _flattened(native(name, *arguments)),
            _flattened(getattr(fallback, name.lstrip("_"))(*arguments)),
            1e-4,
        )
    if core_bits is None:
        for precision in DTYPES:
            found = native("_anticommutator", A, B, precision)
            both = (fallback.product(*pair, precision, False, 0.0, 1.0, True)[0] for pair in ((A, B), (B, A)))
            yield "_anticommutator", [found], [torch.add(*both)], 1e-3
    for half in halves:
        narrow = A[0, :72, :72].to(DTYPES[half]).contiguous()  # It is read in whole chunks, and A entry by entry.
        yield (
            "trace_product",
            [native("trace_product", narrow, narrow)],
            [fallback.trace_product(narrow, narrow)],
            1e-12,
        )
        if core_bits:
            found = bands.square(narrow, half, native, lambda x, y: fallback.multiply(x.float(), y.float()), 64)
            yield "square", [found], [fallback.square(narrow, half)], 1e-4


def _tile_ops(A: Tensor, native: Native, on_gpu: bool) -> Iterator[Comparison]:
    whole = fallback.mirrored(A)
    left = A[:, :19].double()
    right = A[:, 19:38].double()
    yield "_inspect", _flattened(native("_inspect", whole[None])), _flattened(fallback.inspect(whole[None])), 1e-12
    mirrored = A.clone(memory_format=torch.contiguous_format)
    native("_mirror", mirrored, 0.0)
    yield "_mirror", [mirrored], [whole], 0.0
    for width in (8, 40):  # Each has a kernel of its own.
        vectors = A[:, :width].double().contiguous()
        out = torch.zeros_like(vectors)
        native("_apply", out, A, vectors, 0, 0)
        yield "_apply", [out], [whole.double() @ vectors], 1e-12
    out = mirrored.double()
    native("_update", out, left, right, -1.0, False, A, 3.0)
    yield "_update", [out], [3 * A.double() - left @ right.T], 1e-12
    out = mirrored.clone()
    native("_update", out, left, right, 2.0, False, None, 0.0)
    yield "_update", [out], [expected := whole + 2 * left @ right.T], 1e-5
    if on_gpu:
        long = A[:9].repeat(1, 3)  # Its sum is split.
        out = A.new_zeros(9, 9)
        native("_update", out, long, long, 1.0, False, None, 0.0)
        yield "_update", [out], [long.double() @ long.double().T], 1e-5
        square = native("_update_symmetric", mirrored, left, right, 2.0)
        expected = fallback.mirrored(expected)
        yield "_update_symmetric", [mirrored, square], [expected, expected.square().sum()], 1e-5


def _kernel_ops(A: Tensor, native: Native) -> Iterator[Comparison]:
    X = A[:53, :3].double().contiguous() / 37
    vectors = A[:53, 3:27].double().contiguous()
    table = X.new_tensor([[0, 1, 1, 2, 0], [1, 2, 0.5, 1, 1], [3, 1, 1, 0, 2], [5, 3, 2, 1, 1]])
    left = vectors[:, :5].contiguous()
    right = vectors[:, 5:10].contiguous()
    weights = left @ right.T + right @ left.T
    K = fallback.kernel_entries(X, X, table)

    def total(down: Tensor, across: Tensor, terms: Tensor) -> Tensor:
        return (weights * fallback.kernel_entries(down, across, terms)).sum()

    tile = X.new_empty(1, 53, 53)
    native("_kernel_tiles", tile, X[None], X[None], table)
    yield "_kernel_tiles", [tile[0]], [K], 1e-13
    others = X.flip(0) + 0.25
    of_down, of_across, of_table = native("_kernel_tile_gradients", weights[None], X[None], others[None], table, True)
    yield _gradient("_kernel_tile_gradients", of_down[0], lambda x: total(x, others, table), X)
    yield _gradient("_kernel_tile_gradients", of_across[0], lambda x: total(X, x, table), others)
    yield _gradient("_kernel_tile_gradients", of_table, lambda x: total(X, others, x), table, first=1)
    of_down, of_across, of_table = native("_kernel_tile_gradients", weights[None], X[None], X[None], table, True)
    gradients = native("_fused_gradients", X, table, left, right, True)
    yield "_fused_gradients", list(gradients), [of_down[0] + of_across[0], of_table], 1e-11
    many = A[:, :12].double().reshape(-1, 2)[:_PASS_SIZE].contiguous() / 37
    some = many.repeat(1, 4)
    term = table[2:3, :4].contiguous()
    whole = X.new_empty(1, len(many), len(many))
    native("_kernel_tiles", whole, many[None], many[None], term)
    yield "_fused_pass", [native("_fused_pass", many, None, term, some)], [whole[0] @ some], 1e-12
    for width, dtype in ((16, torch.float64), (24, torch.float64), (16, torch.float32), (32, torch.float32)):
        some = vectors.repeat(1, 2)[:, :width].to(dtype).contiguous()
        yield (
            "_fused_pass",
            [native("_fused_pass", X, None, table, some)],
            [K @ some.double()],
            1e3 * torch.finfo(dtype).eps,
        )


def _factor_ops(A: Tensor, native: Native) -> Iterator[Comparison]:
    """Compares the Vecchia factor's ops on one block, of 3 members and 2 neighbours."""
    half = A[:5, :9].double().contiguous()
    index = torch.arange(50, device=A.device).clamp_max(4)[None]
    C = half @ half.T
    spans = index.new_tensor([[0, 5]])
    weights = half.new_zeros(1, 50, 48)
    U = torch.linalg.inv_ex(torch.linalg.cholesky_ex(C - half[:, :2] @ half[:, :2].T)[0])[0].T[:, 2:]
    plan = torch.cat([index[0, :1], torch.arange(50, device=A.device), index[0, :5], spans[0, 1:] * 10])
    native("_condition", weights, index, spans, C, half[:, :2])
    yield "_condition", [weights[0, :5, :3]], [U], 1e-9
    gathered = half.new_empty(3, 9)
    native("_factor_product", gathered, index, weights, spans, half, True, plan[:1])
    scattered = torch.zeros_like(half)
    native("_factor_product", scattered, index, weights, spans, gathered, False, plan)
    yield "_factor_product", [gathered, scattered], [U.T @ half, U @ U.T @ half], 1e-9
    gram = torch.zeros_like(C)
    native("_add_gram", gram, index, weights, spans, 2.0, plan)
    yield "_add_gram", [gram.tril()], [(2 * U @ U.T).tril()], 1e-9


def _small_systems(A: Tensor, native: Native, is_gpu: bool) -> Iterator[Comparison]:
    """Compares the ops for small systems on 13 rows."""
    X, y = (A[:13, start : start + 2].double().contiguous() / 37 for start in (0, 2))
    table = X.new_tensor([[3, 2, 1, 0.5]])
    noise = X.new_full((13,), 0.5)
    index = torch.arange(13, device=A.device)[None]
    K = fallback.kernel_entries(X, X, table)
    C = K + torch.diag(noise)
    L = torch.linalg.cholesky_ex(C)[0]
    inverse = torch.linalg.inv_ex(C)[0]
    logdet = 2 * L.diagonal().log().sum()
    x = inverse @ y
    options = True, False, 0.01, 0.0, 0.0, None
    value, _, _, slope, solution, _ = native("_small_dense", C, 1, *options, y.T, math.inf, None, None, 0.0, 0.0)
    expected = [((x * y).sum(0) + logdet + 13 * math.log(2 * math.pi)) / -2, x.square().sum(1) / 2 - inverse.diagonal()]
    yield "_small_dense", [value, slope, solution], [expected[0], inverse / -2, x.T], 1e-11
    if not is_gpu:
        half = torch.linalg.inv_ex(L)[0].tril().contiguous()
        yield "_inverse_forms", native("_inverse_forms", half, C, True), [C.diagonal(), C @ inverse], 1e-11
        yield "_solve_slope", [native("_solve_slope", solution, solution, False)], [-x @ x.T], 1e-11
    values, _, of_slots = native("_block_likelihood", X, table, noise, y, index, 0, X.new_ones(2), False)
    yield "_block_likelihood", [values[0], of_slots[0, :, 0], of_slots[0, :, 1:]], [*expected, -x], 1e-11

    def given_neighbours(points: Tensor, terms: Tensor) -> Tensor:
        """Returns the log likelihood of the last 8 rows given the first 5, less its constant."""
        factor = torch.linalg.cholesky_ex(fallback.kernel_entries(points, points, terms) + torch.diag(noise))[0]
        whitened = torch.linalg.solve_triangular(factor, y, upper=False)
        return -(whitened.square() / 2 + factor.diagonal().log()[:, None])[5:].sum()

    _, of_table, of_slots = native("_block_likelihood", X, table, noise, y, index, 5, X.new_ones(2), True)
    yield _gradient("_block_likelihood", of_slots[0, :, 3:], lambda points: given_neighbours(points, table), X)
    yield _gradient("_block_likelihood", of_table[0], lambda terms: given_neighbours(X, terms), table, first=1)
    found = native("_condition_points", X, table, noise, y, X[:1], X.new_empty(1, 0), index)[0]
    yield "_condition_points", [found[:2], found[2]], [K[0] @ x, K[0] @ inverse @ K[0]], 1e-11


def find_coarse_sums(device: torch.device, native: Native, core_bits: int) -> str | None:
    """Adds 1 to 56 terms of 2^-bits, which a tensor core loses if it is coarser than the rounding model allows."""
    A = torch.zeros(64, 64, dtype=torch.float32, device=device)
    A[:2, 2] = 1.0
    A[0, 8:] = 2.0**-12
    A[1, 8:] = 2.0 ** (12 - core_bits)
    total = native("_product", A + A.T, None, "float16", False, 0.0, 1.0, True)[0][1, 0].item()
    return None if total == 1 + 56 * 2.0**-core_bits else "its tensor cores keep fewer bits than our bounds allow for"


GROUPS = ("products", "tiles", "stationary kernels", "Vecchia factor", "small systems")


def shares_of_allowance(
    group: str, device: torch.device, native: Native, core_bits: int | None
) -> Iterator[tuple[str, float]]:
    """Runs a group of kernels, and yields each op's name with its error, as a share of what is allowed."""
    # No random numbers: inside vmap they are an error, and the global generator is the user's.
    noise = torch.arange(2 * _SIZE * (_SIZE + 3), dtype=torch.float64, device=device).square().sin()
    A = (noise.reshape(2, _SIZE, _SIZE + 3)[..., 1:-2] * 37).float().mT
    on_tiles = _tile_ops(A[0], native, core_bits is not None)
    others = _kernel_ops(A[0], native), _factor_ops(A[0], native), _small_systems(A[0], native, core_bits is not None)
    comparisons = dict(zip(GROUPS, (_products(A, native, core_bits), on_tiles, *others), strict=True))
    for name, computed, expected, share in comparisons[group]:
        for x, y in zip(computed, expected, strict=True):
            error = (x - y).abs().max().double()
            yield name, torch.where(error == 0, 0.0, error / (share * y.abs().max())).item()


def find_disagreement(device: torch.device, native: Native, core_bits: int | None = None) -> str | None:
    """Says how the kernels failed, or nothing. `native(name, *arguments)` runs one, and `core_bits` is a GPU's."""
    try:
        for group in GROUPS:
            for name, share in shares_of_allowance(group, device, native, core_bits):
                if not share <= 1:
                    return f"the kernel for {name} disagrees with torch. Please report this, with your hardware"
        return find_coarse_sums(device, native, core_bits) if core_bits else None
    except RuntimeError as error:
        return f"a kernel did not run ({str(error).splitlines()[0]})"
