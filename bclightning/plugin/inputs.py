"""What goes into a network and what comes out: batches of any form, labels of any type, outputs of any library."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from bclightning.errors import InputError, listing
from bclightning.rows import as_tensor, frame_values

LABEL_KEYS = ("label", "labels")
POOLED_KEYS = ("sentence_embedding", "image_embeds", "text_embeds", "pooler_output", "logits")


class Inputs(NamedTuple):
    """The arguments of one call of a network."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @property
    def values(self) -> list[Any]:
        return [*self.args, *self.kwargs.values()]

    def holding(self, rows: Tensor) -> "Inputs":
        """These inputs, of which there is one, with other rows."""
        return Inputs((rows,), {}) if self.args else Inputs((), dict.fromkeys(self.kwargs, rows))


@dataclass
class Schema:
    """What a module knows of its training data, in plain values that a checkpoint can hold.

    Args:
        counts: Training rows of each class.
        weights: The class ratio that the network's own logits are for.
        labels: The classes' labels. The first checkpoints have none.
        label, members: The label's key or position in a batch, and the number of members of a batch that is a tuple.
        integers: Whether the network takes integer inputs as they are.
        columns: Those of the DataFrame that it was trained on.
    """

    counts: list[float]
    weights: list[float]
    labels: list[Any] | None = None
    label: int | str = 1
    members: int = 2
    integers: bool = False
    columns: list[str] | None = None

    def separate(self, batch: Any) -> tuple[Inputs, Any]:
        """A batch's inputs, and its labels or None."""
        if isinstance(batch, Mapping):
            key = next((key for key in (self.label, *LABEL_KEYS) if key in batch), None)
            rest = dict(batch)
            labels = rest.pop(key, None)
            return Inputs((), rest), labels
        if not isinstance(batch, tuple | list) or isinstance(batch[0], str):
            return Inputs((batch,), {}), None
        if len(batch) != self.members or isinstance(self.label, str):
            return Inputs(tuple(batch[: self.members - 1]), {}), None
        return Inputs((*batch[: self.label], *batch[self.label + 1 :]), {}), batch[self.label]

    def positions(self, labels: Sequence[Any], or_positions: bool = True) -> Tensor:
        """Each label's position among the classes. With `or_positions`, they may all be positions already."""
        numbers = range(len(self.counts))
        for classes in (self.labels or numbers, *[numbers] * or_positions):
            table = {label: position for position, label in enumerate(classes)}
            if table.keys() >= set(labels):
                return torch.tensor([table[label] for label in labels], dtype=torch.long)
        known = self.labels or list(numbers)
        raise InputError(
            f"A batch has the labels {listing(sorted(set(labels) - set(known), key=str))}, but the training rows have "
            f"{listing(known)}. Give every row one of those, and drop rows that have none."
        )

    def rows(self, given: Any) -> Tensor:
        """An array, a list or a DataFrame as a tensor. Columns are found by name."""
        if not isinstance(given, pd.DataFrame):
            return as_tensor(given)
        names = {str(name): name for name in given.columns}
        if self.columns is not None and any(isinstance(name, str) for name in given.columns):
            if missing := [name for name in self.columns if name not in names]:
                raise InputError(f"The module was trained with the columns {listing(missing)}. Add them.")
            given = given[[names[name] for name in self.columns]]
        return as_tensor(frame_values(given))


def plain_labels(labels: Any) -> list[Any]:
    """One Python number or string for each label."""
    if isinstance(labels, Tensor | np.ndarray):
        labels = labels.flatten().tolist()
    values = (label.item() if isinstance(label, Tensor | np.ndarray | np.generic) else label for label in labels)
    return [value if type(value) in (bool, int, float, str) else _plain(value) for value in values]


def _plain(label: Any) -> int | str:
    return int(label) if isinstance(label, int) else str(label)


def call(network: nn.Module, inputs: Inputs) -> Any:
    """A lone mapping, as a tokenizer makes it, is spread over the network's arguments if it names them."""
    args, kwargs = inputs
    if len(args) == 1 and not kwargs and isinstance(args[0], Mapping):
        named = list(inspect.signature(network.forward).parameters)
        if named and named[0] in args[0]:
            return call(network, Inputs((), dict(args[0])))
    try:
        return network(*args, **kwargs)
    except TypeError:
        try:
            inspect.signature(network.forward).bind(*args, **kwargs)
        except TypeError as error:
            given = f"the keys {listing(kwargs)}" if kwargs else f"{len(args)} members"
            raise InputError(
                f"Beside its label a batch has {given}, which {type(network).__name__}.forward does not take: {error}. "
                "Drop or rename them in the dataset or in collate_fn."
            ) from None
        raise


def pooled(output: Any, inputs: Inputs) -> Tensor:
    """An encoder's features: its tensor, its pooled output, or the mean of its unpadded tokens."""
    features = output
    if isinstance(output, tuple | list):
        features = next((part for part in output if isinstance(part, Tensor) and part.ndim == 2), None)
    elif not isinstance(output, Tensor):
        features = next((part for key in POOLED_KEYS if (part := member(output, key)) is not None), None)
        tokens = member(output, "last_hidden_state")
        if features is not None:
            features = features.flatten(1)
        elif tokens is not None and tokens.ndim == 3:
            features = _token_mean(tokens, inputs)
    if not (isinstance(features, Tensor) and features.is_floating_point() and features.ndim > 1):
        got = f"{output.dtype} of shape {tuple(output.shape)}" if isinstance(output, Tensor) else type(output).__name__
        raise InputError(
            f"The encoder returned {got}. Wrap it in a module that returns floating-point (rows, features) tensors."
        )
    return features


def _token_mean(tokens: Tensor, inputs: Inputs) -> Tensor:
    named = inputs.args[0] if inputs.args and isinstance(inputs.args[0], Mapping) else inputs.kwargs
    mask = named.get("attention_mask", inputs.args[1] if len(inputs.args) > 1 else None)
    if not isinstance(mask, Tensor) or mask.shape != tokens.shape[:2]:
        return tokens.mean(1)
    return (tokens * (mask / mask.sum(1, keepdim=True).clamp(min=1)).to(tokens.dtype)[..., None]).sum(1)


def member(output: Any, name: str) -> Any:
    return output.get(name) if isinstance(output, Mapping) else getattr(output, name, None)
