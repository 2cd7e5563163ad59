"""How often the 95% intervals hold the truth, in simulated cohorts, and what `evaluate` costs.

    python benchmarks/interval_coverage.py [metrics] [classes] [seeds] [time] [--cohorts 1000]

With 1,000 cohorts, a true coverage of 95% is measured to within 1.4 points.
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import torch
from scipy import special
from sklearn.metrics import roc_auc_score

from bclightning import evaluate
from bclightning.errors import DataWarning
from bclightning.evaluation.measuring import LEADING
from bclightning.scoring.estimates import interval
from bclightning.scoring.metrics import ranking_metrics
from bclightning.scoring.repeats import sampling_record, seed_interval
from bclightning.scoring.selection import balanced_mean

POPULATION = 300_000
PREVALENCE = 0.05
RESAMPLES = 300
"""For each simulated cohort. The default of 1,000 costs more, and gives slightly steadier ends."""
SEEDS = 5
FEATURES = 8
NORMAL_POINTS, NORMAL_SHARES = np.polynomial.hermite_e.hermegauss(30)

Cohort = tuple[np.ndarray, dict[str, np.ndarray], np.ndarray | None]


def patients(rng: np.random.Generator, count: int, grouped: bool, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's patient and class. A patient has 1 + Poisson(2) rows, and a fifth of an ill one's are healthy."""
    whose = np.repeat(np.arange(count), 1 + rng.poisson(2, count)) if grouped else np.arange(count)
    labels = rng.choice(len(shares), count, p=shares)[whose]
    return whose, labels * (rng.random(len(whose)) < 0.8) if grouped else labels


def noise(rng: np.random.Generator, whose: np.ndarray, columns: int) -> np.ndarray:
    """Standard normal, and half of its variance is the patient's."""
    return (rng.normal(size=(whose[-1] + 1, columns))[whose] + rng.normal(size=(len(whose), columns))) / np.sqrt(2)


def two_classes(rng: np.random.Generator, count: int, grouped: bool) -> Cohort:
    """A calibrated model with an AUC of 0.87, and an overconfident one with 0.83, whose errors are correlated."""
    whose, y = patients(rng, count, grouped, np.array([1 - PREVALENCE, PREVALENCE]))
    first, second = noise(rng, whose, 2).T
    logits = {"a": 1.6 * (first + 1.6 * y - 0.8), "b": 1.9 * (0.8 * first + 0.6 * second + 1.35 * y - 0.8)}
    risks = {name: special.expit(values + special.logit(PREVALENCE)) for name, values in logits.items()}
    return y, risks, whose if grouped else None


def six_classes(rng: np.random.Generator, count: int, grouped: bool) -> Cohort:
    shares = 0.5 ** np.arange(6) / (0.5 ** np.arange(6)).sum()
    whose, y = patients(rng, count, grouped, shares)
    signal = np.eye(6)[y]
    first, second = np.hsplit(noise(rng, whose, 12), 2)
    logits = {"a": 1.6 * (first + 1.6 * signal), "b": 1.9 * (0.8 * first + 0.6 * second + 1.35 * signal)}
    risks = {name: special.softmax(values + np.log(shares), 1) for name, values in logits.items()}
    return y, risks, whose if grouped else None


def coverage(
    draw: Callable[..., Cohort], count: int, cohorts: int, named: bool = True, **settings: object
) -> pd.Series:
    """The percentage of intervals that hold the figure of a whole population, for models and their difference."""
    rng = np.random.default_rng(count)
    y, risks, _ = draw(rng, POPULATION)
    truth = evaluate(y, risks, resamples=100, **settings).table["value"]
    tables = []
    for seed in range(cohorts):
        y, risks, groups = draw(rng, count)
        table = evaluate(y, risks, groups if named else None, resamples=RESAMPLES, seed=seed, **settings).table
        tables.append(table.assign(covered=(table["low"] <= truth) & (truth <= table["high"])).dropna())
    found = pd.concat(tables)
    kind = np.where(found["model"] == "b - a", "difference", "model").tolist()
    return 100 * found.groupby([kind, "metric"], sort=False)["covered"].mean()


