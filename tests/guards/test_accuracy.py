"""The guards of gradients and predictions. Most were measured, so their tests measure them again, on generated data."""

from unittest import mock

import numpy as np
import scipy.stats
import torch

import torch_tracelogdet as tld
from devtools import nats
from devtools.cases import Case, regression_set
from devtools.forcing import through
from tests.guards.loosening import fails_with
from tests.helpers import points, rbf, relative_error
from tests.prediction import test_posterior
from tests.routes import test_gradients
from torch_tracelogdet.common import goal
from torch_tracelogdet.planning.candidates import vecchia
from torch_tracelogdet.prediction import iterative
from torch_tracelogdet.routes.nystrom import gradient_line
from torch_tracelogdet.routes.slq import edge

N = 1600
LINE = "routes.nystrom.gradient_line"


def stationary(d, kernel, lengthscale):
    case = Case(f"generated{d}", kernel, "", 0.3, 1.0, [lengthscale] * d)
    return nats.stationary(regression_set(case.data, N)[0] / lengthscale, kernel, 1.0, 0.3), case.matrix(N), 0.3


def noise_above_the_floor(excess):
    K = rbf(points(N, 2), points(N, 2), 1.5)
    noise = 0.1 * (1 + excess) * torch.eye(N, dtype=torch.float64)
    return nats.Fisher(K + noise, lambda: (K, -2 * K * K.log(), noise)), K + noise, 0.1


def errors_and_loss(fisher, A, floor, route):
    """Returns the gradient's error along each eigenvector, as a share, and the nats that the parameters lose."""
    with through(route):
        (G,) = torch.autograd.grad(tld.logdet(A.requires_grad_(), floor=floor), A)
    errors = torch.linalg.eigvalsh(fisher.factor.T @ G @ fisher.factor) - 1
    return errors, fisher.lost(fisher.by_parameters(G - torch.cholesky_inverse(fisher.factor))[0] / 2)


def earned_credit(*problem):
    errors, lost = errors_and_loss(*problem)
    return errors.square().sum().item() / 4 / lost


@fails_with(LINE, _MOST_CREDIT=128, _RANK_PER_CREDIT=0.4)
def test_the_credit_of_a_smooth_kernel():
    with mock.patch.object(gradient_line, "dilution", wraps=gradient_line.dilution) as dilution:
        earned = earned_credit(*stationary(8, "rbf", 6.0), "nystrom")
    assert max(gradient_line._MOST_CREDIT, dilution.call_args.args[0].rank / gradient_line._RANK_PER_CREDIT) <= earned


@fails_with(LINE, _HARMLESS_NOISE=0.05, _NOISE_LOSS_SLOPE=2)
def test_the_credit_with_noise_above_the_floor():
    with mock.patch.object(gradient_line, "dilution", wraps=gradient_line.dilution) as dilution:
        earned = earned_credit(*noise_above_the_floor(0.2), "nystrom")
    assert gradient_line.dilution(*dilution.call_args.args) <= earned


@fails_with(LINE, _PARAMETERS_PER_DIRECTION=20)
def test_the_credit_of_a_mixture_on_a_line():
    """Each of 36 weights scales one weak wave, and so meets two of the directions that hold the error."""
    phases = torch.linspace(0, 2 * np.pi, N, dtype=torch.float64)[:, None] * torch.arange(1, 37)
    waves = (
        torch.stack([phases.cos().T, phases.sin().T], 2) * torch.logspace(-0.5, 0, 36)[:, None, None] * (2 / N) ** 0.5
    )
    A = sum(wave @ wave.T for wave in waves) + torch.eye(N)
    errors, lost = errors_and_loss(nats.Fisher(A, lambda: (wave @ wave.T for wave in waves)), A, 1.0, "nystrom")
    directions = errors.square().sum() ** 2 / errors.pow(4).sum()
    assert directions * gradient_line._PARAMETERS_PER_DIRECTION / 36 <= errors.square().sum() / 4 / lost


@fails_with(LINE, _DENSITY_CAUTION=0.3)
def test_a_promise_so_tight_that_it_decides_the_rank():
    with mock.patch.object(goal, "NATS_PER_TOL", 0.5):
        assert errors_and_loss(*noise_above_the_floor(0.2), "nystrom")[1] <= 0.005


