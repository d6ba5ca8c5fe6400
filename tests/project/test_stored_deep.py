"""The deep GPs that a release saved still load, and predict what they did, but for a new calibration."""

import pytest
import torch

from devtools.toolchain import ROOT
from tests.helpers import relative_error
from tests.stored.deep import MODELS, new_points, summary


@pytest.fixture
def stored():
    return torch.load(ROOT / "tests/stored/format4.pt", weights_only=False)


@pytest.mark.parametrize("form", ["whole", "state"])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_predicts_what_it_did(stored, name, form):
    make, rows = MODELS[name]
    saved = stored["deep"][name]
    model = saved["whole"] if form == "whole" else make()
    if form == "state":
        model.load_state_dict(saved["state"])
    found, expected = summary(model(new_points(rows()[0]))), saved["summary"]
    assert found.shape == expected.shape and found.dtype == expected.dtype
    assert f"rows={len(saved['state']['inputs'])}" in repr(model)
    if model.classes:
        assert (found - expected).abs().max() < 0.1 and torch.equal(found.argmax(1), expected.argmax(1))
    else:
        # Past 4,096 rows, the release's mean was an approximation, which its calibration also moved.
        allowed = 0.25 if len(saved["state"]["inputs"]) > 4096 else 0.02
        assert ((found[0] - expected[0]).abs() < allowed * expected[1]).all()
        assert 2 / 3 < (found[1] / expected[1]).median() < 3 / 2  # Some have only a dozen rows to calibrate on.
    again = make()
    again.load_state_dict(model.state_dict())
    assert torch.equal(summary(again(new_points(rows()[0]))), found)
    assert len(model.fit(*rows(), steps=2, progress=False).history) == 2


def test_models_that_had_not_been_fitted_can_be(stored):
    X, labels = MODELS["classes"][1]()
    assert stored["deep with no rows"].fit(X, labels > 0, steps=2, progress=False)(X).probs.shape == (len(X), 2)
    model, batches = stored["deep in a loop"]
    assert model.loss(batches[0]).isfinite() and model(X[:3]).mean.isfinite().all()


def test_a_layer_and_a_prediction(stored):
    layer, state, expected = stored["layer"]
    X = MODELS["a user's layers"][1]()[0]
    layer.load_state_dict(state)
    assert relative_error(layer.marginals(X[:3] / 100)[0], expected) < 1e-9
    assert relative_error(summary(stored["deep prediction"]), stored["deep"]["a user's layers"]["summary"]) < 1e-9
