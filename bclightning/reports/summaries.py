"""The statistics of a sweep. Only results with the same data and settings are pooled, and only equal seeds paired."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bclightning.methods import TABLE
from bclightning.reports.sweeps import SETUP, Sweep
from bclightning.scoring.estimates import Interval
from bclightning.scoring.repeats import Design, design_of, seed_interval

_LOSS = "test_balanced_bce"
_BASELINES = {
    "syn": ("improvement", "ci_low", "ci_high"),
    "weighted": ("gain_over_weighted", "weighted_ci_low", "weighted_ci_high"),
}
_OVER_RIVAL = ("gain_over_rival", "rival_ci_low", "rival_ci_high")
_MEANS = ("val_balanced_bce", "val_roc_auc", "test_roc_auc")


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """summary.csv: a row for each (data, settings, generator, rho, method). Positive gains favour the method.

    One seed gets no interval, since it does not show how much another training would differ.
    """
    rows = []
    for key, jobs in results.groupby([*SETUP, "rho"], sort=False):
        methods = by_method(jobs)
        rival = best_rival(jobs)
        for method, own in methods.items():
            row = dict(zip([*SETUP, "rho"], key, strict=True))
            row |= {"method": method, "n": len(own), "mean": own[_LOSS].mean(), "sd": own[_LOSS].std()}
            gains = own["gain_over_syn"].dropna()
            row |= _gain_columns(methods, method, "syn", _BASELINES["syn"])
            row |= {"wins": (gains > 0).sum() if len(gains) else None, "pairs": len(gains)}
            row |= _gain_columns(methods, method, "weighted", _BASELINES["weighted"])
            row |= {"delta0": own["delta0"].mean(), "runaways": own["runaway"].sum(), "rival": rival}
            row |= _gain_columns(methods, method, rival, _OVER_RIVAL)
            rows.append(row | _means(own))
    return pd.DataFrame(rows).astype({"wins": "Int64"})


def by_method(jobs: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return {str(method): own for method, own in jobs.groupby("method", sort=False)}


def best_rival(jobs: pd.DataFrame, loss: str = "val_balanced_bce") -> str | None:
    """Of the methods that one would use without this package, the one with the lowest `loss`."""
    losses = jobs.groupby("method", sort=False)[loss].mean().dropna()
    return min((method for method in losses.index if TABLE[method].is_rival), key=losses.__getitem__, default=None)


def paired_gain(own: pd.DataFrame, baseline: pd.DataFrame, fewest_seeds: int = 1) -> Interval:
    """By how much the test loss of some results lies below that of others, over the seeds that both have."""
    others = {row["seed"]: row for row in _scored(baseline)}
    pairs = [(others[row["seed"]], row) for row in _scored(own) if row["seed"] in others]
    gains = [theirs[_LOSS] - ours[_LOSS] for theirs, ours in pairs]
    found = seed_interval(gains, [[_term(1, theirs), _term(-1, ours)] for theirs, ours in pairs])
    return found if len(pairs) >= fewest_seeds else Interval(found.value)


def rank_settings(sweep: Sweep) -> pd.DataFrame:
    """A row for each swept setting of each data set, with its best method, ranked on validation rows.

    `loss_gap`, `gap_low` and `gap_high` say how far its test loss lies above that of the first. Of several
    test sets, these are of the one that `test_set` names.
    """
    results = sweep.results.assign(swept=sweep.results["folder"].map(sweep.swept))
    rows = []
    for dataset, jobs in results.groupby("dataset", sort=False):
        test_set = next(iter(sweep.states[jobs["folder"].iloc[0]].get("test_sets", ())), "")
        unchanged = _unchanged_methods(jobs)
        leaders = [_leader(own, unchanged) for _, own in jobs.groupby([*SETUP, "rho"], sort=False)]
        if len(leaders) < 2:
            continue
        leaders.sort(key=_validation_loss)
        for rank, own in enumerate(leaders, start=1):
            gap = paired_gain(leaders[0], own) if rank > 1 else Interval(math.nan)
            row = {"dataset": dataset, "rank": rank} | own.iloc[0][[*SETUP[1:], "rho", "swept", "method"]].to_dict()
            row |= {"n": len(own), "mean": own[_LOSS].mean(), "test_set": test_set} | _means(own)
            rows.append(row | dict(zip(("loss_gap", "gap_low", "gap_high"), gap, strict=True)))
    return pd.DataFrame(rows)


def trends(results: pd.DataFrame) -> pd.DataFrame:
    """For each corrected method: the mean within-seed slope of its gain on 1 − rho, and Spearman's r with |Δ̂₀|."""
    rows = []
    corrections = [name for name, method in TABLE.items() if method.corrects and method.synthesises]
    corrected = results[results["method"].isin(corrections)].dropna(subset=["gain_over_syn", "delta0"])
    for key, group in corrected.groupby([*SETUP, "method"], sort=False):
        slopes = []
        terms = []
        for _, own in group.groupby("seed"):
            if len(own) > 1:
                centred = own["rho"].mean() - own["rho"].to_numpy()
                factors = centred / (centred @ centred)
                slopes.append(float(factors @ own["gain_over_syn"]))
                points = list(zip(factors, _scored(own), strict=True))
                over_syn = [_term(factor, row | {"method": "syn"}) for factor, row in points]
                terms.append(over_syn + [_term(-factor, row) for factor, row in points])
        slope = seed_interval(slopes, terms)
        sizes = group["delta0"].abs()
        gains = group["gain_over_syn"]
        varied = len(group) > 2 and sizes.nunique() > 1 and gains.nunique() > 1
        row = dict(zip([*SETUP, "method"], key, strict=True)) | {"jobs": len(group)}
        row |= {"slope": slope.value} | ({"slope_low": slope.low, "slope_high": slope.high} if len(slopes) > 1 else {})
        rows.append(row | {"spearman": stats.spearmanr(sizes, gains).statistic if varied else math.nan})
    return pd.DataFrame(rows, columns=[*SETUP, "method", "jobs", "slope", "slope_low", "slope_high", "spearman"])


