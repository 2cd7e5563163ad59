"""A trained model as a folder of JSON and safetensors. Loading one runs no code from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from bclightning.errors import InputError
from bclightning.files import read_json, write_json
from bclightning.losses import class_logits
from bclightning.models.heads import describe_head, empty_head
from bclightning.models.preprocessing import Preprocessing
from bclightning.models.weights import save_weights
from bclightning.scoring.priors import Prior, class_ratio, shift_logits

FORMAT_VERSION = 1


@dataclass(frozen=True)
class SavedModel:
    method: str
    classes: Sequence[Any]
    """The user's labels, largest class first."""
    prevalence: Sequence[float]
    """Each class's share of the training rows."""
    class_weights: Sequence[float]
    """The class ratio that the head's logits are for."""
    preprocessing: Preprocessing
    head: nn.Sequential
    threshold: float | None = None
    """With two classes, the rarer one is predicted where `score_balanced` is above this."""

    @torch.no_grad()
    def logits(self, features: Tensor) -> Tensor:
        """(rows, classes), as trained."""
        return class_logits(self.head(features.cpu())).double()

    def predict(self, features: Tensor, prevalence: Prior = "train") -> pd.DataFrame:
        """`score_balanced`, `probability` and `prediction`; with more classes, `probability_CLASS` for each."""
        logits = self.logits(features)
        if isinstance(prevalence, float) and len(self.classes) == 2:
            prevalence = [1 - prevalence, prevalence]  # a user's split may leave the rare class the larger in training
        ratio = class_ratio(prevalence, self.prevalence)
        balanced = shift_logits(logits, self.class_weights).softmax(1).numpy()
        real = shift_logits(logits, self.class_weights, ratio).softmax(1).numpy()
        if self.threshold is not None:
            chosen = (balanced[:, 1] > self.threshold).astype(int)
            columns = {"score_balanced": balanced[:, 1], "probability": real[:, 1]}
        else:
            chosen = (real if self.method == "raw" else balanced).argmax(1)
            rows = np.arange(len(chosen))
            columns = {"score_balanced": balanced[rows, chosen], "probability": real[rows, chosen]}
            columns |= {f"probability_{label}": real[:, c] for c, label in enumerate(self.classes)}
        return pd.DataFrame(columns | {"prediction": pd.Series(list(self.classes)).to_numpy()[chosen]})

    def save(self, folder: Path, encoder_from: Path | None = None) -> None:
        """`encoder_from` is a saved model with the same encoder, whose file is then shared by a hard link."""
        save_weights(self.head, folder / "head.safetensors")
        description = {
            "format_version": FORMAT_VERSION,
            "method": self.method,
            "classes": list(self.classes),
            "prevalence": list(self.prevalence),
            "class_weights": list(self.class_weights),
            "threshold": self.threshold,
            "head": describe_head(self.head),
            **self.preprocessing.save(folder, encoder_from),
        }
        write_json(folder / "model.json", description)


def load_model(folder: str | Path) -> SavedModel:
    folder = Path(folder)
    if not (folder / "model.json").is_file():
        raise InputError(f"{folder} holds no model.json. Name a model's own folder, such as RUN/models/bc.")
    try:
        stored = read_json(folder / "model.json")
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{folder} has format version {stored['format_version']}, and this bclightning reads up to "
                f"{FORMAT_VERSION}. Upgrade bclightning."
            )
        head = empty_head(stored["head"], len(stored["classes"]))
        head.load_state_dict(load_file(folder / "head.safetensors"))
        steps = Preprocessing.load(folder, stored)
        fields = {name: stored[name] for name in ("method", "classes", "prevalence", "class_weights", "threshold")}
        return SavedModel(preprocessing=steps, head=head, **fields)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, RuntimeError, SafetensorError) as error:
        cause = f"{type(error).__name__}: {str(error).splitlines()[0]}"
        raise InputError(f"The model in {folder} is damaged ({cause}). Copy the whole folder again.") from error