def metrics(cohorts: int) -> pd.DataFrame:
    settings = {"threshold": PREVALENCE, "prevalence": PREVALENCE}
    columns = {}
    for cases in (15, 30):
        for grouped in (False, True):
            draw = partial(two_classes, grouped=grouped)
            title = f"{cases} cases, {'in groups' if grouped else 'single rows'}"
            columns[title] = coverage(draw, round(cases / PREVALENCE), cohorts, **settings)
    columns["15, groups not named"] = coverage(partial(two_classes, grouped=True), 300, cohorts // 5, False, **settings)
    return pd.DataFrame(columns).loc[["model", "difference"], list(LEADING), :]


def classes(cohorts: int) -> pd.DataFrame:
    """1,200 patients with several rows each, of whom 19 are of the rarest class."""
    shares = 0.5 ** np.arange(6)
    found = coverage(partial(six_classes, grouped=True), 1200, cohorts // 5, prevalence=shares)
    parts = {"mean": "", "few": "_few", "rarest": "[5]"}
    columns = {
        f"{kind}, {title}": [found[kind, metric + suffix] for metric in LEADING]
        for kind in ("model", "difference")
        for title, suffix in parts.items()
    }
    return pd.DataFrame(columns, list(LEADING))


def study(rng: np.random.Generator, grouped: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """1,000 patients, of whom 15% are ill. Their rows' features, labels and patients."""
    whose, y = patients(rng, 1000, grouped, np.array([0.85, 0.15]))
    return noise(rng, whose, FEATURES) + 0.5 * y[:, None], y, whose


def trained(rng: np.random.Generator, well: np.ndarray, ill: np.ndarray) -> dict[str, np.ndarray]:
    """Two linear discriminants of the class means, intercept last. One lacks two features; a seed jitters both."""
    models = {}
    for name, used in {"a": FEATURES - 2, "b": FEATURES}.items():
        weights = (ill - well + rng.normal(0, 0.08, FEATURES)) * (np.arange(FEATURES) < used)
        models[name] = np.append(weights, -weights @ (ill + well) / 2)
    return models


def true_gain(models: dict[str, np.ndarray]) -> float:
    """Of b over a, on all future patients, by quadrature."""

    def loss(model: np.ndarray) -> float:
        spread = np.linalg.norm(model[:-1]) * NORMAL_POINTS
        both = np.logaddexp(0, model[-1] + spread) + np.logaddexp(0, spread - model[-1] - 0.5 * model[:-1].sum())
        return float(both @ NORMAL_SHARES / NORMAL_SHARES.sum() / 2)

    return loss(models["a"]) - loss(models["b"])


def seed_coverage(rng: np.random.Generator, grouped: bool, fixed: bool, cohorts: int) -> dict[str, float]:
    """The truth is the mean gain over seeds: for a fixed split's training rows, or else for any of their number."""
    found = []
    truths = []
    for _ in range(cohorts):
        X, y, whose = study(rng, grouped)
        gains = []
        terms = []
        for _ in range(SEEDS):
            place = whose if fixed else rng.permutation(1000)[whose]
            training = place < 600
            test = np.flatnonzero(place >= 800)
            means = [X[training & (y == label)].mean(0) for label in (0, 1)]
            models = trained(rng, *means)
            labels = torch.tensor(y[test])
            logits = {name: torch.tensor(X[test] @ model[:-1] + model[-1]) for name, model in models.items()}
            losses = {name: torch.nn.functional.softplus(values * (1 - 2 * labels)) for name, values in logits.items()}
            groups = torch.tensor(whose[test]) if grouped else None
            record = sampling_record(losses, labels, None, groups, rows=test, total=len(y))
            gains.append(balanced_mean(losses["a"] - losses["b"], labels).value)
            terms.append([(1, record, "a"), (-1, record, "b")])
        truths.append(np.mean([true_gain(trained(rng, *means)) for _ in range(100 if fixed else 5)]))
        found.append([*seed_interval(gains, terms)[1:], *interval(pd.Series(gains))[1:]])
    truth = np.array(truths) if fixed else np.mean(truths)
    low, high, plain_low, plain_high = np.transpose(found)
    return {
        "bclightning": 100 * np.mean((low <= truth) & (truth <= high)),
        "a t interval over seeds": 100 * np.mean((plain_low <= truth) & (truth <= plain_high)),
    }


def seeds(cohorts: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    rows = {}
    for fixed in (True, False):
        for grouped in (False, True):
            title = f"{'a fixed split' if fixed else 'new splits'}, {'in groups' if grouped else 'single rows'}"
            rows[title] = seed_coverage(rng, grouped, fixed, cohorts)
    return pd.DataFrame(rows).T


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def costs(cohorts: int) -> pd.DataFrame:
    """100,000 rows and 1,000 resamples, beside scikit-learn's AUC alone, timed on 10 resamples and scaled."""
    rng = np.random.default_rng(0)
    rows = {}
    for size, rare_share in [(2, 0.05), (2, 0.5), (7, 0.5), (70, 0.5)]:
        y = rng.integers(1, size, 100_000) * (rng.random(100_000) < rare_share)
        logits = rng.normal(size=(len(y), size)) + np.eye(size)[y]
        risks = special.softmax(logits, 1)
        drawn = rng.integers(len(y), size=(10, len(y)))
        peer = cpu_seconds(lambda: [roc_auc_score(y[own] == 1, risks[own, 1]) for own in drawn])  # noqa: B023
        peer *= 100 * (1 if size == 2 else size)
        ours = cpu_seconds(partial(evaluate, y, risks))
        tracemalloc.start()
        evaluate(y, risks)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        ranking = cpu_seconds(partial(ranking_metrics, torch.tensor(logits), torch.tensor(y)))
        rows[f"{size} classes, {rare_share:.0%} not of the largest"] = [ours, ours / peer, peak, ranking]
    return pd.DataFrame(rows, ["CPU seconds", "ratio to the peer", "peak MB", "seconds for AUC and AP, once"]).T


PARTS = {"metrics": metrics, "classes": classes, "seeds": seeds, "time": costs}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--cohorts", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    for part in arguments.parts:
        result = PARTS[part](arguments.cohorts).round(3 if part == "time" else 1)
        print(f"\n{part}\n{result.to_string()}", flush=True)
