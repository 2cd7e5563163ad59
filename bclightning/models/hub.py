"""A pretrained model's files, from a local folder or from Hugging Face. Never code, and never a pickle."""

import errno
import hashlib
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bclightning.errors import DataWarning, InputError, listing
from bclightning.files import checksum, read_json

PROMPTS_FILE = "config_sentence_transformers.json"
_WEIGHTS = ("model.safetensors", "model.safetensors.index.json")
_FILES = (
    *_WEIGHTS, "model-*-of-*.safetensors", "config.json", "preprocessor_config.json", "processor_config.json",
    "tokenizer.json", "tokenizer_config.json", "special_tokens_map.json", "added_tokens.json", "vocab.txt",
    "vocab.json", "merges.txt", "spiece.model", "spm.model", "sentencepiece.bpe.model", "tokenizer.model",
    PROMPTS_FILE, "modules.json", "sentence_bert_config.json", "[0-9]_*/config.json", "[0-9]_*/model.safetensors",
    "LICENSE*",
)  # fmt: skip
_downloaded: dict[tuple[str, str | None], Path] = {}
"""Hugging Face is asked once in a process, so that a sweep's jobs agree on the revision."""


@dataclass(frozen=True)
class Snapshot:
    """One version of a model's files.

    Args:
        name: What the user called the model.
        revision: A commit at Hugging Face, or the digest of a local folder's files.
        folder: Where the files are.
    """

    name: str
    revision: str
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

    def files(self, weights: bool = True) -> list[str]:
        """Those that are ever read, with or without the `weights`."""
        found = {file for pattern in _FILES for file in self.folder.glob(pattern) if file.is_file()}
        names = sorted(file.relative_to(self.folder).as_posix() for file in found)
        return [name for name in names if weights or ".safetensors" not in name]

    def check(self, weights: bool = True) -> None:
        """Refuse what would make a library read a pickle or fetch code. Without `weights`, none are read."""
        config = self.json("config.json")
        if not (config and isinstance(config, dict)):
            raise InputError(f"{self.name} holds no config.json. Name a model that transformers or timm saved.")
        named = [*self.json(_WEIGHTS[1]).get("weight_map", {}).values(), config.get("transformers_weights")]
        present = not weights or any((self.folder / name).is_file() for name in _WEIGHTS)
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


def restore(folder: Path, name: str, revision: str, files: list[str], weights: bool = True) -> Snapshot:
    """A saved model's copy. A lost or an added file could change the features without a word."""
    snapshot = Snapshot(name, revision, folder.absolute())
    if missing := sorted(set(files) - set(snapshot.files())):
        raise InputError(f"The model is damaged: {folder} lacks {listing(missing)}. Copy the whole folder again.")
    if added := sorted(name for name in set(snapshot.files()) - set(files) if not name.startswith("LICENSE")):
        raise InputError(f"The model is damaged: {listing(added)} in {folder} are not its own. Remove them.")
    snapshot.check(weights)
    return snapshot


def _download(name: str, revision: str | None) -> Path:
    from huggingface_hub import snapshot_download

    try:
        with _bars_only_for_weights(name, revision):
            folder = Path(snapshot_download(name, revision=revision, allow_patterns=list(_FILES)))
    except Exception as error:  # its errors come from several libraries
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EACCES, errno.EROFS):
            raise
        try:  # the caches of earlier releases lack this one file
            others = [pattern for pattern in _FILES if pattern != PROMPTS_FILE]
            folder = Path(snapshot_download(name, revision=revision, allow_patterns=others, local_files_only=True))
        except Exception:
            at = "" if revision is None else f" at the revision {revision}"
            raise InputError(
                f"{name!r} is no folder, and Hugging Face did not deliver all of it{at} ({type(error).__name__}). "
                "Check encoder.name and the connection. A gated model needs `hf auth login`."
            ) from error
    _warn_if_partial(name, folder)
    return folder


@contextmanager
def _bars_only_for_weights(name: str, revision: str | None) -> Iterator[None]:
    """Progress bars are for a real download, and not for each job of a sweep."""
    from huggingface_hub import constants, try_to_load_from_cache, utils

    shown = not utils.are_progress_bars_disabled() and constants.HF_HUB_DISABLE_PROGRESS_BARS is None
    hush = shown and any(isinstance(try_to_load_from_cache(name, file, revision=revision), str) for file in _WEIGHTS)
    if hush:
        utils.disable_progress_bars()
    try:
        yield
    finally:
        if hush:
            utils.enable_progress_bars()


def _warn_if_partial(name: str, folder: Path) -> None:
    """Offline, Hugging Face hands over what its cache holds, and transformers caches no file on pooling or prompts.

    Asking for such a file once while online leaves a note in the cache that the model has none.
    """
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    if not any(folder.glob("tokenizer*")):
        return
    file = PROMPTS_FILE if (folder / "modules.json").is_file() else "modules.json"
    if try_to_load_from_cache(name, file, revision=folder.name) is None:
        with suppress(Exception):  # the answer is in the cache afterwards
            hf_hub_download(name, file, revision=folder.name)
    if try_to_load_from_cache(name, file, revision=folder.name) is None:
        warnings.warn(
            f"Hugging Face cannot be reached, and its cache may hold only a part of {name}: it lacks {file}. If the "
            "model has that file, its features differ without it. Run once with a connection.",
            DataWarning,
            stacklevel=2,
        )


def _digest(snapshot: Snapshot) -> str:
    whole = hashlib.sha256()
    for name in snapshot.files():
        whole.update(name.encode() + bytes.fromhex(checksum(snapshot.folder / name)))
    return f"sha256:{whole.hexdigest()}"
