"""A pretrained model's files, from a local folder or from Hugging Face. Never code, and never a pickle."""

import errno
import hashlib
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bclightning.errors import InputError, listing
from bclightning.files import atomic, read_json

_WEIGHTS = ("model.safetensors", "model.safetensors.index.json")
_FILES = (
    *_WEIGHTS, "model-*-of-*.safetensors", "config.json", "preprocessor_config.json", "processor_config.json",
    "tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "added_tokens.json", "vocab.txt",
    "vocab.json", "merges.txt", "spiece.model", "spm.model", "sentencepiece.bpe.model", "tokenizer.model",
    "modules.json", "sentence_bert_config.json", "[0-9]_*/config.json", "[0-9]_*/model.safetensors", "LICENSE*",
)  # fmt: skip
_downloaded: dict[tuple[str, str | None], Path] = {}
"""Hugging Face is asked once in a process, so that a sweep's jobs agree on the revision."""


@dataclass(frozen=True)
class Snapshot:
    name: str
    revision: str
    """A commit at Hugging Face, or the digest of a local folder's files."""
    folder: Path

    @property
    def label(self) -> str:
        return f"{self.name} (revision {self.revision.removeprefix('sha256:')[:12]})"

    def json(self, name: str) -> Any:
        """A file's content, or {} if the model has no such file."""
        try:
            return read_json(self.folder / name) if (self.folder / name).is_file() else {}
        except ValueError as error:
            raise InputError(f"{name} of the encoder {self.name} is no JSON. Restore that file.") from error

    def files(self) -> list[str]:
        found = {file for pattern in _FILES for file in self.folder.glob(pattern) if file.is_file()}
        return sorted(file.relative_to(self.folder).as_posix() for file in found)

    def copy_to(self, folder: Path, twin: Path | None = None) -> None:
        """`twin` holds a copy already, whose files are then shared by hard links."""
        if folder.resolve() == self.folder.resolve():
            return
        shutil.rmtree(folder, ignore_errors=True)
        for name in self.files():
            if not (twin and link(twin / name, folder / name)):
                with (self.folder / name).open("rb") as source, atomic(folder / name, "wb") as target:
                    shutil.copyfileobj(source, target)

    def check(self) -> None:
        """Refuse what would make a library read a pickle or fetch code."""
        config = self.json("config.json")
        if not (config and isinstance(config, dict)):
            raise InputError(f"{self.name} holds no config.json. Name a model that transformers or timm saved.")
        named = [*self.json(_WEIGHTS[1]).get("weight_map", {}).values(), config.get("transformers_weights")]
        present = any((self.folder / name).is_file() for name in _WEIGHTS)
        if not present or any(name and not str(name).endswith((".safetensors", _WEIGHTS[1])) for name in named):
            raise InputError(
                f"{self.name} has no weights in safetensors form, and pickles are never opened. Choose another "
                "encoder.name, or write this model to a folder with save_pretrained and name that."
            )
        if re.search(r"""_implementation\w*': (\{[^}]*|'[^']*)/""", repr(config)):
            raise self.needs_code()

    def needs_code(self) -> InputError:
        return InputError(f"{self.name} needs code from a repository, which is never run. Choose another encoder.name.")

    @contextmanager
    def loading(self) -> Iterator[None]:
        """Turn a library's failure with these files into one line."""
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # transformers and timm have no error types of their own
            if "trust_remote_code" in str(error):
                raise self.needs_code() from error
            cause = f"{type(error).__name__}: {next(iter(str(error).strip().splitlines()), '')[:200]}"
            raise InputError(
                f"The encoder {self.name} in {self.folder} cannot be used ({cause}). If its files are damaged, "
                "restore them; else choose another encoder.name or encoder.size."
            ) from error


def fetch(name: str, revision: str | None = None) -> Snapshot:
    """The folder `name`, or else that model of Hugging Face, which is downloaded once."""
    if (folder := Path(name).expanduser()).is_dir():
        if revision is not None:
            raise InputError(f"encoder.revision is for Hugging Face, and {name} is a local folder. Leave it out.")
        snapshot = Snapshot(name, _digest(Snapshot(name, "", folder)), folder.absolute())
    elif folder.exists() or not re.fullmatch(r"(\w[\w.-]*/)?\w[\w.-]*", name):
        raise InputError(
            f"encoder.name is {name!r}, which is no folder. Set it to a model's folder, or to a name at Hugging Face "
            "such as facebook/dinov2-small."
        )
    else:
        folder = _downloaded.get((name, revision), folder)
        if not folder.is_dir():
            folder = _downloaded[name, revision] = _download(name, revision)
        snapshot = Snapshot(name, folder.name, folder)
    snapshot.check()
    return snapshot


def restore(folder: Path, name: str, revision: str, files: list[str]) -> Snapshot:
    """What `copy_to` wrote. A lost file could change the features without a word, so none may be missing."""
    snapshot = Snapshot(name, revision, folder.absolute())
    if missing := sorted(set(files) - set(snapshot.files())):
        raise InputError(f"The model is damaged: {folder} lacks {listing(missing)}. Copy the whole folder again.")
    snapshot.check()
    return snapshot


def link(source: Path, target: Path) -> bool:
    """Make `target` a hard link, if the file system allows it."""
    target.parent.mkdir(parents=True, exist_ok=True)
    target.unlink(missing_ok=True)
    try:
        os.link(source, target)
    except OSError:
        return False
    return True


def _download(name: str, revision: str | None) -> Path:
    from huggingface_hub import constants, snapshot_download, try_to_load_from_cache, utils

    # The bars are for a real download, not for each job of a sweep.
    hush = not utils.are_progress_bars_disabled() and constants.HF_HUB_DISABLE_PROGRESS_BARS is None
    try:
        hush = hush and any(isinstance(try_to_load_from_cache(name, file, revision=revision), str) for file in _WEIGHTS)
        if hush:
            utils.disable_progress_bars()
        return Path(snapshot_download(name, revision=revision, allow_patterns=list(_FILES)))
    except Exception as error:  # its errors come from several libraries
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EACCES, errno.EROFS):
            raise
        at = "" if revision is None else f" at the revision {revision}"
        raise InputError(
            f"{name!r} is no folder, and Hugging Face did not deliver it{at} ({type(error).__name__}). Check "
            "encoder.name and the connection. A gated model needs `hf auth login`."
        ) from error
    finally:
        if hush:
            utils.enable_progress_bars()


def _digest(snapshot: Snapshot) -> str:
    whole = hashlib.sha256()
    for name in snapshot.files():
        with (snapshot.folder / name).open("rb") as file:
            whole.update(name.encode() + hashlib.file_digest(file, "sha256").digest())
    return f"sha256:{whole.hexdigest()}"
