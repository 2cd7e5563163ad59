"""Validation balanced BCE of head recipes on cached encoder features. Test rows are not scored.

python benchmarks/echonet_head.py --seeds 5 data.root=DIR encoder.max_epochs=3
"""

import argparse
from dataclasses import replace

import pandas as pd
from heads import fit, train_settings

from bclightning.cli.train import load
from bclightning.jobs.context import JobContext
from bclightning.jobs.features import data_fingerprint
from bclightning.jobs.fit.shared import encode
from bclightning.jobs.partitions import partitions

RECIPES = {
    "sgd 0.001": ["optimizer.lr=0.001"],
    "sgd 0.005": ["optimizer.lr=0.005"],
    "sgd 0.02": ["optimizer.lr=0.02"],
    "adam 0.001": ["optimizer.name=adam", "optimizer.lr=0.001"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5)
    arguments, overrides = parser.parse_known_args()
    rows = []
    for seed in range(arguments.seeds):
        common = ["+experiment=echonet", f"seed={seed}", *overrides]
        settings = train_settings(common)
        context = JobContext(cache_dir=settings.cache_path)
        loaded = load(settings, context)
        context = replace(context, data_key=data_fingerprint(loaded, settings.encoder))
        for name, recipe in RECIPES.items():
            for rho, method in [(1.0, "weighted"), (1.0, "bc"), (0.2, "bc")]:
                own = train_settings([*common, *recipe, f"rho={rho}"])
                contest = fit(encode(partitions(loaded, own)[0], own, context), own, method).outcome.contest
                rows.append((name, f"{method}, rho {rho}", contest.best[contest.leader]["score"]))
    print(
        pd.DataFrame(rows, columns=["recipe", "model", "bce"])
        .pivot_table("bce", "recipe", "model", margins=True)
        .round(4)
    )


if __name__ == "__main__":
    main()
