"""Independent random streams, each a function of the seed and of what it is for."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import blake2b
from typing import Any

import numpy as np
import torch


def derive_seed(*parts: int | str) -> int:
    """A 32-bit seed that depends on `parts` alone, in every process and on every platform."""
    return int.from_bytes(blake2b("/".join(map(str, parts)).encode(), digest_size=4).digest())


def make_rng(device: torch.device | str, seed: int) -> torch.Generator:
    device = torch.device(device)
    return torch.Generator("cpu" if device.type == "meta" else device).manual_seed(seed)


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch's global stream on the CPU, and on `device`, for a while. Afterwards both are as they were.

    `torch.manual_seed` would reseed the stream of every other GPU too.
    """
    accelerator: Any = None if device is None or device.type in ("cpu", "meta") else torch.get_device_module(device)
    host_state = torch.get_rng_state()
    torch.default_generator.manual_seed(seed)
    if accelerator is not None:
        device_state = accelerator.get_rng_state(device)
        accelerator.manual_seed(seed)
    try:
        yield
    finally:
        torch.set_rng_state(host_state)
        if accelerator is not None:
            accelerator.set_rng_state(device_state, device)


@contextmanager
def same_random_state() -> Iterator[None]:
    """Leave the random streams of Python, NumPy and torch as they were, whatever is drawn or seeded inside."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    torch_state = torch.get_rng_state()
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        torch.set_rng_state(torch_state)