def design_notes(sweep: Sweep) -> list[str]:
    """What the intervals of a sweep hold, for each kind of split in it."""
    notes = []
    for _, jobs in sweep.results.groupby([*SETUP, "rho"], sort=False):
        records = [row.get("sampling") for row in _scored(jobs.drop_duplicates("seed"))]
        folded = any(sweep.states[folder].get("folds") for folder in jobs["folder"])
        notes.append(_design_note(records, folded))
    return list(dict.fromkeys(notes))


def _design_note(records: list[Any], folded: bool) -> str:
    design = design_of(records)
    if design is Design.UNKNOWN or (design is Design.SAME_ROWS and "errors" not in records[0]):
        return (
            "Jobs of an earlier release did not record their test rows' sampling error, so they get no intervals. "
            "Run them again in a new folder for those."
        )
    units = "groups" if records[0].get("grouped") else "rows"
    if design is Design.RESPLIT:
        return (
            "Seeds re-split the same rows, so their results overlap. The intervals are t intervals over seeds, widened "
            "for that overlap (Nadeau and Bengio, 2003)."
        )
    if len(records) == 1:
        return (
            "One seed does not show how much another training would differ, so its methods' gains get no interval, and "
            f"one between settings holds the sampling error of the test {units} alone. Sweep the seed for more."
        )
    tested = "Each seed tests every row once, in folds" if folded else "All seeds are scored on the same test rows"
    return (
        f"{tested}. The intervals hold both the sampling error of those {units} and the seeds' own spread, but not "
        "how much other training data would change the models."
    )


def _gain_columns(
    methods: dict[str, pd.DataFrame], method: str, baseline: str | None, names: tuple[str, str, str]
) -> dict[str, float]:
    gain = Interval(math.nan)
    if baseline is not None and baseline in methods and baseline != method:
        gain = paired_gain(methods[method], methods[baseline], fewest_seeds=2)
    return dict(zip(names, gain, strict=True))


def _means(own: pd.DataFrame) -> dict[str, float]:
    """The first two releases did not keep the validation AUC."""
    return {name: own[name].mean() if name in own else math.nan for name in _MEANS}


def _unchanged_methods(jobs: pd.DataFrame) -> set[str]:
    """Those with the same result under every setting, as class weights have under every rho."""
    values = jobs.groupby(["method", "seed"])["val_balanced_bce"].agg(["nunique", "size"]).groupby("method").max()
    return set(values.index[(values["nunique"] == 1) & (values["size"] > 1)])


def _leader(jobs: pd.DataFrame, unchanged: set[str]) -> pd.DataFrame:
    """The results of the method that validates best, if possible among those that balance and that were changed."""
    methods = by_method(jobs)

    def place(name: str) -> tuple[bool, bool, float]:
        return not TABLE[name].balances, name in unchanged, _validation_loss(methods[name])

    return methods[min(methods, key=place)]


def _validation_loss(own: pd.DataFrame) -> float:
    return float(np.nan_to_num(own["val_balanced_bce"].mean(), nan=math.inf))


def _scored(results: pd.DataFrame) -> Iterator[dict[Any, Any]]:
    return (row for row in results.to_dict("records") if not math.isnan(row[_LOSS]))


def _term(factor: float, row: dict[Any, Any]) -> tuple[float, Any, str]:
    return factor, row.get("sampling"), row["method"]
