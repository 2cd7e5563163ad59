"""Keeping the copies and the optimiser true while callbacks freeze, unfreeze and prune the user's network."""

from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import BaseFinetuning
from torch import nn
from torch.nn.utils import prune

from bclightning.distributed import average_gradients
from bclightning.plugin.callbacks.registry import callbacks_of
from bclightning.plugin.candidates import CandidateModule
from bclightning.plugin.optimizers import parameter_groups
from bclightning.plugin.weights import layer_and_attribute, named_parameters, pruning_masks

LAYER_SETTINGS = ("training", "track_running_stats", "p")
"""What callbacks and schedules set on a layer: its mode, BatchNorm's statistics, and the rate of dropout."""


class SyncCandidates(Callback):
    """Users and their callbacks know one network. What they do to it is done to its copies, before each step.

    A parameter that is unfrozen later joins the optimiser, and under DDP its gradients are averaged here.

    Args:
        module: Holds the candidates.
    """

    def __init__(self, module: CandidateModule) -> None:
        self.module = module
        self._parameters = named_parameters(module)
        self._twins = _twins(module)
        self._copy_settings()
        self._frozen_at_start = [parameter for parameter in self._parameters.values() if not parameter.requires_grad]
        # Those that may be trainable and yet in none of the optimiser's groups.
        self._unplaced = list(self._frozen_at_start)
        self._counts: tuple[int, ...] = ()
        self._stored_layout: dict[str, Any] | None = None

    def layout(self) -> dict[str, Any]:
        """The parameters' names in each optimiser's groups, and those that were unfrozen."""
        names = {parameter: name for name, parameter in self._parameters.items()}
        groups = [
            [[names.get(parameter) for parameter in group["params"]] for group in optimizer.param_groups]
            for optimizer in self.module.trainer.optimizers
        ]
        unfrozen = [names[parameter] for parameter in self._frozen_at_start if parameter.requires_grad]
        return {"groups": groups, "unfrozen": unfrozen}

    def load_layout(self, layout: dict[str, Any]) -> None:
        """It is applied once the optimisers exist."""
        self._stored_layout = layout

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """An optimiser's stored state fits only the groups that it had."""
        if self._stored_layout is None:
            return
        self._unfreeze(trainer, self._stored_layout["unfrozen"])
        for optimizer, stored in zip(trainer.optimizers, self._stored_layout["groups"], strict=False):
            if all(name in self._parameters for names in stored for name in names):
                self._regroup(optimizer.param_groups, stored)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self._copy_settings()
        groups = [group for optimizer in trainer.optimizers for group in optimizer.param_groups]
        if groups and self._counts != self._count(groups):
            self._place_parameters(groups)
            self._counts = self._count(groups)

    def on_after_backward(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.world_size > 1:
            average_gradients(self._frozen_at_start)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._twins:
            return
        for name, mask in pruning_masks(self.module.network).items():
            for other in self.module.copies:
                _set_mask(*layer_and_attribute(other, name), mask)

    def _copy_settings(self) -> None:
        if not self._twins:
            return
        for parameter, twins in self._twins.items():
            for twin in twins:
                twin.requires_grad = parameter.requires_grad
        for layer, *others in zip(*(candidate.modules() for candidate in self.module.candidates), strict=False):
            settings = {name: vars(layer)[name] for name in LAYER_SETTINGS if name in vars(layer)}
            for other in others:
                vars(other).update(settings)

    def _count(self, groups: list[dict[str, Any]]) -> tuple[int, ...]:
        """Changes when a parameter is unfrozen, or is given to an optimiser."""
        trainable = sum(parameter.requires_grad for parameter in self._unplaced)
        return trainable, *(len(group["params"]) for group in groups)

    def _place_parameters(self, groups: list[dict[str, Any]]) -> None:
        """Add each unfrozen parameter to the group that was meant for it, and each twin to its original's."""
        group_of = {parameter: group for group in groups for parameter in group["params"]}
        meant_for = {}
        for group, meant in zip(groups, parameter_groups(self.module), strict=False):
            meant_for.update(dict.fromkeys(meant["params"], group))
        of_copies = set(self.module.copies.parameters())
        for parameter in self._unplaced:
            if parameter.requires_grad and parameter not in group_of and parameter not in of_copies:
                group_of[parameter] = meant_for.get(parameter, groups[0])
                group_of[parameter]["params"].append(parameter)
        for parameter, twins in self._twins.items():
            if parameter in group_of:
                group_of[parameter]["params"].extend(twin for twin in twins if twin not in group_of)

    def _unfreeze(self, trainer: Trainer, names: list[str]) -> None:
        unfrozen = {self._parameters[name] for name in names}
        for parameter in unfrozen:
            parameter.requires_grad_(True)
        if not callbacks_of(trainer, BaseFinetuning):
            return
        for layer in self.module.modules():  # it has also stopped BatchNorm's statistics
            if hasattr(layer, "track_running_stats") and getattr(layer, "weight", None) in unfrozen:
                BaseFinetuning.make_trainable(layer)

    def _regroup(self, groups: list[dict[str, Any]], stored: list[list[str]]) -> None:
        """Give an optimiser the stored groups. Further ones start from the last one's settings."""
        self._unplaced += [parameter for group in groups for parameter in group["params"]]
        regrouped = []
        for number, names in enumerate(stored):
            settings = groups[min(number, len(groups) - 1)]
            regrouped.append(settings | {"params": [self._parameters[name] for name in names]})
        groups[:] = regrouped


def _twins(module: CandidateModule) -> dict[nn.Parameter, list[nn.Parameter]]:
    """For each parameter of the network, the same one in each copy. Empty if there are no copies."""
    if not module.copies:
        return {}
    copies = [named_parameters(other) for other in module.copies]
    own = named_parameters(module.network)
    return {parameter: [other[name] for other in copies] for name, parameter in own.items()}


def _set_mask(layer: nn.Module, name: str, mask: torch.Tensor) -> None:
    if not hasattr(layer, f"{name}_mask"):
        prune.identity(layer, name)
    setattr(layer, f"{name}_mask", mask.clone())
    with torch.no_grad():
        setattr(layer, name, mask * getattr(layer, f"{name}_orig"))
