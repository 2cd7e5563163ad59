"""The optimiser's parameter groups, and clipping for candidates that share one optimiser."""

from typing import Any

from torch import nn
from torch.optim import Optimizer

from bclightning.plugin.candidates import CandidateModule


def parameter_groups(module: CandidateModule) -> list[dict[str, Any]]:
    """A group for each setting that the module states, frozen parameters included. The rest is the optimiser's."""
    with_encoder_lr = set()
    if module.has_encoder and module.encoder_lr is not None:
        with_encoder_lr = set(module.encoder.parameters())
    groups: dict[tuple[Any, ...], dict[str, Any]] = {}
    for parameter in module.parameters():
        settings: dict[str, Any] = {}
        if parameter in with_encoder_lr:
            settings["lr"] = module.encoder_lr
        if module.l2 is not None:
            settings["weight_decay"] = module.l2 if parameter.ndim > 1 else 0.0
        group = groups.setdefault(tuple(settings.items()), {"params": [], **settings})
        group["params"].append(parameter)
    return list(groups.values())


def trainable_groups(module: CandidateModule) -> list[dict[str, Any]]:
    """`parameter_groups` without the frozen parameters. `SyncCandidates` adds those that are unfrozen later."""
    groups = parameter_groups(module)
    for group in groups:
        group["params"] = [parameter for parameter in group["params"] if parameter.requires_grad]
    return groups


def clip_gradients(module: CandidateModule, optimizer: Optimizer, limit: float, algorithm: Any) -> None:
    """Clip each candidate's gradients as if it were trained alone."""
    scaler = gradient_scaler(module)
    if scaler is not None and getattr(optimizer, "_step_supports_amp_scaling", False):
        scaler.unscale_(optimizer)  # a fused optimiser would do it inside its step
    trained = [parameter for group in optimizer.param_groups for parameter in group["params"]]
    if algorithm == "value":
        nn.utils.clip_grad_value_(trained, limit)
        return
    copy_of = {parameter: other for other in module.copies for parameter in other.parameters()}
    for owner in (None, *module.copies):  # None stands for the network and the encoder
        nn.utils.clip_grad_norm_([parameter for parameter in trained if copy_of.get(parameter) is owner], limit)


def gradient_scaler(module: CandidateModule) -> Any:
    """The Trainer's `GradScaler` under float16, and otherwise None."""
    return getattr(module.trainer.precision_plugin, "scaler", None)
