"""Validation balanced BCE of head recipes on cached encoder features. Test rows are not scored.

python benchmarks/echonet_head.py --seeds 5 data.root=DIR encoder.max_epochs=3
"""

import argparse
from pathlib import Path

import pandas as pd
from heads import fit, train_settings

from bclightning.jobs.folder import Job
from bclightning.jobs.inputs import head_data, load, prepare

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
        job = Job(train_settings(common), "smote", Path())
        inputs = prepare(job, *load(job))
        for name, recipe in RECIPES.items():
            for rho, method in [(1.0, "weighted"), (1.0, "bc"), (0.2, "bc")]:
                settings = train_settings([*common, *recipe, f"rho={rho}"])
                module = fit(
                    settings, head_data(settings, inputs.features, inputs.data.labels, inputs.data.split), method
                )
                rows.append((name, f"{method}, rho {rho}", module._contest.best[module._contest.leader]["score"]))
    print(
        pd.DataFrame(rows, columns=["recipe", "model", "bce"])
        .pivot_table("bce", "recipe", "model", margins=True)
        .round(4)
    )


if __name__ == "__main__":
    main()
