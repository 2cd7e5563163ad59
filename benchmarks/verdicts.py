"""How often the verdict claims a gain that is not there, on simulated cohorts.

python benchmarks/verdicts.py --runs 100
python benchmarks/verdicts.py --runs 100 --methods weighted adjusted bc_logits --epochs 10

A cohort has 400 patients, a tenth of them ill, and six measurements. The truth is each model's balanced BCE on 4,000
new patients, half of them ill. A claim is false if the method that is said to win is no better there.
"""

import argparse
import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bclightning.data.memory import load_arrays
from bclightning.jobs.job import run_job
from bclightning.settings.fields import read_settings
from bclightning.settings.job import JobSettings

PATIENTS = 400
NEW_PATIENTS = 4000
COLUMNS = 6
VISITS = 4
VISIT_NOISE = 0.2

COHORTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "no signal": lambda healthy: healthy,
    "linear": lambda healthy: healthy + 0.5,
    "curved": lambda healthy: healthy * [2.5, 2.5, 1, 1, 1, 1] + 0.3,
}
"""How the ill differ. Only in the last can anything do better than a linear head with class weights."""
DESIGNS = {"one row each": (1, False), "4 visits, grouped": (VISITS, True), "4 visits, not grouped": (VISITS, False)}


def one_run(cohort: str, design: str, settings: JobSettings) -> dict[str, Any]:
    rng = np.random.default_rng(settings.seed)
    visits, grouped = DESIGNS[design]
    ill = np.r_[np.arange(PATIENTS) % 10 == 0, np.arange(NEW_PATIENTS) % 2 == 0]
    measurements = rng.normal(size=(len(ill), COLUMNS))
    measurements[ill] = COHORTS[cohort](measurements[ill])
    patient = np.r_[np.arange(PATIENTS).repeat(visits), PATIENTS + np.arange(NEW_PATIENTS)]
    rows = measurements[patient] + VISIT_NOISE * rng.normal(size=(len(patient), COLUMNS))
    split = np.where(patient < PATIENTS, "train", "test")
    result = run_job(
        load_arrays(rows, ill[patient], cohort, {}, split=split, group=patient if grouped else None), settings
    )
    truth = {method: result.tested.loss(scores.scored).value for method, scores in result.tested.scores.items()}
    claims = [finding for finding in result.verdict.findings if finding.answer == "helps"]
    lowest = min(truth, key=result.evidence.losses.get)
    return {
        "cohort": cohort,
        "design": design,
        "claims a gain": bool(claims),
        "claims a false gain": any(truth[claim.method] >= truth[claim.baseline] for claim in claims),
        "loss of the advice": truth[result.verdict.chosen],
        "loss of the lowest held-out": truth[lowest],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--methods", nargs="+", default=["weighted", "syn", "bc", "auto"])
    parser.add_argument("--epochs", type=int, help="train the heads in Lightning")
    parser.add_argument("--cohorts", nargs="+", default=list(COHORTS), choices=COHORTS)
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=DESIGNS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    common = {"methods": arguments.methods, "trainer": {"max_epochs": arguments.epochs or "auto"}}
    runs = []
    for seed in range(arguments.runs):
        settings = read_settings(JobSettings, common | {"seed": seed})
        runs += [one_run(*case, settings) for case in product(arguments.cohorts, arguments.designs)]
        if (seed + 1) % 10 == 0 or seed + 1 == arguments.runs:
            means = pd.DataFrame(runs).groupby(["cohort", "design"], sort=False).mean()
            print(f"After {seed + 1} runs of each:\n{means.round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
