"""Each op against the library's product, and `from_traces` against the paper's search."""

from functools import partial
from typing import Any

import torch
from scipy.linalg import blas
from torch import Tensor

import torch_tracelogdet as tld
from devtools.tables import Row
from torch_tracelogdet.ops.memory import free_memory

from .harness import Settings, plot, race, report
from .peers import peak_contender, slsqp_bounds

ops = torch.ops.tracelogdet


def _has_fast_product(precision: str, device: torch.device) -> bool:
    """Without the hardware, torch's half-precision product is far too slow to be a fair peer."""
    return (
        device.type == "cuda"
        or precision in ("float32", "float64")
        or (precision == "bfloat16" and "avx512_bf16" in tld.build_info()["instruction_sets"])
    )


def _squarings(A: Tensor, settings: Settings) -> list[Row]:
    rows = []
    (batch, n, _) = A.shape
    for precision in ("float64", "float32", "bfloat16", "float16"):
        operand = A.to(getattr(torch, precision))
        contenders: dict[str, Any] = {"ours": partial(ops.square, operand, precision)}
        if _has_fast_product(precision, A.device):
            contenders["torch.mm"] = partial(torch.matmul, operand, operand)
        if batch == 1 and not A.is_cuda and operand.element_size() >= 4:
            contenders["OpenBLAS syrk"] = partial(
                blas.ssyrk if precision == "float32" else blas.dsyrk, 1.0, operand[0].numpy().T
            )
        found = race(contenders | peak_contender(settings), settings, rounds=7)
        ours = found.pop("ours")
        exact = operand[:, :16].double() @ operand.double()
        error = ((ours.result[:, :16] - exact).norm() / exact.norm()).item()
        # On a GPU, cuBLAS may do the sums. It keeps them in the tensor cores, which truncate.
        assert error < 1e-5 + A.is_cuda * n * 2.0**-27, f"square in {precision} is off by {error}"
        rate = batch * n**3 / ours.seconds / 1e12
        row = {
            "op": f"square {precision}",
            "batch": batch,
            "n": n,
            "seconds": ours.seconds,
            "error": error,
            "TFLOP/s": rate,
        }
        rows.append(
            row | {"MiB": ours.mebibytes} | {f"x {name}": peer.seconds / ours.seconds for name, peer in found.items()}
        )
        if peak := found.get("peak"):
            # Against float32's peak, or half of it. A bfloat16 unit can exceed that.
            rows[-1]["share of peak"] = rate * 1e12 * peak.seconds / peak.result * (2 if precision == "float64" else 1)
            del rows[-1]["x peak"]
    return rows


def _traces(A: Tensor, settings: Settings) -> list[Row]:
    B = A.flip(-1).contiguous()
    target = torch.empty_like(A)
    (batch, n, _) = A.shape
    contenders = {
        "ours": lambda: ops.trace_product(A, B),
        "einsum": lambda: torch.einsum("bij,bji->b", A, B) if batch > 1 else torch.einsum("ij,ji->", A[0], B[0]),
        "dot": lambda: torch.dot(A.view(-1), B.view(-1)),
        "copy": lambda: target.copy_(A),  # moves as many bytes
    }
    found = race(contenders, settings, rounds=5)
    ours = found.pop("ours")
    error = ((ours.result - (A.double() * B.mT).sum((1, 2))).abs().max() / A.double().square().sum()).item()
    assert error < 1e-13, f"trace_product is off by {error}"
    rows = [{"op": "trace_product float32", "batch": batch, "n": n, "seconds": ours.seconds, "error": error}]
    rows[0] |= {f"x {name}": peer.seconds / ours.seconds for name, peer in found.items()}

    def by_library() -> Tensor:
        square = A @ A
        return torch.stack([x.sum((1, 2)) for x in (A * A, A * square, square * square)], -1)

    found = race({"ours": lambda: ops.trace_powers(A, 4, "float32"), "torch.mm": by_library}, settings)
    ours, peer = found.values()
    rows.append(
        {"op": "trace_powers 4 float32", "batch": batch, "n": n, "seconds": ours.seconds, "MiB": ours.mebibytes}
    )
    rows[1] |= {"TFLOP/s": batch * n**3 / ours.seconds / 1e12, "x torch.mm": peer.seconds / ours.seconds}
    return rows


def _bounds(settings: Settings) -> Row:
    eigenvalues = tld.moments.example_spectrum("geometric")
    traces = tld.moments.spectrum_traces(eigenvalues, 8)
    mean = eigenvalues.mean().item()
    moments = tld.moments.spectrum_traces(eigenvalues / mean, 8).numpy() / 1024
    contenders = {
        "ours": lambda: tld.from_traces(traces, 1024, floor=1.0),
        "slsqp": lambda: slsqp_bounds(moments, 1 / mean),
    }
    ours, peer = race(contenders, Settings(torch.device("cpu"), settings.quick, settings.out), rounds=4).values()
    return {"op": "from_traces 8", "seconds": ours.seconds, "x SLSQP": peer.seconds / ours.seconds}


def run(settings: Settings) -> None:
    rows = []
    # The references and the contenders together hold about 100 bytes for each entry.
    on_gpu = [n for n in (8192, 16384) if settings.device.type == "cuda" and 100 * n * n < free_memory(settings.device)]
    sizes = settings.sizes_or([1024, 2048, 4096, *on_gpu], [96, 200])
    batches = [(3, 40)] if settings.quick else [(32, 128), (32, 256)]
    for batch, n in [(1, n) for n in sizes] + batches:
        A = torch.randn(batch, n, n, generator=torch.Generator().manual_seed(0)).to(settings.device)
        A = (A + A.mT).contiguous()
        rows += _squarings(A, settings) + _traces(A, settings)
    report("kernels", [*rows, _bounds(settings)], settings)
    single = [row for row in rows if row["batch"] == 1]
    plot("kernels", [(single, "n", "TFLOP/s", "op"), (single, "n", "x torch.mm", "op")], settings)
