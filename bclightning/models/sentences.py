"""Frozen text encoders: a transformer, pooled as its sentence-transformers files say, or else by the mean token."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional

from bclightning.errors import DataWarning, InputError
from bclightning.models.hub import Snapshot, fetch
from bclightning.models.pretrained import LOCAL_ONLY, Pretrained, load_transformer, quiet_transformers

DEFAULT = "sentence-transformers/all-MiniLM-L6-v2"
_MOST_TOKENS = 512
"""For a model that states no limit of its own."""
_POOLINGS = {
    "cls": "cls_token",
    "max": "max_tokens",
    "mean": "mean_tokens",
    "mean_sqrt_len_tokens": "mean_sqrt_len_tokens",
    "weightedmean": "weightedmean_tokens",
    "lasttoken": "lasttoken",
}
_ACTIVATIONS = {"Identity": nn.Identity, "Tanh": nn.Tanh, "ReLU": nn.ReLU, "GELU": nn.GELU}


class TextEncoder(Pretrained):
    """Texts in, (rows, features) out."""

    def __init__(self, snapshot: Snapshot) -> None:
        super().__init__(snapshot)
        config = snapshot.json("config.json")
        if "architecture" in config or {"num_channels", "vision_config"} & set(config):
            raise InputError(f"{snapshot.name} reads images, not text. Leave encoder.name out to use {DEFAULT}.")

    @classmethod
    def named(cls, name: str | None = None, revision: str | None = None) -> "TextEncoder":
        return cls(fetch(name or DEFAULT, revision))

    @property
    def key(self) -> list[Any]:
        return [self.snapshot.revision]

    def build(self) -> nn.Module:
        return _Sentences(self.snapshot)

    @torch.no_grad()
    def features(self, inputs: Sequence[str]) -> Tensor:
        return self.network(inputs, self.device).cpu()


def by_length(texts: Sequence[str]) -> tuple[list[str], Tensor]:
    """The distinct texts, longest first so that a batch needs little padding, and each text's position among them."""
    distinct = sorted(set(texts), key=lambda text: (-len(text), text))
    positions = {text: position for position, text in enumerate(distinct)}
    return distinct, torch.tensor([positions[text] for text in texts], dtype=torch.int64)


class _Sentences(nn.Module):
    def __init__(self, snapshot: Snapshot) -> None:
        super().__init__()
        model, stated = load_transformer(snapshot), snapshot.json("sentence_bert_config.json")
        with quiet_transformers() as transformers:
            self.tokenizer = transformers.AutoTokenizer.from_pretrained(snapshot.folder, **LOCAL_ONLY)
        if len(self.tokenizer) <= len(self.tokenizer.all_special_tokens):
            raise InputError(f"{snapshot.name} has no vocabulary. Save its tokenizer into the same folder.")
        self.tokenizer.padding_side = "right"
        self.tokenizer.pad_token = self.tokenizer.pad_token or self.tokenizer.eos_token
        limits = [self.tokenizer.model_max_length, getattr(model.config, "max_position_embeddings", _MOST_TOKENS)]
        self.most_tokens = stated.get("max_seq_length") or min(_MOST_TOKENS, *limits)
        self.name, self.lower, self.warned = snapshot.name, stated.get("do_lower_case", False), False
        self.model = model.get_encoder() if model.config.is_encoder_decoder else model
        self.poolings, self.after = ["mean"], nn.Sequential()
        for module in snapshot.json("modules.json"):
            self._add(snapshot, module["type"].rpartition(".")[2], module["path"])

    def _add(self, snapshot: Snapshot, kind: str, path: str) -> None:
        if kind in ("Pooling", "Dense") and f"{path}/config.json" not in snapshot.files():
            raise InputError(f"{snapshot.name} lacks {path}/config.json. Restore it, or choose another encoder.name.")
        config = snapshot.json(f"{path}/config.json") if kind in ("Pooling", "Dense") else {}
        if kind == "Pooling":
            flagged = [mode for mode, flag in _POOLINGS.items() if config.get(f"pooling_mode_{flag}")]
            named = config.get("pooling_mode") or flagged or "mean"
            self.poolings = [named] if isinstance(named, str) else named
            if unknown := set(self.poolings) - set(_POOLINGS):
                raise ValueError(f"unknown pooling {unknown}")
        elif kind == "Dense":
            linear = nn.Linear(config["in_features"], config["out_features"], config.get("bias", True))
            weights = load_file(snapshot.folder / path / "model.safetensors")
            linear.load_state_dict({name.removeprefix("linear."): value for name, value in weights.items()})
            self.after.extend([linear, _ACTIVATIONS[config["activation_function"].rpartition(".")[2]]()])
        elif kind == "Normalize":
            self.after.append(_UnitLength())
        elif kind != "Transformer":
            raise snapshot.needs_code()

    def forward(self, texts: Sequence[str], device: torch.device) -> Tensor:
        # A lone surrogate is no UTF-8, and a tokenizer without special tokens gives no token for an empty text.
        plain = [text.encode(errors="replace").decode().strip() or " " for text in texts]
        plain = [text.lower() for text in plain] if self.lower else plain
        tokens = self.tokenizer(plain, padding=True, truncation=True, max_length=self.most_tokens, return_tensors="pt")
        if tokens["input_ids"].shape[1] >= self.most_tokens and not self.warned:
            self.warned = True
            message = f"{self.name} reads the first {self.most_tokens} tokens of a text, and some texts reach that."
            warnings.warn(f"{message} Their ends are ignored.", DataWarning, stacklevel=2)
        mask = tokens["attention_mask"].to(device)
        hidden = self.model(input_ids=tokens["input_ids"].to(device), attention_mask=mask).last_hidden_state
        return self.after(torch.cat([_pool(hidden, mask[..., None].float(), mode) for mode in self.poolings], 1))


class _UnitLength(nn.Module):
    def forward(self, rows: Tensor) -> Tensor:
        return functional.normalize(rows, dim=1)


def _pool(hidden: Tensor, mask: Tensor, mode: str) -> Tensor:
    """(rows, tokens, features) to (rows, features). `mask` is (rows, tokens, 1), and 0 for padding."""
    if mode == "cls":
        return hidden[:, 0]
    if mode == "max":
        return hidden.masked_fill(mask == 0, -1e9).amax(1)
    position = mask.cumsum(1) * mask
    weights = {"weightedmean": position, "lasttoken": mask * (position == position.amax(1, True))}.get(mode, mask)
    total = weights.sum(1).clamp(min=1)
    return (hidden * weights).sum(1) / (total.sqrt() if mode == "mean_sqrt_len_tokens" else total)
