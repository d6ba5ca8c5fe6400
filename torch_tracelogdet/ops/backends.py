"""Loads the native libraries, and says for each device whether they or torch's own products do the work."""

import importlib
import os
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import torch

from .internals import Op, backend_keys, has_amx
from .selfcheck import find_disagreement


def _load(name: str) -> tuple[ModuleType | None, str]:
    try:
        return importlib.import_module(f"{__package__}.{name}"), ""
    except ImportError as error:
        return None, str(error)


cpu_module, _cpu_problem = _load("_cpu")
# The CUDA library implements schemas that the CPU library defines.
cuda_module, _cuda_problem = _load("_cuda") if cpu_module and torch.version.cuda else (None, "")

# For each major version of CUDA, from NVIDIA's release notes.
_LEAST_DRIVERS = {12: 525, 13: 580}

_lock = threading.RLock()
_verdicts: dict[tuple[str, torch.device], bool] = {}
_chosen = "auto"


class Card(NamedTuple):
    """What the driver says of a GPU. It is slow to answer, so it is asked once.

    Attributes:
        built_for: The architecture whose code it would run, such as 860; or 0.
        float64_cost: How many times slower than float32 it is; or 0 if our library cannot ask.
    """

    built_for: int
    float64_cost: int


_cards: dict[torch.device, Card] = {}


def card(device: torch.device) -> Card:
    if device not in _cards:
        cost = cuda_module.float64_cost(device.index or 0) if cuda_module and not why_no_cuda_kernels(device) else 0
        _cards[device] = Card(_built_for(device), cost)
    return _cards[device]


@cache
def overload(name: str) -> Op:
    return getattr(torch.ops.tracelogdet, name).default


def instruction_sets() -> list[str]:
    """Returns the native CPU kernels that this machine can run, best first."""
    return cpu_module.instruction_sets() if cpu_module else []


def set_backend(name: str) -> str:
    """Chooses who does the arithmetic, for the whole process, and returns the previous choice.

    Args:
        name: ``"auto"``; ``"torch"`` for block-triangular torch products on every device; or one of
            ``build_info()["instruction_sets"]``. The variable ``TRACELOGDET_BACKEND`` sets it at import.

    Returns:
        The previous choice.

    Raises:
        ValueError: This machine cannot run that backend.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> previous = tld.set_backend("torch")
        >>> tld.set_backend(previous)
        'torch'
    """
    global _chosen
    available = instruction_sets()
    if name not in ("auto", "torch", *available):
        raise ValueError(f"The backend {name!r} is not available here. Pass one of {['auto', 'torch', *available]}.")
    with _lock:
        if cpu_module and available and name != "torch":
            cpu_module.use_instruction_set(available[0] if name == "auto" else name)
        previous = _chosen
        _chosen = name
    return previous


def run_kernel(name: str, *arguments: Any) -> Any:
    """Calls the native kernel of an op, past all the rules and routing."""
    return run_native(overload(name).redispatch, backend_keys(arguments[0].device), *arguments)


def core_bits(device: torch.device) -> int:
    """Returns the fraction bits that its tensor cores keep, at the least.

    Nobody has recorded a T4's, so it gets a V100's.
    """
    return 23 if device.type == "cuda" and card(device).built_for < 800 else 24


def _built_for(device: torch.device) -> int:
    """Returns the architecture whose code it would run, such as 860; or 0."""
    major, minor = torch.cuda.get_device_capability(device)
    return max(
        (
            number
            for number in (cuda_module.architectures() if cuda_module else [])
            if number <= 100 * major + 10 * minor
        ),
        default=0,
    )


def missing_precisions(device: torch.device) -> tuple[str, ...]:
    """Returns the precisions that torch's products serve, though our kernels run on this device."""
    if device.type != "cuda":
        return ()
    return ("float64", "bfloat16") if card(device).built_for < 800 else ("float64",)


