"""What would train another model than the user meant, refused with its remedy."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.core import hooks
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy
from torch import Tensor, nn

from bclightning.errors import DataWarning, InputError, listing
from bclightning.methods import Method
from bclightning.objective import Guards

_STEPS = ("training_step", "validation_step", "test_step", "predict_step", "configure_optimizers")
_HOOKS = (
    *vars(hooks.ModelHooks),
    *vars(hooks.DataHooks),
    *vars(hooks.CheckpointHooks),
    "backward",
    "configure_callbacks",
    "configure_gradient_clipping",
    "optimizer_step",
    "optimizer_zero_grad",
)


def check_strategy(trainer: Trainer) -> None:
    """Refuse the strategies that shard weights."""
    if isinstance(trainer.strategy, FSDPStrategy | DeepSpeedStrategy | ModelParallelStrategy):
        raise InputError(
            f"{type(trainer.strategy).__name__} shards the weights, and BiasCorrectedModule must copy and restore them "
            "whole. Use strategy='ddp', or keep your strategy and put BiasCorrectedCrossEntropy into your own "
            "LightningModule."
        )


def check_network(network: Any, name: str) -> None:
    """The Trainer calls the steps and hooks of one LightningModule, and not those of one inside it."""
    if not isinstance(network, nn.Module):
        raise InputError(f"{name} is a {type(network).__name__}. Pass a torch.nn.Module.")
    for inner in network.modules():
        if not isinstance(inner, LightningModule):
            continue
        own_steps = _overridden(inner, _STEPS)
        own_hooks = _overridden(inner, _HOOKS)
        message = (
            f"{type(inner).__name__} is a LightningModule, and as the {name} only its forward is called, never "
            f"{listing(own_steps + own_hooks)}. To keep those, use BiasCorrectedCrossEntropy or BiasCorrectedLoss in "
            "its training_step. Otherwise pass the torch.nn.Module inside it."
        )
        if inner is network and any(not hook.endswith("_dataloader") for hook in own_hooks):
            raise InputError(message)
        if own_steps or own_hooks:
            warnings.warn(message, DataWarning, stacklevel=3)


def check_method_settings(method: Method, guards: Guards, loss: Any) -> None:
    """Refuse the arguments that a method would ignore."""
    if method.on_logits and guards != Guards():
        raise InputError(
            f"guards are settings of bc, and {method.name} has none. Leave them out. For another strength of the "
            "correction on logits, use method='custom' with loss=BiasCorrectedCrossEntropy(counts, strength=...)."
        )
    if loss is None:
        return
    if not method.takes_loss:
        raise InputError(f"The method {method.name} has a loss of its own. To train with yours, set method='custom'.")
    if not callable(loss) or isinstance(loss, type):
        raise InputError(f"loss is {loss!r}. Pass a function or a module that is called as loss(logits, targets).")


def check_no_ids(network: nn.Module, run: Callable[[Tensor], None], rows: Tensor, stored_as_integers: bool) -> None:
    """Ids between two ids mean nothing. They show as lookups that differ from row to row, which positions do not.

    Args:
        network: May hold embedding layers.
        run: Sends rows through `network`.
        rows: Two or more that differ.
        stored_as_integers: If they are not, the network may round them on purpose, and only a warning is given.
    """
    embeddings = [layer for layer in network.modules() if isinstance(layer, nn.Embedding | nn.EmbeddingBag)]
    if not embeddings:
        return
    in_order = _lookups(embeddings, run, rows)
    rolled = _lookups(embeddings, run, rows.roll(1, 0))
    if all(map(torch.equal, in_order, rolled)):
        return
    if stored_as_integers:
        raise ids_error()
    warnings.warn(str(ids_error()), DataWarning, stacklevel=2)


def ids_error(cause: str = "The network looks up ids from its input") -> InputError:
    """For inputs that cannot be interpolated."""
    return InputError(
        f"{cause}, and synthetic rows cannot be made from those. Use method='bc_logits', which needs none, or make "
        "them in feature space: BiasCorrectedModule(head, encoder=backbone)."
    )


def _overridden(module: LightningModule, names: tuple[str, ...]) -> list[str]:
    public = [name for name in names if not name.startswith("_")]
    return [name for name in public if getattr(type(module), name) is not getattr(LightningModule, name)]


def _lookups(embeddings: list[Any], run: Callable[[Tensor], None], rows: Tensor) -> list[Tensor]:
    """The ids that the embedding layers are called with, for these rows."""
    seen: list[Tensor] = []
    handles = [layer.register_forward_pre_hook(lambda _, args: seen.extend(args[:1])) for layer in embeddings]
    try:
        run(rows)
    finally:
        for handle in handles:
            handle.remove()
    return seen
