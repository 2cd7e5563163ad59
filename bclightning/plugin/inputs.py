"""What goes into a user's network and what comes out, whichever library it is from."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn

from bclightning.errors import InputError, listing

POOLED_KEYS = ("sentence_embedding", "image_embeds", "text_embeds", "pooler_output", "logits")
"""The members of a Hugging Face output that are one vector for each row, in the order of preference."""


class NetworkInputs(NamedTuple):
    """The positional and keyword arguments of one call of a network."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    @classmethod
    def of(cls, *args: Any) -> "NetworkInputs":
        return cls(args, {})

    @property
    def values(self) -> list[Any]:
        return [*self.args, *self.kwargs.values()]

    def with_rows(self, rows: Tensor) -> "NetworkInputs":
        """These inputs, of which there is one, with other rows in its place."""
        if self.args:
            return NetworkInputs.of(rows)
        return NetworkInputs((), dict.fromkeys(self.kwargs, rows))


def call_network(network: nn.Module, inputs: NetworkInputs) -> Any:
    """A lone mapping, as a tokenizer makes it, is spread over the network's arguments if it names the first."""
    args, kwargs = inputs
    if len(args) == 1 and not kwargs and isinstance(args[0], Mapping):
        parameters = list(inspect.signature(network.forward).parameters)
        if parameters and parameters[0] in args[0]:
            return call_network(network, NetworkInputs((), dict(args[0])))
    try:
        return network(*args, **kwargs)
    except TypeError:
        _check_signature(network, inputs)
        raise


def pooled_features(output: Any, inputs: NetworkInputs) -> Tensor:
    """An encoder's (rows, ...) features: its tensor, its pooled output, or the mean of its unpadded tokens."""
    features = _find_features(output, inputs)
    if not (isinstance(features, Tensor) and features.is_floating_point() and features.ndim > 1):
        got = f"{output.dtype} of shape {tuple(output.shape)}" if isinstance(output, Tensor) else type(output).__name__
        raise InputError(
            f"The encoder returned {got}. Wrap it in a module that returns floating-point (rows, features) tensors."
        )
    return features


def _check_signature(network: nn.Module, inputs: NetworkInputs) -> None:
    try:
        inspect.signature(network.forward).bind(*inputs.args, **inputs.kwargs)
    except TypeError as error:
        given = f"the keys {listing(inputs.kwargs)}" if inputs.kwargs else f"{len(inputs.args)} members"
        raise InputError(
            f"Beside its label a batch has {given}, which {type(network).__name__}.forward does not take: {error}. "
            "Drop or rename them in the dataset or in collate_fn."
        ) from None


def _find_features(output: Any, inputs: NetworkInputs) -> Tensor | None:
    if isinstance(output, Tensor):
        return output
    if isinstance(output, tuple | list):
        return next((part for part in output if isinstance(part, Tensor) and part.ndim == 2), None)
    for key in POOLED_KEYS:
        if (pooled := _member(output, key)) is not None:
            return pooled.flatten(1)
    tokens = _member(output, "last_hidden_state")
    if tokens is not None and tokens.ndim == 3:
        return _token_mean(tokens, _attention_mask(inputs))
    return None


def _attention_mask(inputs: NetworkInputs) -> Any:
    args, kwargs = inputs
    named = args[0] if args and isinstance(args[0], Mapping) else kwargs
    return named.get("attention_mask", args[1] if len(args) > 1 else None)


def _token_mean(tokens: Tensor, mask: Any) -> Tensor:
    if not isinstance(mask, Tensor) or mask.shape != tokens.shape[:2]:
        return tokens.mean(1)
    shares = mask / mask.sum(1, keepdim=True).clamp(min=1)
    return (tokens * shares.to(tokens.dtype)[..., None]).sum(1)


def _member(output: Any, name: str) -> Any:
    return output.get(name) if isinstance(output, Mapping) else getattr(output, name, None)
