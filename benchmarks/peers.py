"""The other ways to get a log det and its gradient, each at its best."""

import importlib.util
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from devtools.models import gpytorch_settings
from torch_tracelogdet.ops import backends

from . import cusolver, lapack
from .harness import SelfTimed, Settings

# SciPy's threaded potrf can crash the process somewhere past this size.
LARGEST_IN_PROCESS = 12_000


def installed(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


def with_gradient(function: Callable[[Tensor], Tensor], A: Tensor) -> Tensor:
    leaf = A.detach().requires_grad_()
    value = function(leaf)
    torch.autograd.grad(value.sum(), leaf)
    return value.detach()


def peak_contender(settings: Settings) -> dict[str, Any]:
    """Float32 multiply-adds on registers alone, where our CPU kernels run. Its result is the flops."""
    if not (backends.cpu_module and settings.device.type == "cpu" and backends.is_native(settings.device)):
        return {}
    return {"peak": partial(backends.cpu_module.spin, 10**5 if settings.quick else 2 * 10**7)}


def torch_cholesky(A: Tensor) -> Tensor:
    return 2 * torch.linalg.cholesky(A).diagonal(0, -2, -1).log().sum(-1)


def lapack_peer(A: Tensor, dtype: str) -> SelfTimed:
    copy = A.numel() * np.dtype(dtype).itemsize / 2**20
    if len(A) <= LARGEST_IN_PROCESS:
        return SelfTimed(*lapack.logdet_and_inverse(A.numpy(), dtype), copy)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "matrix.npy"), A.numpy())
        done = subprocess.run(
            [sys.executable, lapack.__file__, path, dtype], capture_output=True, text=True, check=False
        )
    if done.returncode:
        raise RuntimeError(f"the child exited with {done.returncode}")
    value, seconds = map(float, done.stdout.split())
    return SelfTimed(value, seconds, copy)


def inverse_peers(A: Tensor) -> dict[str, Callable[[], Any]]:
    """The factor and the inverse, in float32. On a GPU, torch's inverse makes three times the flops of `potri`."""
    direct = partial(cusolver.logdet_and_inverse, A) if A.is_cuda else partial(lapack_peer, A, "float32")
    return {
        "cholesky_inverse": lambda: torch.cholesky_inverse(torch.linalg.cholesky(A)).trace(),
        "potrf and potri": direct,
    }


def _gpytorch(A: Tensor, noise: float, tuned: bool) -> Tensor:
    from linear_operator import to_linear_operator

    def logdet(K: Tensor) -> Tensor:
        with gpytorch_settings(tuned):
            return to_linear_operator(K).add_jitter(noise).logdet()

    return with_gradient(logdet, A)


def imate_logdet(A: Any) -> float:
    """Its stochastic Lanczos, which gives no gradient."""
    import imate

    return float(imate.logdet(A, method="slq", seed=0))


def logdet_peers(A: Tensor, noise: float, settings: Settings) -> dict[str, Callable[[], Any]]:
    """Value with gradient."""
    peers: dict[str, Callable[[], Any]] = {"torch autograd": lambda: with_gradient(torch_cholesky, A)}
    if A.is_cuda:
        peers["torch autograd float64"] = lambda: with_gradient(torch_cholesky, A.double())
        peers["cuSOLVER potrf and potri"] = partial(cusolver.logdet_and_inverse, A)
    else:
        peers |= {
            "lapack float32": lambda: lapack_peer(A, "float32"),
            "lapack float64": lambda: lapack_peer(A, "float64"),
        }
        if installed("imate"):
            peers["imate, value only"] = lambda: imate_logdet(A.numpy())

    def wanted(name: str) -> bool:
        return settings.peers is None or any(name.startswith(part) for part in settings.peers)

    if installed("gpytorch") and (wanted("gpytorch default") or wanted("gpytorch tuned")):
        K = A - noise * torch.eye(len(A), device=A.device)
        peers |= {
            "gpytorch default": lambda: _gpytorch(K, noise, False),
            "gpytorch tuned": lambda: _gpytorch(K, noise, True),
        }
    return {name: peer for name, peer in peers.items() if wanted(name)}


def slsqp_bounds(moments: np.ndarray, floor: float) -> tuple[float, float]:
    """The paper's five-start search for log L_k and log U_k, from normalised moments. It has exact Jacobians."""
    k = len(moments)
    random = np.random.default_rng(0)
    powers = np.arange(k + 1)[:, None]
    scale = np.append(1, moments)

    def mismatch(z: np.ndarray) -> np.ndarray:
        return z[k + 1 :] ** powers @ z[: k + 1] / scale - 1

    def jacobian(z: np.ndarray) -> np.ndarray:
        w = z[: k + 1]
        x = z[k + 1 :]
        return np.hstack([x**powers, w * powers * x ** (powers - 1.0)]) / scale[:, None]

    def search(sign: int, least: float) -> float:
        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            w = z[: k + 1]
            x = z[k + 1 :]
            return sign * w @ np.log(x), sign * np.append(np.log(x), w / x)

        starts = [np.append(np.full(k + 1, 1 / (k + 1)), np.linspace(least, moments[-1] ** (1 / k), k + 1))]
        starts += [np.append(random.dirichlet(np.ones(k + 1)), random.lognormal(size=k + 1) + least) for _ in range(4)]
        problem = {
            "bounds": [(0, 1)] * (k + 1) + [(least, None)] * (k + 1),
            "constraints": {"type": "eq", "fun": mismatch, "jac": jacobian},
            "options": {"maxiter": 1000},
        }
        runs = [scipy.optimize.minimize(objective, start, jac=True, method="SLSQP", **problem) for start in starts]
        return sign * min((run.fun for run in runs if run.success), default=np.nan)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return search(1, floor), search(-1, 1e-8)
