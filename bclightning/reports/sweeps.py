"""The statistics of a sweep. Only results with the same data and settings are pooled, and only equal seeds paired."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bclightning.errors import InputError
from bclightning.files import read_json
from bclightning.jobs.store.damage import damaged_file
from bclightning.jobs.store.folder import FORMAT_VERSION, STATE_FILE, job_folders
from bclightning.scoring.estimates import interval
from bclightning.settings.stored import comparable, flatten

SETUP = ["dataset", "settings", "generator"]
"""What results must share to lie on one curve over rho."""

_AGAIN = "The command that made the job makes it again."
_NOT_SETTINGS = ("seed", "rho", "methods", "export_synthetic", "generator._target_")


@dataclass(frozen=True)
class Sweep:
    states: dict[Path, dict[str, Any]]
    """Of the finished jobs."""
    unfinished: dict[Path, tuple[str, str]]
    """The name of each job whose last attempt did not finish, and why."""
    results: pd.DataFrame
    """All rows of results.csv, with `folder`, `settings`, and paired gains over `syn` and `weighted`."""

    @property
    def notices(self) -> list[str]:
        return sorted({state["notice"] for state in self.states.values()} - {""})


def read_sweep(root: Path) -> Sweep:
    folders = job_folders(root) if root.is_dir() else []
    if not folders:
        raise InputError(f"{root} holds no job. Name the folder of a sweep (multirun/DATE/TIME) or of a run.")
    states, frames, unfinished = {}, {}, {}
    for folder in folders:
        try:
            state = read_json(folder / STATE_FILE)
            if state["format_version"] > FORMAT_VERSION:
                raise ValueError("it was written by a newer bclightning")
            name, error = f"{state['name']} ({folder.name})", state.get("error")
            if state["status"] != "finished":
                unfinished[folder] = name, error or "Interrupted or running."
                continue
            if file := damaged_file(folder, state):
                unfinished[folder] = name, f"{file.relative_to(folder)} is missing, cut off or damaged. {_AGAIN}"
                continue
            if error:
                unfinished[folder] = name, f"{error} Its stored results are shown."
            frames[folder] = pd.read_csv(folder / "results.csv").assign(dataset=state["dataset"])
            states[folder] = state
        except (OSError, ValueError, KeyError, TypeError) as fault:
            unfinished[folder] = folder.name, f"Its {STATE_FILE} or results cannot be read ({fault}). {_AGAIN}"
    return replace(pool(states, frames), unfinished=unfinished)


def pool(states: dict[Path, dict[str, Any]], frames: dict[Path, pd.DataFrame]) -> Sweep:
    """Put finished jobs' results together, and pair the methods by seed."""
    if not frames:
        return Sweep(states, {}, pd.DataFrame())
    results = pd.concat([frame.assign(folder=folder) for folder, frame in frames.items()], ignore_index=True)
    generators = results.groupby("folder")["generator"].first()
    results["settings"] = results["folder"].map(_distinguishing_settings(states, generators.to_dict()))
    job = [*SETUP, "rho", "seed"]
    results = results.drop_duplicates([*job, "method"])
    for baseline in ("syn", "weighted"):
        scores = results[results["method"] == baseline].set_index(job)["test_balanced_bce"].rename("baseline")
        gain = results.join(scores, on=job)["baseline"] - results["test_balanced_bce"]
        results[f"gain_over_{baseline}"] = gain.where(results["method"] != baseline)
    return Sweep(states, {}, results.sort_values(job, ascending=[True, True, True, False, True], kind="stable"))


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """A row for each (data, settings, generator, rho, method). Positive gains favour the method."""
    rows = []
    for key, group in results.groupby([*SETUP, "rho", "method"], sort=False):
        scores, gains = group["test_balanced_bce"], group["gain_over_syn"].dropna()
        row = dict(zip([*SETUP, "rho", "method"], key, strict=True))
        row |= {"n": len(group), "mean": scores.mean(), "sd": scores.std()}
        row |= dict(zip(["improvement", "ci_low", "ci_high"], interval(gains), strict=True))
        row |= {"wins": (gains > 0).sum() if len(gains) else None, "pairs": len(gains)}
        names = ["gain_over_weighted", "weighted_ci_low", "weighted_ci_high"]
        row |= dict(zip(names, interval(group["gain_over_weighted"]), strict=True))
        rows.append(row | {"delta0": group["delta0"].mean(), "runaways": group["runaway"].sum()})
    return pd.DataFrame(rows).astype({"wins": "Int64"})


def trends(results: pd.DataFrame) -> pd.DataFrame:
    """For each corrected method: the mean within-seed slope of its gain on 1 − rho, and Spearman's r with |Δ̂₀|."""
    rows = []
    corrected = results[results["method"].isin(["bc_paper", "bc"])].dropna(subset=["gain_over_syn", "delta0"])
    for key, group in corrected.groupby([*SETUP, "method"], sort=False):
        by_seed = [one for _, one in group.groupby("seed") if len(one) > 1]
        slopes = pd.Series([np.polyfit(1 - one["rho"], one["gain_over_syn"], 1)[0] for one in by_seed], dtype=float)
        sizes, gains = group["delta0"].abs(), group["gain_over_syn"]
        varied = len(group) > 2 and sizes.nunique() > 1 and gains.nunique() > 1
        row = dict(zip([*SETUP, "method"], key, strict=True)) | {"jobs": len(group)}
        row |= dict(zip(["slope", "slope_low", "slope_high"], interval(slopes), strict=True))
        rows.append(row | {"spearman": stats.spearmanr(sizes, gains).statistic if varied else math.nan})
    return pd.DataFrame(rows)


def _distinguishing_settings(states: dict[Path, dict[str, Any]], generators: dict[Path, str]) -> dict[Path, str]:
    """For each job, the settings in which some other job on the same data set differs from it."""
    flat = {
        folder: flatten(comparable(state["settings"])) | {"data": state["fingerprint"][:8]}
        for folder, state in states.items()
    }

    def scope(folder: Path, key: str) -> tuple[str, str]:
        return states[folder]["dataset"], generators[folder] if key.startswith("generator.") else ""

    keys = sorted({key for values in flat.values() for key in values} - set(_NOT_SETTINGS))
    seen: dict[tuple[str, tuple[str, str]], set[str]] = {}
    for folder, values in flat.items():
        for key in keys:
            seen.setdefault((key, scope(folder, key)), set()).add(str(values.get(key)))
    return {
        folder: ", ".join(f"{k}={values[k]}" for k in keys if k in values and len(seen[k, scope(folder, k)]) > 1)
        for folder, values in flat.items()
    }
