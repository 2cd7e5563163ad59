"""What a job's result depends on, beside its data. The defaults are those of `+experiment=table`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

from bclightning.errors import InputError
from bclightning.methods import SOLVABLE, method_named
from bclightning.settings.encoder import EncoderSettings
from bclightning.settings.fields import POSITIVE, SWITCH, Rule, list_of, number, one_of, section, setting, whole

if TYPE_CHECKING:
    from bclightning.objective import Guards
    from bclightning.scoring.decision import Decision


def _known_methods(value: Any) -> bool:
    if not (isinstance(value, list | tuple) and value and len(set(map(str, value))) == len(value)):
        raise InputError(f"methods is {value!r}. List each method once, as in methods=[syn,bc].")
    for method in value:
        method_named(method, SOLVABLE)
    return True


METHOD_LIST = Rule(_known_methods, "")
RHO = number(0, 1, "a number from 0 (the class centroid) to 1 (no shrinkage)")
PENALTY = number(0).otherwise("auto")
_DEVICE_LIST = list_of(whole(0), "")
_DEVICES = Rule(lambda value: whole(1).holds(value) or (_DEVICE_LIST.holds(value) and bool(value)), "a count, a list")


@dataclass(frozen=True)
class OptimizerSettings:
    name: str = setting("adam", one_of("adam", "adamw", "sgd"))
    lr: float | str = setting("auto", POSITIVE.otherwise("auto"))
    l2: float | str = setting("auto", PENALTY)


@dataclass(frozen=True)
class ModelSettings:
    hidden: Sequence[int] = setting((), list_of(whole(1), "a list of layer widths, such as [64,64]"))


@dataclass(frozen=True)
class TrainerSettings:
    max_epochs: int | str = setting("auto", whole(1).otherwise("auto"))
    accelerator: str = "auto"
    devices: int | str | Sequence[int] = setting(1, _DEVICES.otherwise("auto", -1))
    precision: str | int = "32-true"
    more: Mapping[str, Any] = field(default_factory=dict, metadata={"rest": True})
    """Any other argument of Lightning's `Trainer`."""

    def arguments(self) -> dict[str, Any]:
        devices = list(self.devices) if isinstance(self.devices, tuple) else self.devices
        named = {"max_epochs": self.max_epochs, "accelerator": self.accelerator, "precision": self.precision}
        return {**named, "devices": devices, **self.more}


@dataclass(frozen=True)
class JobSettings:
    """conf/train.yaml describes each field."""

    MEANT: ClassVar[dict[str, str]] = {
        "threshold": "decision.recall, or threshold= of the predict command",
        "method": "methods",
        "epochs": "trainer.max_epochs",
    }
    """Keys that people try, and that no likeness of spelling would place."""

    seed: int = setting(0, whole(0))
    methods: Sequence[str] = setting(SOLVABLE, METHOD_LIST)
    generator: Any = "smote"
    """A name, a `Generator` or an outside object; from a config, the mapping that builds one."""
    rho: float = setting(1.0, RHO)
    generation_size: int | None = setting(None, whole(1).otherwise(None))
    synthetic_minority: int | None = setting(None, whole(0).otherwise(None))
    synthetic_majority: int | None = setting(None, whole(1).otherwise(None))
    fractions: Sequence[float] = setting(
        (0.6, 0.2, 0.2), list_of(number(1e-9, 1), "three positive shares that sum to 1")
    )
    batch_size: int | str | None = setting("auto", whole(1).otherwise("auto", None))
    calibrate: bool = setting(True, SWITCH)
    f_beta: float = setting(2.0, POSITIVE)
    optimizer: OptimizerSettings = section(OptimizerSettings)
    model: ModelSettings = section(ModelSettings)
    trainer: TrainerSettings = section(TrainerSettings)
    encoder: EncoderSettings = section(EncoderSettings)
    decision: "Decision" = section("bclightning.scoring.decision:Decision")
    guards: "Guards" = section(
        "bclightning.objective:Guards",
        max_blocks=whole(1),
        align=SWITCH,
        loss_cap=POSITIVE.otherwise(None),
        non_negative=SWITCH,
        strengths=list_of(number(0), "a list of numbers, 0 or more, such as [0,0.5,1]"),
        margin=number(0),
        training_margin=number(0).otherwise(None),
        max_growth=number(1).otherwise(None),
    )

    @property
    def solved(self) -> bool:
        """Whether heads are solved to their optimum. Any setting that only a training loop reads asks for the loop."""
        trainer, plain = self.trainer, TrainerSettings()
        loop = (trainer.max_epochs, trainer.precision, self.optimizer.name, self.optimizer.lr)
        untouched = loop == (plain.max_epochs, plain.precision, "adam", "auto") and not trainer.more
        return untouched and self.batch_size in ("auto", None) and not self.model.hidden
