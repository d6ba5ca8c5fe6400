"""`DeepGP`, as its users meet it."""

import copy
import io
import math
from functools import partial

import numpy as np
import pytest
import scipy.stats
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from devtools.tasks import regression_scores
from devtools.toolchain import ROOT, run_on_two_ranks, run_python
from tests.helpers import relative_error
from torch_tracelogdet.deep.predictive import Mixture
from torch_tracelogdet.deep.weights import at_the_mean
from torch_tracelogdet.nn import DeepGP, GPLayer


def data(n, seed=0):
    """A step whose noise grows along the second column."""
    generator = torch.Generator().manual_seed(seed)
    X = 4 * torch.rand(n, 2, dtype=torch.float64, generator=generator) - 2
    signal = torch.tanh(5 * X[:, 0] + torch.sin(2 * X[:, 1]))
    noise = 0.03 + 0.08 * (X[:, 1] + 2)
    return X, signal + noise * torch.randn(n, dtype=torch.float64, generator=generator), signal, noise


def fitted(X, y, *layers, steps=15, **keywords):
    return DeepGP(*layers, **keywords).fit(X, y, steps=steps, progress=False)


def state_of(model):
    return copy.deepcopy(model.state_dict())


def same_states(left, right):
    return left.keys() == right.keys() and all(left[k].numpy().tobytes() == right[k].numpy().tobytes() for k in left)


@pytest.fixture(scope="module")
def model():
    X, y, *_ = data(3000)
    order = X[:, 0].argsort()
    return fitted(X[order], y[order], steps=150)


def test_it_beats_the_true_mean_with_one_noise_and_is_calibrated(model):
    X, y, signal, noise = data(3000, 1)
    scores = regression_scores(model(X), y)
    with_one_noise = torch.distributions.Normal(signal, noise.square().mean().sqrt())
    assert scores["likelihood"] > with_one_noise.log_prob(y).mean() + 0.1
    assert 0.93 < scores["95% covers"] < 0.97 and 0.45 < scores["50% covers"] < 0.55
    assert len(model.history) == 150 and np.mean(model.history[-20:]) < np.mean(model.history[:20])


def test_the_units_do_not_matter():
    (X, y, *_), new = data(400), data(50, 1)[0]
    scale, shift = torch.tensor([1e-6, 3600.0]), torch.tensor([0.0, 1.7e9]).double()
    plain = fitted(X, y, GPLayer(2, 2, 16).double(), steps=5)(new)
    torch.manual_seed(0)
    raw = fitted((X * scale + shift).numpy(), (1e5 * y - 3e7).numpy(), GPLayer(2, 2, 16).double(), steps=5)
    found = raw(new * scale + shift)
    assert relative_error((found.mean + 3e7) / 1e5, plain.mean) < 1e-3
    assert relative_error(found.stddev / 1e5, plain.stddev) < 1e-2


def test_predictions_are_repeatable_independent_and_differentiable(model):
    new = data(300, 1)[0]
    whole = model(new)
    assert torch.equal(whole.mean, model(new).mean)
    for part in (model(new[7:8]), model(torch.cat([new[7:8], 1e6 * new[:3]]))):
        assert abs(part.mean[0] - whole.mean[7]) < 1e-9 and abs(part.stddev[0] - whole.stddev[7]) < 1e-9
    assert torch.autograd.gradcheck(lambda x: (model(x).mean, model(x).stddev), new[:2].requires_grad_(), eps=1e-7)
    assert model(new[:0]).mean.shape == (0,)


