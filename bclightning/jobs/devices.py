"""Which device a job's process computes on."""

import torch

from bclightning.distributed import world_size
from bclightning.errors import InputError
from bclightning.settings.job import TrainerSettings


def uses_cuda(trainer: TrainerSettings) -> bool:
    return trainer.accelerator == "cuda" or (trainer.accelerator in ("auto", "gpu") and torch.cuda.is_available())


def device_of(trainer: TrainerSettings) -> torch.device:
    """Where this rank's model goes. Apple's GPU is taken unasked only by one process that needs no float64."""
    if uses_cuda(trainer):
        listed = isinstance(trainer.devices, tuple) and world_size() == 1
        return torch.device("cuda", trainer.arguments()["devices"][0] if listed else torch.cuda.current_device())
    suits = trainer.accelerator == "auto" and world_size() == 1 and not str(trainer.precision).startswith("64")
    wanted = suits or trainer.accelerator in ("mps", "gpu")
    return torch.device("mps" if wanted and torch.backends.mps.is_available() else "cpu")


def best_precision(wanted: str, device: torch.device, size: int | None = None, frames: int | None = None) -> str:
    """For "auto": bfloat16 is fast with instructions for it, and far slower than float32 without.

    Args:
        size, frames: Of the network's images or clips. Tiny ones shrink to one pixel or frame before the last strided
            convolution, and for such an input torch's bfloat16 kernels for the CPU give wild or NaN gradients.
    """
    if wanted != "auto":
        return wanted
    is_tiny = (size is not None and size <= 16) or (frames is not None and frames <= 4)
    if device.type == "cpu" and is_tiny:
        return "32-true"
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = device.type == "cpu" and any(
            getattr(torch.cpu, f"_is_{name}_supported", bool)() for name in ("avx512_bf16", "amx_tile")
        )
    return "bf16-mixed" if native else "32-true"


def check_trainer(trainer: TrainerSettings) -> None:
    """Refuse what would only fail after the data is read, or would quietly run on the CPU."""
    strategy = str(trainer.more.get("strategy", ""))
    if any(word in strategy.lower() for word in ("fsdp", "deepspeed", "modelparallel", "model_parallel")):
        raise InputError(
            f"trainer.strategy={strategy} splits a model over devices, and each process here needs the whole of it, "
            "to keep the best epoch and to try several strengths. Leave the strategy out, and use trainer=ddp."
        )
    if trainer.accelerator in ("mps", "gpu") and device_of(trainer).type == "cpu":
        raise InputError(f"trainer.accelerator is {trainer.accelerator}, and torch finds none. Set it to auto or cpu.")
    if trainer.accelerator in ("mps", "gpu") and not uses_cuda(trainer) and str(trainer.precision).startswith("64"):
        raise InputError("Apple's GPU has no float64. Set trainer.precision=32-true or trainer.accelerator=cpu.")
