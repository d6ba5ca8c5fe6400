"""`DeepGP` with its defaults beside CatBoost with its own, on raw tables with text and gaps, over three folds."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import log_loss, roc_auc_score

import torch_tracelogdet as tld
from devtools.cases import DATA
from devtools.tables import Row
from devtools.tasks import regression_scores

from .harness import Settings, geometric_mean, remembered, report
from .peers import installed

_REGRESSIONS = ("airfoil", "insurance", "wine", "houses", "diamonds")
_CLASSIFICATIONS = ("credit", "splice", "bankruptcy", "coupon", "amazon")
_FOLDS = 3


class Fold(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    X_test: pd.DataFrame
    y_test: np.ndarray
    classes: int | None


def _generated(has_classes: bool) -> pd.DataFrame:
    random = np.random.default_rng(0)
    size = random.lognormal(size=150)
    colour = random.choice(["red", "green", "blue"], 150)
    y = np.log(size) + (colour == "red") + 0.3 * random.standard_normal(150)
    return pd.DataFrame({"size": np.where(size < 4, size, np.nan), "colour": colour, "y": y > 0 if has_classes else y})


def _fold(name: str, number: int, has_classes: bool) -> Fold:
    """Fold k tests on the rows whose number is k modulo 3."""
    table = _generated(has_classes) if name == "generated" else pd.read_csv(DATA / "tables" / f"{name}.csv.gz")
    X = table.iloc[:, :-1]
    y = table.iloc[:, -1].to_numpy()
    y = np.unique(y, return_inverse=True)[1] if has_classes else y.astype(float)
    is_test = np.arange(len(table)) % _FOLDS == number
    return Fold(X[~is_test], y[~is_test], X[is_test], y[is_test], int(y.max()) + 1 if has_classes else None)


def _class_scores(chances: np.ndarray, y: np.ndarray) -> Row:
    """The error is 1 - AUC for two classes, and the log loss for more."""
    loss = log_loss(y, chances)
    return {"error": 1 - roc_auc_score(y, chances[:, 1]) if chances.shape[1] == 2 else loss, "likelihood": -loss}


def _regression_scores(predictive: torch.distributions.Distribution, y: np.ndarray) -> Row:
    scores = regression_scores(predictive, torch.from_numpy(y).to(predictive.mean.device))
    return {"error": scores["RMSE"]} | {name: scores[name] for name in ("likelihood", "CRPS", "95% covers")}


def _ours(fold: Fold, settings: Settings) -> Row:
    began = time.perf_counter()
    model = tld.nn.DeepGP(classes=fold.classes).to(settings.device)
    predictive = model.fit(fold.X, fold.y, 5 if settings.quick else None, progress=False)(fold.X_test)
    row = {"seconds": time.perf_counter() - began}
    if fold.classes:
        return _class_scores(predictive.probs.cpu().numpy(), fold.y_test) | row
    return _regression_scores(predictive, fold.y_test) | row


def _catboost(fold: Fold, settings: Settings) -> Row:
    """Its error and its time are those of its default loss. A second fit, not timed, gives its distribution."""
    import catboost

    text = [name for name in fold.X if not pd.api.types.is_numeric_dtype(fold.X[name])]
    X, X_test = (x.fillna(dict.fromkeys(text, "nan")) for x in (fold.X, fold.X_test))
    keywords = {"cat_features": text, "thread_count": torch.get_num_threads(), "allow_writing_files": False}
    keywords |= {"verbose": 0, "iterations": 5 if settings.quick else None}
    began = time.perf_counter()
    if fold.classes:
        chances = catboost.CatBoostClassifier(**keywords).fit(X, fold.y).predict_proba(X_test)
        return {"seconds": time.perf_counter() - began} | _class_scores(chances, fold.y_test)
    errors = catboost.CatBoostRegressor(**keywords).fit(X, fold.y).predict(X_test) - fold.y_test
    row = {"seconds": time.perf_counter() - began, "error": float(np.sqrt(np.mean(errors**2)))}
    uncertain = catboost.CatBoostRegressor(loss_function="RMSEWithUncertainty", **keywords).fit(X, fold.y)
    mean, variance = torch.from_numpy(uncertain.predict(X_test)).T
    return _regression_scores(torch.distributions.Normal(mean, variance.sqrt()), fold.y_test) | row


def over_folds(who: Callable[[Fold, Settings], Row], name: str, has_classes: bool, settings: Settings) -> Row:
    def of_fold(number: int) -> Row:
        return who(_fold(name, number, has_classes), settings)

    folds = range(1 if settings.quick else _FOLDS)
    runs = [remembered(settings, ("table", who.__name__, name, has_classes, k), partial(of_fold, k)) for k in folds]
    return {key: statistics.fmean(run[key] for run in runs) for key in runs[0]}


def _row(name: str, has_classes: bool, settings: Settings) -> Row:
    ours = over_folds(_ours, name, has_classes, settings)
    peer = over_folds(_catboost, name, has_classes, settings) if installed("catboost") else {}
    row: Row = {"table": name}
    for score in ("error", "CRPS", "likelihood", "95% covers", "seconds"):
        row[score] = ours.get(score)
        if score in ("error", "CRPS"):
            row[f"{score} / CatBoost's"] = ours[score] / peer[score] if score in peer else None
        else:
            row[f"CatBoost's {score}"] = peer.get(score)
    return row


def run(settings: Settings) -> None:
    rows = []
    for has_classes, real in enumerate((_REGRESSIONS, _CLASSIFICATIONS)):
        chosen = [name for name in real if name in (settings.cases or real)]
        names = chosen if DATA.exists() and not settings.quick else ["generated"]
        own = [_row(name, bool(has_classes), settings) for name in names]
        summary: Row = {"table": "all five: geometric mean; total time"}
        summary["error / CatBoost's"] = geometric_mean([row["error / CatBoost's"] or 0 for row in own])
        summary |= {key: sum(row[key] or 0 for row in own) or None for key in ("seconds", "CatBoost's seconds")}
        rows += [*own, summary]
    if not installed("catboost"):
        print("CatBoost is absent, so its columns are empty. Install it with pip install catboost.")
    report("deep_tables", rows, settings)
