"""A user's own script, as one process or as a rank. It writes STRATEGY.json."""

import json
import os
from pathlib import Path

import numpy as np
import torch
from support import blobs, trainer

from bclightning import BiasCorrectedModule, ImbalancedDataModule


def main(devices, strategy, environment):
    os.environ |= environment
    X, y = blobs(200, 21)
    majority, minority = np.flatnonzero(y == 0), np.flatnonzero(y == 1)
    # The only minority row of validation and of test falls to one rank, and the shards are uneven.
    split = [np.r_[majority[40:], minority[2:]], np.r_[majority[:20], minority[0]], np.r_[majority[20:40], minority[1]]]
    data = ImbalancedDataModule(X, y, rho=0.5, batch_size=33, split=split)
    data.__class__.evaluation_batch_size = 10  # leaves one row, for one rank, in the last batch
    torch.manual_seed(0)
    module, runner = (
        BiasCorrectedModule(torch.nn.Linear(4, 1), lr=0.05),
        trainer(4, devices=devices, strategy=strategy),
    )
    runner.fit(module, data)
    (tested,) = runner.test(module, data, verbose=False)
    if runner.is_global_zero:
        copies = {
            f"weight {i}": w for i, w in enumerate(torch.cat([p.flatten() for p in module.parameters()]).tolist())
        }
        Path(f"{strategy}.json").write_text(json.dumps(tested | module.history[-1] | copies))
