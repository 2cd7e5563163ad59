"""Independent random streams, each a function of the seed and of what it is for."""

from hashlib import blake2b

import torch


def derive_seed(*parts: int | str) -> int:
    """A 32-bit seed that depends on `parts` alone, in every process and on every platform."""
    return int.from_bytes(blake2b("/".join(map(str, parts)).encode(), digest_size=4).digest())


def make_rng(device: torch.device | str, seed: int) -> torch.Generator:
    device = torch.device(device)
    return torch.Generator("cpu" if device.type == "meta" else device).manual_seed(seed)
