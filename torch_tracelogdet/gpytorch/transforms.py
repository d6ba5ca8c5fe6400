"""BoTorch's input transforms, which leave a model in eval mode holding inputs that are already transformed."""

from typing import Any

import torch
from torch import Tensor

from .internals import original_inputs


def _keeps_order(transformed: Tensor, original: Tensor) -> bool:
    """Whether each column rises with the same column of the original, as it does after scaling or warping."""
    if transformed.shape[-2:] != original.shape[-2:]:
        return False
    transformed, original = torch.broadcast_tensors(transformed, original)
    return bool((transformed.gather(-2, original.argsort(-2)).diff(dim=-2) >= -1e-6 * transformed.abs().max()).all())


def has_transformed_inputs(model: Any) -> bool:
    """Whether the model's inputs were made by its transform, even if the transform has changed since.

    BoTorch keeps no record of that. If they are not what the transform gives now, then either its state was loaded, or
    `set_train_data` was called in eval mode.
    """
    if (original := original_inputs(model)) is None:
        return False
    held, fresh = model.train_inputs[0], model.input_transform.preprocess_transform(original)
    if held.shape[-2] != fresh.shape[-2]:
        return False
    if (held.shape == fresh.shape and torch.allclose(held, fresh)) or _keeps_order(held, original):
        return True
    if _keeps_order(fresh, original):
        return False
    raise ValueError(
        "The model's training inputs are not what its input transform now gives, since one of them was changed in "
        "eval mode. Request model.train() before you load a state or set the data."
    )
