"""Times one kind of work beside its peers, with a profile. Arguments: a device, the kind, and when it must end."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_tracelogdet as tld
from devtools.cases import DATA, GENERATED, ROUGH_SPATIAL, Case, real_cases, reference_logdet, regression_set
from devtools.tables import Row
from devtools.tasks import regression_scores, task
from torch_tracelogdet.ops.memory import free_memory

from ..harness import Settings, Timing, certificate, race
from ..peers import installed, inverse_peers, torch_cholesky, with_gradient
from .checks import require_kernels
from .parts import tell

ops = torch.ops.tracelogdet
# No row is started after this share of the part's time, so that the last can end within it.
_LAST_START = 0.8
_PROFILED = 6
_LONGEST_PROFILED = 3.0  # seconds. The profiler takes many times as long as the work.


class Contest(NamedTuple):
    """Our work and the peers', with the ratio that we aim at for each peer, and a check of the results."""

    ours: Callable[[], Any]
    peers: dict[str, tuple[Callable[[], Any], float]]
    check: Callable[[dict[str, Timing]], Row]
    rounds: int = 3


# A row's name, and what sets it up; or why it is skipped.
Entries = Iterator[tuple[str, Callable[[], Contest] | str]]


def _within(found: Tensor, exact: Tensor, allowed: float) -> Row:
    error = ((found - exact).norm() / exact.norm()).item()
    assert error < allowed, f"The result is off by {error:.3g}."
    return {"error": error}


