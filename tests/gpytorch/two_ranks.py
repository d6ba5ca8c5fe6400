"""Run by test_minibatches.py under torchrun."""

import copy
import os
from datetime import timedelta

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from tests.gpytorch.test_minibatches import Objective, model_of
from tests.helpers import relative_error

dist.init_process_group("gloo", timeout=timedelta(seconds=120))


def flat(tensors):
    return torch.cat([x.detach().flatten() for x in tensors])


for kind, wraps_model in (("network", False), ("network", True), ("hidden", False), ("hidden", True)):
    model = model_of(kind, 500)
    alone = copy.deepcopy(model)
    torch.manual_seed(dist.get_rank())
    objective = Objective(model.likelihood, DistributedDataParallel(model) if wraps_model else model)
    call = objective if wraps_model else DistributedDataParallel(objective)
    batches = objective.batches(3)
    for batch in batches:
        (call(batch) / len(batches)).backward()
    found = [None, None]
    dist.all_gather_object(found, (flat([*model.parameters(), *(x.grad for x in model.parameters())]), batches[0].rows))
    assert torch.equal(found[0][0], found[1][0]) and not torch.equal(found[0][1], found[1][1])
    if kind == "network":
        whole = torch.autograd.grad(Objective(alone.likelihood, alone)(), list(alone.parameters()))
        assert relative_error(flat(x.grad for x in model.parameters()), flat(whole)) < 1e-9
print("agreed;", flush=True)
dist.barrier()
# While a DistributedDataParallel holds the group, gloo's threads can abort the interpreter as it shuts down.
os._exit(0)
