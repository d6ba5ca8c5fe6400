"""The two kinds of hidden layers: those that `DeepGP()` makes for a table, and any that the user gives.

`realise` draws either one, and returns a function from encoded rows to features and the last layer's mean. Both have a
first dimension for the draws.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..neighbours.coordinates import centre_and_spread
from ..ops.devices import without_autocast
from ..ops.internals import module_with
from .additive import FEATURES, AdditiveLayer
from .columns import Columns
from .layer import GPLayer
from .tables import Table
from .weights import Normals, Weights, at_the_mean, divergence_of, fixed_draws, set_values, unshaped

Features: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]

_INDUCING = 64
_STARTING_ROWS = 2048
# Numbers are compressed from so many spreads out.
_OWN_REACH = 3.0
_GIVEN_REACH = 8.0
# The hidden features start with this inverse lengthscale, so that the model starts as nearly a plain GP.
_FIRST_INVERSE_LENGTHSCALE = 0.6


class FeatureScales(NamedTuple):
    """For each feature: its first inverse lengthscale, and which relevance it has. A category's code has one."""

    inverse_lengthscales: Tensor
    owners: Tensor


def some_rows(inputs: Tensor) -> Tensor:
    count = min(len(inputs), _STARTING_ROWS, 2**21 // inputs.shape[1:].numel() + 128)
    return inputs[torch.randperm(len(inputs))[:count].to(inputs.device)]


def unshaped_layer() -> GPLayer:
    with torch.random.fork_rng([]):
        layer = GPLayer(1, 1, 1)
    for name, _ in list(layer.named_parameters()):
        setattr(layer, name, unshaped())
    return layer


class OwnLayers(torch.nn.Module):
    """An additive GP, and a `GPLayer` that adds interactions to it. The last layer sees the columns too.

    Nearly every number has a posterior, so the layers train on all the rows.
    """

    holds_rows_out = False
    reach = _OWN_REACH

    def __init__(self) -> None:
        super().__init__()
        self.additive = AdditiveLayer()
        self.layers = torch.nn.Sequential(unshaped_layer())
        self.layers[0].weight.requires_grad_(False)  # The additive layer has the straight part.

    @staticmethod
    def columns_of(table: Table) -> Columns:
        return Columns.of(table, _OWN_REACH, torch.float64, takes_any=True)

    @torch.no_grad()
    def start(self, inputs: Tensor, columns: Columns, means: int) -> FeatureScales:
        self.additive.start(inputs.flatten(1), {place: len(known) for place, known in columns.levels.items()}, means)
        warped, sums, codes = self.additive.realise(at_the_mean)(some_rows(inputs).flatten(1))
        points = torch.cat([warped[0], sums[0, :, :FEATURES]], 1)
        layer = GPLayer(points.shape[1], FEATURES + means, _INDUCING).float().to(inputs.device)
        layer.start_from(points, keeps_weight=True)
        layer.weight.zero_()
        for parameter, values in zip(self.layers.parameters(), layer.parameters(), strict=True):
            set_values(parameter, values)
        owners = torch.arange(points.shape[1] + len(columns.levels), device=inputs.device)
        of_codes = owners[points.shape[1] :].repeat_interleave(self.additive.codes.shape[1])
        inverse_lengthscales = points.new_full(
            (points.shape[1] + codes.shape[1],), math.sqrt(2 / inputs.shape[1:].numel())
        )
        inverse_lengthscales[warped.shape[2] : points.shape[1]] = _FIRST_INVERSE_LENGTHSCALE
        return FeatureScales(inverse_lengthscales, torch.cat([owners[: points.shape[1]], of_codes]))

    def realise(self, normals: Normals) -> Features:
        additive = self.additive.realise(normals)
        interactions = self.layers[0].realise(normals)  # type: ignore[operator]

        def features(inputs: Tensor) -> tuple[Tensor, Tensor]:
            with without_autocast(inputs.device):
                warped, sums, codes = additive(inputs.flatten(1))
                sums = sums + interactions(torch.cat([warped, sums[..., :FEATURES]], 2))
                learnt, means = sums.tensor_split([FEATURES], 2)
                return torch.cat([warped, learnt, codes.expand(len(sums), -1, -1)], 2), means

        return features

    def frozen(self, draws: int) -> Features:
        """Returns the mean and so many draws, in float64, from a copy of the parameters as they now are."""
        copy = module_with(
            self, lambda x: x.detach().to(torch.float64 if x.is_floating_point() else x.dtype, copy=True)
        )
        return copy.eval().realise(fixed_draws(draws))

    def penalty(self) -> Tensor:
        return self.additive.penalty() + divergence_of([self.additive.weights, self.additive.gaps, self.layers[0]])

    def kernel_weights(self) -> list[Weights]:
        """Lists the posteriors that `penalty` leaves out, since they shape the last layer's kernel."""
        return [self.additive.log_heights]


def _steady_copy(layers: torch.nn.Module) -> torch.nn.Module:
    """Copies the layers, in eval mode, and cut from the graph. The user's own keep their modes and their statistics."""
    return module_with(layers, lambda tensor: tensor.detach().clone()).eval()


def _checked(features: Tensor, inputs: Tensor) -> Tensor:
    if len(features) != len(inputs):
        raise ValueError(
            f"The layers turned {len(inputs)} rows into {len(features)}. They must keep the first dimension."
        )
    return features.reshape(len(inputs), features.shape[1:].numel())


class GivenLayers(torch.nn.Module):
    """The user's modules, in turn. Nothing stops those from overfitting, so some rows are kept from them."""

    holds_rows_out = True

    def __init__(self, layers: Sequence[torch.nn.Module], flattens: bool = False) -> None:
        super().__init__()
        self.layers = torch.nn.Sequential(*layers)
        self._flattens = flattens

    @property
    def reach(self) -> float:
        takes_indices = any(isinstance(x, torch.nn.Embedding | torch.nn.EmbeddingBag) for x in self.modules())
        return 0.0 if takes_indices else _GIVEN_REACH

    def columns_of(self, table: Table) -> Columns:
        return Columns.of(table, self.reach, self._dtype(torch.float64), takes_any=False)

    def _dtype(self, otherwise: torch.dtype) -> torch.dtype:
        return next((x.dtype for x in self.parameters() if x.is_floating_point()), otherwise)

    def _cast(self, inputs: Tensor) -> Tensor:
        inputs = inputs.flatten(1) if self._flattens else inputs
        return inputs.to(self._dtype(inputs.dtype)) if inputs.is_floating_point() else inputs

    @torch.no_grad()
    def start(self, inputs: Tensor, columns: Columns, means: int) -> FeatureScales:
        """Starts each untrained `GPLayer` from what reaches it. It is a copy that runs, so no statistic moves."""
        rows = self._cast(some_rows(inputs))
        if any(map(is_lazy, self.parameters())):
            self.layers(rows)
        copy = _steady_copy(self.layers)

        def start(own: GPLayer, copied: GPLayer, given: tuple[Tensor, ...]) -> None:
            own.start_from(given[0])
            copied.load_state_dict(own.state_dict())

        for own, copied in zip(self.layers.modules(), copy.modules(), strict=True):
            if isinstance(own, GPLayer) and own.mean.requires_grad and not own.mean.any():
                copied.register_forward_pre_hook(lambda copied, given, own=own: start(own, copied, given))  # type: ignore[misc]
        try:
            spreads = centre_and_spread(_checked(copy(rows), rows))[1][0]
        except RuntimeError as error:
            raise ValueError(f"The layers cannot take rows of shape {tuple(rows.shape[1:])}: {error}") from error
        # Typical rows then lie about a lengthscale apart.
        typical = spreads.square().mean().sqrt().clamp_min(1e-6)
        inverse_lengthscales = math.sqrt(3 / len(spreads)) / torch.maximum(spreads, typical / 2)
        return FeatureScales(
            inverse_lengthscales.to(self._dtype(torch.float32)),
            torch.arange(len(inverse_lengthscales), device=inverse_lengthscales.device),
        )

    def realise(self, normals: Normals) -> Features:
        """Returns the layers themselves. They make their own draws, by their own modes."""

        def features(inputs: Tensor) -> tuple[Tensor, Tensor]:
            found = _checked(self.layers(self._cast(inputs)), inputs)
            return found[None], found.new_zeros(1, len(inputs), 1)

        return features

    def frozen(self, draws: int) -> Features:
        """Returns the mean, and so many draws if there is a `GPLayer`, from copies of the layers as they now are."""
        steady = _steady_copy(self)
        copies = [steady]
        layers = [part for part in steady.modules() if isinstance(part, GPLayer)]
        drawn = [layer.realise(fixed_draws(draws)) for layer in layers] if draws else []
        for number in range(1, 1 + draws * bool(layers)):
            copies.append(module_with(steady, lambda tensor: tensor))
            own = (part for part in copies[-1].modules() if isinstance(part, GPLayer))
            for layer, function in zip(own, drawn, strict=True):
                layer.forward = layer.as_one_draw(function, number)  # type: ignore[assignment, method-assign]
        functions = [cast(GivenLayers, copy).realise(at_the_mean) for copy in copies]

        def features(inputs: Tensor) -> tuple[Tensor, Tensor]:
            with without_autocast(inputs.device):
                found, means = zip(*(function(inputs) for function in functions), strict=True)
            return torch.cat(found).double(), means[0].double()

        return features

    def penalty(self) -> Tensor | float:
        """Adds the KL terms of the outermost modules that have one."""
        found: list[Any] = []
        pending = list(self.layers.children())
        while pending:
            module = pending.pop()
            if hasattr(module, "kl_divergence"):
                found += [] if any(module is other for other in found) else [module]
            else:
                pending += module.children()
        return sum(layer.kl_divergence().sum() for layer in found)

    def kernel_weights(self) -> list[Weights]:
        return []
