"""Random numbers that are independent of the user's.

A bound that rests on probes holds for a matrix that was chosen without looking at them. Users draw their data from
`default_rng(0)`, so the probes must not come from there. No global generator is touched.
"""

import zlib

import numpy as np
import torch
from torch import Tensor

# Arbitrary. `SeedSequence.spawn` numbers its children from 0, so no user's stream has this key by accident.
_PRIVATE_KEY = 0x9E3779B97F4A7C15F39CC0605CEDC834


def private_stream(purpose: str, seed: int = 0) -> np.random.Generator:
    """The same numbers for the same purpose and seed, and independent ones for any other."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_PRIVATE_KEY, zlib.crc32(purpose.encode()))))


def random_signs(n: int, count: int, random: np.random.Generator, device: torch.device) -> Tensor:
    """Float64 entries of +1 and -1, of shape (n, count), the same on every device."""
    bits = random.integers(0, 2, (count, n), dtype=np.int8)
    return torch.from_numpy(np.ascontiguousarray(2 * bits.T - 1)).to(device, torch.float64)


def random_normals(n: int, count: int, random: np.random.Generator, device: torch.device) -> Tensor:
    """The same with standard normal entries."""
    return torch.from_numpy(random.standard_normal((count, n))).to(device).T.contiguous()