def test_the_distribution_is_scipys():
    log_weights, locations, scales = torch.randn(3, 5, 4, dtype=torch.float64).requires_grad_()
    found = Mixture(log_weights.log_softmax(1), locations, scales.exp(), torch.float64)
    kinds = [scipy.stats.norm] * 3 + [partial(scipy.stats.t, 4)]
    weights, *numbers = (x.detach().numpy().T for x in (found.log_weights.exp(), found.locations, found.scales))
    parts = [kind(*own) for kind, *own in zip(kinds, *numbers, strict=True)]

    def average(function):
        return sum(weight * function(part) for weight, part in zip(weights, parts, strict=True))

    assert np.allclose(found.log_prob(0.3).detach().exp(), average(lambda part: part.pdf(0.3)))
    assert np.allclose(found.cdf(0.3).detach(), average(lambda part: part.cdf(0.3)))
    assert np.allclose((found.variance + found.mean**2).detach(), average(lambda part: part.moment(2)))
    levels = torch.tensor([[1e-9], [0.01], [0.5], [0.9], [1 - 1e-6]], dtype=torch.float64)
    assert torch.allclose(found.cdf(found.icdf(levels)), levels, rtol=1e-9, atol=0)
    assert found.icdf(torch.tensor([[0.0], [1.0]]))[:, 0].tolist() == [-math.inf, math.inf]
    assert torch.allclose(torch.autograd.grad(found.icdf(0.9).sum(), locations)[0].sum(1), torch.ones(5).double())
    assert scipy.stats.kstest(found.cdf(found.sample((2000,))).detach().flatten(), "uniform").pvalue > 0.01
    assert found.log_prob(torch.zeros(5, 1)).shape == (5,)


def test_a_noise_that_is_skewed_is_learnt():
    X = torch.rand(6000, 2)
    noise = torch.distributions.Exponential(5.0)
    errors = noise.sample((6000,))
    model = fitted(X[:4500], (X[:, 0] + errors)[:4500], steps=40)
    found = model(X[4500:]).log_prob((X[:, 0] + errors)[4500:]).mean()
    assert found > noise.log_prob(errors).mean() - 0.2  # The best normal falls 0.42 short.


def test_samples_are_coherent_functions(model):
    line = torch.stack([torch.linspace(2.5, 2.6, 30), torch.zeros(30)], 1)
    draws = model.sample(line, 2000)
    assert draws.diff(dim=1).std() < 0.3 * draws.std(0).mean()
    assert ((draws.mean(0) - model(line).mean).abs() < 0.15 * draws.std(0)).all()
    assert (draws.std(0) < model(line).stddev).all()


def test_certify_holds_the_exact_likelihood():
    X, y, *_ = data(300)
    model = fitted(X, 50 * y + 7, torch.nn.Identity())
    last = model.network.last
    (table,), noise, floor = (x.detach() for x in last.kernels())
    points = model._knowledge.data.rows.inputs * last.eval().inverse_lengthscales(at_the_mean)[0, 0].detach()
    smooth, rough = (
        torch.cdist(*[points * term[2:]] * 2, compute_mode="donot_use_mm_for_euclid_dist") for term in table
    )
    covariance = table[0, 1] * (1 + smooth + smooth**2 / 3) * (-smooth).exp() + table[1, 1] * (-rough).exp()
    covariance += (noise + floor) * torch.eye(300)
    likelihood, raw = model._knowledge.data.likelihood, (50 * y + 7)[:, None].requires_grad_()
    encoded = likelihood.encode(raw)
    (slopes,) = torch.autograd.grad(encoded.sum(), raw)
    mean = (last.bias + model._posterior().processes[0].constant).item()
    truth = scipy.stats.multivariate_normal(np.full(300, mean), covariance).logpdf(encoded.detach()[:, 0])
    truth += slopes.log().sum().item()
    found = model.certify()
    assert found.converged and found.lower - 1e-6 <= truth <= found.upper + 1e-6


def test_condition_adds_and_replaces_rows_without_training(model):
    model, (X, y, *_) = copy.deepcopy(model), data(500, 2)
    weights = copy.deepcopy(list(model.parameters()))
    assert (model.condition(X, -y)(X).mean + y).abs().mean() < 0.25
    assert "rows=509" in repr(model.condition(X[:9], y[:9], add=True))
    assert all(map(torch.equal, weights, model.parameters()))


def test_several_outputs_with_missing_values():
    X, y, signal, _ = data(500)
    Y = torch.stack([y, 1000 * X[:, 1]], 1)
    Y[::2, 0] = Y[::3, 1] = math.nan
    model = fitted(X, Y, GPLayer(2, 2, 16), steps=40)
    errors = model(X).mean - torch.stack([signal, 1000 * X[:, 1]], 1)
    assert errors[:, 0].abs().mean() < 0.1 and errors[:, 1].abs().mean() < 30
    assert model.sample(X[:4], 3).shape == (3, 4, 2) and model.certify().converged


