"""The largest steps and predictions. Each runs in a process of its own, so that its peak memory can be read."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from devtools.cases import DATA, ROUGH_SPATIAL, Case, real_cases, regression_set
from devtools.tables import Row

from .harness import Settings, report

_GIB = 2**30
_STEP_GIB = {"satellite": 1, "kin40k_all/matern32": 2}  # each case's memory budget
_HERE = Path(__file__).resolve().parent


def _in_a_process(name: str, case: Case, X: Tensor, y: Tensor, *arguments: Any) -> Row:
    of_model = X, y, 0.5 if case.kernel == "matern12" else 1.5, case.lengthscale, case.outputscale, case.noise
    with tempfile.TemporaryDirectory() as folder:
        torch.save([name, of_model, *arguments], file := Path(folder, "call.pt"))
        environment = os.environ | {"PYTHONPATH": str(_HERE.parent)}
        subprocess.run([sys.executable, _HERE / "one_call.py", file], env=environment, check=True)
        result, seconds, mebibytes = torch.load(file)
    assert all(part.isfinite().all() for part in result)
    return {"result": [part.tolist() for part in result], "seconds": seconds, "MiB": mebibytes}


def _case(name: str, settings: Settings) -> Case:
    return next((case for case in real_cases("large") if name in case.name and not settings.quick), ROUGH_SPATIAL)


def run_step(settings: Settings) -> None:
    """One step of a float32 GPyTorch model on all the rows."""
    rows = []
    names = [name for name in _STEP_GIB if any(part in name for part in settings.cases or _STEP_GIB)]
    for name in names[: 1 if settings.quick else None]:
        case = _case(name, settings)
        budget = _STEP_GIB[name]
        n = settings.size_or(105_569, 300)
        X, y = (part.to(settings.device, torch.float32) for part in regression_set(case.data, n))
        ours = _in_a_process("step", case, X, y, budget * _GIB)
        rows.append({"case": case.name, "n": len(y), "GiB allowed": budget} | {k: ours[k] for k in ("seconds", "MiB")})
    report("large_step", rows, settings)


def run_cells(settings: Settings) -> None:
    """Conditions on all of `satellite`, at its case's hyperparameters, and predicts the masked cells in degrees."""
    if not real_cases("large"):
        return report("cells", [], settings)
    case = next(case for case in real_cases("large") if case.data == "satellite")
    n = settings.size_or(105_569, 700)
    count = 50 if settings.quick else None
    rows = list[Row]()
    with np.load(DATA / "large/satellite.npz") as file:
        X, y, new, targets = (torch.from_numpy(file[key]).double() for key in ("X", "y", "X_test", "y_test"))
    given = [((x - X.mean(0)) / X.std(0)).to(settings.device) for x in (X[:n], new[:count])]
    call = "predict", case, given[0], ((y[:n] - y.mean()) / y.std()).to(settings.device), 3.5 * _GIB, given[1]
    contenders = {'accuracy="noisy"': {"accuracy": "noisy"}, 'method="vecchia"': {"method": "vecchia"}}
    for who, keywords in list(contenders.items())[: 1 if settings.quick else None]:
        found = _in_a_process(*call, keywords)
        mean, variance = map(torch.tensor, found.pop("result"))
        errors = mean * y.std() + y.mean() - targets[:count]
        reach = 1.96 * y.std() * (variance + case.noise).sqrt()
        rows.append(
            {"who": who, **found, "RMSE": errors.square().mean().sqrt().item(), "MAE": errors.abs().mean().item()}
        )
        rows[-1] |= {"coverage": (errors.abs() <= reach).double().mean().item()}
        rows[-1] |= {"x the first": found["seconds"] / rows[0]["seconds"]}
    return report("cells", rows, settings)
