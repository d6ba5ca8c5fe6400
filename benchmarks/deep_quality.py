"""How well `DeepGP` predicts, with its defaults, beside tuned peers. Scores are means over the seeds."""

import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure

import torch_tracelogdet as tld
from devtools.cases import DATA
from devtools.models import ExactGP, scaled_kernel
from devtools.tables import Row
from devtools.tasks import Task, class_scores, regression_scores, small_cnn, task

from .harness import Settings, once, remembered, report, resident
from .variational import best_of

# The variational peers train for so many times as long as we do.
_PEERS_TIME = 10
_SEEDS = 3
_SPLITS = 10
_SMALL_SETS = (("airfoil", 300), ("airfoil", 1100), ("power", 500), ("california", 1500), ("kin40k", 1000))


def _names(settings: Settings, real: Sequence[str], generated: str) -> Sequence[str]:
    return settings.cases or real if DATA.exists() and not settings.quick else [generated]


def _task(name: str, settings: Settings) -> Task:
    found = task(name, 200 if settings.quick else None)
    if settings.quick:
        found = found._replace(X_test=found.X_test[:50], y_test=found.y_test[:50])
    return found.to(settings.device)


def _mean(runs: Sequence[Row]) -> Row:
    return {key: statistics.fmean(run[key] for run in runs) for key in runs[0] if key not in ("steps", "validation")}


def _ours(data: Task, seed: int, settings: Settings) -> Row:
    torch.manual_seed(seed)
    model = tld.nn.DeepGP(*[small_cnn()] * (data.X.dim() > 2), classes=data.classes)
    steps = 5 if settings.quick else None
    timing = once(partial(model.fit, data.X, data.y, steps, seed=seed, progress=False), settings.device)
    with torch.no_grad():
        predictive = model(data.X_test)
    scores = class_scores(predictive.probs, data.y_test) if data.classes else regression_scores(predictive, data.y_test)
    return scores | {"seconds": timing.seconds}


def _repeated(key: tuple[Any, ...], count: int, work: Callable[[int], Row], settings: Settings) -> Row:
    seeds = range(1 if settings.quick else count)
    return _mean([remembered(settings, (*key, seed), partial(work, seed)) for seed in seeds])


def _beside(peers: Sequence[str], name: str, data: Task, settings: Settings) -> list[Row]:
    """`--rounds` sets how many seeds the peers get, since they take most of the time."""
    ours = _repeated(("ours", name), _SEEDS, lambda seed: _ours(data, seed, settings), settings)
    rows = [{"data": name, "who": "ours"} | ours]
    seeds = 1 if settings.quick else settings.rounds or _SEEDS
    seconds = 0.1 if settings.quick else _PEERS_TIME * ours["seconds"]
    for peer in peers:
        if settings.peers is not None and not peer.startswith(tuple(settings.peers)):
            continue
        choice, runs = best_of(peer, name, data, seeds, seconds, settings)
        rows.append({"data": name, "who": peer} | _mean(runs) | {"tuned to": "{}, {}".format(*choice)})
    return rows


def _draw(groups: Sequence[list[Row]], settings: Settings) -> None:
    figure = Figure(figsize=(2.9 * len(groups), 3.0), layout="constrained")
    for axes, rows in zip(figure.subplots(1, len(groups), squeeze=False)[0], groups, strict=True):
        for row, marker in zip(rows, "*os", strict=False):
            label = f"{row['who']}, {row['seconds']:.0f} s"
            place = row["CRPS"], row["likelihood"]
            axes.plot(*place, marker, markersize=15 if marker == "*" else 8)
            axes.annotate(label, place, xytext=(9, -3), textcoords="offset points", fontsize="small")
        axes.set(title=rows[0]["data"], xlabel="CRPS (left is better)")
        axes.margins(0.15)
        left, right = axes.get_xlim()
        axes.set_xlim(left, right + (right - left) * 0.6)
        axes.locator_params(nbins=4)
    figure.axes[0].set(ylabel="test log likelihood")
    figure.savefig(settings.out / "deep_gp.png", dpi=90)


