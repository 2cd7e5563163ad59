"""The settings of each command. The files in conf/ describe them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from bclightning.settings.fields import (
    COLUMNS,
    POSITIVE,
    SWITCH,
    TEXT,
    Rule,
    list_of,
    number,
    one_of,
    open_section,
    section,
    setting,
    whole,
)
from bclightning.settings.job import DATA_RULES, METHOD_LIST, PENALTY, RHO, JobSettings
from bclightning.settings.tracking import TrackingSettings

if TYPE_CHECKING:
    from bclightning.data.tables import ReadOptions

_READ_OPTIONS = "bclightning.data.tables:ReadOptions"
_FOLDER = Rule(lambda value: isinstance(value, str), "a folder")
_PERCENTAGE = number(0, 100, "a percentage")
_SHARE = number(1e-300, 1 - 1e-16)
_SHARES = list_of(number(1e-300), "")
_PREVALENCE = Rule(
    lambda value: value is None or _SHARE.holds(value) or _SHARES.holds(value),
    "a number between 0 and 1, such as 0.02, or a list with each class's share",
)


@dataclass(frozen=True)
class TrainSettings(JobSettings):
    data: Mapping[str, Any] = open_section(
        **DATA_RULES,
        **dict.fromkeys(("categorical", "numeric", "drop", "text"), COLUMNS),
        skip_bad_images=SWITCH,
        skip_bad_videos=SWITCH,
        ef_threshold=_PERCENTAGE,
        digits=list_of(whole(0), "a list of digits, such as [0,1,2]"),
        tail=number(0, remedy="a number above 0 and at most 1"),
    )
    """The loader, as `_target_`, and its arguments, beside the keys that the job reads."""
    export_synthetic: int = setting(0, whole(0))
    cache_dir: str = setting("cache", _FOLDER)
    checkpoint_seconds: float = setting(30, number(0))
    tracking: TrackingSettings = section(TrackingSettings)
    read: "ReadOptions" = section(_READ_OPTIONS)

    @property
    def cache_path(self) -> Path:
        return Path(self.cache_dir).expanduser().absolute()


@dataclass(frozen=True)
class PredictSettings:
    MEANT: ClassVar[dict[str, str]] = {"cutoff": "threshold", "prior": "prevalence"}

    model_dir: str | None = None
    input: str | None = None
    output: str = setting("predictions.csv", TEXT._replace(remedy="a CSV file"))
    id: str | None = None
    image_column: str = "path"
    skip_bad_files: bool = setting(False, SWITCH)
    prevalence: float | Sequence[float] | None = setting(None, _PREVALENCE)
    threshold: float | None = setting(None, number(0, 1).otherwise(None))
    read: "ReadOptions" = section(_READ_OPTIONS)


@dataclass(frozen=True)
class EvaluateSettings:
    """The settings of the evaluate command."""

    MEANT: ClassVar[dict[str, str]] = PredictSettings.MEANT

    model_dir: str | Sequence[str] | None = None
    input: str | None = None
    target: str | None = None
    group: str | None = None
    by: Sequence[str] = setting((), COLUMNS)
    per_group: str | None = setting(None, one_of("mean", "max", None))
    weight: str | None = None
    output: str = setting("evaluation", TEXT._replace(remedy="a folder"))
    image_column: str = "path"
    skip_bad_files: bool = setting(False, SWITCH)
    prevalence: float | Sequence[float] | None = setting(None, _PREVALENCE)
    threshold: float | None = setting(None, number(0, 1).otherwise(None))
    ef_threshold: float | None = setting(None, _PERCENTAGE.otherwise(None))
    f_beta: float | None = setting(None, POSITIVE.otherwise(None))
    resamples: int = setting(1000, whole(100))
    seed: int = setting(0, whole(0))
    read: "ReadOptions" = section(_READ_OPTIONS)


@dataclass(frozen=True)
class TableColumns:
    path: str | None = None
    categorical: Sequence[str] = setting((), COLUMNS)
    numeric: Sequence[str] = setting((), COLUMNS)
    drop: Sequence[str] = setting((), COLUMNS)


@dataclass(frozen=True)
class EffectColumns(TableColumns):
    treatment: str | None = None
    treated: Any = None
    outcome: str | None = None


@dataclass(frozen=True)
class TransferColumns(TableColumns):
    task: str | None = None
    target: str | None = None


@dataclass(frozen=True)
class AnalysisSettings:
    """What `effect` and `transfer` share."""

    seed: int = setting(0, Rule(lambda seed: whole(0).holds(seed) and seed < 2**32, f"a whole number below {2**32:,}"))
    methods: Sequence[str] = setting(("weighted", "bc"), METHOD_LIST)
    generator: Any = "smote"
    rho: float = setting(1.0, RHO)
    l2: float | str = setting("auto", PENALTY)
    calibrate: bool | str = setting("auto", SWITCH.otherwise("auto"))
    folds: int = 5
    data: TableColumns = section(TableColumns)
    tracking: TrackingSettings = section(TrackingSettings)
    read: "ReadOptions" = section(_READ_OPTIONS)


@dataclass(frozen=True)
class EffectSettings(AnalysisSettings):
    data: EffectColumns = section(EffectColumns)
    estimand: str = "ate"
    outcome_model: Any = None
    clip: Any = "auto"
    restore_prevalence: bool = setting(True, SWITCH)


@dataclass(frozen=True)
class TransferSettings(AnalysisSettings):
    data: TransferColumns = section(TransferColumns)
    rank: Any = "auto"
    max_rank: int | None = None


@dataclass(frozen=True)
class StudyData:
    root: str | None = None


@dataclass(frozen=True)
class ReproduceSettings:
    study: Mapping[str, Any] = open_section()
    replicates: int = 100
    settings: Sequence[str] | None = None
    seed: int = 0
    data: StudyData = section(StudyData)
    cache_dir: str = setting("cache", _FOLDER)
    tracking: TrackingSettings = section(TrackingSettings)
