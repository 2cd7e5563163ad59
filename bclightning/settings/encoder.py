"""The settings under `encoder.`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from bclightning.errors import InputError
from bclightning.settings.fields import POSITIVE, SWITCH, TEXT, Rule, list_of, number, one_of, setting, whole

_NAME = Rule(TEXT.holds, "a Hugging Face or timm name, a folder, or auto")
_SIZE = Rule(lambda value: whole(8).holds(value) and value <= 2048, "a number of pixels from 8 to 2048")
_PROMPT = Rule(lambda value: isinstance(value, str), "a text, as in \"encoder.prompt='query: '\"")
_CALL = Rule(
    lambda value: isinstance(value, Mapping) and isinstance(value.get("_target_"), str),
    "a call, as in {_target_: my_package.MyNetwork, width: 64}",
)
_TRANSFORMS = list_of(_CALL, "a list of calls, as in [{_target_: torchvision.transforms.v2.RandomVerticalFlip}]")

_SOURCE = ("name", "revision", "size", "prompt")
_RESNET_TRAINING = ("method", "lr", "weight_decay", "precision")
_INSTEAD = {
    "max_epochs": "trainer.max_epochs",
    "precision": "trainer.precision",
    "batch_size": "batch_size",
    "weight_decay": "optimizer.l2",
    "method": "methods",
}
"""Under fine-tuning, the job's own settings are those of the backbone."""


@dataclass(frozen=True)
class EncoderSettings:
    """Which backbone makes a job's features, and how it is trained. conf/encoder/ describes each field.

    There are three ways. With `finetune`, each method trains a backbone of its own. Otherwise a `name` is a frozen
    pretrained backbone, and without one, all methods share a ResNet-18 that is trained once and then frozen.
    """

    MEANT: ClassVar[dict[str, str]] = {"_target_": "encoder.network._target_", "num_workers": "encoder.workers"}

    enabled: bool = setting(False, SWITCH)
    name: str | None = setting(None, _NAME)
    revision: str | None = setting(None, TEXT.otherwise(None))
    size: int | None = setting(None, _SIZE.otherwise(None))
    weights: str | None = None
    max_epochs: int = setting(8, whole(0))
    method: str = setting("weighted", one_of("weighted", "raw"))
    batch_size: int = setting(32, whole(1))
    lr: float | str = setting("auto", POSITIVE.otherwise("auto"))
    weight_decay: float = setting(0.01, number(0))
    precision: str = "auto"
    prompt: str | None = setting(None, _PROMPT.otherwise(None))
    finetune: bool = setting(False, SWITCH)
    network: Mapping[str, Any] | None = setting(None, _CALL.otherwise(None))
    augment: Sequence[Mapping[str, Any]] | str = setting("auto", _TRANSFORMS.otherwise("auto"))
    warmup: float = setting(0.1, number(0, 1))
    patience: int | str | None = setting("auto", whole(1).otherwise("auto", None))
    workers: int | str = setting("auto", whole(0).otherwise("auto"))

    RESNET_LR: ClassVar[float] = 0.0003
    """What `lr` is for the ResNet-18 if it is auto."""

    def __post_init__(self) -> None:
        changed = {one.name for one in fields(self) if getattr(self, one.name) != one.default}
        self._refuse_unused(changed - {"lr"} if self.lr == self.RESNET_LR else changed)
        if self.network is not None and (self.name not in (None, "auto") or self.revision):
            raise InputError("encoder.network is a backbone of your own. Leave out encoder.name and encoder.revision.")
        if self.sees_training_rows and not self.finetune:
            whole(2).check("encoder.batch_size", self.batch_size)  # for batch normalisation

    def check_given(self, given: Mapping[str, Any]) -> None:
        """Refuse a setting that this encoder would not use, also if the user gave it its default value."""
        # An encoder's file states all its defaults, also where the user switches the encoder or its training off.
        whole_file = given.keys() & {"weights", "name"}
        if self.streams or not whole_file:
            self._refuse_unused({key for key, value in given.items() if value is not None})

    @property
    def pretrained(self) -> bool:
        """Whether the backbone is pretrained and stays frozen."""
        return self.enabled and self.name is not None and not self.finetune

    @property
    def streams(self) -> bool:
        """Whether images stay on disk, and are read a batch at a time."""
        return self.finetune or self.pretrained

    @property
    def sees_training_rows(self) -> bool:
        """Whether the backbone is trained on the job's own rows, so that folds of them are not held out."""
        return self.finetune or (self.enabled and not self.pretrained and self.max_epochs > 0)

    def _refuse_unused(self, keys: set[str]) -> None:
        if unused := sorted(keys - {"enabled", *self._used()}):
            raise InputError(self._refusal(unused[0]))

    def _used(self) -> tuple[str, ...]:
        if not self.enabled:
            return ("name",) if self.name == "auto" else ()
        if self.finetune:
            return (*_SOURCE, "finetune", "weights", "network", "augment", "lr", "warmup", "patience", "workers")
        if self.pretrained:
            frozen = (*_SOURCE, "batch_size", "finetune")
            return (*frozen, "max_epochs") if self.max_epochs == 0 else frozen
        untrained = ("weights", "max_epochs", "batch_size", "finetune")
        return (*untrained, *_RESNET_TRAINING) if self.max_epochs else untrained

    def _refusal(self, key: str) -> str:
        if not self.enabled:
            return (
                f"encoder.{key} is set, and there is no encoder. Leave it out, or choose one, as in encoder=pretrained."
            )
        if self.finetune:
            return f"encoder.{key} is not used in fine-tuning. Set {_INSTEAD[key]} instead."
        if self.pretrained:
            return f"A pretrained encoder stays frozen. Leave out encoder.{key}, or train it with +experiment=finetune."
        if key in _SOURCE:
            return f"encoder.{key} is for encoder=pretrained and +experiment=finetune. Set one of them, or data.size."
        if key in _RESNET_TRAINING:
            return f"With encoder.max_epochs=0 the encoder is not trained. Leave out encoder.{key}."
        return f"encoder.{key} is for +experiment=finetune. Set that, or leave it out."
