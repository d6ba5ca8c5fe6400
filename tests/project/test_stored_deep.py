"""The deep GPs that a release saved still load, and predict what they did."""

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
    assert relative_error(summary(model(new_points(rows()[0]))), saved["summary"]) < 1e-4


def test_a_layer_and_a_prediction(stored):
    layer, state, expected = stored["layer"]
    X = MODELS["a user's layers"][1]()[0]
    layer.load_state_dict(state)
    assert relative_error(layer.marginals(X[:3] / 100)[0], expected) < 1e-9
    assert relative_error(summary(stored["deep prediction"]), stored["deep"]["a user's layers"]["summary"]) < 1e-9
