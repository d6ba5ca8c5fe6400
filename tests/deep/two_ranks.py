"""Run by test_model.py under torchrun."""

import os
from datetime import timedelta

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from tests.deep.test_model import data, own_loop
from torch_tracelogdet.nn import DeepGP

dist.init_process_group("gloo", timeout=timedelta(seconds=120))
torch.manual_seed(dist.get_rank())
X, y, signal, _ = data(1500)
model = DeepGP()
first = model.batches(X, y)[0]
own_loop(model, X, y, DistributedDataParallel(model))
found = [None, None]
dist.all_gather_object(found, (model(X[:50]).mean, first.inputs))
assert torch.equal(found[0][0], found[1][0]) and not torch.equal(found[0][1], found[1][1])
assert (found[0][0] - signal[:50]).abs().mean() < 0.1
print("agreed;", flush=True)
dist.barrier()
# While a DistributedDataParallel holds the group, gloo's threads can abort the interpreter as it shuts down.
os._exit(0)
