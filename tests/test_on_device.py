"""Every public entry gives on a device what it gives on the CPU, value and gradient.

With the CPU as the device, this compares our kernels with torch's own products.
"""

from contextlib import contextmanager

import pytest
import torch

import torch_tracelogdet as tld
from tests.helpers import ON_STANDIN, points, relative_error, spd

ops = torch.ops.tracelogdet
# The simulated GPU runs the kernels' own source up to 64 rows. A real one should see several tiles.
N = 40 if ON_STANDIN else 300
pytestmark = pytest.mark.filterwarnings("ignore::torch_tracelogdet.ApproximationWarning")


@contextmanager
def as_reference(device):
    previous = tld.set_backend("torch" if device.type == "cpu" else "auto")
    try:
        yield torch.device("cpu")
    finally:
        tld.set_backend(previous)


def kernel_matrix(X):
    return tld.KernelMatrix(tld.kernels.Matern(1.5, 0.7) + tld.kernels.RBF(2.0), X, 0.1)


def gpytorch_model(X, y):
    return pytest.importorskip("devtools.models").ExactGP(X.detach(), y)


def objective(_, X, y):
    model = gpytorch_model(X, y.detach())
    return tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model)(model.forward(X), y)


def block_objective(_, X, y):
    model = gpytorch_model(X, y.detach())
    value = tld.gpytorch.VecchiaMarginalLogLikelihood(model.likelihood, model, neighbours=N)()
    return torch.cat([x.flatten() for x in (value, *torch.autograd.grad(value, list(model.parameters())))])


def model_posterior(_, X, y):
    found = tld.gpytorch.Posterior(gpytorch_model(X[5:], y[5:].detach()))(X[:5])
    return torch.cat([found.mean, found.covariance_matrix.flatten()])


def posterior(method):
    def predict(_, X, y):
        return torch.cat(tld.Posterior(kernel_matrix(X[5:69].detach()), y[5:69].detach(), method=method)(X[:5]))

    return predict


def layer(_, X, y):
    module = tld.nn.GPLayer(3, 2, 16).double()
    module.mean.data.normal_()
    return torch.cat(module.to(X.device).marginals(X)) + module.kl_divergence()


def operator(A, X, y):
    return tld.solve(tld.Operator(lambda v: A @ v, N, device=A.device, batched=True), y, floor=1.0, tol=1e-9)


# Each takes a matrix, points and targets. With it is the error that its own rounding or tolerance allows.
ENTRIES = {
    **{
        f"{name} in {precision}": (lambda A, X, y, call=call, precision=precision: call(A.float(), precision), error)
        for precision, error in (("float64", 1e-6), ("float32", 1e-5), ("float16", 2e-3), ("bfloat16", 2e-2))
        for name, call in (("square", ops.square), ("trace_powers", lambda A, p: ops.trace_powers(A / 20, 5, p)))
    },
    "trace_product": (lambda A, X, y: ops.trace_product(A, A.flip(0).half()), 1e-3),
    "logdet op": (lambda A, X, y: ops.logdet(A)[0] + ops.logdet(A[:30, :30].float())[0], 1e-6),
    "logdet": (lambda A, X, y: tld.logdet(A), 1e-9),
    "estimate": (lambda A, X, y: tld.estimate(A, floor=1.0, method="traces", tol=1e-6).value, 1e-3),
    "gaussian_log_prob": (lambda A, X, y: tld.gaussian_log_prob(y, A), 1e-9),
    "estimate_log_prob": (lambda A, X, y: tld.estimate_log_prob(y, kernel_matrix(X), tol=1e-8).value, 1e-7),
    "gaussian_kl": (lambda A, X, y: tld.gaussian_kl(y, A, X[:, 0], A.flip(0, 1)), 1e-9),
    "estimate_kl": (lambda A, X, y: tld.estimate_kl(y, A, 0 * y, kernel_matrix(X), tol=1e-8).value, 1e-7),
    "solve": (lambda A, X, y: tld.solve(A, X), 1e-9),
    "estimate_solve": (lambda A, X, y: tld.estimate_solve(kernel_matrix(X), y, tol=1e-9).value, 1e-7),
    "trace_powers": (lambda A, X, y: tld.trace_powers(A / 20, 4), 1e-9),
    "probe_traces": (lambda A, X, y: tld.probe_traces(A / 20, 3).traces, 1e-9),
    "from_traces": (lambda A, X, y: tld.from_traces(tld.trace_powers(A, 4), N, floor=1.0).value, 1e-6),
    "k0m": (lambda A, X, y: tld.k0m(tld.trace_powers(A, 4), N), 1e-6),
    "Gram": (lambda A, X, y: tld.gaussian_log_prob(y, tld.Gram(X, 0.5)) + tld.logdet(tld.Gram(X, 0.5)), 1e-9),
    "Operator": (operator, 1e-6),
    "Pencil": (lambda A, X, y: tld.Pencil(A.detach() / 100).logdet(1.0, y[0].tanh() / 2), 1e-6),
    "Vecchia": (lambda A, X, y: tld.Vecchia(X, neighbours=N).log_prob(y, kernel_matrix(X)), 1e-8),
    "Posterior": (posterior("auto"), 1e-7),
    "Posterior from the nearest rows": (posterior("vecchia"), 1e-7),
    "MultivariateNormal": (lambda A, X, y: tld.distributions.MultivariateNormal(X[:, 0], A).log_prob(y), 1e-9),
    "LogDet": (lambda A, X, y: tld.nn.LogDet(floor=1.0)(A.float()), 1e-3),
    "GaussianLogProb": (lambda A, X, y: tld.nn.GaussianLogProb()(X.T, A), 1e-9),
    "GaussianKL": (lambda A, X, y: tld.nn.GaussianKL()(y, A.flip(0, 1), 0 * y, A), 1e-9),
    "GPLayer": (layer, 1e-8),
    "TraceMarginalLogLikelihood": (objective, 1e-7),
    "VecchiaMarginalLogLikelihood": (block_objective, 1e-7),
    "gpytorch.Posterior": (model_posterior, 1e-7),
}


