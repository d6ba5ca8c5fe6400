"""The CUDA library's ops on CPU tensors, by the host-run kernels: what csrc/cuda/ops.cpp does."""

import math
from typing import Any

import numpy as np
import torch


def trace_powers(gpu: Any, A: Any, order: int, precision: str) -> np.ndarray:
    """The schedule of csrc/common/ops.h."""
    previous = A
    units = np.zeros(len(A))
    traces = np.zeros((len(A), order))
    last = max((order + 1) // 2, 2)
    for power in range(2, last + 1):
        previous, sums = gpu.product(previous, None if power == 2 else A, precision, False, 0, 1, power < last, True)
        gpu.record(sums, power, units, traces)
    return traces


def as_array(A: torch.Tensor) -> np.ndarray:
    """NumPy has no bfloat16, so that goes as 16-bit integers."""
    return (A.view(torch.int16) if A.dtype == torch.bfloat16 else A).numpy()


def _batch(A: Any) -> Any:
    return None if A is None else as_array(A.reshape(-1, *A.shape[-2:]))


def small_dense(gpu: Any, A: torch.Tensor, *rest: Any) -> tuple[torch.Tensor, ...]:
    """The CPU's op lays the results out, and they are then overwritten."""
    op = torch.ops.tracelogdet._small_dense.default
    defaults = [argument.default_value for argument in op._schema.arguments[1 + len(rest) :]]
    task, _, _, tol, jitter, floor, floors, vectors, limit, inverse, record, roundings, offset = list(rest) + defaults
    results = op(A, *rest)
    for result in results:
        result.fill_(math.nan if result.is_floating_point() else 0)
    batch = A.shape[:-2].numel()
    n = A.shape[-1]

    def by_item(x: torch.Tensor | None, *shape: int) -> np.ndarray | None:
        return None if x is None else x.double().reshape(-1, *shape).expand(batch, *shape).numpy()

    wide = _batch(A.to(torch.promote_types(A.dtype, torch.float32)))
    rows = by_item(vectors, 0 if vectors is None else vectors.numel() // (batch * n), n)
    prior = by_item(inverse, n, n), by_item(record, 1, 0 if record is None else record.shape[-1])
    arrays = [x.numpy() for x in results]
    arrays[3] = arrays[3].reshape(batch, *arrays[3].shape[-2:])
    given = tol, jitter, floor, by_item(floors, 1, 1), rows, limit, *prior, roundings, offset
    gpu.small_dense(wide, task, torch.finfo(A.dtype).eps / 2, *given, arrays)
    return results


def run_op(gpu: Any, name: str, *given: Any) -> Any:
    arguments: list[Any] = [x.detach() if isinstance(x, torch.Tensor) else x for x in given]
    A = arguments[0]
    rest = arguments[1:]
    arrays = [x.numpy() if isinstance(x, torch.Tensor) and x.element_size() >= 4 else x for x in arguments]

    def shaped(result: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(result).view((*A.shape[:-2], *result.shape[1:]))

    match name:
        case "square":
            return shaped(gpu.product(_batch(A), None, rest[0], False, 0.0, 1.0, True, False, only_square=True)[0])
        case "_convert":
            head, *others = map(torch.from_numpy, gpu.convert(_batch(A), rest[0]))
            return head.view(getattr(torch, rest[0])), *others
        case "_product":
            return tuple(map(shaped, gpu.product(_batch(A), _batch(rest[0]), *rest[1:], False)))
        case "trace_product":
            return shaped(gpu.trace_product(_batch(A), _batch(rest[0])))
        case "trace_powers":
            return shaped(trace_powers(gpu, _batch(A), *rest))
        case "_inspect":
            return shaped(gpu.inspect(_batch(A)))
        case "_update_symmetric":
            return torch.tensor([gpu.update(*arrays, True, None, 0.0, True)], dtype=torch.float64)
        case "_update":
            gpu.update(*arrays, False)
        case "_apply":
            gpu.apply(*arrays)
        case "_kernel_tiles" | "_factor_product" | "_add_gram" | "_paired_pass" | "_paired_gradients" | "_finish_band":
            getattr(gpu, name[1:])(*arrays)
        case "_condition":
            return torch.from_numpy(gpu.condition(*arrays))
        case "_kernel_tile_gradients":
            totals = [torch.zeros_like(x) for x in rest[:3]]
            gpu.tile_gradients(*arrays[:4], *(x.numpy() if rest[3] else None for x in totals[:2]), totals[2].numpy())
            return tuple(totals)
        case "_fused_pass":
            out = rest[2].new_zeros(len(A), rest[2].shape[1])
            gpu.fused_pass(*arrays, out.numpy())
            return out
        case "_fused_gradients":
            of_points = torch.zeros_like(A)
            of_table = torch.zeros_like(rest[0])
            gpu.fused_gradients(*arrays[:4], of_points.numpy() if rest[3] else None, of_table.numpy())
            return of_points, of_table
        case "_block_likelihood":
            return tuple(map(torch.from_numpy, gpu.block_likelihood(*arrays)))
        case "_condition_points":
            return torch.from_numpy(gpu.condition_points(*arrays))
        case "_small_dense":
            return small_dense(gpu, *arguments)
        case "_mirror":
            gpu.mirror(*[*arrays, 0.0][:2])
    return None
