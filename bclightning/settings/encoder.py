"""The settings under `encoder.`."""

from dataclasses import dataclass

from bclightning.settings.fields import POSITIVE, SWITCH, number, one_of, setting, whole


@dataclass(frozen=True)
class EncoderSettings:
    enabled: bool = setting(False, SWITCH)
    weights: str | None = None
    max_epochs: int = setting(8, whole(0))
    method: str = setting("weighted", one_of("weighted", "raw"))
    batch_size: int = setting(32, whole(2))
    lr: float = setting(0.0003, POSITIVE)
    weight_decay: float = setting(0.01, number(0))
    precision: str = "auto"

    @property
    def sees_training_rows(self) -> bool:
        """Whether the encoder is trained on the job's own rows, so that folds of them are not held out."""
        return self.enabled and self.max_epochs > 0
