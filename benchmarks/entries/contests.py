"""Each entry, its operands, and the ways to write it in plain torch."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal as TorchNormal
from torch.distributions import kl_divergence
from torch.linalg import cholesky, solve_triangular

import torch_tracelogdet as tld
from torch_tracelogdet.distributions import MultivariateNormal

from .inputs import Shape

Function = Callable[..., Tensor]
ops = torch.ops.tracelogdet
_LOG_TWO_PI = math.log(2 * math.pi)
_NOISE = 0.1


class Contest(NamedTuple):
    """Functions of the same operands. The gradient is by all of them, and the first peer also checks our result."""

    operands: Sequence[Tensor]
    ours: Function
    peers: Sequence[Function]
    is_random: bool = False
    takes_float64: bool = True


def _half_logdet(L: Tensor) -> Tensor:
    return L.diagonal(0, -2, -1).log().sum(-1)


def _widened(A: Tensor) -> Tensor:
    """Torch factorises nothing in half precision."""
    return A.float() if A.dtype == torch.bfloat16 else A


def _name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def _square(shape: Shape) -> Contest:
    precision = _name(shape.dtype)
    peers: list[Function] = [lambda A: A @ A]
    if shape.dtype == torch.bfloat16:
        peers.append(lambda A: (wide := A.float()) @ wide)
    return Contest([shape.covariances()], lambda A: ops.square(A, precision), peers)


def _trace_product(shape: Shape) -> Contest:
    A = shape.normal(*shape.batch, shape.n, shape.n).to(shape.dtype)
    peers: list[Function] = [lambda A, B: (A * B.mT).sum((-2, -1)), partial(torch.einsum, "...ij,...ji->...")]
    if shape.layout == "broadcast":
        return Contest([A, shape.covariances(True)], lambda A, B: ops.trace_product(A, B.expand_as(A)), peers)
    return Contest([A, shape.covariances()], ops.trace_product, peers)


def _four_traces(A: Tensor) -> Tensor:
    S = A @ A
    sums = [(left * right).sum((-2, -1)) for left, right in ((A, A), (A, S), (S, S))]
    return torch.stack([A.diagonal(0, -2, -1).sum(-1), *sums], -1)


def _trace_powers_op(shape: Shape) -> Contest:
    precision = _name(shape.dtype)
    return Contest([shape.covariances()], lambda A: ops.trace_powers(A, 4, precision), [_four_traces])


def _trace_powers(shape: Shape) -> Contest:
    precision = _name(shape.dtype)
    return Contest([shape.covariances()], lambda A: tld.trace_powers(A, 4, precision=precision), [_four_traces])


def _logdet(ours: Function, shape: Shape) -> Contest:
    if shape.dtype == torch.bfloat16:
        peers = [lambda A: 2 * _half_logdet(cholesky(A.float())), lambda A: torch.logdet(A.float())]
    else:
        peers = [lambda A: 2 * _half_logdet(cholesky(A)), torch.logdet]
    return Contest([shape.covariances()], ours, peers)


def _whitened(L: Tensor, y: Tensor) -> Tensor:
    """Vectors that share a factor are solved for together."""
    if L.dim() == y.dim():
        return solve_triangular(L, y.mT, upper=False).mT
    return solve_triangular(L, y[..., None], upper=False)[..., 0]


def _torch_log_prob(y: Tensor, A: Tensor) -> Tensor:
    L = cholesky(A)
    return -0.5 * (_whitened(L, y).square().sum(-1) + y.shape[-1] * _LOG_TWO_PI) - _half_logdet(L)


def _log_prob(ours: Function, shape: Shape) -> Contest:
    return Contest([shape.vectors(), shape.covariances(True)], ours, [_torch_log_prob])


def _torch_kl(mean: Tensor, Q: Tensor, P: Tensor) -> Tensor:
    of_q = cholesky(Q)
    of_p = cholesky(P)
    trace = solve_triangular(of_p, of_q, upper=False).square().sum((-2, -1)) + _whitened(of_p, mean).square().sum(-1)
    return 0.5 * (trace - Q.shape[-1]) + _half_logdet(of_p) - _half_logdet(of_q)


def _torch_kl_by_inverse(mean: Tensor, Q: Tensor, P: Tensor) -> Tensor:
    L = cholesky(P)
    trace = (torch.cholesky_inverse(L) * Q).sum((-2, -1)) + _whitened(L, mean).square().sum(-1)
    return 0.5 * (trace - Q.shape[-1] - torch.logdet(Q)) + _half_logdet(L)


def _kl(ours: Function, shape: Shape, of_a_deep_gp: bool = False) -> Contest:
    zero = torch.zeros(shape.n, dtype=shape.dtype, device=shape.device)
    P = shape.prior() if of_a_deep_gp else shape.covariances(True)
    operands = shape.vectors(), shape.covariances(), P
    if of_a_deep_gp:  # A posterior lies under its prior.
        operands = (
            (operands[0].double() @ cholesky(P.double()).T).to(P),
            P * torch.rand(*shape.batch, 1, 1).add(1).to(P) / 2,
            P,
        )
    return Contest(operands, lambda mean, Q, P: ours(mean, Q, zero, P), [_torch_kl, _torch_kl_by_inverse])


def _solve(ours: Function, shape: Shape) -> Contest:
    """A batch that shares its matrix is the columns of one solve."""
    A = shape.covariances(True)
    B = shape.vectors().mT if shape.layout == "broadcast" else shape.vectors()[..., None]
    return Contest([A, B], ours, [torch.linalg.solve, lambda A, B: torch.cholesky_solve(B, cholesky(A))])


def _torch_gram(logdet: Function, Z: Tensor) -> Tensor:
    """With a noise of 1, the larger side adds nothing."""
    Z = _widened(Z)
    S = Z @ Z.mT if Z.shape[-2] <= Z.shape[-1] else Z.mT @ Z
    return logdet(S + torch.eye(S.shape[-1], dtype=S.dtype, device=Z.device))


def _gram(shape: Shape) -> Contest:
    features = max(round(shape.n * 8 ** torch.empty(()).uniform_(-1, 0.25).item()), 2)
    peers = [partial(_torch_gram, lambda S: 2 * _half_logdet(cholesky(S))), partial(_torch_gram, torch.logdet)]
    Z = shape.laid_out(shape.normal(*shape.batch, shape.n, features))
    return Contest([Z], lambda Z: tld.logdet(tld.Gram(Z, 1.0)), peers)


def _torch_normal(mean: Tensor, A: Tensor) -> Any:
    return TorchNormal(mean, A, validate_args=False)


def _our_normal(mean: Tensor, A: Tensor) -> Any:
    return MultivariateNormal(mean, A, validate_args=False)


def _of_normal(use: Callable[[Any, Tensor], Tensor], shape: Shape, is_random: bool = False) -> Contest:
    """Makes the distribution, and uses it once."""
    y = shape.vectors()
    ours, peer = (lambda mean, A, make=make: use(make(mean, A), y) for make in (_our_normal, _torch_normal))
    return Contest([shape.vectors(), shape.covariances(True)], ours, [peer], is_random)


def _between_normals(shape: Shape) -> Contest:
    contest = _kl(lambda mean, Q, zero, P: kl_divergence(_our_normal(mean, Q), _our_normal(zero, P)), shape)
    zero = contest.operands[0].new_zeros(shape.n)
    return contest._replace(
        peers=[lambda mean, Q, P: kl_divergence(_torch_normal(mean, Q), _torch_normal(zero.to(P), P))]
    )


def _posterior(is_kept: bool, shape: Shape) -> Contest:
    """The batch is the new points. A posterior that `is_kept` has solved before it is timed."""
    X = shape.normal(shape.n, 4).to(shape.dtype)
    y = X.sum(1).sin()
    kernel = tld.kernels.RBF(2.0).requires_grad_(False).to(X)

    def rbf(left: Tensor, right: Tensor) -> Tensor:
        return torch.cdist(left, right).square().div(-8).exp()

    def torch_solve() -> Callable[[Tensor], Tensor]:
        L = cholesky(rbf(X, X) + _NOISE * torch.eye(shape.n, dtype=X.dtype, device=X.device))
        whitened = solve_triangular(L, y[:, None], upper=False)[:, 0]

        def predict(new: Tensor) -> Tensor:
            half = solve_triangular(L, rbf(X, new), upper=False)
            return whitened @ half + (1 - half.square().sum(0))

        return predict

    def our_solve() -> Callable[[Tensor], Tensor]:
        posterior = tld.Posterior(tld.KernelMatrix(kernel, X, _NOISE), y)
        return lambda new: torch.add(*posterior(new))

    ours, peer = (solve() if is_kept else lambda new, solve=solve: solve()(new) for solve in (our_solve, torch_solve))
    return Contest([shape.normal(math.prod(shape.batch), 4).to(X)], ours, [peer], takes_float64=False)


def _value_of(estimate: Callable[..., tld.Estimate]) -> Function:
    return lambda *operands: estimate(*operands).value


OPS: dict[str, Callable[[Shape], Contest]] = {
    "ops.square": _square,
    "ops.trace_product": _trace_product,
    "ops.trace_powers": _trace_powers_op,
    "ops.logdet": partial(_logdet, lambda A: ops.logdet(A)[0]),
}
ENTRIES: dict[str, Callable[[Shape], Contest]] = OPS | {
    "trace_powers": _trace_powers,
    "logdet": partial(_logdet, tld.logdet),
    "estimate": partial(_logdet, _value_of(tld.estimate)),
    "nn.LogDet": partial(_logdet, tld.nn.LogDet()),
    "gaussian_log_prob": partial(_log_prob, tld.gaussian_log_prob),
    "estimate_log_prob": partial(_log_prob, _value_of(tld.estimate_log_prob)),
    "nn.GaussianLogProb": partial(_log_prob, tld.nn.GaussianLogProb()),
    "gaussian_kl": partial(_kl, tld.gaussian_kl),
    "estimate_kl": partial(_kl, _value_of(tld.estimate_kl)),
    "nn.GaussianKL, a deep GP's": partial(_kl, tld.nn.GaussianKL(), of_a_deep_gp=True),
    "solve": partial(_solve, tld.solve),
    "estimate_solve": partial(_solve, _value_of(tld.estimate_solve)),
    "Gram": _gram,
    "normal.log_prob": partial(_of_normal, lambda normal, y: normal.log_prob(y)),
    "normal.entropy": partial(_of_normal, lambda normal, _: normal.entropy()),
    "normal.rsample": partial(_of_normal, lambda normal, _: normal.rsample(), is_random=True),
    "normal's KL": _between_normals,
    "Posterior": partial(_posterior, False),
    "Posterior, called again": partial(_posterior, True),
}
IN_BFLOAT16 = (*OPS, "logdet", "Gram")
