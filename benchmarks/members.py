"""What each member of `auto` gains: the rise in balanced test BCE when the others are blended without it.

python benchmarks/members.py FOLDER [--features] [--noise 300] [--without "squashed+kernel"] [--rival-booster]

FOLDER and the splits are those of scoreboard.py. The members are fitted once for each split. Members may stand in for
each other, so `--without` also leaves out several together. `--rival-booster` tries scikit-learn's
HistGradientBoostingClassifier in place of the boosted trees.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from peers import Part, balanced_bce
from scoreboard import MANY_ROWS, scaled_parts, tables
from sklearn.ensemble import HistGradientBoostingClassifier
from threadpoolctl import threadpool_limits
from torch import Tensor, nn

from bclightning.estimator import auto
from bclightning.estimator.problem import Problem
from bclightning.estimator.solver import linear_logits
from bclightning.estimator.trees import growing_parts
from bclightning.estimator.trials import Member, Trials
from bclightning.models.bounds import Bounds
from bclightning.objective import Guards
from bclightning.rows import Labelled
from bclightning.synthesis.augmentation import Synthesis

BOOSTER = "boosted trees"
RIVAL = "scikit-learn's booster"
RIVAL_SETTINGS = {
    "learning_rate": 0.12,
    "max_iter": 80,
    "max_depth": 5,
    "min_samples_leaf": 5,
    "l2_regularization": 0.7,
    "max_features": 0.4,
    "early_stopping": False,
    "random_state": 0,
}


class Staged(nn.Module):
    """The mean logit of scikit-learn's boosters after so many rounds."""

    def __init__(self, models: list[HistGradientBoostingClassifier], rounds: int) -> None:
        super().__init__()
        self.models = models
        self.rounds = rounds

    def forward(self, rows: Tensor) -> Tensor:
        staged = [list(model.staged_decision_function(rows.numpy())) for model in self.models]
        return torch.from_numpy(np.mean([stages[self.rounds - 1] for stages in staged], 0)).reshape(-1, 1)


def rival_booster(trials: Trials) -> Member:
    """Fitted on the same parts as our booster, and cut to the number of rounds that the held-out rows like best."""
    parts = growing_parts(trials)
    models = []
    for part in parts:
        rows, labels, _ = trials.problem.train.select(part.kept)
        counts = labels.bincount()
        models.append(
            HistGradientBoostingClassifier(**RIVAL_SETTINGS).fit(rows, labels, (counts.min() / counts)[labels])
        )
    final = models[-1:] if parts[-1] is trials.whole else models
    members = []
    for rounds in range(10, RIVAL_SETTINGS["max_iter"] + 1, 10):
        outputs = [Staged([model], rounds)(part.held.values) for model, part in zip(models, trials.folds, strict=False)]
        model = Staged(final, rounds)
        members.append(Member(RIVAL, model, torch.cat([*outputs, model(trials.whole.held.values)])))
    return min(members, key=lambda member: trials.loss(member.held_out, trials.calibration(member.held_out)))


def timed(members: Iterator[Member]) -> dict[str, tuple[Member, float]]:
    found = {}
    start = time.process_time()
    for member in members:
        found[member.name] = member, time.process_time() - start
        start = time.process_time()
    return found


def blended_loss(trials: Trials, members: list[Member], test: Labelled) -> float:
    blended = auto.blend(trials, members, calibrate=True)
    logits = linear_logits(test.values, blended.coefficients)
    for factor, member in zip(blended.factors, blended.members, strict=True):
        logits += factor * member(test.values.float())
    return balanced_bce(logits[:, 0].numpy(), test.labels.numpy())


def measure(parts: list[Part], seed: int, sets: list[str], rival: bool) -> Iterator[dict]:
    bounds = Bounds.around(torch.from_numpy(parts[0][0]))
    train, validation, test = (Labelled(bounds.apply(torch.from_numpy(X)), torch.from_numpy(y)) for X, y in parts)
    trials = Trials(Problem(train, validation, (0, 1), Synthesis(), Guards(), seed), use_folds=True)
    fitted = timed(auto.fit_members(trials, None, auto.CENTRES))

    def others(names: list[str]) -> list[Member]:
        return [member for name, (member, _) in fitted.items() if name not in names]

    whole = blended_loss(trials, others([]), test)
    for left_out in [*fitted, *sets]:
        names = left_out.split("+")
        seconds = sum(fitted[name][1] for name in names if name in fitted)
        yield {"without": left_out, "rise": blended_loss(trials, others(names), test) - whole, "seconds": seconds}
    if rival and BOOSTER in fitted:
        member, seconds = timed(map(rival_booster, [trials]))[RIVAL]
        rise = blended_loss(trials, [*others([BOOSTER]), member], test) - whole
        yield {"without": f"{BOOSTER}, with {RIVAL}", "rise": rise, "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--target", default="label")
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--features", action="store_true", help="keep few rare rows, as the features suite does")
    parser.add_argument("--noise", type=int, default=0, help="add this many Gaussian columns that say nothing")
    parser.add_argument("--without", nargs="+", default=[], help="sets of members, joined by +")
    parser.add_argument("--rival-booster", action="store_true")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    rows = []
    for table, own_columns, y in tables(arguments.folder, arguments.target):
        X = np.column_stack([own_columns, np.random.default_rng(0).normal(size=(len(y), arguments.noise))])
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.splits):
            parts = scaled_parts(X, y, seed, arguments.features and len(y) > MANY_ROWS)
            rows += [{"table": table} | row for row in measure(parts, seed, arguments.without, arguments.rival_booster)]
    by_member = pd.DataFrame(rows).groupby(["without", "table"], sort=False).mean().groupby("without", sort=False)
    shown = by_member.rise.agg(tables="size", rise="mean", SE="sem", largest="max")
    print(shown.assign(seconds=by_member.seconds.mean()).round(4).to_string())


if __name__ == "__main__":
    main()
