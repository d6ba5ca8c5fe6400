"""Work that never waits for the device is captured in a CUDA graph, and replayed on new numbers."""

import pytest
import torch

import torch_tracelogdet as tld
from tests.helpers import points, relative_error, spd

pytestmark = [
    pytest.mark.on_gpu,
    pytest.mark.beyond_standin,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU"),
]
ops = torch.ops.tracelogdet


def assert_replays(work, change):
    """`work` returns tensors, and `change` alters what it reads, in place."""
    stream = torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(3):
            before = work()
    torch.cuda.synchronize()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph, stream=stream):
        captured = work()
    with torch.no_grad():
        change()
    graph.replay()
    for found, expected, old in zip(captured, work(), before, strict=True):
        assert relative_error(found, expected) < 1e-6 < relative_error(old, expected)


@pytest.mark.parametrize(
    "op",
    [
        lambda A: ops.square(A, "float16"),
        lambda A: ops.square(A, "float32"),
        lambda A: ops.trace_product(A, A),
        lambda A: ops.trace_powers(A, 6, "float16"),
        lambda A: ops.logdet(A[:100, :100])[0],
    ],
    ids=["square in float16", "square in float32", "trace_product", "trace_powers", "logdet"],
)
def test_an_op_with_its_gradient(op):
    A = spd(200).float().cuda()

    def work():
        leaf = A.detach().requires_grad_()
        value = op(leaf)
        return value.detach(), torch.autograd.grad(value.sum(), leaf)[0]

    assert_replays(work, lambda: A.mul_(3))


@pytest.mark.parametrize("classes", [None, 2])
def test_a_step_of_the_deep_gp(classes):
    X = points(500, 3).float().cuda()
    model = tld.nn.DeepGP(classes=classes).eval()  # It then draws nothing, so two runs can be compared.
    batch = model.batches(X, X[:, 0] > 0)[0]
    parameters = [x for x in model.parameters() if x.requires_grad]

    def work():
        loss = model.loss(batch)
        slopes = torch.autograd.grad(loss, parameters, materialize_grads=True)
        return loss.detach(), torch.cat([x.flatten() for x in slopes])

    assert_replays(work, lambda: [x.add_(0.05) for x in parameters])


def test_a_replayed_fit_is_as_good_as_one_that_is_not(monkeypatch):
    X = points(2000, 3).float().cuda()
    y = (3 * X[:, 0]).sin()
    replayed = tld.nn.DeepGP().fit(X, y, steps=150, progress=False)
    monkeypatch.setattr("torch_tracelogdet.deep.training.can_replay", lambda _: False)
    plain = tld.nn.DeepGP().fit(X, y, steps=150, progress=False)
    start, end = (sum(losses) / 20 for losses in (plain.history[:20], plain.history[-20:]))
    assert abs(sum(replayed.history[-20:]) / 20 - end) < (start - end) / 5