def test_classes_with_a_rare_one_and_an_absent_one():
    X, _, signal, _ = data(900)
    labels = (signal > 0).double()
    labels[0], labels[1] = 2, math.nan
    model = fitted(X[:600], labels[:600], classes=4, steps=40)
    found = model(X[600:])
    assert found.probs.shape == (300, 4) and found.log_prob(labels[600:]).mean() > -0.15
    assert model.sample(X[:5], 2).shape == (2, 5, 4) and model.certify().converged


def test_a_cnn_on_images_of_bytes():
    labels = torch.arange(400) % 2
    images = torch.randint(0, 150, (400, 1, 8, 8), dtype=torch.uint8)
    images[labels == 1, :, 2] += 100
    cnn = torch.nn.Sequential(
        torch.nn.Conv2d(1, 2, 3), torch.nn.BatchNorm2d(2), torch.nn.Flatten(), torch.nn.Linear(72, 3)
    )
    model = fitted(images[:300], labels[:300], cnn, classes=2, steps=40)
    before = state_of(model)
    assert (model(images[300:]).probs.argmax(1) == labels[300:]).float().mean() > 0.95
    assert cnn.training and same_states(before, state_of(model))


@pytest.mark.parametrize("kind", ["constant column", "repeated rows", "wild input", "ten rows"])
@pytest.mark.parametrize("has_layer", [False, True])
def test_awkward_data(kind, has_layer):
    X = torch.rand(10 if kind == "ten rows" else 200, 2)
    X = X[:20].repeat(10, 1) if kind == "repeated rows" else X
    signal = 3 * X[:, 0].clone()
    y = signal + 0.05 * torch.randn(len(X))
    X[:, 1] *= kind != "constant column"
    X[0, 1] += 1e30 * (kind == "wild input")
    found = fitted(X, y, *[GPLayer(2, 2, 16)] * has_layer, steps=60)(X[1:])
    assert (found.mean - signal[1:]).abs().mean() < 0.1 and 0.01 < found.stddev.median() < 0.6


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model, X, y: model.fit(X.where(X < 1, math.nan), y), "NaN"),
        (lambda model, X, y: model.fit(X, y[1:]), "y has shape"),
        (lambda model, X, y: model.fit(X, y + 2), "out of range"),
        (lambda model, X, y: model.fit(X, y / 2), "out of range"),
        (lambda model, X, y: model.fit(X[:, :1], y), "takes 2 inputs"),
        (lambda model, X, y: model.condition(X[:, :1], y), "X has shape"),
        (lambda model, X, y: model.batches(X, y - 1), "out of range"),
        (lambda model, X, y: model(X[0]), "X has shape"),
    ],
)
def test_an_error_names_its_cause_and_changes_nothing(call, words):
    X = data(60)[0]
    y = (X[:, 0] > 0).long()
    model = fitted(X, y, GPLayer(2, 2, 8), classes=2, steps=2)
    before = state_of(model)
    with pytest.raises(ValueError, match=words):
        call(model, X, y)
    assert same_states(before, state_of(model)) and len(model.history) == 2


def test_copies_of_rows_do_not_pass_for_a_low_noise_and_replicates_are_kept():
    X, y, *_ = data(900)
    model = fitted(X[:300].repeat(20, 1), y[:300].repeat(20))
    assert regression_scores(model(X[300:]), y[300:])["95% covers"] > 0.9
    assert "rows=600" in repr(fitted(X[:20].repeat(30, 1), y[:600].round(), steps=1))


def test_prediction_before_fit():
    with pytest.raises(RuntimeError, match="Call fit"):
        DeepGP()(torch.zeros(1, 2))


def test_a_fit_is_repeatable_and_moves_no_generator():
    (X, y, *_), before = data(2100), torch.get_rng_state()
    assert same_states(state_of(fitted(X, y, steps=3)), state_of(fitted(X, y, steps=3)))
    assert torch.equal(before, torch.get_rng_state())


class Interrupting(torch.nn.Module):
    calls = 0

    def forward(self, X):
        self.calls += self.training
        if self.training and self.calls == 30:
            raise KeyboardInterrupt
        return X


def test_ctrl_c_leaves_a_usable_model():
    (X, y, signal, _), model = data(500), DeepGP(Interrupting())
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y, progress=False)
    assert len(model.history) == 29 and (model(X).mean - signal).abs().mean() < 0.15


