"""Tensors stored by what they were made from, shared safely between jobs."""

import hashlib
import json
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from bclightning.errors import DataWarning
from bclightning.files import write_bytes
from bclightning.generators.base import Remember, Tensors

VERSION = 1
"""Part of every key. Raise it when the code behind an entry changes its result."""


def fingerprint(*parts: Any) -> str:
    """A digest of JSON values and tensors."""

    def describe(tensor: torch.Tensor) -> list[str]:
        return [str(tensor.dtype), str(tuple(tensor.shape)), hashlib.sha256(_bytes(tensor)).hexdigest()]

    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=describe).encode()).hexdigest()[:24]


class Entry:
    """One cached set of tensors. Hold `lock` while reading or building it."""

    def __init__(self, root: Path, kind: str, key: Any) -> None:
        self.path = root / kind / f"{fingerprint(VERSION, key)}.safetensors"
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.lock = FileLock(self.path.with_suffix(".lock"))

    def read(self) -> Tensors | None:
        if not self.path.exists():
            return None
        try:
            with safe_open(self.path, "pt") as file:
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
                if (file.metadata() or {}).get("checksum") == _checksum(tensors):
                    return tensors
        except SafetensorError:
            pass
        warnings.warn(f"The cache entry {self.path} is damaged and will be rebuilt.", DataWarning, stacklevel=2)
        return None

    def write(self, tensors: Tensors) -> None:
        stored = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
        write_bytes(self.path, save(stored, {"checksum": _checksum(stored)}))


def remember_in(root: Path, kind: str) -> Remember:
    """Build each entry once, however many jobs ask for it at the same time."""

    def remember(key: Any, build: Callable[[], Tensors]) -> Tensors:
        entry = Entry(root, kind, key)
        with entry.lock:
            if (tensors := entry.read()) is None:
                entry.write(tensors := build())
        return tensors

    return remember


def _bytes(tensor: torch.Tensor) -> memoryview:
    return memoryview(tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy())  # type: ignore[arg-type]


def _checksum(tensors: Tensors) -> str:
    return fingerprint({name: [str(t.dtype), list(t.shape), zlib.crc32(_bytes(t))] for name, t in tensors.items()})
