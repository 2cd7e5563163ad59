"""What is known of how a saved model was made. Most of it is in the folder of its job, if it still lies there."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bclightning.files import read_json
from bclightning.jobs.store.folder import STATE_FILE
from bclightning.jobs.store.seen import Seen
from bclightning.methods import method_named
from bclightning.saved import SavedModel
from bclightning.settings.stored import flatten


class ModelOrigin:
    """The job that made the model in `folder`.

    Attributes:
        settings: The job's, by keys such as "encoder.weights". There are none if the model has left its folder.
    """

    def __init__(self, folder: Path, model: SavedModel) -> None:
        self._folder = folder
        self._model = model
        self._job = folder.parent.parent
        self._state: dict[str, Any] = {}
        if folder.parent.name == "models" and folder.name == model.method:
            with suppress(OSError, ValueError, TypeError):
                self._state = dict(read_json(self._job / STATE_FILE))
        self.settings = flatten(self._state.get("settings", {}))

    def facts(self) -> dict[str, str]:
        """For the report, by heading."""
        state = self._state
        seed = self.settings.get("seed")
        method = method_named(self._model.method)
        facts = {
            "Folder": "/".join(self._folder.parts[-3 if state else -1 :]),
            "Method": f"{method.name}: {method.title}",
            "Backbone": _backbone(self._model, self.settings),
            "Trained on": f"{state['dataset']}, with seed {seed}" if "dataset" in state else "Not recorded.",
            "Split": state.get("split", ""),
            "Parts": "; ".join(f"{name}: {_size(part)}" for name, part in state.get("cohort", {}).items()),
            "Trained with": ", ".join(f"{name} {number}" for name, number in state.get("versions", {}).items()),
        }
        return {heading: text for heading, text in facts.items() if text}

    def overlap(self, marks: np.ndarray, groups: pd.Series | None) -> tuple[str, bool]:
        """What the model has seen of these rows and groups, as a sentence, and whether it is anything."""
        seen = Seen(self._job, self._model.method)
        rows = seen.rows_among(marks) if self._state else None
        if rows is None:
            return "Not checked: the model does not lie in a job's folder that records its training rows.", False
        said = f"{rows:,} of the {len(marks):,} rows"
        repeated = None if groups is None else seen.groups_among(groups)
        if groups is not None and repeated is not None:
            said += f" and {repeated:,} of the {groups.nunique():,} groups"
        return f"{said} match ones that it was trained or validated on.", bool(rows or repeated)

    def notices(self, name: str, overlap: str, grouped: bool) -> list[str]:
        """What a reader of the figures must be warned of."""
        notices = [self._state["notice"]] if self._state.get("notice") else []
        if overlap:
            notices.append(
                f"The model {name} has seen some of this data in training: {overlap} Unless they match by chance, "
                "that flatters its figures. Remove them."
            )
        if self._state.get("group") and not grouped:
            notices.append(
                "The training rows had groups, and none are named here. If several rows are one patient's, the "
                "intervals are too narrow. Set group to the column that says whose each row is."
            )
        return notices


def _backbone(model: SavedModel, settings: dict[str, Any]) -> str:
    """A model's folder does not say where its own weights started from, but its job's `settings` do."""
    steps = model.preprocessing
    backbone = steps.backbone
    if backbone is None and steps.reader is not None:
        return f"None: the model reads the pixels, at {steps.reader.size} a side."
    if backbone is None:
        return "None: the model reads the table's columns."
    parts = [backbone.label, "with weights of its own" if backbone.trained else "frozen"]
    if settings.get("encoder.finetune"):
        parts[1] = "trained with the method's loss"
    if settings.get("encoder.weights"):
        parts.append(f"from the weights {Path(str(settings['encoder.weights'])).name}")
    if backbone.size:
        parts.append(f"at {backbone.size} pixels")
    if steps.reader is not None and steps.reader.frames:
        parts.append(f"on clips of {steps.reader.frames} frames at stride {steps.reader.stride}")
    return ", ".join(parts)


def _size(part: dict[str, Any]) -> str:
    return f"{part['rows']:,} rows" + (f" of {part['groups']:,} groups" if part["groups"] else "")
