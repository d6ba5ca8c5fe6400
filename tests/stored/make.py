"""Saves one of each public object.

Run it under a release to make that release's file: python make.py FILE.pt
"""

import sys

import scipy.sparse
import torch

import torch_tracelogdet as tld
from devtools.models import ExactGP
from tests.helpers import points, rbf, spd
from tests.stored.deep import deep_objects

X = points(12, 2)
model = ExactGP(X, X.sum(1).sin())
objective = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model, tol=1e-3, jitter=0.5)
modules = torch.nn.ModuleList(
    [tld.nn.LogDet(floor=torch.tensor(1.0), jitter=2.0), tld.nn.GaussianLogProb(method="traces"), tld.nn.GaussianKL()]
)
W = scipy.sparse.diags_array([0.5, 0.5], offsets=[-1, 1], shape=(12, 12))
owner = torch.nn.Module()
owner.lengthscale = torch.nn.Parameter(torch.tensor([1.0, 2.0], dtype=torch.float64))
owner.kernel = tld.kernels.RBF(owner.lengthscale) + tld.kernels.Matern(1.5, 0.5, torch.nn.Parameter(X.new_tensor(3.0)))
blocks = tld.gpytorch.VecchiaMarginalLogLikelihood(model.likelihood, model, neighbours=12)
objects = {
    "modules": modules,
    "module state": modules.state_dict(),
    "objective": objective,
    "objective state": objective.state_dict(),
    "kernel matrix": tld.KernelMatrix(rbf, X, 0.1),
    "operator": tld.Operator(spd(12).mv, 12),
    "pencils": [tld.Pencil(W), tld.Pencil(W.toarray())],
    "estimate": tld.estimate(spd(12)),
    "posterior": tld.Posterior(tld.KernelMatrix(rbf, X, 0.1), X[:, 0]),
    "model posterior": tld.gpytorch.Posterior(model),
    "distribution": tld.distributions.MultivariateNormal(X[:, 0], spd(12)),
    "traces": tld.probe_traces(spd(12), 2),
    "functions": [tld.logdet, tld.solve, tld.gaussian_log_prob, tld.trace_powers, tld.build_info, tld.from_traces],
    "error": tld.FloorError("too high"),
    "diagnosis": tld.moments.diagnose(tld.trace_powers(spd(12), 4), 12),
    "kernel owner": owner,
    "kernel owner state": owner.state_dict(),
    "native matrix": tld.KernelMatrix(tld.kernels.RBF(), X, 0.1),
    "gram": tld.Gram(X, 0.5),
    "vecchia": tld.Vecchia(X),
    "batches": tld.Vecchia(X).batches(),
    "block objective": blocks,
    "block objective batches": blocks.batches(),
    "block objective state": blocks.state_dict(),
    "nearest posterior": tld.Posterior(tld.KernelMatrix(tld.kernels.RBF(), X, 0.1), X[:, 0], method="vecchia"),
    "fit": tld.gpytorch.fit(ExactGP(X, X.sum(1).sin()), progress=False),
    "fit function": tld.gpytorch.fit,
}
objects |= deep_objects()
torch.save(objects, sys.argv[1])
