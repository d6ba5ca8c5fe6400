"""`fit`: beside L-BFGS on a Cholesky factor, beside GPBoost, and on a million rows. Models are float64."""

import math
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_tracelogdet as tld
from devtools.cases import GENERATED, ROUGH_SPATIAL, Case, real_cases, regression_set
from devtools.models import ExactGP, by_cholesky, by_lbfgs, exact_objective
from devtools.tables import Row

from .harness import Settings, geometric_mean, once, remembered, report, resident
from .peers import installed


def _at_the_start(case: Case, X: Tensor, y: Tensor) -> ExactGP:
    """With the case's kind of kernel, and GPyTorch's starting values."""
    model = ExactGP(X, y, case)
    for parameter in model.parameters():
        parameter.data.zero_()
    return model


def _cases(settings: Settings, names: list[str], otherwise: Case) -> list[Case]:
    every = [case for case in real_cases() + real_cases("large") if case.data != "kin40k_all"]
    chosen = [case for case in every if any(name in case.name for name in settings.cases or names)]
    return chosen if chosen and not settings.quick else [otherwise]


def _data(name: str, n: int, settings: Settings) -> list[Tensor]:
    return [part.to(settings.device) for part in regression_set(name, n)]


def _by_lbfgs(case: Case, n: int, settings: Settings) -> Row:
    """Its time is projected: the number of its gradients, times one of GPyTorch's.

    The search itself runs on our own float64 Cholesky, which gives the same gradients several times faster.
    """
    model = _at_the_start(case, *_data(case.data, n, settings))
    each = once(lambda: by_cholesky(model).backward(), settings.device).seconds
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tld.ConvergenceWarning)
        gradients = by_lbfgs(model, "ours")
    return {"seconds": each * gradients, "exact": exact_objective(model), "gradients": gradients}


def _by_fit(case: Case, n: int, settings: Settings) -> Row:
    model = _at_the_start(case, *_data(case.data, n, settings))
    timing = once(partial(tld.gpytorch.fit, model, progress=False), settings.device)
    truth = exact_objective(model)
    found = timing.result
    leeway = 1e-6 * n  # GPyTorch's distances are rounded more than ours.
    assert found.certified and found.likelihood.lower - leeway <= truth <= found.likelihood.upper + leeway, found
    return {"seconds": timing.seconds, "exact": truth, "corrections": found.corrections, "said": found.shortfall}


def run(settings: Settings) -> None:
    n = settings.size_or(4096, 150)
    rows = []
    for case in _cases(settings, ["matern32", "argo"], GENERATED[1]):
        ours, peer = (
            remembered(settings, ("fit", case.name, n, who), partial(work, case, n, settings))
            for who, work in (("ours", _by_fit), ("peer", _by_lbfgs))
        )
        row: Row = {"case": case.name, "seconds": ours["seconds"], "corrections": ours["corrections"]}
        row |= {"nats said to be left": ours["said"], "nats above L-BFGS": ours["exact"] - peer["exact"]}
        rows.append(row | {"its gradients": peer["gradients"], "x ours": peer["seconds"] / ours["seconds"]})
    report("fit", [*rows, {"case": "geometric mean", "x ours": geometric_mean([x["x ours"] for x in rows])}], settings)


def _by_gpboost(X: Tensor, y: Tensor) -> list[float]:
    """The noise, the outputscale and the lengthscales of a Matern 1/2 kernel."""
    import gpboost

    options: dict[str, Any] = {"cov_function": "matern_ard", "cov_fct_shape": 0.5, "gp_approx": "vecchia"}
    threads = torch.get_num_threads()
    model = gpboost.GPModel(gp_coords=X.cpu().numpy(), num_neighbors=30, num_parallel_threads=threads, **options)
    model.fit(y.cpu().numpy())
    return np.asarray(model.get_cov_pars(format_pandas=False)).ravel().tolist()