def value_and_gradients(call, device):
    torch.manual_seed(0)
    leaves = [x.to(device).requires_grad_() for x in (spd(N), points(N, 3), points(N, 1, 1)[:, 0])]
    value = call(*leaves)
    assert value.device.type == device.type
    if not value.requires_grad:
        return [value]
    weights = torch.arange(value.numel(), device=device).view(value.shape).to(value).cos()
    return [value, *(x for x in torch.autograd.grad(value, leaves, weights, allow_unused=True) if x is not None)]


@pytest.mark.parametrize("name", ENTRIES)
def test_an_entry(device, name):
    call, allowed = ENTRIES[name]
    with as_reference(device) as cpu:
        expected = value_and_gradients(call, cpu)
    for own, other in zip(value_and_gradients(call, device), expected, strict=True):
        assert relative_error(own, other) <= allowed


def test_no_public_entry_is_left_out():
    public = {name for module in (tld, tld.nn, tld.distributions, tld.gpytorch) for name in module.__all__}
    compute_nothing = {"Estimate", "ProbedTraces", "Fit", "build_info", "set_backend", "kernels", "moments", "nn"}
    elsewhere_here = {"KernelMatrix", "DeepGP", "fit"}
    left = public - set(ENTRIES) - compute_nothing - elsewhere_here
    assert all(name.endswith(("Error", "Warning")) for name in left), left


def test_the_fit_of_an_exact_gp(device):
    X = points(N, 2)
    y = X[:, 0].sin() + points(N, 1, 1)[:, 0] / 5
    with as_reference(device):
        expected = tld.gpytorch.fit(gpytorch_model(X, y), progress=False).likelihood
    found = tld.gpytorch.fit(gpytorch_model(X.to(device), y.to(device)), progress=False).likelihood
    assert abs(found.value.item() - expected.value.item()) < 0.5


@pytest.mark.parametrize(("classes", "outputs"), [(None, 1), (None, 2), (3, 1)])
def test_the_deep_gp(device, classes, outputs):
    """It is fitted on the device. Its loss and its predictions are then compared with those of a copy on the CPU."""
    X = points(N, 3)
    y = X[:, 0].round().clamp(-1, 1) + 1 if classes else X[:, :outputs].sin() + points(N, outputs, 1) / 10
    model = tld.nn.DeepGP(classes=classes).fit(X.to(device), y.to(device), steps=3, progress=False).eval()
    batch = model.batches(X.to(device), y.to(device))[0]

    def results(model, place):
        new = points(4, 3, 2).to(place).requires_grad_()
        predictive = model(new)
        value = predictive.probs if classes else torch.stack([predictive.mean, predictive.stddev])
        assert value.device.type == place.type
        loss = model.loss(type(batch)(*(x.to(place) for x in batch)))
        slopes = torch.autograd.grad(loss, [x for x in model.parameters() if x.requires_grad], materialize_grads=True)
        return value, torch.autograd.grad(value.square().sum(), new)[0], loss, torch.cat([x.flatten() for x in slopes])

    found = results(model, device)
    with as_reference(device) as cpu:
        copy = tld.nn.DeepGP(classes=classes).eval()
        copy.load_state_dict(model.state_dict())
        for own, expected in zip(found, results(copy, cpu), strict=True):
            assert relative_error(own, expected) < 1e-4
