"""Interval coverage under a wrong outcome model, and the LaLonde study: `treatment_effects.py LALONDE_CSV`."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from bclightning.causal import treatment_effect
from bclightning.errors import DataWarning

SETTINGS = (("bc", True), ("raw", True), ("bc", False))


def simulate(seed: int, count: int = 2000) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The paper's propensity model, with an effect that is quadratic in the covariates and 0 on average."""
    rng = np.random.default_rng(seed)
    X = rng.normal(0, 0.8, (count, 2))
    treatment = rng.random(count) < expit(X.sum(1) - 1.6)
    return X, treatment, 1 + X @ [2, 1] + treatment * (2 * X.sum(1) ** 2 - 2.56) + rng.normal(size=count)


def coverage(runs: int) -> None:
    print(f"Wrong outcome model, true ATE 0, {runs} runs")
    for method, restore in SETTINGS:
        effects = [
            treatment_effect(*simulate(seed), method=method, random_state=seed, restore_prevalence=restore)
            for seed in range(runs)
        ]
        errors = np.array([effect.estimate for effect in effects])
        covered = np.mean([low <= 0 <= high for low, high in (effect.interval() for effect in effects)])
        print(
            f"  {method:4} restored={restore!s:5}  bias {errors.mean():+.2f} (SE {errors.std(ddof=1) / runs**0.5:.2f})"
            f"  RMSE {np.sqrt(np.mean(errors**2)):.2f}  95% intervals cover {covered:.1%}",
            flush=True,
        )


def lalonde(path: str, seeds: int) -> None:
    table = pd.read_csv(path)
    data = table.drop(columns=["label", "outcome"]), table["label"], table["outcome"]
    print(f"LaLonde, effect on the treated: seed 0, and the range over {seeds} seeds")
    for method, restore in SETTINGS:
        effects = [treatment_effect(*data, "att", method, seed, restore_prevalence=restore) for seed in range(seeds)]
        estimates = [effect.estimate for effect in effects]
        print(
            f"  {method:4} restored={restore!s:5}  {estimates[0]:,.0f} (SE {effects[0].std_error:,.0f})"
            f"  {min(estimates):,.0f} to {max(estimates):,.0f}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lalonde", help="NSW treated and CPS controls: covariates, `label` (treated) and `outcome`")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    coverage(arguments.runs)
    lalonde(arguments.lalonde, arguments.seeds)