def _cheap_fit(is_ours: bool, case: Case, n: int, settings: Settings) -> Row:
    X, y = _data(case.data, n, settings)
    model = _at_the_start(case, X, y)
    # GPBoost sets no limit to the noise.
    model.likelihood.noise_covar.register_constraint(
        "raw_noise", type(model.likelihood.noise_covar.raw_noise_constraint)(1e-8)
    )
    model.to(X)
    timing = once(
        partial(tld.gpytorch.fit, model, 0, progress=False) if is_ours else partial(_by_gpboost, X, y), X.device
    )
    fitted = [
        model.likelihood.noise.item(),
        model.kernel.outputscale.item(),
        *model.kernel.base_kernel.lengthscale[0].tolist(),
    ]
    return {"n": len(y), "seconds": timing.seconds, "fitted": fitted if is_ours else timing.result}


def _judged(found: Row, case: Case, settings: Settings) -> Row:
    """A noise that went to zero is raised to the least that can be certified, for both alike."""
    (X, y) = _data(case.data, found["n"], settings)
    (noise, scale, *lengths) = found["fitted"]
    matrix = tld.KernelMatrix(tld.kernels.Matern(0.5, lengths, scale), X, max(noise, 1e-5))
    exact = tld.estimate_log_prob(y, matrix, risk=1e-9)
    return found | {"exact": exact.value.item(), "error": float(exact.standard_error or 0)}


def run_spatial(settings: Settings) -> None:
    n = settings.size_or(105_569, 300)
    rows = []
    for case in _cases(settings, ["argo", "satellite"], ROUGH_SPATIAL):
        ours, *peers = (
            _judged(
                remembered(
                    settings, ("cheap", case.name, n, who), partial(_cheap_fit, who == "ours", case, n, settings)
                ),
                case,
                settings,
            )
            for who in ["ours", *["gpboost"] * installed("gpboost")]
        )
        rows.append({"case": case.name, "n": ours["n"], "seconds": ours["seconds"]})
        for peer in peers:
            rows[-1] |= {"nats above GPBoost": ours["exact"] - peer["exact"]}
            rows[-1] |= {"its standard error": math.hypot(ours["error"], peer["error"])}
            rows[-1] |= {"x ours": peer["seconds"] / ours["seconds"]}
    report("spatial_fit", rows, settings)


def _large_fit(X: Tensor, y: Tensor, new: Tensor, targets: Tensor) -> Row:
    model = _at_the_start(ROUGH_SPATIAL, X, y)
    began = time.perf_counter()
    tld.gpytorch.fit(model, corrections=0, progress=False)
    fitted = time.perf_counter()
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", tld.ApproximationWarning)
        found = model.likelihood(tld.gpytorch.Posterior(model, method="vecchia")(new))
        errors = found.mean - targets
        spread = found.stddev
    row: Row = {"n": len(y), "new": len(new), "seconds to fit": fitted - began}
    row |= {"seconds to predict": time.perf_counter() - fitted, "RMSE": errors.square().mean().sqrt().item()}
    row["test likelihood"] = torch.distributions.Normal(0, spread).log_prob(errors).mean().item()
    return row | {"coverage": (errors.abs() <= 1.96 * spread).double().mean().item()}


def run_million(settings: Settings) -> None:
    """Shuffled rows of `elevation` under a Matern 1/2 kernel. The memory is the whole process's peak."""
    n = settings.size_or(1_000_000, 2000)
    rows = list[Row]()
    X, y = _data("elevation" if real_cases("large") and not settings.quick else "generated2", n * 7 // 6, settings)
    order = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))
    for share in (10, 1):
        old = order[: n // share]
        new = order[n:][: (len(y) - n) // share]
        timing = once(partial(_large_fit, X[old], y[old], X[new], y[new]), settings.device)
        rows.append(timing.result | {"peak MiB": resident("VmHWM"), "seconds": timing.seconds})
        rows[-1]["times the first"] = timing.seconds / rows[0]["seconds"]
    report("million", rows, settings)
