"""Text backbones: a transformer, pooled as its sentence-transformers files say, or else by the mean token."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional

from bclightning.errors import DataWarning, InputError
from bclightning.models.folder import FolderWriter
from bclightning.models.hub import PROMPTS_FILE, Snapshot, fetch
from bclightning.models.transformer import LOCAL_ONLY, HubBackbone, encoder_of, load_transformer, quiet_transformers

DEFAULT = "sentence-transformers/all-MiniLM-L6-v2"
USUAL_TOKENS = 512
"""The limit of a model that states none."""
_NO_LIMIT = 10**9
"""A tokenizer without a limit states one above this."""
_POOLINGS = {
    "cls": "cls_token",
    "max": "max_tokens",
    "mean": "mean_tokens",
    "mean_sqrt_len_tokens": "mean_sqrt_len_tokens",
    "weightedmean": "weightedmean_tokens",
    "lasttoken": "lasttoken",
}
_ACTIVATIONS = {"Identity": nn.Identity, "Tanh": nn.Tanh, "ReLU": nn.ReLU, "GELU": nn.GELU}


class TextEncoder(HubBackbone):
    """A text model of transformers or sentence-transformers, which takes a list of texts.

    Args:
        snapshot: The model's files.
        prompt: What is put before each text; by default the model's own default prompt, if it has one.
        token_cap: A limit on the tokens of a text, where the model's `max_seq_length` states none.
        pretrained: Whether to start from the model's weights.
        seed: The seed of random weights.
    """

    prompt = ""
    token_cap: int | None = USUAL_TOKENS

    def __init__(
        self,
        snapshot: Snapshot,
        prompt: str | None = None,
        token_cap: int | None = None,
        pretrained: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(snapshot, pretrained, seed)
        config = snapshot.json("config.json")
        if "architecture" in config or {"num_channels", "vision_config"} & set(config):
            raise InputError(f"{snapshot.name} reads images, not text. Leave encoder.name out to use {DEFAULT}.")
        stated = snapshot.json(PROMPTS_FILE)
        default = (stated.get("prompts") or {}).get(stated.get("default_prompt_name")) or ""
        self.prompt = default if prompt is None else prompt
        self.token_cap = token_cap

    @classmethod
    def named(cls, name: str | None = None, revision: str | None = None, **options: Any) -> "TextEncoder":
        """By a local folder or a name at Hugging Face."""
        return cls(fetch(name or DEFAULT, revision), **options)

    def source(self) -> list[Any]:
        return [*super().source(), self.prompt, self.token_cap]

    @property
    def version(self) -> list[Any]:
        return [self.snapshot.revision]

    def describe(self, folder: FolderWriter) -> dict[str, Any]:
        return super().describe(folder) | {"prompt": self.prompt, "token_cap": self.token_cap}

    def build(self) -> nn.Module:
        network = _Sentences(self.snapshot, self.prompt, self.token_cap, self.pretrained).eval()
        with torch.no_grad():  # a model that gives no vector for each token shows here, and is reported in one line
            network(["a b"])
        return network


def by_length(texts: Sequence[str]) -> tuple[list[str], Tensor]:
    """The distinct texts, longest first so that a batch needs little padding, and each text's position among them."""
    distinct = sorted(set(texts), key=lambda text: (-len(text), text))
    positions = {text: position for position, text in enumerate(distinct)}
    return distinct, torch.tensor([positions[text] for text in texts], dtype=torch.int64)


