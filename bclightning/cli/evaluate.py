"""The evaluate command: saved models on a labelled table, manifest or folder of class folders."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

from bclightning.cli.config import typed
from bclightning.cli.evaluate_input import LabelledInput, labels_are_ef, read_labelled
from bclightning.cli.model_origin import ModelOrigin
from bclightning.cli.terminal import complain, say, show_table
from bclightning.data.echonet import EF_THRESHOLD
from bclightning.data.loaded import existing_path
from bclightning.errors import InputError, listing
from bclightning.evaluation import EvaluationResult, ScoredModel
from bclightning.jobs.store.folder import STATE_FILE
from bclightning.jobs.store.seen import row_marks
from bclightning.methods import method_named
from bclightning.saved import SavedModel, load_model
from bclightning.scoring.metrics import DEFAULT_BETA
from bclightning.scoring.predictions import Predictions
from bclightning.scoring.priors import class_ratio, shift_logits
from bclightning.settings.commands import EvaluateSettings

_OUTPUTS = ("metrics.csv", "metrics.tex", "report.html")
_LONGEST_NAME = 28


def evaluate_models(config: DictConfig) -> None:
    settings = typed(EvaluateSettings, config)
    folders = _named_folders(settings.model_dir)
    models = {name: load_model(folder).with_threshold(settings.threshold) for name, folder in folders.items()}
    first = _check_alike(models)
    source = existing_path(settings.input, "input", "a labelled table, or a folder of class folders")
    output = Path(str(settings.output)).expanduser()
    _check_output(output, source)
    origins = {name: ModelOrigin(folder, models[name]) for name, folder in folders.items()}
    notices = []
    if settings.ef_threshold is None and labels_are_ef(source, first, settings):
        recorded = _recorded(origins, "data.ef_threshold")
        if recorded is None:
            notices.append(
                f"No job's folder says which EF counted as low in training, so it is taken to be one below "
                f"{EF_THRESHOLD}. If it was another, set ef_threshold."
            )
        settings = replace(settings, ef_threshold=EF_THRESHOLD if recorded is None else recorded)
    beta = settings.f_beta or _recorded(origins, "f_beta") or DEFAULT_BETA
    labelled = read_labelled(source, first, settings)
    notices += labelled.notices
    labelled.cohort.subgroups()  # a column with too many values should not wait for the scores
    outputs = {name: _score(model, labelled) for name, model in models.items()}
    readable = np.logical_and.reduce([read for read, _, _ in outputs.values()])
    if not readable.any():
        raise InputError(f"None of the files of {source} can be read. Restore them, or correct input.")
    cohort = labelled.cohort.select(np.flatnonzero(readable))
    if not readable.all():
        notices.append(f"{(~readable).sum():,} of {len(readable):,} files cannot be read, and are left out.")
    scored = {}
    for name, (read, balanced, marks) in outputs.items():
        origin = origins[name]
        overlap, seen = origin.overlap(marks[readable[read]], cohort.groups)
        notices += origin.notices(name, overlap if seen else "", cohort.groups is not None)
        model = _scored_model(name, models[name], balanced[readable[read]], first.classes, settings)
        scored[name] = replace(model, facts={**origin.facts(), **model.facts, "Seen before": overlap})
    notices = list(dict.fromkeys(notices))
    for notice in notices:
        complain(f"Warning: {notice}", "yellow")
    facts = {"Input": labelled.description}
    if cohort.groups is not None:
        facts["Groups"] = f"The column {cohort.groups.name!r}"
    result = EvaluationResult(
        cohort,
        scored,
        per_group=settings.per_group,
        resamples=settings.resamples,
        seed=settings.seed,
        beta=beta,
        notices=notices,
        facts=facts,
    )
    result.save(output)
    for table in result.text_tables():
        show_table(*table)
    say("\n".join(result.sentences()))
    say(f"{', '.join(_OUTPUTS)} are in {output.absolute()}")


def _named_folders(given: str | Sequence[str] | None) -> dict[str, Path]:
    """Models are named by their folders, or by their runs' too, or where that is too long to print by a number."""
    listed = list(given) if isinstance(given, list | tuple) and given else [given or None]
    what = "a saved model's folder, such as RUN/models/bc, or a list of them"
    folders = [existing_path(one, "model", what).resolve() for one in listed]
    if len(set(folders)) < len(folders):
        raise InputError(f"model names a folder twice: {listing(listed)}. Name each once.")
    own = [folder.name for folder in folders]
    runs = [folder.parents[1] if folder.parent.name == "models" else folder.parent for folder in folders]
    with_runs = [f"{run.name}/{name}" for run, name in zip(runs, own, strict=True)]
    if len(set(own)) == len(own):
        return dict(zip(own, folders, strict=True))
    if len(set(with_runs)) == len(own) and max(map(len, with_runs)) <= _LONGEST_NAME:
        return dict(zip(with_runs, folders, strict=True))
    numbered = {f"{folder.name} ({number})": folder for number, folder in enumerate(folders, start=1)}
    say("\n".join(f"{name} is {folder}" for name, folder in numbered.items()))
    return numbered


