"""A trained model as a folder of JSON and safetensors. Loading one runs no code from it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from safetensors import SafetensorError
from torch import Tensor, nn

from bclightning.errors import InputError
from bclightning.files import read_json
from bclightning.methods import method_named
from bclightning.models.bounds import Bounds
from bclightning.models.folder import (
    DESCRIPTION_FILE,
    FolderWriter,
    check_files,
    check_finite,
    damaged,
    read_tensors,
    weights_of,
)
from bclightning.models.heads import describe_head, empty_head
from bclightning.models.layers import OwnHead
from bclightning.models.preprocessing import Preprocessing
from bclightning.objective import class_logits
from bclightning.scoring.priors import Prior, class_ratio, shift_logits

FORMAT_VERSION = 3
_HEAD_FILE = "head.safetensors"
_BOUNDS_FILE = "bounds.safetensors"


@dataclass(frozen=True)
class SavedModel:
    """One method's whole model, from a user's inputs to scores: what a job tests, saves and serves."""

    method: str
    classes: Sequence[Any]
    """The user's labels, largest class first. Of two, the second is the positive one."""
    prevalence: Sequence[float]
    """Each class's share of the training rows."""
    class_weights: Sequence[float]
    """The class ratio that the head's logits are for."""
    preprocessing: Preprocessing
    head: nn.Sequential
    threshold: float | None = None
    """With two classes, the positive one is predicted where `score_balanced` is above this."""
    bounds: Bounds | None = None

    @torch.no_grad()
    def logits(self, features: Tensor) -> Tensor:
        """(rows, classes), as trained."""
        rows = features.cpu()
        return class_logits(self.head(rows if self.bounds is None else self.bounds.apply(rows))).double()

    def balanced_logits(self, features: Tensor) -> Tensor:
        return shift_logits(self.logits(features), self.class_weights)

    def predict(self, features: Tensor, prevalence: Prior = "train") -> pd.DataFrame:
        """`score_balanced`, `probability` and `prediction`; with more classes, `probability_CLASS` for each."""
        return self.scores(self.balanced_logits(features), prevalence)

    def scores(self, balanced: Tensor, prevalence: Prior = "train") -> pd.DataFrame:
        """The same, from `balanced_logits`."""
        even = self.probabilities(balanced, "balanced")
        if broken := int(np.isnan(even).any(1).sum()):  # they would be called common
            raise InputError(
                f"The model gives no finite score for {broken:,} of {len(even):,} rows. Check them for wild values. "
                "If they have none, the model is damaged: copy its folder again."
            )
        real = self.probabilities(balanced, prevalence)
        chosen = self.decide(balanced, prevalence).numpy()
        shown = np.arange(len(chosen)), chosen if self.threshold is None else 1
        columns = {"score_balanced": even[shown], "probability": real[shown]}
        if self.threshold is None:
            columns |= {f"probability_{label}": real[:, c] for c, label in enumerate(self.classes)}
        return pd.DataFrame(columns | {"prediction": pd.Series(list(self.classes)).to_numpy()[chosen]})

    def probabilities(self, balanced: Tensor, prior: Prior) -> np.ndarray:
        if isinstance(prior, float) and len(self.classes) == 2:
            prior = [1 - prior, prior]  # a user's split may leave the positive class the larger in training
        ratio = class_ratio(prior, self.prevalence)
        return shift_logits(balanced, [1.0] * len(ratio), ratio).softmax(1).numpy()

    def decide(self, balanced: Tensor, prevalence: Prior = "train") -> Tensor:
        """Each row's predicted position in `classes`."""
        if self.threshold is not None:
            return (balanced.softmax(1)[:, 1] > self.threshold).long()
        prior = "balanced" if method_named(self.method).balances else prevalence
        return torch.from_numpy(self.probabilities(balanced, prior).argmax(1))

    def with_threshold(self, threshold: float | None) -> "SavedModel":
        """With another threshold on `score_balanced`; None keeps the saved one."""
        if threshold is not None and len(self.classes) > 2:
            raise InputError(f"A threshold needs two classes, and this model has {len(self.classes)}. Leave it out.")
        return self if threshold is None else replace(self, threshold=threshold)

    def save(self, folder: Path, encoder_from: Path | None = None) -> None:
        """Write the model's folder.

        Args:
            encoder_from: Another saved model. Files that are the same in both are shared by hard links.
        """
        head = self.head.flat() if isinstance(self.head, OwnHead) else self.head
        described = head.describe() if isinstance(head, OwnHead) else describe_head(head)
        writer = FolderWriter(Path(folder), encoder_from)
        writer.write_tensors(_HEAD_FILE, weights_of(head))
        if self.bounds is not None:
            writer.write_tensors(_BOUNDS_FILE, self.bounds._asdict())
        description = {
            "format_version": FORMAT_VERSION,
            "method": self.method,
            "classes": list(self.classes),
            "prevalence": list(self.prevalence),
            "class_weights": list(self.class_weights),
            "threshold": self.threshold,
            "head": described,
            "bounded": self.bounds is not None,
            **self.preprocessing.save(writer),
        }
        writer.finish(description)


def load_model(folder: str | Path, trust: Collection[str] = ()) -> SavedModel:
    """Read a model's folder, of any version. A damaged one is refused.

    Args:
        trust: For a model with a backbone of the user's own, the `_target_` names that may be imported and called to
            build it. The environment variable BCLIGHTNING_TRUST adds to them, with commas between.
    """
    folder = Path(folder)
    if not (folder / DESCRIPTION_FILE).is_file():
        raise InputError(f"{folder} holds no model.json. Name a model's own folder, such as RUN/models/bc.")
    try:
        stored = read_json(folder / DESCRIPTION_FILE)
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{folder} has format version {stored['format_version']}, and this bclightning reads up to "
                f"{FORMAT_VERSION}. Upgrade bclightning."
            )
        if stored["format_version"] >= 3:
            check_files(folder, stored["checksums"])
        numbers = {name: stored[name] for name in ("prevalence", "class_weights")}
        numbers["threshold"] = stored["threshold"] or 0
        check_finite(folder, {name: torch.tensor(values) for name, values in numbers.items()})
        described = stored["head"]
        head = OwnHead.empty(described) if "layers" in described else empty_head(described, len(stored["classes"]))
        head.load_state_dict(read_tensors(folder, _HEAD_FILE))
        steps = Preprocessing.load(folder, stored, [trust] if isinstance(trust, str) else trust)
        fields = {name: stored[name] for name in ("method", "classes", "prevalence", "class_weights", "threshold")}
        bounds = Bounds(**read_tensors(folder, _BOUNDS_FILE)) if stored.get("bounded") else None
        model = SavedModel(preprocessing=steps, head=head.eval(), bounds=bounds, **fields)
        if bounds is not None:
            model.logits(bounds.low[None].float())  # fails here if they belong to another head
        return model
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, RuntimeError, SafetensorError) as error:
        raise damaged(folder, f"{type(error).__name__}: {str(error).splitlines()[0]}") from error
