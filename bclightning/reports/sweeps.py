"""The finished jobs of a folder, as one table."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from bclightning.errors import InputError
from bclightning.files import read_json
from bclightning.jobs.store.damage import damaged_file
from bclightning.jobs.store.folder import FORMAT_VERSION, STATE_FILE, job_folders
from bclightning.settings.stored import comparable, flatten

SETUP = ["dataset", "settings", "generator"]
"""What results must share to lie on one curve over rho."""

_AGAIN = "The command that made the job makes it again."
_SPLIT_BY_SEED = ("load_table", "load_images", "load_digits", "load_echonet")
_IN_FINGERPRINT = ("data.", "read.", "encoder.")
_NOT_SETTINGS = ("seed", "rho", "methods", "export_synthetic", "generator._target_")


@dataclass(frozen=True)
class Sweep:
    """The jobs of a sweep, or a single one.

    Attributes:
        states: Of the finished jobs, by their folders.
        unfinished: The name of each job whose last attempt did not finish, and why.
        results: All rows of results.csv, with their job's `folder`, its `settings` that differ from other jobs', its
            `sampling` record, and the paired `gain_over_syn`.
    """

    states: dict[Path, dict[str, Any]]
    unfinished: dict[Path, tuple[str, str]]
    results: pd.DataFrame

    @property
    def notices(self) -> list[str]:
        return sorted({state["notice"] for state in self.states.values()} - {""})

    @property
    def swept(self) -> dict[Path, str]:
        """What tells each job from the others on its data set, but for the seed."""
        differing = _distinguishing_settings(self.states, self.results)
        named: dict[Path, str] = {}
        for _, jobs in self.results.groupby("dataset"):
            varied = [name for name in ("generator", "rho") if jobs[name].nunique() > 1]
            for row in jobs.to_dict("records"):
                named[row["folder"]] = _joined(differing[row["folder"]] | {name: row[name] for name in varied})
        return named

    def test_sets(self) -> dict[str, "Sweep"]:
        """The same jobs on each of their named test sets, if they have several. The first is that of results.csv."""
        names = dict.fromkeys(name for state in self.states.values() for name in state.get("test_sets", ()))
        return {name: self._on(name) for name in names}

    def _on(self, test_set: str) -> "Sweep":
        states = {}
        frames = {}
        for job in self.results.drop_duplicates("folder").to_dict("records"):
            folder = job["folder"]
            state = self.states[folder]
            if test_set in state.get("test_sets", ()):
                rows = pd.DataFrame(state["test_sets"][test_set]).fillna(math.nan).infer_objects()
                frames[folder] = rows.assign(**{name: job[name] for name in ("dataset", "generator", "rho", "seed")})
                states[folder] = state | {"test_sampling": state["test_sampling_by_set"][test_set]}
        return pool(states, frames)


def read_sweep(root: Path) -> Sweep:
    folders = job_folders(root)
    if not folders:
        raise InputError(f"{root} holds no job. Name the folder of a sweep (multirun/DATE/TIME) or of a run.")
    states = {}
    frames = {}
    unfinished = {}
    for folder in folders:
        try:
            state = read_json(folder / STATE_FILE)
            if state["format_version"] > FORMAT_VERSION:
                raise ValueError("it was written by a newer bclightning")
            name = f"{state['name']} ({folder.name})"
            error = state.get("error")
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
    differing = _distinguishing_settings(states, results)
    results["settings"] = [_joined(differing[folder]) for folder in results["folder"]]
    records = {folder: _sampling(state) for folder, state in states.items()}
    results["sampling"] = pd.Series([records[folder] for folder in results["folder"]], dtype=object)
    job = [*SETUP, "rho", "seed"]
    results = results.drop_duplicates([*job, "method"])
    scores = results[results["method"] == "syn"].set_index(job)["test_balanced_bce"].rename("baseline")
    gain = results.join(scores, on=job)["baseline"] - results["test_balanced_bce"]
    results["gain_over_syn"] = gain.where(results["method"] != "syn")
    return Sweep(states, {}, results.sort_values(job, ascending=[True, True, True, False, True], kind="stable"))


def _sampling(state: dict[str, Any]) -> dict[str, Any] | None:
    """A job of the first two releases has no record, but its settings tell whether its seed drew its test rows."""
    if "test_sampling" in state:
        return dict(state["test_sampling"])
    settings = state["settings"]
    data = settings.get("data", {})
    drawn = (
        str(data.get("_target_")).endswith(_SPLIT_BY_SEED) and data.get("split") is None and data.get("time") is None
    )
    if not (drawn and "fractions" in settings):
        return None
    fractions = settings["fractions"]
    return {"rows": f"{state['fingerprint']} {settings['seed']} {fractions}", "share": fractions[-1] / sum(fractions)}


def _joined(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in settings.items())


def _distinguishing_settings(states: dict[Path, dict[str, Any]], results: pd.DataFrame) -> dict[Path, dict[str, Any]]:
    """For each job, the settings in which some other job on the same data set differs from it."""
    generators = results.groupby("folder")["generator"].first().to_dict()
    flat = {
        folder: flatten(comparable(state["settings"])) | {"data": state["fingerprint"][:8]}
        for folder, state in states.items()
    }

    def scope(folder: Path, key: str) -> tuple[str, str]:
        """The jobs among which `key` is compared. The fingerprint also changes with the settings that give the rows."""
        within = ""
        if key.startswith("generator."):
            within = generators[folder]
        elif key == "data":
            within = str(sorted(item for item in flat[folder].items() if item[0].startswith(_IN_FINGERPRINT)))
        return states[folder]["dataset"], within

    keys = sorted({key for values in flat.values() for key in values} - set(_NOT_SETTINGS))
    seen: dict[tuple[str, tuple[str, str]], set[str]] = {}
    for folder, values in flat.items():
        for key in keys:
            seen.setdefault((key, scope(folder, key)), set()).add(str(values.get(key)))
    return {
        folder: {key: values[key] for key in keys if key in values and len(seen[key, scope(folder, key)]) > 1}
        for folder, values in flat.items()
    }
