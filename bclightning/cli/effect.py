"""The work of `python -m bclightning.effect`."""

from typing import Any

import numpy as np
import pandas as pd
from omegaconf import DictConfig

from bclightning.causal import TreatmentEffect, treatment_effect
from bclightning.cli.analysis import Analysis
from bclightning.cli.config import built, typed
from bclightning.cli.terminal import complain, say, show_table
from bclightning.data.tables import numeric_column, read_labels
from bclightning.data.tables.cells import fold
from bclightning.errors import InputError, listing
from bclightning.settings.commands import EffectSettings

_TREATED_OF = {("0", "1"): "1", ("false", "true"): "true", ("no", "yes"): "yes"}


def estimate_effects(config: DictConfig) -> None:
    settings = built(typed(EffectSettings, config), "generator", "outcome_model")
    analysis = Analysis(settings, config, "effect")
    table = analysis.read("treatment", "outcome")
    treatment, outcome = table.roles.columns
    data = table.features, _treated(table.roles[treatment], settings.data.treated), numeric_column(table.roles, outcome)
    if not settings.restore_prevalence:
        complain("Warning: with restore_prevalence=false, a wrong outcome model biases the estimate.", "yellow")
    names = ("estimand", "generator", "rho", "l2", "calibrate", "outcome_model", "folds", "clip", "restore_prevalence")
    options: dict[str, Any] = {name: getattr(settings, name) for name in names}
    options["one_hot_groups"] = table.one_hot_groups
    effects = {
        method: treatment_effect(*data, method=method, random_state=settings.seed, **options)
        for method in settings.methods
    }
    show_table(
        f"Average effect on {outcome}, over {'all rows' if settings.estimand == 'ate' else 'the treated'}",
        ["method", "estimate", "std error", "95% interval", "clipped", "effective treated / controls", "imbalance"],
        [[method, *_cells(effect)] for method, effect in effects.items()],
    )
    say("Imbalance is the largest gap between the arms' covariate means, in SDs, before and after weighting.")
    metrics = {method: _metrics(effect) for method, effect in effects.items()}
    results = [analysis.params(method) | {"estimand": settings.estimand} | values for method, values in metrics.items()]
    analysis.finish({"results.csv": pd.DataFrame(results)}, metrics)


def _treated(column: pd.Series, value: Any) -> np.ndarray:
    """Which rows are treated. The wrong guess would flip the effect's sign, so only clear codings are detected."""
    labels = read_labels(column)
    levels = [fold(name) for name in labels.names]
    found = f"The treatment column {column.name!r} has the values {listing(labels.names)}"
    if len(levels) != 2:
        raise InputError(f"{found}. Keep the rows of two arms.")
    level = _TREATED_OF.get((min(levels), max(levels))) if value is None else fold(value)
    if level not in levels:
        raise InputError(f"{found}. Set data.treated to the one that marks the treated rows.")
    code = levels.index(level)
    treated = labels.codes == code
    say(f"{treated.sum():,} of {len(treated):,} rows are treated: {column.name} = {labels.names[code]}")
    return treated


def _metrics(effect: TreatmentEffect) -> dict[str, float]:
    low, high = effect.interval()
    return dict(
        estimate=effect.estimate, std_error=effect.std_error, ci_low=low, ci_high=high, **effect.overlap._asdict()
    )


def _cells(effect: TreatmentEffect) -> list[str]:
    """The figures go as far as the standard error's third digit."""
    decimals = int(np.clip(2 - np.floor(np.log10(effect.std_error or 1)), 0, 12))
    estimate, error, low, high = (f"{x:,.{decimals}f}" for x in (effect.estimate, effect.std_error, *effect.interval()))
    overlap = effect.overlap
    return [
        estimate,
        error,
        f"{low} to {high}",
        f"{overlap.clipped:.1%}",
        f"{overlap.effective_treated:,.0f} / {overlap.effective_controls:,.0f}",
        f"{overlap.imbalance_before:.2f} -> {overlap.imbalance_after:.2f}",
    ]
