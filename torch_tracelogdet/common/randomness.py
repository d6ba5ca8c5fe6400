"""Random numbers that are independent of the user's.

A bound that rests on probes holds for a matrix that was chosen without looking at them. Users draw their data from
`default_rng(0)`, so the probes must not come from there. An optimiser that follows the probes' gradient turns the
matrix towards them, so they can also be keyed by the matrix itself. No global generator is touched.
"""

import hashlib
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..ops.devices import tile_side

# Arbitrary. `SeedSequence.spawn` numbers its children from 0, so no user's stream has this key by accident.
_PRIVATE_KEY = 0x9E3779B97F4A7C15F39CC0605CEDC834
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
# The words that are hashed at a time make a square of this side, which fits a cache.
_HASHED_SIDE = 384


def private_stream(purpose: str, seed: int = 0, key: int | None = None) -> np.random.Generator:
    """Returns the same numbers for the same purpose, seed and key, and independent ones for any other."""
    names = _PRIVATE_KEY, zlib.crc32(purpose.encode()), *([] if key is None else [key])
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=names))


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seeds the global generators for a user's code, which draws from them.

    Afterwards they go on as if nothing had been drawn.
    """
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        start = int(private_stream("global generators", seed).integers(2**62))
        torch.default_generator.manual_seed(start)
        if device.type == "cuda" and torch.cuda.default_generators:
            torch.cuda.default_generators[device.index].manual_seed(start)
        yield


@lru_cache(8)
def _multipliers(columns: int, device: torch.device) -> Tensor:
    """Returns one for each half of an entry of each column."""
    return torch.from_numpy(private_stream("the hash").integers(-(2**63), 2**63, (columns, 2))).to(device)


def row_hashes(tile: Tensor, columns: slice, n: int) -> Tensor:
    """Hashes each row of these columns of a matrix that has n. The hashes of tiles that lie side by side add up.

    It sums the row's 32-bit words, each times a random 64-bit number, modulo 2^64 (Carter and Wegman, 1979). Two rows
    that differ get the same sum with a chance of at most 2^-33. Integers add exactly, in any order.
    """
    size = min(tile.element_size(), 4)
    multipliers = _multipliers(n, tile.device)[columns, : tile.element_size() // size].flatten()
    step = max(tile_side(tile.device, _HASHED_SIDE) ** 2 // len(multipliers), 1)
    out = multipliers.new_empty(len(tile))
    for start in range(0, len(tile), step):
        words = tile[start : start + step].contiguous().view(-1).view(_INTEGERS[size])
        out[start : start + step] = words.long().view(-1, len(multipliers)).mul_(multipliers).sum(1)
    return out


def key_of(*tensors: Tensor) -> int:
    """Returns a hash of every bit of them, which is the same on every device and for any number of threads.

    A matrix is hashed by rows where it lies, so that only a number for each row comes to the host.
    """
    digest = hashlib.blake2b(digest_size=16)
    for tensor in tensors:
        digest.update(repr((tuple(tensor.shape), tensor.dtype)).encode())
        values = tensor.detach()
        if values.dim() > 1 and values.numel():
            values = row_hashes(values.flatten(0, -2), slice(None), values.shape[-1])
        digest.update(values.view(_INTEGERS[values.element_size()]).cpu().numpy().tobytes())
    return int.from_bytes(digest.digest(), "little")


def random_signs(n: int, count: int, random: np.random.Generator, device: torch.device) -> Tensor:
    """Draws float64 entries of +1 and -1, of shape (n, count), the same on every device."""
    bits = random.integers(0, 2, (count, n), dtype=np.int8)
    return torch.from_numpy(np.ascontiguousarray(2 * bits.T - 1)).to(device, torch.float64)


def random_normals(n: int, count: int, random: np.random.Generator, device: torch.device) -> Tensor:
    """Draws float64 standard normal entries, of shape (n, count), the same on every device."""
    return torch.from_numpy(random.standard_normal((count, n))).to(device).T.contiguous()