def why_no_cuda_kernels(device: torch.device) -> str | None:
    """Returns the cause and the cure, or None if the kernels can run."""
    major, minor = torch.cuda.get_device_capability(device)
    cure = "reinstall with pip install --force-reinstall --no-deps --no-cache-dir"
    if torch.version.hip or (major, minor) < (7, 5):
        return "our kernels need an NVIDIA GPU of sm_75 or later"
    if not cpu_module:
        return (
            f"the native library did not load ({_cpu_problem}). Install a C++ compiler and the CUDA toolkit, and {cure}"
        )
    if cuda_module:
        (runtime, _), (driver, _) = (divmod(version, 1000) for version in cuda_module.cuda_versions())
        if driver < runtime:
            needed = f"driver {_LEAST_DRIVERS[runtime]} or later" if runtime in _LEAST_DRIVERS else "a newer driver"
            return (
                f"the kernels were built with CUDA {runtime}, which needs {needed}, and this driver serves CUDA "
                f"{driver}. Update the driver; or put the nvcc of CUDA {driver} on the path, and {cure}"
            )
        built = ", ".join(f"sm_{number // 10}" for number in cuda_module.architectures())
        return (
            None
            if _built_for(device)
            else f"the kernels were built for {built} only. Set TORCH_CUDA_ARCH_LIST={major}.{minor}, and {cure}"
        )
    if (note := Path(__file__).with_name("_cuda_left_out.txt")).exists():
        return f"the CUDA library was not built: {note.read_text().strip()}, and {cure}"
    return f"the CUDA library did not load ({_cuda_problem or 'it is missing'}). With nvcc on the path, {cure}"


def warn_if_float64_is_emulated(device: torch.device) -> None:
    if device.type == "cuda" and os.environ.get("CUBLAS_EMULATE_DOUBLE_PRECISION", "0").strip() not in ("", "0"):
        warnings.warn(
            "CUBLAS_EMULATE_DOUBLE_PRECISION is set, so cuBLAS may round float64 products in a way that our bounds do "
            "not cover, and the interval is not sure to hold. Unset it.",
            RuntimeWarning,
            stacklevel=2,
        )


def _check(device: torch.device) -> str | None:
    # A new thread is free of the caller's modes, transforms and autocast.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(
            find_disagreement, device, run_kernel, None if device.type == "cpu" else core_bits(device)
        ).result()


def _find_problem(device: torch.device) -> str | None:
    """Returns why the kernels cannot be used: None if they can, and "" if that is expected and calls for no warning."""
    if device.type == "cpu" and not cpu_module:
        return f"the native library did not load ({_cpu_problem}). Reinstall with a C++ compiler to get it"
    if device.type == "cpu":
        return _check(device) if instruction_sets() else ""
    return (why_no_cuda_kernels(device) or _check(device)) if device.type == "cuda" else ""


def is_native(device: torch.device) -> bool:
    """Says whether our kernels run on this device. The first call for a device checks them against torch."""
    if _chosen == "torch":
        return False
    key = (_chosen, device)
    if key not in _verdicts:
        # The check reads results back, which a graph capture forbids. Kernels that are unchecked do not run.
        if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
            return False
        with _lock:
            if key not in _verdicts:
                problem = _find_problem(device)
                _verdicts[key] = problem is None
                if problem:
                    message = f"torch_tracelogdet is using torch's own, slower products on {device}: {problem}."
                    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return _verdicts[key]


def prefers_amx() -> bool:
    """Says whether torch's bfloat16 product, on Intel's matrix unit, beats our vector kernels."""
    return _chosen == "auto" and has_amx()


def run_native(op: Callable[..., Any], *arguments: Any) -> Any:
    """Calls a native op. If Ctrl-C stopped it, raises what the signal handler raised."""
    try:
        return op(*arguments)
    except RuntimeError:
        if cpu_module:
            cpu_module.raise_interrupt()
        raise


def build_info() -> dict[str, Any]:
    """Returns what was built, and what is in use.

    Returns:
        ``"cpu"``: the instruction set in use, or ``"torch"`` for the fallback. ``"instruction_sets"``: those that
        `set_backend` accepts here. ``"native"``: whether the CPU library loaded. ``"cuda"``: the GPU architectures
        that were built, such as ``"sm_80"``.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> sorted(tld.build_info())
        ['cpu', 'cuda', 'instruction_sets', 'native']
    """
    available = instruction_sets()
    cpu = "torch"
    if is_native(torch.device("cpu")):
        cpu = available[0] if _chosen == "auto" else _chosen
    return {
        "cpu": cpu,
        "instruction_sets": available,
        "native": cpu_module is not None,
        "cuda": [f"sm_{number // 10}" for number in cuda_module.architectures()] if cuda_module else [],
    }


set_backend(os.environ.get("TRACELOGDET_BACKEND") or "auto")