def own_loop(model, X, y, loss, epochs=6):
    optimiser = torch.optim.Adam(model.parameters(), 0.05)
    for _ in range(epochs):
        for batch in model.batches(X, y):
            optimiser.zero_grad()
            with torch.autocast("cpu"):
                value = loss(batch)
            value.backward()
            optimiser.step()


def test_a_loop_of_ones_own_under_autocast_is_calibrated():
    (X, y, *_), model = (x.float() for x in data(6500)), DeepGP()
    own_loop(model, X[:1500], y[:1500], model.loss)
    scores = regression_scores(model(X[1500:]), y[1500:])
    assert scores["likelihood"] > 0.1 and 0.92 < scores["95% covers"] < 0.98


@pytest.mark.parametrize("classes", [None, 2])
def test_the_loss_compiles_whole_and_once(classes):
    X, y, *_ = data(700)
    model = DeepGP(classes=classes).eval()
    batches = [*model.batches(X, y > 0), *model.batches(X, y > 0)]
    compiled = torch.compile(model.loss, fullgraph=True, backend="aot_eager")
    torch.compiler.reset()
    with torch._dynamo.config.patch(error_on_recompile=True):
        for batch in (batches[0], batches[-1]):
            values = compiled(batch), model.loss(batch)
            found, expected = (
                torch.autograd.grad(x, [model.network.last.log_noise, model.layers[0].mean]) for x in values
            )
            assert relative_error(*values) < 1e-9 and max(map(relative_error, found, expected)) < 1e-7


@pytest.mark.parametrize(("classes", "outputs"), [(None, 1), (None, 2), (2, 1)])
def test_the_gradient_of_the_loss_is_that_of_its_value(classes, outputs):
    X = data(150)[0]
    y = (X[:, :outputs] > 0).double()
    y[::7, 0] = math.nan
    model = DeepGP(torch.nn.Linear(2, 2).double(), classes=classes).eval()
    batch = model.batches(X, y)[0]
    names, values = zip(*model.named_parameters(), strict=True)
    assert torch.autograd.gradcheck(
        lambda *given: torch.func.functional_call(model, dict(zip(names, given, strict=True)), (batch,)), values
    )


def test_copies_and_a_new_process_predict_the_same_bits(model, tmp_path):
    new = data(20, 1)[0]
    expected, loaded, file = model(new), DeepGP(), io.BytesIO()
    loaded.load_state_dict(model.state_dict())
    torch.save(model, file)
    for other in (loaded, copy.deepcopy(model), torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        assert torch.equal(other(new).mean, expected.mean) and torch.equal(other(new).stddev, expected.stddev)
    assert relative_error(copy.deepcopy(model).float()(new).mean, expected.mean) < 1e-3
    torch.save((model.state_dict(), new, expected.mean, expected.stddev), tmp_path / "saved.pt")
    program = f"""import torch, torch_tracelogdet as tld
state, new, mean, scale = torch.load({str(tmp_path / "saved.pt")!r})
model = tld.nn.DeepGP()
model.load_state_dict(state)
assert torch.equal(model(new).mean, mean) and torch.equal(model(new).stddev, scale)"""
    run_python("-c", program)


def test_on_few_rows_it_is_no_worse_than_a_plain_gp():
    X = torch.rand(600, 3, dtype=torch.float64)
    y = (3 * X[:, 0]).sin() + X[:, 1] + 0.1 * torch.randn(600)
    model = fitted(X[:200], y[:200], steps=None)
    loaded = DeepGP()
    loaded.load_state_dict(model.state_dict())
    plain = GaussianProcessRegressor(1.0 * RBF([1.0] * 3) + WhiteKernel(0.1), normalize_y=True).fit(X[:200], y[:200])
    theirs = scipy.stats.norm.logpdf(y[200:], *plain.predict(X[200:], return_std=True)).mean()
    # Two standard errors of the difference are about 0.04.
    assert loaded(X[200:]).log_prob(y[200:]).mean() > theirs - 0.04 > 0.7


@pytest.mark.slow
def test_two_ranks_train_one_model():
    assert run_on_two_ranks(ROOT / "tests/deep/two_ranks.py").count("agreed;") == 2