def _recorded(origins: dict[str, ModelOrigin], key: str) -> float | None:
    """A setting of the models' jobs, which must agree on it. None if no job's folder tells."""
    values = {origin.settings[key] for origin in origins.values() if key in origin.settings}
    if len(values) > 1:
        raise InputError(
            f"The models were trained with different {key}: {listing(sorted(values))}. They are compared on one, so "
            f"set {key.removeprefix('data.')}."
        )
    return next(iter(values), None)


def _check_alike(models: dict[str, SavedModel]) -> SavedModel:
    """Returns the first."""
    (first_name, first), *others = models.items()
    for name, model in others:
        if model.preprocessing.kind != first.preprocessing.kind:
            kinds = f"{first_name} takes {first.preprocessing.kind}, and {name} takes {model.preprocessing.kind}"
            raise InputError(f"The model {kinds}. Evaluate each on its own input.")
        ordered = list if len(first.classes) == 2 else sorted
        if ordered(map(str, model.classes)) != ordered(map(str, first.classes)):
            raise InputError(
                f"The model {first_name} has the classes {listing(first.classes)}, and {name} has "
                f"{listing(model.classes)}. Models are compared only if their classes are the same and, of two, also "
                "the positive one, which is the last. Evaluate each by itself."
            )
    return first


def _check_output(output: Path, source: Path) -> None:
    if output.is_file() or output.suffix.lower() in (".csv", ".html", ".tex"):
        raise InputError(f"output is {str(output)!r}. Set it to a folder, for {', '.join(_OUTPUTS)}.")
    reports_a_job = (output / "summary.csv").exists() and (output / "report.html").exists()
    overwrites_input = source.resolve() in [(output / name).resolve() for name in _OUTPUTS]
    if (output / STATE_FILE).exists() or reports_a_job or overwrites_input:
        what = "the input" if overwrites_input else "the report of a job or a sweep"
        raise InputError(f"output is {str(output)!r}, where {what} would be overwritten. Choose another folder.")


def _score(model: SavedModel, labelled: LabelledInput) -> tuple[np.ndarray, Tensor, np.ndarray]:
    """Whether each row can be read, and the balanced logits and the marks of those that can."""
    readable = []
    logits = []
    marks = []
    for part in labelled.parts(model.preprocessing):
        readable.append(~np.isin(np.arange(len(part.identifiers)), part.unread))
        logits.append(model.balanced_logits(part.features))
        marks.append(row_marks(model.preprocessing, part.features))
    return np.concatenate(readable), torch.cat(logits), np.concatenate(marks)


def _scored_model(
    name: str, model: SavedModel, balanced: Tensor, classes: Sequence[object], settings: EvaluateSettings
) -> ScoredModel:
    """As a job scores it, with its classes in the order of `classes`."""
    if broken := int((~balanced.isfinite()).any(1).sum()):
        raise InputError(f"The model {name} gives no finite score for {broken:,} rows. Check them for wild values.")
    order = [list(map(str, model.classes)).index(str(label)) for label in classes]
    prior = "train" if settings.prevalence is None else settings.prevalence
    if isinstance(prior, float) and len(classes) == 2:
        prior = [1 - prior, prior]
    ratio = np.array(class_ratio(prior, model.prevalence))
    prevalence = (ratio / ratio.sum() if settings.prevalence is not None else ratio[order]).tolist()
    predicted = torch.tensor(order).argsort()[model.decide(balanced, np.array(prevalence)[np.argsort(order)].tolist())]
    risk = shift_logits(balanced[:, order], [1.0] * len(order), prevalence)
    balances = method_named(model.method).balances
    predictions = Predictions.from_logits(balanced[:, order] if balances else risk, risk, predicted)
    source = "as in training" if settings.prevalence is None else "as stated"
    facts = {"Risks": f"For each class's share, {source}."}
    threshold = None
    if model.threshold is not None:
        flagged = model.threshold * prevalence[1]
        threshold = flagged / (flagged + (1 - model.threshold) * prevalence[0])
        whose = "the model's own" if settings.threshold is None else "as stated"
        facts["Risks"] = f"For a prevalence of {100 * prevalence[1]:.3g}%, {source}."
        facts["Threshold"] = f"{model.threshold:.4g} on the balanced score, {whose}. As a risk it is {threshold:.4g}."
    return ScoredModel(predictions, threshold, prevalence, balances, facts)
