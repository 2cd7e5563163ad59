"""What a job's result depends on, beside its data. The defaults are those of `+experiment=table`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

from bclightning.errors import InputError
from bclightning.methods import SOLVABLE, TABLE, method_named
from bclightning.settings.encoder import EncoderSettings
from bclightning.settings.fields import (
    POSITIVE,
    SWITCH,
    Rule,
    list_of,
    number,
    one_of,
    open_section,
    section,
    setting,
    whole,
)

if TYPE_CHECKING:
    from bclightning.objective import Guards
    from bclightning.scoring.decision import Decision


def _methods_among(allowed: Sequence[str]) -> Rule:
    def holds(value: Any) -> bool:
        if not (isinstance(value, list | tuple) and value and len(set(map(str, value))) == len(value)):
            raise InputError(f"methods is {value!r}. List each method once, as in methods=[syn,bc].")
        for method in value:
            method_named(method, allowed)
        return True

    return Rule(holds, "")


METHOD_LIST = _methods_among(SOLVABLE)
FRACTIONS = (0.6, 0.2, 0.2)
DATA_RULES = {
    "positive": Rule(lambda value: value is None or isinstance(value, str | Real), "one of the target's labels"),
    "folds": whole(2).otherwise(None),
}
"""The keys under `data.` that the job reads, whichever loader reads the others."""
RHO = number(0, 1, "a number from 0 (the class centroid) to 1 (no shrinkage)")
PENALTY = number(0).otherwise("auto")
_DEVICE_LIST = list_of(whole(0), "")
_DEVICES = Rule(lambda value: whole(1).holds(value) or (_DEVICE_LIST.holds(value) and bool(value)), "a count, a list")


@dataclass(frozen=True)
class OptimizerSettings:
    """The settings under `optimizer.`."""

    name: str = setting("adam", one_of("adam", "adamw", "sgd"))
    lr: float | str = setting("auto", POSITIVE.otherwise("auto"))
    l2: float | str = setting("auto", PENALTY)


@dataclass(frozen=True)
class ModelSettings:
    """The settings under `model.`, which shape the head."""

    hidden: Sequence[int] = setting((), list_of(whole(1), "a list of layer widths, such as [64,64]"))


@dataclass(frozen=True)
class TrainerSettings:
    """The settings under `trainer.`, which become arguments of Lightning's `Trainer`."""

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
    """The settings of one job. conf/train.yaml describes each field."""

    MEANT: ClassVar[dict[str, str]] = {
        "threshold": "decision.recall, or threshold= of the predict command",
        "method": "methods",
        "positive": "data.positive",
        "folds": "data.folds",
        "epochs": "trainer.max_epochs",
    }
    """Keys that people try, and that no likeness of spelling would place."""

    seed: int = setting(0, whole(0))
    methods: Sequence[str] = setting(SOLVABLE, _methods_among(tuple(TABLE)))
    data: Mapping[str, Any] = open_section(**DATA_RULES)
    loss: Any = None
    """The user's own loss of (logits, labels); from a config, the mapping that builds one."""
    generator: Any = "smote"
    """A name, a `Generator` or an outside object; from a config, the mapping that builds one."""
    rho: float = setting(1.0, RHO)
    generation_size: int | None = setting(None, whole(1).otherwise(None))
    synthetic_minority: int | None = setting(None, whole(0).otherwise(None))
    synthetic_majority: int | None = setting(None, whole(1).otherwise(None))
    fractions: Sequence[float] = setting(FRACTIONS, list_of(number(1e-9, 1), "three positive shares that sum to 1"))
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

    def __post_init__(self) -> None:
        methods = [TABLE[name] for name in self.methods]
        takers = [method.name for method in methods if method.takes_loss]
        if takers and not self.has_loss:
            raise InputError(
                f"The method {takers[0]} trains with a loss of your own, and none is given. Set loss._target_ to its "
                "class, such as torch.nn.CrossEntropyLoss, or pass loss= to compare."
            )
        if self.has_loss and not (self.loss.get("_target_") if isinstance(self.loss, Mapping) else callable(self.loss)):
            raise InputError(f"loss is {self.loss!r}. Name its class by loss._target_, or give compare a callable.")
        if self.has_loss and not takers:
            raise InputError("A loss is given, and no method would use it. Add custom to methods.")
        if self.encoder.finetune and (blends := [method.name for method in methods if method.blends]):
            raise InputError(
                f"The method {blends[0]} blends heads on one set of features, and fine-tuning gives each method its "
                "own. Leave it out of methods, or keep the encoder frozen."
            )

    @property
    def has_loss(self) -> bool:
        """Whether the user gives a loss. A config's group stands for none while all its keys are null."""
        if isinstance(self.loss, Mapping):
            return any(value is not None for value in self.loss.values())
        return self.loss is not None

    @property
    def positive(self) -> Any:
        """The label of the class that scores and decisions are about, if the user names it."""
        return self.data.get("positive")

    @property
    def folds(self) -> int | None:
        return self.data.get("folds")

    @property
    def solved(self) -> bool:
        """Whether heads are solved to their optimum, and not trained in Lightning.

        Any setting or method that only a training loop can serve asks for the loop. All heads then train in it, so
        that they are compared on equal terms.
        """
        if self.encoder.finetune or any(TABLE[name].on_logits for name in self.methods):
            return False
        plain = TrainerSettings()
        loop = (self.trainer.max_epochs, self.trainer.precision, self.optimizer.name, self.optimizer.lr)
        untouched = loop == (plain.max_epochs, plain.precision, "adam", "auto") and not self.trainer.more
        return untouched and self.batch_size in ("auto", None) and not self.model.hidden
