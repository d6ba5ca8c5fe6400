"""The deep GPs that each release saves: how each is built, and its data."""

import math

import pandas as pd
import torch

from tests.helpers import points
from torch_tracelogdet.nn import DeepGP, GPLayer


def _step(n):
    X = points(n, 2)
    return 100 + 30 * X, 50 + 8 * torch.tanh(8 * X[:, 0] + 4 * X[:, 1].sin()) + 0.3 * points(n, 1, 1)[:, 0]


def _frame():
    X = points(60, 3)
    return pd.DataFrame({"a": X[:, 0], "b": 1e3 * X[:, 1], "flat": 2.0}), X[:, 0] + X[:, 1] / 2 + X[:, 2] / 10


def _labels():
    X = points(150, 2).float()
    return X, (X[:, 0] > -0.5).long() + (X[:, 0] > 0.5).long()


def _two_outputs():
    X, y = _step(120)
    Y = torch.stack([y, -X[:, 1]], 1)
    Y[::3, 1] = math.nan
    return X, Y


def _images():
    images = points(80, 16).view(80, 1, 4, 4).float()
    return images, images[:, 0, :2].mean((1, 2)) > 0


def _cnn():
    nn = torch.nn
    return DeepGP(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Flatten(), nn.Linear(8, 3), classes=2)


# For each name: what makes the model, and what makes its rows.
MODELS = {
    "its own layer": (DeepGP, lambda: [x.float() for x in _step(4200)]),
    "no layer": (DeepGP, _frame),
    "a user's layers": (lambda: DeepGP(torch.nn.Linear(2, 3), GPLayer(3, 2, 8)), lambda: _step(100)),
    "classes": (lambda: DeepGP(classes=3), _labels),
    "several outputs": (lambda: DeepGP(GPLayer(2, 2, 8).double()), _two_outputs),
    "several outputs and no layer": (DeepGP, lambda: (points(50, 2), points(50, 2).sin() + points(50, 2, 1) / 10)),
    "images": (_cnn, _images),
}


def summary(predictive):
    if isinstance(predictive, torch.distributions.Categorical):
        return predictive.probs
    return torch.stack([predictive.mean, predictive.stddev, predictive.icdf(0.9)])


def new_points(X):
    return X[:20] * 1.01


def deep_objects():
    torch.manual_seed(0)
    found = {}
    for name, (make, rows) in MODELS.items():
        X, y = rows()
        model = make().fit(X, y, steps=150, progress=False)
        found[name] = {"whole": model, "state": model.state_dict(), "summary": summary(model(new_points(X)))}
    X, y = _step(100)
    looped = DeepGP()
    batches = list(looped.batches(X, y))
    layer = GPLayer(2, 3, 4).double()
    layer.mean.data += 1
    return {
        "deep": found,
        "deep with no rows": DeepGP(classes=2),
        "deep in a loop": (looped, batches),
        "deep prediction": found["a user's layers"]["whole"](new_points(X)),
        "layer": (layer, layer.state_dict(), layer.marginals(X[:3] / 100)[0].detach()),
    }
