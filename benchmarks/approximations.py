"""The approximate likelihoods of GPBoost and HiGP. Each runs in a child process, since both bring their own threads."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np


def _gpboost(X: np.ndarray, y: np.ndarray, kernel: str, outputscale: float, noise: float) -> float:
    """Vecchia's approximation with 30 neighbours, their search included. It gives the value alone."""
    import gpboost

    shape = {"matern12": 0.5, "matern32": 1.5}[kernel]
    model = gpboost.GPModel(
        gp_coords=X, cov_function="matern", cov_fct_shape=shape, gp_approx="vecchia", num_neighbors=30
    )
    return -model.neg_log_likelihood(cov_pars=np.array([noise, outputscale, 1.0]), y=y)


def _higp(X: np.ndarray, y: np.ndarray, kernel: str, outputscale: float, noise: float) -> float:
    """Value and gradient, with a stronger preconditioner than its default. It has no Matern 1/2 kernel."""
    import higp

    kind = {"rbf": 1, "matern32": 2}[kernel]
    settings = {"afn_rank": 256, "afn_lfil": 32, "niter": 20, "seed": 0}
    problem = higp.gprproblem.setup(data=np.ascontiguousarray(X.T), label=y, kernel_type=kind, **settings)
    return -problem.grad(np.log(np.expm1([1.0, outputscale**0.5, noise])))[0]


def log_prob(
    who: str, X: np.ndarray, y: np.ndarray, kernel: str, outputscale: float, noise: float, cap: float
) -> tuple[float, float]:
    """The value and the seconds, for X in units of the lengthscales."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "data.npz"), X=X, y=y)
        command = [sys.executable, "-m", __spec__.name, who, str(path), kernel, str(outputscale), str(noise)]
        try:
            done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=cap)
        except subprocess.TimeoutExpired:
            raise TimeoutError from None
    if done.returncode:
        raise RuntimeError(f"the child exited with {done.returncode}")
    _, value, seconds = next(line for line in done.stderr.splitlines() if line.startswith("result")).split()
    return float(value), float(seconds)


if __name__ == "__main__":
    __import__(sys.argv[1])
    data = np.load(sys.argv[2])
    began = time.perf_counter()
    found = {"gpboost": _gpboost, "higp": _higp}[sys.argv[1]](
        data["X"], data["y"], sys.argv[3], *map(float, sys.argv[4:])
    )
    print("result", found, time.perf_counter() - began, file=sys.stderr)
