"""Loads the native libraries, and says for each device whether they or torch's own products do the work."""

import importlib
import os
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import torch

from .internals import backend_keys, has_amx
from .selfcheck import find_disagreement


def _load(name: str) -> tuple[ModuleType | None, str]:
    try:
        return importlib.import_module(f"{__package__}.{name}"), ""
    except ImportError as error:
        return None, str(error)


cpu_module, _cpu_problem = _load("_cpu")
# The CUDA library implements schemas that the CPU library defines.
cuda_module, _ = _load("_cuda") if cpu_module and torch.version.cuda else (None, "")

_lock = threading.RLock()
_verdicts: dict[tuple[str, torch.device], bool] = {}
_chosen = "auto"


def overload(name: str) -> Any:
    return getattr(torch.ops.tracelogdet, name).default


def instruction_sets() -> list[str]:
    """The native CPU kernels that this machine can run, best first."""
    return cpu_module.instruction_sets() if cpu_module else []


def set_backend(name: str) -> str:
    """Chooses who does the arithmetic, for the whole process, and returns the previous choice.

    Args:
        name: ``"auto"``; ``"torch"`` for block-triangular torch products on every device; or one of
            ``build_info()["instruction_sets"]``. The variable ``TRACELOGDET_BACKEND`` sets it at import.
    """
    global _chosen
    available = instruction_sets()
    if name not in ("auto", "torch", *available):
        raise ValueError(f"The backend {name!r} is not available here. Pass one of {['auto', 'torch', *available]}.")
    with _lock:
        if cpu_module and available and name != "torch":
            cpu_module.use_instruction_set(available[0] if name == "auto" else name)
        previous, _chosen = _chosen, name
    return previous


def run_kernel(name: str, *arguments: Any) -> Any:
    """Calls the native kernel of an op, past all the rules and routing."""
    return run_native(overload(name).redispatch, backend_keys(arguments[0].device), *arguments)


def _check(device: torch.device) -> str | None:
    # A new thread is free of the caller's modes, transforms and autocast.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(find_disagreement, device, run_kernel).result()


def _find_problem(device: torch.device) -> str | None:
    """Why the kernels cannot be used: None if they can, and "" if that is expected and calls for no warning."""
    if device.type == "cpu" and not cpu_module:
        return f"the native library did not load ({_cpu_problem}). Reinstall with a C++ compiler to get it"
    if device.type == "cpu":
        return _check(device) if instruction_sets() else ""
    if device.type == "cuda" and cuda_module and torch.cuda.get_device_capability(device) >= (8, 0):
        return _check(device)
    return ""


def is_native(device: torch.device) -> bool:
    """Whether our kernels run on this device. The first call for a device checks them against torch."""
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
    """Whether torch's bfloat16 product, on Intel's matrix unit, beats our vector kernels."""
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
    """What was built, and what is in use.

    Returns:
        ``"cpu"``: the instruction set in use, or ``"torch"`` for the fallback. ``"instruction_sets"``: those that
        `set_backend` accepts here. ``"native"``: whether the CPU library loaded. ``"cuda"``: the GPU architectures
        that were built, such as ``"sm_80"``.
    """
    available = instruction_sets()
    cpu = "torch" if not is_native(torch.device("cpu")) else available[0] if _chosen == "auto" else _chosen
    return {
        "cpu": cpu,
        "instruction_sets": available,
        "native": cpu_module is not None,
        "cuda": [f"sm_{number // 10}" for number in cuda_module.architectures()] if cuda_module else [],
    }


set_backend(os.environ.get("TRACELOGDET_BACKEND") or "auto")
