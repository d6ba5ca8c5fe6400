"""The block likelihood of a model, with its penalties."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..blocks.batch import Batch
from ..blocks.likelihood import block_log_prob, explain_failure
from ..errors import NumericalError
from ..matrices.kernel import KernelMatrix
from .reading.description import Process
from .reading.reader import Reader


class Objective(NamedTuple):
    """The objective of one batch.

    Attributes:
        value: In float64, in nats for all the rows together, and of the model's batch shape.
        processes: What it was computed from.
    """

    value: Tensor
    processes: list[Process]


def block_objective(reader: Reader, batch: Batch, samples: int = 1) -> Objective:
    """Estimates the whole objective from one batch, with the mean over any draws of the hidden layers."""
    is_whole = batch.rows is None or len(batch.rows) == reader.n
    description = reader.read(None if is_whole else batch.rows, samples)
    tasks = description.prior.tasks
    indices = (batch._index if tasks else batch._index[..., None, :]).movedim(0, -2)
    indices = indices.expand(*description.batch, tasks or 1, -1, -1)
    processes = list(description.processes(description.batch))
    calls = [
        (
            process.residual.reshape(-1, len(process.X)).T,
            KernelMatrix(process.kernel.native or process.kernel, process.X, process.noise),
            indices[process.item][process.tasks.start],
        )
        for process in processes
    ]
    values = [block_log_prob(*call, batch._neighbours) for call in calls]
    value = torch.stack(values).view(description.batch.numel(), tasks or 1, -1).sum(1).view(description.whole_batch)
    if reader.traits.draws and (draw_dims := value.dim() - (description.targets.dim() - 2)) > 0:
        value = value.flatten(0, draw_dims - 1).mean(0)
    value = reader.penalised(batch._weight * value, description)
    if not value.isfinite().all():  # With a native kernel, this is our one synchronisation.
        for own, call in zip(values, calls, strict=True):
            if not own.isfinite().all():
                explain_failure(*call)
        raise NumericalError(
            "A prior, an added loss or a KL term is NaN or infinite. Keep each parameter inside its prior's support, "
            "and lower the learning rate."
        )
    return Objective(value, processes)
