"""Models as people write them. Their rows are sorted, as a table in time order is."""

import copy

import gpytorch
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Warp
from gpytorch import kernels, likelihoods
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import nn

from devtools.models import HiddenLayer
from tests.helpers import points


class Written(gpytorch.models.ExactGP):
    """`covariance` takes the model, the inputs and the features."""

    def __init__(self, X, y, network=None, covariance=None, likelihood=None, **parts):
        super().__init__(X, y, likelihood or likelihoods.GaussianLikelihood())
        self.network = network or nn.Identity()
        self.mean = gpytorch.means.ConstantMean()
        self.kernel = kernels.ScaleKernel(kernels.MaternKernel(2.5))
        self.covariance = covariance or (lambda self, X, H: self.kernel(H))
        for name, part in parts.items():
            setattr(self, name, part)
        for module in self.children():
            module.to(y.dtype)

    def forward(self, *X):
        H = self.network(X[0])
        H = H.rsample() if isinstance(H, MultivariateNormal) else H
        return MultivariateNormal(self.mean(H), self.covariance(self, X[-1], H))


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, X):
        return self.function(X)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.GRU(2, 3, batch_first=True)

    def forward(self, X):
        return self.cell(X)[0][:, -1]


class RunningCentre(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("centre", torch.zeros(2))

    def forward(self, X):
        if self.training:
            self.centre = 0.8 * self.centre + 0.2 * X.detach().mean(0)
        return X - self.centre


class NoiseNetwork(gpytorch.likelihoods.noise_models.Noise):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 1)

    def forward(self, X, shape=None):
        return DiagLinearOperator(self.layer(X)[..., 0].exp() / 10)


class NoiseTable(gpytorch.likelihoods.noise_models.Noise):
    """It gives the wrong rows' noise if it is asked about a few."""

    def __init__(self, n):
        super().__init__()
        self.register_buffer("table", torch.linspace(0.05, 1, n))

    def forward(self, X, shape=None):
        return DiagLinearOperator(self.table[: len(X)])


def with_noise(noise):
    likelihood = likelihoods.GaussianLikelihood()
    likelihood.noise_covar = noise
    return likelihood


def table(n, dtype=torch.float64):
    X = points(n, 2).sigmoid()
    X = X[X[:, 0].argsort()]
    return X.to(dtype), ((6 * X[:, 0]).sin() + (4 * X[:, 1]).cos() + points(n, 1, 1)[:, 0] / 10).to(dtype)


def _frozen(X, y):
    model = Written(X, y, nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3)).requires_grad_(False))
    model.network.eval()
    return model


def _in_a_closure(X, y):
    outside = nn.BatchNorm1d(2, affine=False).double()
    model = Written(X, y, covariance=lambda self, X, H: self.kernel(H + 0 * outside(X)))
    vars(model)["outside"] = [outside]
    return model


def _scripted(X, y):
    network = nn.Sequential(nn.Linear(2, 8), nn.Dropout(0.1), nn.Linear(8, 2), nn.BatchNorm1d(2)).double()
    return Written(X, y, torch.jit.script(network))


def _hadamard(X, y):
    tasks = (torch.arange(len(y)) % 3)[:, None]
    return Written(
        (X, tasks), y, None, lambda self, i, H: self.kernel(H).mul(self.index(i)), index=kernels.IndexKernel(3)
    )


def _two(covariance):
    return lambda X, y: Written(X, y, nn.Linear(2, 3), covariance, other=kernels.RBFKernel(), third=kernels.RQKernel())


def _sequences(length):
    def make(X, y):
        steps = torch.arange(length or len(y), dtype=X.dtype)[:, None]
        return Written(X[:, None] * steps.cos(), y, Recurrent())

    return make


def _images(X, y):
    images = (X @ points(2, 16, 3).to(X)).view(-1, 1, 4, 4)
    network = nn.Sequential(nn.Conv2d(1, 1, 3), nn.Flatten(), nn.Linear(4, 2))
    return Written(images, y, network, likelihood=likelihoods.FixedNoiseGaussianLikelihood(0.01 + X[:, 0] / 9))


def _projection(X):
    return X @ torch.randn(2, 3, dtype=X.dtype, generator=torch.Generator().manual_seed(1))