def run_regression(settings: Settings) -> None:
    names = _names(settings, ["elevators", "california", "kin40k_all", "bike_two"], "generated")
    groups = [_beside(["DeepGP", "DSPP"], name, _task(name, settings), settings) for name in names]
    _draw(groups, settings)
    report("deep_gp", [row for rows in groups for row in rows], settings)


def _boosted_trees(data: Task, seed: int) -> Row:
    from sklearn.ensemble import HistGradientBoostingClassifier

    X, X_test = (x.flatten(1).cpu().numpy() for x in (data.X, data.X_test))
    began = time.perf_counter()
    trees = HistGradientBoostingClassifier(random_state=seed).fit(X, data.y.cpu().numpy())
    seconds = time.perf_counter() - began
    return class_scores(torch.from_numpy(trees.predict_proba(X_test)), data.y_test.cpu()) | {"seconds": seconds}


def run_classes(settings: Settings) -> None:
    rows = []
    for name in _names(settings, ["magic", "letter", "pendigits", "mnist5k"], "generated classes"):
        data = _task(name, settings)
        rows += _beside(["deep kernel"], name, data, settings)
        trees = _repeated(("trees", name), 1, partial(_boosted_trees, data), settings)
        rows.append({"data": name, "who": "boosted trees"} | trees)
    report("deep_classes", rows, settings)


def _plain(data: Task, **keywords: Any) -> Row:
    """A Matern 3/2 GP for each output, with a lengthscale for each input, by `tld.gpytorch.fit`."""
    data = data.standardised()
    began = time.perf_counter()
    models = [ExactGP(data.X.double(), y.double()) for y in data.y.view(len(data.y), -1).T]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for model in models:
            model.kernel = scaled_kernel("matern", data.X.shape[1]).to(model.train_targets)
            tld.gpytorch.fit(model, progress=False, **keywords)
        seconds = time.perf_counter() - began
        method = "vecchia" if keywords else "auto"
        with torch.no_grad():
            found = [x.likelihood(tld.gpytorch.Posterior(x, method=method)(data.X_test.double())) for x in models]
    mean = torch.stack([one.mean for one in found], 1).view(data.y_test.shape)
    deviation = torch.stack([one.stddev for one in found], 1).view(data.y_test.shape)
    return regression_scores(torch.distributions.Normal(mean, deviation), data.y_test) | {"seconds": seconds}


def run_small(settings: Settings) -> None:
    """Few rows, over ten splits, beside a plain GP."""
    rows = []
    for name, n in _SMALL_SETS if DATA.exists() and not settings.quick else [("generated", 100)]:

        def split(number: int, name: str = name, n: int = n) -> Task:
            data = task(name, n, number)
            return data._replace(X_test=data.X_test[:1000], y_test=data.y_test[:1000]).to(settings.device)

        ours = _repeated(("ours", name, n), _SPLITS, lambda number: _ours(split(number), number, settings), settings)
        plain = _repeated(("plain", name, n), _SPLITS, lambda number: _plain(split(number)), settings)
        rows += [{"data": name, "rows": n, "who": who} | row for who, row in (("ours", ours), ("plain GP", plain))]
    report("deep_small", rows, settings)


def run_outputs(settings: Settings) -> None:
    """Seven outputs, beside a plain GP for each."""
    (name,) = _names(settings, ["sarcos"], "generated")
    data = _task(name, settings)
    plain = _repeated(("plain", name), 1, lambda _: _plain(data), settings)
    report("deep_outputs", [*_beside([], name, data, settings), {"data": name, "who": "plain GP"} | plain], settings)


def run_million(settings: Settings) -> None:
    """The memory is the whole process's peak, so the peer runs last."""
    (name,) = _names(settings, ["elevation"], "generated")
    n = settings.size_or(1_000_000 if name == "elevation" else 6000, 500)
    rows = []
    for size in (n // 10, n):
        data = task(name, size, split=0).to(settings.device)
        rows.append({"rows": size, "who": "ours"} | _ours(data, 0, settings) | {"peak MiB": resident("VmHWM")})
    rows.append({"rows": n, "who": "fit(corrections=0)"} | _plain(data, corrections=0))
    report("deep_million", rows, settings)
