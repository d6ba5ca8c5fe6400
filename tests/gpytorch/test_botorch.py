"""`Posterior` in the place of a BoTorch model."""

import copy
import warnings

import pytest
import torch

import torch_tracelogdet as tld
from tests.helpers import points, relative_error

botorch = pytest.importorskip("botorch")
transforms = pytest.importorskip("botorch.models.transforms.input")
pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")

X = points(40, 3).sigmoid()
Y = 500 + 40 * torch.stack([X.sum(1).sin(), X[:, 0]], 1) + points(40, 2, 1)
TASKS = torch.cat([X[:, :2], (X[:, 2:] > 0.5).double()], 1)
Single = botorch.models.SingleTaskGP


def appending():
    model = Single(X, Y[:, :1], input_transform=transforms.AppendFeatures(X[:4, :1]))
    return model, 2


MODELS = {
    "plain": lambda: (Single(X, Y[:, :1], input_transform=transforms.Normalize(3)), 3),
    "two outputs": lambda: (Single(X, Y), 3),
    "fixed noise": lambda: (Single(X, Y, torch.ones_like(Y)), 3),
    "batch": lambda: (Single(torch.stack([X, 1 - X]), Y.T[..., None]), 3),
    "warped": lambda: (Single(X, Y[:, :1], input_transform=transforms.Warp(3, [0, 1])), 3),
    "filtered": lambda: (Single(X, Y[:, :1], input_transform=transforms.FilterFeatures(torch.tensor([0, 2]))), 3),
    "perturbed": lambda: (Single(X, Y[:, :1], input_transform=transforms.InputPerturbation(X[:4] / 9)), 3),
    "appended": appending,
    "tasks": lambda: (botorch.models.MultiTaskGP(TASKS, Y[:, :1], -1), 2),
}


@pytest.mark.parametrize("shape", [(5,), (4, 2, 3)])
@pytest.mark.parametrize("kind", MODELS)
def test_posterior_is_the_models_own(kind, shape):
    model, width = MODELS[kind]()
    ours, new = tld.gpytorch.Posterior(model), torch.rand(*shape, width, dtype=torch.float64, requires_grad=True)
    for noise in (False, True):
        found, exact = (one.posterior(new, observation_noise=noise) for one in (ours, model))
        for part in (lambda p: p.mean, lambda p: p.variance, lambda p: p.distribution.covariance_matrix):
            assert relative_error(part(found), part(exact)) < 1e-6
            slopes = (torch.autograd.grad(part(p).square().sum(), new, retain_graph=True)[0] for p in (found, exact))
            assert relative_error(*slopes) < 1e-5


@pytest.mark.parametrize("name", ["LogExpectedImprovement", "qLogExpectedImprovement"])
def test_acquisition_functions_take_it(name):
    model, _ = MODELS["plain"]()
    new = torch.rand(6, 3 if name[0] == "q" else 1, 3, dtype=torch.float64, requires_grad=True)
    functions = []
    for one in (tld.gpytorch.Posterior(model), model):
        sampler = (
            {"sampler": botorch.sampling.SobolQMCNormalSampler(torch.Size([64]), seed=0)} if name[0] == "q" else {}
        )
        functions.append(getattr(botorch.acquisition, name)(one, Y[:, 0].max(), **sampler))
    values = [function(new) for function in functions]
    assert relative_error(*values) < 1e-6
    assert relative_error(*(torch.autograd.grad(value.sum(), new)[0] for value in values)) < 1e-5
    bounds = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)
    best, value = botorch.optim.optimize_acqf(functions[0], bounds, 1, 2, 16, options={"maxiter": 5})
    assert relative_error(value, functions[1](best)[0]) < 1e-5


def test_the_plain_call_warns_once_of_an_outcome_transform():
    model, _ = MODELS["plain"]()
    ours = tld.gpytorch.Posterior(model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = [ours(X[:3]) for _ in range(2)]
    assert sum(".posterior(X)" in str(one.message) for one in caught) == 1
    assert relative_error(found[1].mean, model.eval()(model.transform_inputs(X[:3])).mean) < 1e-8


@pytest.mark.parametrize("kind", ["plain", "warped", "filtered"])
@pytest.mark.parametrize("mode", ["train", "eval"])
def test_loading_the_state_of_an_input_transform(kind, mode):
    model = getattr(MODELS[kind]()[0], mode)()
    ours, state = tld.gpytorch.Posterior(model), model.input_transform.state_dict()
    before = ours.posterior(X[:5] / 2).mean
    model.input_transform.load_state_dict(
        {
            k: v.flip(0) // 2 if "feature_ind" in k else v * 1.3 if "coef" in k or "concentration" in k else v
            for k, v in state.items()
        }
    )
    found = [
        ours.posterior(X[:5] / 2).mean,
        *([] if kind == "filtered" else [tld.gpytorch.Posterior(model).posterior(X[:5] / 2).mean]),
    ]
    for mean in found:
        assert relative_error(mean, model.train().posterior(X[:5] / 2).mean) < 1e-9 < relative_error(mean, before)


def test_data_that_was_set_in_eval_mode_is_kept():
    model = MODELS["plain"]()[0].eval()
    model.set_train_data(model.train_inputs[0].flip(0), model.train_targets)
    assert relative_error(tld.gpytorch.Posterior(model).posterior(X[:5]).mean, model.posterior(X[:5]).mean) < 1e-9


def test_the_knowledge_gradient_is_the_models_own():
    model, _ = MODELS["plain"]()
    new = torch.rand(2, 9, 3, dtype=torch.float64)
    sampler = botorch.sampling.SobolQMCNormalSampler(torch.Size([8]), seed=0)
    ours, theirs = (
        botorch.acquisition.qKnowledgeGradient(one, 8, sampler)(new) for one in (tld.gpytorch.Posterior(model), model)
    )
    assert relative_error(ours, theirs) < 1e-8


@pytest.mark.filterwarnings("ignore")
def test_a_fit_steps_back_from_where_a_fidelity_kernel_is_indefinite():
    torch.manual_seed(0)
    X = torch.rand(120, 3, dtype=torch.float64)
    y = (5 * X[:, 0]).sin() + (2 - X[:, 2]) * X[:, 1]
    model = botorch.models.SingleTaskMultiFidelityGP(X, (y + 0.05 * torch.randn_like(y))[:, None], data_fidelities=[2])
    tld.gpytorch.fit(model, progress=False)
    assert (model.posterior(X).mean[:, 0] - y).abs().mean() < 0.03


def test_a_fit_that_fails_leaves_the_model_as_it_was():
    model, _ = MODELS["plain"]()
    before = copy.deepcopy(model.state_dict())

    def mean_that_fails_once_moved(x):
        if not torch.equal(model.covar_module.raw_lengthscale, before["covar_module.raw_lengthscale"]):
            raise OSError("moved")
        return x.new_zeros(x.shape[:-1])

    model.mean_module.forward = mean_that_fails_once_moved
    with pytest.raises(OSError, match="moved"):
        tld.gpytorch.fit(model, progress=False)
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())


def test_a_list_of_models_is_refused_by_name():
    with pytest.raises(TypeError, match=r"[Ff]it each"):
        tld.gpytorch.fit(botorch.models.ModelListGP(Single(X, Y[:, :1]), Single(X, Y[:, 1:])))