class _Sentences(nn.Module):
    prompt = ""
    pools_prompt = True

    def __init__(self, snapshot: Snapshot, prompt: str, token_cap: int | None, pretrained: bool) -> None:
        super().__init__()
        self.model = load_transformer(snapshot, pretrained, encoder_of)
        stated = snapshot.json("sentence_bert_config.json")
        with quiet_transformers() as transformers:
            self.tokenizer = transformers.AutoTokenizer.from_pretrained(snapshot.folder, **LOCAL_ONLY)
        if len(self.tokenizer) <= len(self.tokenizer.all_special_tokens):
            raise InputError(f"{snapshot.name} has no vocabulary. Save its tokenizer into the same folder.")
        self.tokenizer.padding_side = "right"
        self.tokenizer.pad_token = self.tokenizer.pad_token or self.tokenizer.eos_token
        limit = stated.get("max_seq_length") or min(self.tokenizer.model_max_length, token_cap or _NO_LIMIT)
        limit = min(limit, _positions(self.model))
        self.most_tokens = limit if limit < _NO_LIMIT else USUAL_TOKENS
        self.name = snapshot.name
        self.prompt = prompt
        self.lower = stated.get("do_lower_case", False)
        self.warned = False
        self.poolings = ["mean"]
        self.after = nn.Sequential()
        for module in snapshot.json("modules.json"):
            self._add(snapshot, module["type"].rpartition(".")[2], module["path"], pretrained)

    def _add(self, snapshot: Snapshot, kind: str, path: str, pretrained: bool) -> None:
        if kind in ("Pooling", "Dense") and f"{path}/config.json" not in snapshot.files():
            raise InputError(f"{snapshot.name} lacks {path}/config.json. Restore it, or choose another encoder.name.")
        config = snapshot.json(f"{path}/config.json") if kind in ("Pooling", "Dense") else {}
        if kind == "Pooling":
            flagged = [mode for mode, flag in _POOLINGS.items() if config.get(f"pooling_mode_{flag}")]
            named = config.get("pooling_mode") or flagged or "mean"
            self.poolings = [named] if isinstance(named, str) else named
            self.pools_prompt = config.get("include_prompt", True)
            if unknown := set(self.poolings) - set(_POOLINGS):
                raise ValueError(f"unknown pooling {unknown}")
        elif kind == "Dense":
            linear = nn.Linear(config["in_features"], config["out_features"], config.get("bias", True))
            if pretrained:
                weights = load_file(snapshot.folder / path / "model.safetensors")
                linear.load_state_dict({name.removeprefix("linear."): value for name, value in weights.items()})
            self.after.extend([linear, _ACTIVATIONS[config["activation_function"].rpartition(".")[2]]()])
        elif kind == "Normalize":
            self.after.append(_UnitLength())
        elif kind != "Transformer":
            raise snapshot.needs_code()

    def forward(self, texts: Sequence[str]) -> Tensor:
        device = next(self.model.parameters()).device
        tokens = self._tokens([self.prompt + text for text in texts])
        if tokens["input_ids"].shape[1] >= self.most_tokens and not self.warned:
            self.warned = True
            message = f"{self.name} reads the first {self.most_tokens} tokens of a text, and some texts reach that."
            warnings.warn(f"{message} Their ends are ignored.", DataWarning, stacklevel=2)
        mask = tokens["attention_mask"].to(device)
        output = self.model(input_ids=tokens["input_ids"].to(device), attention_mask=mask, return_dict=True)
        hidden = output.last_hidden_state
        pooled = mask[..., None].float()
        if self.prompt and not self.pools_prompt:
            prompt = self._tokens([self.prompt])["input_ids"][0].tolist()
            pooled[:, : len(prompt) - (prompt[-1] in self.tokenizer.all_special_ids)] = 0
        return self.after(torch.cat([_pool(hidden, pooled, mode) for mode in self.poolings], 1))

    def _tokens(self, texts: Sequence[str]) -> Any:
        # A lone surrogate is no UTF-8, and a tokenizer without special tokens gives no token for an empty text.
        plain = [text.encode(errors="replace").decode().strip() or " " for text in texts]
        plain = [text.lower() for text in plain] if self.lower else plain
        return self.tokenizer(plain, padding=True, truncation=True, max_length=self.most_tokens, return_tensors="pt")


def _positions(model: Any) -> int:
    """How many tokens the model has positions for. XLNet states -1, and RoBERTa's start after its padding's."""
    stated = getattr(model.config, "max_position_embeddings", None) or 0
    table = getattr(getattr(model, "embeddings", None), "position_embeddings", None)
    padding = getattr(table, "padding_idx", None)
    if stated <= 0:
        return _NO_LIMIT
    return stated if padding is None else stated - padding - 1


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