def _random_symmetric(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    A = torch.randn(n, n, device=device)
    return (A + A.T).to(dtype).contiguous()


def _square(n: int, precision: str, target: float, device: torch.device) -> Contest:
    A = _random_symmetric(n, getattr(torch, precision), device)
    exact = A[-64:].double() @ A.double()
    allowed = 1e-5 + n * 2.0**-27  # cuBLAS's sums stay in the tensor cores, which truncate.
    peers = {"torch.mm": (partial(torch.mm, A, A), target)}
    return Contest(
        partial(ops.square, A, precision),
        dict(peers),
        lambda found: _within(found["ours"].result[-64:], exact, allowed),
    )


def _squares(settings: Settings) -> Entries:
    for n, target in [(96, 1.5)] if settings.quick else [(8192, 1.5), (16384, 1.9)]:
        yield f"square of bfloat16, n = {n}", partial(_square, n, "bfloat16", target, settings.device)
        yield f"square of float32, n = {n}", partial(_square, n, "float32", 5.0, settings.device)


def _trace_product(n: int, dtype: torch.dtype, device: torch.device) -> Contest:
    A, B = (_random_symmetric(n, dtype, device).add_(1) for _ in range(2))
    exact = (A.double() * B.T).sum()
    copy = partial(torch.empty_like(A).copy_, A)  # It moves as many bytes.
    return Contest(
        partial(ops.trace_product, A, B),
        {"a copy": (copy, 0.8)},
        lambda found: _within(found["ours"].result, exact, 1e-11),
    )


def _trace_products(settings: Settings) -> Entries:
    for n in settings.sizes_or([8192, 16384], [96]):
        for name in ("float32", "bfloat16"):
            yield f"trace_product of {name}, n = {n}", partial(_trace_product, n, getattr(torch, name), settings.device)


def _dense(case: Case, X: Tensor) -> Contest:
    from ..logdet import ours

    scales = X.new_tensor(case.lengthscale), case.outputscale
    nu = {"matern12": 0.5, "matern32": 1.5}.get(case.kernel)
    kernel = tld.kernels.Matern(nu, *scales) if nu else tld.kernels.RBF(*scales)
    A = kernel(X, X)
    A.diagonal().add_(case.noise)
    A = A.float()
    truth = reference_logdet(A)
    peers = {name: (peer, 2.0 if "potri" in name else 3.0) for name, peer in inverse_peers(A).items()}
    work = partial(ours, A, floor=case.noise)
    return Contest(work, peers, lambda found: certificate(found["ours"].result, truth, len(A)), rounds=3)


def _dense_at(n: int, settings: Settings) -> Entries:
    cases = real_cases() + real_cases("large")
    if not cases:
        yield f"dense log det of the public cases, n = {n}", "the data folder is absent"
    size = n // 64 if settings.quick else n
    for case in GENERATED[:1] if settings.quick else cases or GENERATED:
        X = regression_set(case.data, size)[0].to(settings.device)
        name = f"dense log det, {case.name}, n = {len(X)}"
        if 48 * len(X) ** 2 > free_memory(settings.device):
            yield name, "the card has too little memory"
        elif len(X) > 0.9 * size:  # A smaller data set has been timed at a smaller size.
            yield name, partial(_dense, case, X)


def _logdet_op(batch: int, n: int, device: torch.device) -> Contest:
    Z = torch.randn(batch, n, 2 * n, device=device)
    A = Z @ Z.mT / n + torch.eye(n, device=device)
    A = (A + A.mT) / 2
    exact = torch_cholesky(A.double())
    ours = partial(with_gradient, lambda A: ops.logdet(A)[0], A)
    peer = partial(with_gradient, torch.logdet, A)
    return Contest(ours, {"torch.logdet": (peer, 2.0)}, lambda found: _within(found["ours"].result, exact, 1e-2))


def _logdet_ops(settings: Settings) -> Entries:
    for batch, n in [(4, 8)] if settings.quick else [(512, 32), (128, 64), (32, 128), (16, 256), (8, 512)]:
        yield f"logdet op, {batch} of {n} x {n}", partial(_logdet_op, batch, n, settings.device)


def _step(case: Case, settings: Settings) -> Contest:
    from devtools.models import ExactGP, objective

    X, y = (x.to(settings.device, torch.float32) for x in regression_set(case.data, settings.size_or(105_569, 200)))
    model = ExactGP(X, y, case)

    def step(who: str) -> float:
        with objective(who, model) as likelihood:
            value = likelihood(model(X), y)
            assert (
                all(x.isfinite().all() for x in torch.autograd.grad(value, list(model.parameters()))) or who != "ours"
            )
        return value.item()

    def values(found: dict[str, Timing]) -> Row:
        return {f"{who}, nats a row": timing.result for who, timing in found.items()}

    return Contest(partial(step, "ours"), {"gpytorch": (partial(step, "gpytorch"), 5.0)}, values, rounds=2)


def _steps(settings: Settings) -> Entries:
    cases = [case for case in real_cases("large") if case.data in ("argo", "satellite")]
    if not cases:
        yield "exact GP's step, argo and satellite", "the data folder is absent"
    for case in [ROUGH_SPATIAL] if settings.quick or not cases else cases:
        setup = partial(_step, case, settings)
        yield f"exact GP's step, {case.data}", setup if installed("gpytorch") else "GPyTorch is absent"


def _deep_fit(name: str, settings: Settings) -> Contest:
    data = task(name, settings.size_or(0, 100))

    def fit(device: torch.device, steps: int | None = 5 if settings.quick else None) -> tld.nn.DeepGP:
        torch.set_num_threads(1)
        return tld.nn.DeepGP().fit(data.X.to(device), data.y.to(device), steps, progress=False)

    def scores(found: dict[str, Timing]) -> Row:
        row = Row()
        for who, timing in found.items():
            predictive = timing.result(data.X_test[:2000])
            own = regression_scores(predictive, data.y_test[:2000].to(predictive.mean.device))
            row |= {f"{who}, {score}": own[score] for score in ("likelihood", "RMSE")}
        return row

    fit(settings.device, 2)  # The first fit loads torch's optimisers.
    peers = {"one CPU thread of ours": (partial(fit, torch.device("cpu")), 10.0)}
    return Contest(partial(fit, settings.device), dict(peers), scores, rounds=1)


def _deep_fits(settings: Settings) -> Entries:
    if not DATA.exists():
        yield "DeepGP's fit, kin40k_all", "the data folder is absent"
    name = "kin40k_all" if DATA.exists() and not settings.quick else "generated"
    yield f"DeepGP's fit, {name}", partial(_deep_fit, name, settings)


TIMINGS: dict[str, Callable[[Settings], Entries]] = {
    "ops": lambda settings: chain(_squares(settings), _trace_products(settings), _logdet_ops(settings)),
    "dense": lambda settings: chain.from_iterable(_dense_at(n, settings) for n in (8192, 16384, 32768)),
    "exact GP": _steps,
    "DeepGP": _deep_fits,
}


def _profile(work: Callable[[], Any], device: torch.device) -> str:
    """Lists the kernels that took the most time on the device."""
    on_gpu = device.type == "cuda"
    kinds = torch.profiler.ProfilerActivity
    with torch.profiler.profile(activities=[kinds.CUDA if on_gpu else kinds.CPU]) as profile:
        work()
        if on_gpu:
            torch.cuda.synchronize(device)
    events = profile.key_averages()
    spent = [(x.self_device_time_total if on_gpu else x.self_cpu_time_total, x.count, x.key) for x in events]
    spent.sort(reverse=True)
    total = (sum(micros for micros, *_ in spent), sum(count for micros, count, _ in spent if micros), "in all")
    lines = (f"{micros / 1e3:10.3f} ms {count:6} x {name[:90]}" for micros, count, name in [total, *spent[:_PROFILED]])
    return "\n".join(lines)


def _time(name: str, contest: Contest, settings: Settings) -> None:
    peers = {who: peer for who, (peer, _) in contest.peers.items()}
    found = race({"ours": contest.ours} | peers, settings, contest.rounds)
    details = contest.check(found)
    ours = found.pop("ours").seconds
    for who, timing in found.items():
        ratio = timing.seconds / ours
        row = {"work": name, "ms": 1e3 * ours, "peer": who, "ratio": None if math.isnan(ratio) else ratio}
        tell(**row, target=contest.peers[who][1], note=timing.note, details=details)
    if ours < _LONGEST_PROFILED:
        tell(work=name, profile=_profile(contest.ours, settings.device))


def main(device: torch.device, kind: str, ends: float) -> None:
    seconds = ends - time.time()
    if device.type == "cuda":
        torch.cuda.set_device(device)
    require_kernels(device)
    torch.manual_seed(0)
    settings = Settings(device, device.type != "cuda", Path(), cap=seconds / 5)
    for name, setup in TIMINGS[kind](settings):
        if isinstance(setup, str):
            tell(work=name, skipped=setup)
        elif ends - time.time() < (1 - _LAST_START) * seconds:
            tell(work=name, skipped="the part's time ran out")
        else:
            _time(name, setup(), settings)


if __name__ == "__main__":
    main(torch.empty(0, device=sys.argv[1]).device, sys.argv[2], float(sys.argv[3]))
