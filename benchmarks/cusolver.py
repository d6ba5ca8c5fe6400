"""cuSOLVER's own log det and inverse, `potrf` and `potri`. Torch does not call the second, so this does, by ctypes."""

import ctypes
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

_LOWER = 0


@cache
def _library(device: torch.device) -> tuple[ctypes.CDLL, ctypes.c_void_p]:
    """The copy that torch has loaded, and a handle."""
    torch.linalg.cholesky(torch.eye(2, device=device))
    paths = [line.split()[-1] for line in Path("/proc/self/maps").read_text().splitlines() if "/libcusolver.so" in line]
    if not paths:
        raise RuntimeError("torch has loaded no libcusolver")
    library = ctypes.CDLL(paths[0])
    handle = ctypes.c_void_p()
    _require(library.cusolverDnCreate(ctypes.byref(handle)))
    return library, handle


def _require(status: int) -> None:
    if status:
        raise RuntimeError(f"cuSOLVER gave status {status}")


def _run(routine: str, A: Tensor, info: Tensor) -> None:
    library, handle = _library(A.device)
    _require(library.cusolverDnSetStream(handle, ctypes.c_void_p(torch.cuda.current_stream(A.device).cuda_stream)))
    matrix = handle, _LOWER, len(A), ctypes.c_void_p(A.data_ptr()), len(A)
    size = ctypes.c_int()
    _require(library[f"cusolverDnS{routine}_bufferSize"](*matrix, ctypes.byref(size)))
    work = A.new_empty(max(size.value, 1))
    addresses = [ctypes.c_void_p(x.data_ptr()) for x in (work, info)]
    _require(library[f"cusolverDnS{routine}"](*matrix, addresses[0], size, addresses[1]))


def logdet_and_inverse(A: Tensor) -> float:
    """The value, for a symmetric float32 matrix. It fills one triangle of a copy with the inverse."""
    work = A.clone(memory_format=torch.contiguous_format)
    infos = torch.zeros(2, dtype=torch.int32, device=A.device)
    _run("potrf", work, infos[:1])
    value = 2 * work.diagonal().double().log().sum()
    _run("potri", work, infos[1:])
    if infos.any() or not value.isfinite():
        raise RuntimeError("potrf found no factor")
    return value.item()