@fails_with("planning.candidates.vecchia", _VECCHIA_CREDIT=10)
def test_the_credit_of_the_vecchia_route():
    assert vecchia._VECCHIA_CREDIT <= earned_credit(*stationary(3, "matern32", 3.0), "vecchia")


@fails_with("routes.nystrom.residual_pass", _TYPICAL_ROUNDINGS=0.5)
def test_a_gradient_with_too_little_noise_for_float32():
    """The derivative by the log of A's scale is n, and an error of e in it loses up to e^2 / 4 nats."""
    X = points(2400, 3)
    for noise in (3e-6, 1e-6):
        A = (rbf(X, X, 10.5) + noise * torch.eye(2400, dtype=torch.float64)).requires_grad_()
        (G,) = torch.autograd.grad(tld.logdet(A, floor=noise), A)
        assert ((G * A).sum() - 2400) ** 2 / 4 <= 0.02


@fails_with("routes.nystrom.residual_pass", _COLUMN_ROUNDINGS=0.1)
def test_float32_pieces_of_a_gradient():
    for noise, weight in ((1.3e-4, 1.0), (1.7e-4, 1 / 3), (2.3e-4, 1 / 2400), (1e-3, 1 / 7)):
        test_gradients.test_float32_pieces_share_no_rounding_along_the_leading_eigenvector(noise, weight)


@fails_with("routes.slq.gradient", _FEWEST_DIRECTIONS=900)
def test_the_noise_that_a_long_lengthscale_meets():
    test_gradients.test_the_probes_noise_is_concentrated_only_by_outliers(8.0, 3.0, 8000, 10)


@fails_with("api.float32_warning", _MISFIT=0.1)
def test_a_fitted_model_in_float32_warns():
    test_gradients.test_a_float32_constant_under_a_kernel_is_right_or_warns(25.0, True, False)


@fails_with("api.float32_warning", _TRACE_SHARE=0.02)
def test_a_streamed_log_det_in_float32_warns():
    test_gradients.test_a_streamed_log_det_that_float32_cannot_hold_warns()


@fails_with("autograd.gram_product", _GRAM_DISTORTION=1000)
@mock.patch("torch_tracelogdet.autograd.small._MOST_WIDE_GRAM", 0)
def test_the_gradient_of_a_tall_gram_matrix():
    left, _, right = torch.linalg.svd(points(20_000, 64), full_matrices=False)
    for least in np.geomspace(3e-3, 0.1, 12):
        Z = ((left * torch.tensor([1.0] + [least] * 63)) @ right).float().requires_grad_()
        (found,) = torch.autograd.grad(tld.logdet(tld.Gram(Z, 1e-9), tol=1e-3), Z)
        wide = Z.detach().double()
        assert relative_error(found, 2 * wide @ torch.linalg.inv(wide.T @ wide + 1e-9 * torch.eye(64))) <= 1e-4


@fails_with("prediction.iterative", _JOINT_CAUTION=1.0)
def test_a_joint_covariance():
    test_posterior.test_the_latent_variance_its_gradient_and_the_joint_covariance(False)


def chances_of_a_low_estimate(sketch, spare):
    """By the first norm alone, and by the two norms, whose probes are independent."""
    alone = scipy.stats.chi2.cdf(sketch.probes / (spare * sketch.caution), sketch.probes)
    first = np.linspace(1e-4, 1 - 1e-4, 10_000)
    squares = scipy.stats.chi2.ppf(first, sketch.probes) / sketch.probes
    second = edge._PROBES / (spare * sketch.caution_for_product) ** 2 / squares
    return alone, scipy.stats.chi2.cdf(second, edge._PROBES).mean()


@fails_with(
    "prediction.iterative",
    _SKETCHES={"latent": iterative._Sketch(40, 2.2, 2.2), "noisy": iterative._Sketch(20, 1.3, 1.3)},
)
def test_the_chance_that_a_sketch_hides_an_excess():
    assert max(chances_of_a_low_estimate(iterative._SKETCHES["latent"], 1)) <= 3e-4
    assert max(chances_of_a_low_estimate(iterative._SKETCHES["noisy"], 2)) <= 3e-3
