"""What would train another model than the user meant, refused with its remedy."""

import warnings
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.core import hooks
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy
from torch import Tensor, nn

from bclightning.errors import DataWarning, InputError, listing

_STEPS = ("training_step", "validation_step", "test_step", "predict_step", "configure_optimizers")
_HOOKS = [
    *(name for kind in (hooks.ModelHooks, hooks.DataHooks, hooks.CheckpointHooks) for name in vars(kind)),
    *("backward", "configure_callbacks", "configure_gradient_clipping", "optimizer_step", "optimizer_zero_grad"),
]


def check_strategy(trainer: Trainer) -> None:
    if isinstance(trainer.strategy, FSDPStrategy | DeepSpeedStrategy | ModelParallelStrategy):
        raise InputError(
            f"{type(trainer.strategy).__name__} shards the weights, and BiasCorrectedModule must copy and restore them "
            "whole. Use strategy='ddp', or keep your strategy and put BiasCorrectedLoss into your own LightningModule."
        )


def check_network(network: Any, name: str) -> None:
    """The Trainer calls the steps and hooks of one LightningModule, and not those of one inside it."""
    if not isinstance(network, nn.Module):
        raise InputError(f"{name} is a {type(network).__name__}. Pass a torch.nn.Module.")
    for inner in network.modules():
        if not isinstance(inner, LightningModule):
            continue
        steps, own_hooks = ([n for n in names if _overrides(inner, n)] for names in (_STEPS, _HOOKS))
        message = (
            f"{type(inner).__name__} is a LightningModule, and as the {name} only its forward is called, never "
            f"{listing(steps + own_hooks)}. To keep those, use BiasCorrectedLoss in its training_step. "
            "Otherwise pass the torch.nn.Module inside it."
        )
        if inner is network and [hook for hook in own_hooks if not hook.endswith("_dataloader")]:
            raise InputError(message)
        if steps or own_hooks:
            warnings.warn(message, DataWarning, stacklevel=3)


def _overrides(module: LightningModule, name: str) -> bool:
    return not name.startswith("_") and getattr(type(module), name) is not getattr(LightningModule, name)


def lookups(network: nn.Module) -> list[nn.Module]:
    return [layer for layer in network.modules() if isinstance(layer, nn.Embedding | nn.EmbeddingBag)]


def check_no_ids(network: nn.Module, run: Any, rows: Tensor, whole: bool) -> None:
    """Ids between two ids mean nothing. They show as lookups that differ from row to row, which positions do not.

    Args:
        run: Sends rows through `network`.
        whole: Whether the rows are stored as integers. Otherwise the network may round them on purpose.
    """
    seen: list[Tensor] = []
    handles = [layer.register_forward_pre_hook(lambda _, args: seen.extend(args[:1])) for layer in lookups(network)]
    try:
        for some in (rows, rows.roll(1, 0)) if handles else ():
            run(some)
    finally:
        for handle in handles:
            handle.remove()
    if all(map(torch.equal, seen[: len(seen) // 2], seen[len(seen) // 2 :])):
        return
    if whole:
        raise ids_error()
    warnings.warn(str(ids_error()), DataWarning, stacklevel=2)


def ids_error(what: str = "The network looks up ids from its input") -> InputError:
    return InputError(
        f"{what}, and synthetic rows cannot be made from those. Make them in feature space: "
        "BiasCorrectedModule(head, encoder=backbone). Or use method='weighted'."
    )
