"""The settings under `tracking.`."""

from dataclasses import dataclass

from bclightning.settings.fields import SWITCH, TEXT, setting


@dataclass(frozen=True)
class TrackingSettings:
    enabled: bool = setting(True, SWITCH)
    uri: str | None = None
    experiment: str = setting("bclightning", TEXT)
    log_model: bool | None = setting(None, SWITCH.otherwise(None))
