"""Training code that calls the ops and `Gram`, in one compiled step under autocast, on scikit-learn's digits.

The loss is the maximal coding rate reduction of Yu et al. (2020). It spreads all the features over many directions,
and packs each class's into few. A digit is then classified by the class whose covariance makes it likeliest.
"""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torch_tracelogdet as tld

ops = torch.ops.tracelogdet
WIDTH = 32
NOISE = 0.5 / 32

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=150)
parser.add_argument("--backend", default="inductor", help="for torch.compile")
given = parser.parse_args()

torch.manual_seed(0)
images, labels = map(torch.from_numpy, load_digits(return_X_y=True))
order = torch.randperm(len(labels))
images = images[order].float() / 16
labels = labels[order]
train = torch.stack([(labels == digit).nonzero()[:128, 0] for digit in range(10)])
test = torch.ones_like(labels, dtype=torch.bool).index_fill(0, train.flatten(), False)
network = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, WIDTH))


def features(x: Tensor) -> Tensor:
    return nn.functional.normalize(network(x), dim=-1)


def covariances(Z: Tensor) -> Tensor:
    """Autocast would round this product to bfloat16, which spoils the gradient. `Gram` needs no such care."""
    with torch.autocast("cpu", enabled=False):
        return Z.float().mT @ Z.float() / Z.shape[-2] + NOISE * torch.eye(WIDTH)


@torch.compile(fullgraph=True, backend=given.backend)
def loss(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For images of shape (classes, rows, pixels). It also gives the widest interval, and the effective rank."""
    with torch.autocast("cpu", torch.bfloat16):
        Z = features(x)
        rows = Z.shape[:2].numel()
        spread = tld.logdet(tld.Gram(Z.flatten(0, 1).T, rows * NOISE)) - WIDTH * torch.tensor(rows).log()
        packed, lower, upper = ops.logdet(C := covariances(Z), NOISE)
        whole = C.detach().mean(0)
        rank = ops.trace_powers(whole, 1, "float32")[0] ** 2 / ops.trace_product(whole, whole)
    return (packed.mean() - spread) / 2, (upper - lower).max(), rank


optimiser = torch.optim.Adam(network.parameters(), lr=0.005)
for step in range(given.steps):
    optimiser.zero_grad()
    value, width, rank = loss(images[train])
    value.backward()
    optimiser.step()
    if step % 25 == 0:
        print(f"step {step}: loss {value.item():.3f}, effective rank {rank:.1f}, widest interval {width:.1e}")

with torch.no_grad():
    scores = tld.gaussian_log_prob(features(images[test])[:, None], covariances(features(images[train])))
print(f"Test accuracy {(scores.argmax(1) == labels[test]).double().mean():.1%}")
