"""The settings under `encoder.`."""

from dataclasses import asdict, dataclass
from typing import Any

from bclightning.errors import InputError
from bclightning.settings.fields import POSITIVE, SWITCH, TEXT, Rule, number, one_of, setting, whole

_NAME = Rule(TEXT.holds, "a Hugging Face or timm name, a folder, or auto")
_SIZE = Rule(lambda value: whole(8).holds(value) and value <= 2048, "a number of pixels from 8 to 2048")
_EPOCHS = 8


@dataclass(frozen=True)
class EncoderSettings:
    """With a `name`, a frozen pretrained encoder; else the ResNet-18 that the job trains."""

    enabled: bool = setting(False, SWITCH)
    name: str | None = setting(None, _NAME)
    revision: str | None = setting(None, TEXT.otherwise(None))
    size: int | None = setting(None, _SIZE.otherwise(None))
    weights: str | None = None
    max_epochs: int = setting(_EPOCHS, whole(0))
    method: str = setting("weighted", one_of("weighted", "raw"))
    batch_size: int = setting(32, whole(1))
    lr: float = setting(0.0003, POSITIVE)
    weight_decay: float = setting(0.01, number(0))
    precision: str = "auto"

    def __post_init__(self) -> None:
        if self.name is None and (self.revision or self.size):
            raise InputError("encoder.revision and encoder.size are for encoder=pretrained. Set that, or data.size.")
        if self.name is not None and (self.weights or self.max_epochs not in (0, _EPOCHS)):
            raise InputError(
                "A pretrained encoder stays frozen. Leave out encoder.weights and encoder.max_epochs, which are for "
                "encoder=resnet18."
            )
        if self.name is None:
            whole(2).check("encoder.batch_size", self.batch_size)  # for batch normalisation

    @property
    def pretrained(self) -> bool:
        return self.enabled and self.name is not None

    @property
    def sees_training_rows(self) -> bool:
        """Whether the encoder is trained on the job's own rows, so that folds of them are not held out."""
        return self.enabled and not self.pretrained and self.max_epochs > 0

    def of_resnet(self) -> dict[str, Any]:
        """What the ResNet's cache entry depends on."""
        return {key: value for key, value in asdict(self).items() if key not in ("name", "revision", "size")}
