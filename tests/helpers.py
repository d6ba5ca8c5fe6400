"""Matrices from chosen spectra, and the comparisons that all tests share."""

import sys

import numpy as np
import pytest
import torch

from devtools.cases import real_cases

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]
ON_STANDIN = "devtools.simulated_gpu.tensors" in sys.modules
METHODS = ["auto", "traces"]
needs_data = pytest.mark.skipif(not real_cases(), reason="the data folder is absent")


def with_spectrum(eigenvalues, seed=0):
    values = torch.as_tensor(np.asarray(eigenvalues), dtype=torch.float64)
    Q = torch.linalg.qr(torch.from_numpy(np.random.default_rng(seed).standard_normal((len(values),) * 2))).Q
    A = Q * values @ Q.T
    return (A + A.T) / 2


def spd(n, condition=50.0, seed=0):
    return with_spectrum(np.geomspace(1, condition, n), seed)


def rbf(left, right, lengthscale=1.0, variance=1.0):
    return variance * torch.exp(-((left[..., :, None, :] - right[..., None, :, :]) / lengthscale).square().sum(-1) / 2)


def points(n, dimensions, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal((n, dimensions)))


def slogdet(A):
    sign, value = torch.linalg.slogdet(torch.as_tensor(A).detach().double().cpu())
    assert (sign == 1).all()
    return value


def log_prob(y, covariance):
    covariance = covariance.double()
    return torch.distributions.MultivariateNormal(covariance.new_zeros(y.shape[-1]), covariance).log_prob(y.double())


def relative_error(found, expected):
    found, expected = (torch.as_tensor(x).detach().double().cpu() for x in (found, expected))
    assert found.shape == expected.shape
    unit = expected.abs().max()
    return (((found - expected) / unit).norm() / (expected / unit).norm()).item()


def assert_holds(estimate, truth):
    truth = torch.as_tensor(truth, dtype=torch.float64).detach().to(estimate.lower.device)
    assert estimate.value.shape == truth.shape
    assert ((estimate.lower <= truth) & (truth <= estimate.upper)).all(), (estimate, truth)
    assert ((estimate.lower <= estimate.value) & (estimate.value <= estimate.upper)).all(), estimate


def assert_certifies(estimate, truth, n, tol=1e-2):
    assert_holds(estimate, truth)
    assert estimate.converged.all(), estimate
    assert (torch.maximum(estimate.value - estimate.lower, estimate.upper - estimate.value) <= tol * n).all()