# Each of these is the same function in train mode and in eval mode.
STEADY = {
    "plain": Written,
    "frozen": _frozen,
    "seeded projection": lambda X, y: Written(X, y, Function(_projection)),
    "sliced": lambda X, y: Written(
        X, y, None, lambda self, X, H: self.all[1:][0](H), all=nn.ModuleList([kernels.RBFKernel(), kernels.RQKernel()])
    ),
    "images": _images,
    "sequences": _sequences(5),
    "square sequences": _sequences(None),
    "sum": _two(lambda self, X, H: self.kernel(H) + 0.5 * self.other(X)),
    "product": _two(lambda self, X, H: (self.kernel(H) + self.third(X)) * self.other(X) * self.network.bias[0].exp()),
    "jitter": _two(lambda self, X, H: self.kernel(H).add_jitter(0.1)),
    "diagonal": _two(lambda self, X, H: self.kernel(H) + DiagLinearOperator(H[..., 0].exp() / 50)),
    "dense diagonal": _two(lambda self, X, H: self.kernel(H) + torch.diag_embed(X[..., 0] / 50)),
    "outer scale": _two(lambda self, X, H: self.kernel(H) * ((1 + X[:, :1]) @ (1 + X[:, :1]).T)),
    "hadamard": _hadamard,
    "noise network": lambda X, y: Written(X, y, likelihood=with_noise(NoiseNetwork())),
    "noise table": lambda X, y: Written(X, y, likelihood=with_noise(NoiseTable(len(y)))),
    "noise of transformed inputs": lambda X, y: SingleTaskGP(
        50 + 9 * X, y[:, None], likelihood=with_noise(NoiseNetwork()), input_transform=Normalize(2)
    ),
}
# These learn statistics, or have dropout.
CHANGING = {
    "normalised": lambda X, y: SingleTaskGP(100 * X, y[:, None], input_transform=Normalize(2)),
    "warped": lambda X, y: SingleTaskGP(X, y[:, None], input_transform=Warp(2, [0, 1])),
    "batch norm": lambda X, y: Written(X, y, nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2))),
    "bounds": lambda X, y: Written(X, y, nn.Sequential(nn.Linear(2, 2), gpytorch.utils.grid.ScaleToBounds(-1.0, 1.0))),
    "running centre": lambda X, y: Written(X, y, RunningCentre()),
    "dropout": lambda X, y: Written(X, y, nn.Sequential(nn.Linear(2, 8), nn.Dropout(0.2), nn.Linear(8, 2))),
    "scripted": _scripted,
    "closure": _in_a_closure,
}
DRAWING = {
    "hidden": lambda X, y: Written(X, y, HiddenLayer(2, 2, 8)),
    "hidden and a skip": lambda X, y: Written(
        X, y, HiddenLayer(2, 2, 8), lambda self, X, H: self.kernel(H) + self.other(X), other=kernels.RBFKernel()
    ),
    "noisy features": lambda X, y: Written(X, y, Function(lambda X: X + torch.randn_like(X) / 20)),
    "noisy weights": lambda X, y: Written(X, y, Function(lambda X: X * torch.normal(1.0, 0.1, (2,)))),
}


def make(kind, n=80):
    torch.manual_seed(0)
    return (STEADY | CHANGING | DRAWING)[kind](*table(n))


def dense_likelihood(model):
    """By torch's Cholesky, for a model in either mode, and with no penalty."""
    inputs = model.train_inputs
    seen = [model.transform_inputs(inputs[0])] if model.training and hasattr(model, "input_transform") else inputs
    is_fixed = isinstance(model.likelihood, likelihoods.FixedNoiseGaussianLikelihood)
    marginal = model.likelihood(model.forward(*inputs), *(() if is_fixed else seen))
    kept = ~model.train_targets.isnan()
    normal = torch.distributions.MultivariateNormal(marginal.mean[kept], marginal.covariance_matrix[kept][:, kept])
    return normal.log_prob(model.train_targets[kept])


def dense_prediction(model, new):
    """The mean and the covariance, from `forward` on the training rows and the new points together."""
    model = copy.deepcopy(model).eval()
    n, inputs = len(model.train_targets), model.train_inputs
    new = [model.transform_inputs(x) for x in new] if hasattr(model, "input_transform") else new
    joint = model.forward(*map(torch.cat, zip(inputs, new, strict=True)))
    is_fixed = isinstance(model.likelihood, likelihoods.FixedNoiseGaussianLikelihood)
    A = model.likelihood(model.forward(*inputs), *(() if is_fixed else inputs)).covariance_matrix
    K = joint.covariance_matrix
    weights = torch.linalg.solve(A, K[:n, n:]).T
    return joint.mean[n:] + weights @ (model.train_targets - joint.mean[:n]), K[n:, n:] - weights @ K[:n, n:]
