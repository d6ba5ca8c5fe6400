"""A deep GP in one call."""

import sys

import torch

import torch_tracelogdet as tld

from .common import Fit, arguments, load, show

if __name__ == "__main__":
    given = arguments(__doc__, "deep_gp", rows=8000, steps=None, method=None)
    data = load(given.data, given.rows)
    model = tld.nn.DeepGP().fit(data.X, data.y, steps=given.steps, progress=sys.stdout.isatty() and sys.stderr.isatty())
    with torch.no_grad():
        predictive = model(data.X_test)
    show(Fit(model.history, predictive.mean, predictive.variance), data, given.plot)
