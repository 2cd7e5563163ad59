"""Which parameters the optimiser trains, kept true while callbacks freeze, unfreeze and prune the user's network."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import BaseFinetuning
from torch import nn
from torch.nn.utils import prune
from torch.optim import Optimizer

from bclightning.distributed import average_gradients
from bclightning.plugin.weights import masks, named_parameters

if TYPE_CHECKING:
    from bclightning.plugin.module import BiasCorrectedModule


def parameter_groups(module: "BiasCorrectedModule") -> list[dict[str, Any]]:
    """A group for each setting that the module states, frozen parameters included. The rest is the optimiser's."""
    slower = set(module.encoder.parameters()) if module.has_encoder and module.encoder_lr is not None else set()
    groups: dict[tuple[Any, ...], dict[str, Any]] = {}
    for parameter in module.parameters():
        settings: dict[str, Any] = {"lr": module.encoder_lr} if parameter in slower else {}
        if module.l2 is not None:
            settings["weight_decay"] = module.l2 if parameter.ndim > 1 else 0.0
        groups.setdefault(tuple(settings.items()), {"params": [], **settings})["params"].append(parameter)
    return list(groups.values())


def clip(module: "BiasCorrectedModule", optimizer: Optimizer, limit: float, algorithm: Any) -> None:
    """Clip each candidate's gradients as if it were trained alone."""
    scaler = getattr(module.trainer.precision_plugin, "scaler", None)
    if scaler is not None and getattr(optimizer, "_step_supports_amp_scaling", False):
        scaler.unscale_(optimizer)  # a fused optimiser would do it inside its step
    trained = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    if algorithm == "value":
        nn.utils.clip_grad_value_(trained, limit)
        return
    owner = {parameter: other for other in module.copies for parameter in other.parameters()}
    for candidate in (None, *module.copies):
        nn.utils.clip_grad_norm_([parameter for parameter in trained if owner.get(parameter) is candidate], limit)


class Upkeep(Callback):
    """Users and their callbacks know one network. What they do to it is done to its copies, before each step.

    A parameter that is unfrozen later joins the optimiser, and under DDP its gradients are averaged here.
    """

    def __init__(self, module: "BiasCorrectedModule") -> None:
        self.module = module
        self.loaded: dict[str, Any] | None = None
        self._parameters = named_parameters(module)
        own, *others = (named_parameters(candidate) for candidate in module.candidates)
        self._twins = [(p, [other[name] for other in others]) for name, p in own.items()] if others else []
        self._follow()
        self._frozen = [parameter for parameter in self._parameters.values() if not parameter.requires_grad]
        self._waiting = self._frozen
        self._known: tuple[int, ...] = ()

    def state(self) -> dict[str, Any]:
        names = {parameter: name for name, parameter in self._parameters.items()}
        groups = [
            [[names.get(parameter) for parameter in group["params"]] for group in optimizer.param_groups]
            for optimizer in self.module.trainer.optimizers
        ]
        return {"groups": groups, "unfrozen": [names[p] for p in self._frozen if p.requires_grad]}

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """An optimiser's stored state fits only the groups that it had."""
        if self.loaded is None:
            return
        unfrozen = {self._parameters[name] for name in self.loaded["unfrozen"]}
        for parameter in unfrozen:
            parameter.requires_grad_(True)
        if any(isinstance(callback, BaseFinetuning) for callback in trainer.callbacks):  # type: ignore[attr-defined]
            for layer in pl_module.modules():
                if hasattr(layer, "track_running_stats") and getattr(layer, "weight", None) in unfrozen:
                    BaseFinetuning.make_trainable(layer)
        for optimizer, stored in zip(trainer.optimizers, self.loaded["groups"], strict=False):
            groups = optimizer.param_groups
            if all(name in self._parameters for names in stored for name in names):
                self._waiting = [*self._waiting, *(parameter for group in groups for parameter in group["params"])]
                groups[:] = [
                    groups[min(number, len(groups) - 1)] | {"params": [self._parameters[name] for name in names]}
                    for number, names in enumerate(stored)
                ]

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self._follow()
        groups = [group for optimizer in trainer.optimizers for group in optimizer.param_groups]
        if not groups or self._known == self._census(groups):
            return
        place = {parameter: group for group in groups for parameter in group["params"]}
        copies = set(self.module.copies.parameters())
        homes = {
            p: group
            for group, meant in zip(groups, parameter_groups(self.module), strict=False)
            for p in meant["params"]
        }
        for parameter in self._waiting:
            if parameter.requires_grad and parameter not in place and parameter not in copies:
                place[parameter] = homes.get(parameter, groups[0])
                place[parameter]["params"].append(parameter)
        for parameter, twins in self._twins:
            if parameter in place:
                place[parameter]["params"].extend(twin for twin in twins if twin not in place)
        self._known = self._census(groups)

    def on_after_backward(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.world_size > 1:
            average_gradients(self._frozen)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for name, mask in masks(self.module.network) if self._twins else ():
            path, _, parameter = name.rpartition(".")
            for other in self.module.copies:
                layer = other.get_submodule(path)
                if not hasattr(layer, f"{parameter}_mask"):
                    prune.identity(layer, parameter)
                setattr(layer, f"{parameter}_mask", mask.clone())
                with torch.no_grad():
                    setattr(layer, parameter, mask * getattr(layer, f"{parameter}_orig"))

    def _follow(self) -> None:
        for parameter, twins in self._twins:
            for twin in twins:
                twin.requires_grad = parameter.requires_grad
        for layer, *others in (
            zip(*(one.modules() for one in self.module.candidates), strict=False) if self._twins else ()
        ):
            for name in ("training", "track_running_stats", "p"):
                for other in others if name in vars(layer) else ():
                    vars(other)[name] = vars(layer)[name]

    def _census(self, groups: Sequence[dict[str, Any]]) -> tuple[int, ...]:
        return sum(parameter.requires_grad for parameter in self._waiting), *(len(group["params"]) for group in groups)
