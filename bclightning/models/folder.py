"""The files of a model's folder: written with checksums, shared between models, and checked when they are read."""

import hashlib
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save
from torch import Tensor, nn

from bclightning.errors import InputError, listing
from bclightning.files import atomic, checksum, read_json, write_bytes, write_json

DESCRIPTION_FILE = "model.json"
_OPTIONAL_FILES = ("bounds.safetensors", "scaling.safetensors", "encoder.safetensors")


class FolderWriter:
    """Writes one model's files, and keeps the SHA-256 of each.

    Args:
        path: The model's folder.
        twin: Another model's folder. A file that it holds with the same checksum is shared by a hard link.
    """

    def __init__(self, path: Path, twin: Path | None = None) -> None:
        self.path = path
        self.twin = twin
        self.checksums: dict[str, str] = {}
        self._twin_checksums = {} if twin is None else _checksums_in(twin)

    def write_tensors(self, name: str, tensors: Mapping[str, Tensor]) -> None:
        # Cloned, as safetensors refuses tied weights.
        content = save({key: tensor.clone(memory_format=torch.contiguous_format) for key, tensor in tensors.items()})
        self.checksums[name] = hashlib.sha256(content).hexdigest()
        if not self._linked(name):
            write_bytes(self.path / name, content)

    def copy(self, name: str, source: Path) -> None:
        self.checksums[name] = checksum(source)
        if not self._linked(name):
            with source.open("rb") as original, atomic(self.path / name, "wb") as target:
                shutil.copyfileobj(original, target)

    def finish(self, description: Mapping[str, Any]) -> None:
        """Write model.json, and remove what an earlier model in this folder left."""
        earlier = [self.path / name for name in _OPTIONAL_FILES]
        if any(name.startswith("encoder/") for name in self.checksums):
            earlier += self.path.glob("encoder/**/*")
        for file in earlier:
            if file.is_file() and file.relative_to(self.path).as_posix() not in self.checksums:
                file.unlink()
        write_json(self.path / DESCRIPTION_FILE, {**description, "checksums": self.checksums})

    def _linked(self, name: str) -> bool:
        if self.twin is None or self._twin_checksums.get(name) != self.checksums[name]:
            return False
        target = self.path / name
        if self.twin.resolve() == self.path.resolve():
            return False
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        try:
            os.link(self.twin / name, target)
        except OSError:  # a file system without hard links
            return False
        return True


def weights_of(network: nn.Module) -> dict[str, Tensor]:
    """Its `state_dict`, on the CPU."""
    return {name: tensor.cpu().contiguous() for name, tensor in network.state_dict().items()}


def damaged(folder: Path, cause: str) -> InputError:
    return InputError(f"The model in {folder} is damaged ({cause}). Copy the whole folder again.")


def check_files(folder: Path, checksums: Mapping[str, str]) -> None:
    """Refuse a folder whose files are not those that were written."""
    if missing := [name for name in checksums if not (folder / name).is_file()]:
        raise damaged(folder, f"it lacks {listing(missing)}")
    if changed := [name for name, expected in checksums.items() if checksum(folder / name) != expected]:
        raise damaged(folder, f"{listing(changed)} changed after it was saved")


def read_tensors(folder: Path, name: str) -> dict[str, Tensor]:
    tensors = load_file(folder / name)
    check_finite(folder, tensors)
    return tensors


def check_finite(folder: Path, tensors: Mapping[str, Tensor]) -> None:
    """A weight that is not finite makes every score NaN, and a model would then call every row common."""
    if names := [name for name, tensor in tensors.items() if not tensor.isfinite().all()]:
        raise damaged(folder, f"the weights {listing(names, 3)} are not finite")


def read_weights(file: Path) -> dict[str, Tensor]:
    """A user's safetensors file, `state_dict` or Lightning checkpoint. No code in it is run."""
    try:
        state: Any = load_file(file) if file.suffix == ".safetensors" else torch.load(file, "cpu", weights_only=True)
        return dict(state.get("state_dict", state))
    except Exception as error:  # torch.load has no error type of its own
        raise InputError(f"{file} holds no plain weights. Save the state_dict, or use safetensors.") from error


def load_matching(network: nn.Module, state: Mapping[str, Tensor], origin: object, expected: str) -> None:
    """Give `network` all its weights from `state`, where their names may have a prefix. Other weights are left out."""
    own = network.state_dict()
    first = next(iter(own))
    prefix = min((name for name in state if name.endswith(first)), key=len, default=first).removesuffix(first)
    found = {name: state[prefix + name] for name in own if prefix + name in state}
    needed = [name for name in own if not name.endswith("num_batches_tracked")]
    if wrong := [name for name in needed if name not in found or found[name].shape != own[name].shape]:
        raise InputError(f"{origin} is not {expected}: {listing(wrong, 3)} do not fit. Change encoder.weights.")
    network.load_state_dict(own | found)


def _checksums_in(folder: Path) -> dict[str, str]:
    try:
        return dict(read_json(folder / DESCRIPTION_FILE)["checksums"])
    except (OSError, ValueError, KeyError):
        return {}
