"""The losses on logits beside their rivals, in a plain loop on one thread.

python benchmarks/loss.py DATA FASHION_MNIST OUTPUT [--tasks mnist-2 ...] [--methods adjusted ...] [--seeds 10 11 ...]

DATA holds the files that loss_tasks.py names. Each run adds a line to OUTPUT/runs.csv, and a run that is there is not
repeated. For one seed, all methods share the split, the first weights, the optimiser, the rate and the epochs. "best"
is the epoch with the lowest balanced validation loss. "calibrated" is that epoch after a calibration on validation
rows. Errors are the standard errors over the seeds of the paired differences from logit adjustment.
"""

import argparse
import copy
import math
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch
from loss_tasks import IGNORED, TASKS, Folders, Rows, Task
from sklearn.metrics import average_precision_score
from torch import Tensor, nn
from torch.nn import functional
from torchvision.ops import sigmoid_focal_loss

from bclightning.losses import BiasCorrectedBCE, BiasCorrectedLoss, correction, count_labels, make_criterion
from bclightning.scoring.calibration import fit_calibration

METHODS = {
    "adjusted": "logit adjustment",
    "bc_logits": "ours",
    "margin": "ours without the pairs, so with its margin alone",
    "overadjusted": "logit adjustment with larger offsets",
    "weighted": "class weights",
    "focal": "focal loss",
    "sampled": "a balanced sampler",
    "adjusted+mixup": "logit adjustment with mixup",
    "bc_logits+mixup": "ours with mixup",
    "features": "BiasCorrectedLoss, on the features under the last layer",
}
LARGER_OFFSETS = 1.25
MIXUP_ALPHA = 0.4


def applies(method: str, task: Task) -> bool:
    one_class_a_row = task.train.targets.ndim == 1
    if method == "features":
        return one_class_a_row and task.train.inputs.ndim == 4 and not task.flips
    return one_class_a_row or method in ("adjusted", "bc_logits", "weighted", "focal")


def binary_criterion(name: str, targets: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    positives, rows = count_labels(targets, multilabel=True)
    if name in ("adjusted", "bc_logits"):
        return BiasCorrectedBCE(positives, rows, strength=float(name == "bc_logits"))
    prevalence = (positives / rows).float().view(-1, *[1] * (targets.ndim - 2))

    def weighted(logits: Tensor, targets: Tensor) -> Tensor:
        weights = (targets / prevalence + (1 - targets) / (1 - prevalence)) / 2
        return (weights * sigmoid_focal_loss(logits, targets, alpha=-1, gamma=2 if name == "focal" else 0)).mean()

    return weighted


def training_loss(name: str, network: nn.Module, targets: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """From a batch's inputs and targets to its loss."""
    if name == "features":
        on_features = BiasCorrectedLoss(count_labels(targets))
        return lambda inputs, labels: on_features(network[-1], forward(network[:-1], inputs), labels).loss
    if name == "overadjusted":
        offsets = LARGER_OFFSETS * count_labels(targets).log()
        return lambda inputs, labels: functional.cross_entropy(forward(network, inputs) + offsets, labels)
    if targets.is_floating_point():
        criterion = binary_criterion(name, targets)
    else:
        criterion = make_criterion(name, count_labels(targets))
    return lambda inputs, labels: criterion(forward(network, inputs), labels)


def forward(network: nn.Module, inputs: Tensor) -> Tensor:
    """Images go through in bfloat16."""
    with torch.autocast("cpu", enabled=inputs.ndim == 4):
        return network(inputs).float()


def fit(task: Task, method: str, seed: int) -> tuple[nn.Module, nn.Module]:
    """The network at its best epoch, and at its last."""
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    mixing = np.random.default_rng([seed, 1])
    name, _, mixup = method.partition("+")
    network = task.network().to(memory_format=torch.channels_last)
    loss = training_loss(name, network, task.train.targets)
    optimizer = torch.optim.Adam(network.parameters(), task.rate, fused=True)
    inputs, targets = task.train
    if mixup:
        targets = functional.one_hot(targets).float()
    best = network
    lowest = math.inf
    for _ in range(task.epochs):
        order = torch.from_numpy(rng.permutation(len(targets)))
        if name == "sampled":
            order = torch.multinomial(1 / targets.bincount()[targets], len(targets), replacement=True)
        network.train()
        for rows in order.tensor_split(math.ceil(len(order) / task.batch_size)):
            batch = [inputs[rows], targets[rows]]
            if task.flips:
                batch[0] = batch[0].flip([axis for axis in (2, 3) if rng.random() < 0.5])
            if mixup:
                share = float(mixing.beta(MIXUP_ALPHA, MIXUP_ALPHA))
                batch = [share * values + (1 - share) * values.flip(0) for values in batch]
            optimizer.zero_grad()
            loss(*batch).backward()
            optimizer.step()
        if (validated := balanced_loss(*predicted(network, task.val))) < lowest:
            lowest = validated
            best = copy.deepcopy(network)
    return best, network


@torch.no_grad()
def predicted(network: nn.Module, part: Rows) -> tuple[Tensor, Tensor]:
    """Logits and targets with a row for each pixel or token. Labels with no positive are left out."""
    logits = torch.cat([forward(network.eval(), some) for some in part.inputs.split(256)]).movedim(1, -1).flatten(0, -2)
    if part.targets.is_floating_point():
        targets = part.targets.movedim(1, -1).flatten(0, -2)
        return logits[:, targets.any(0)], targets[:, targets.any(0)]
    labels = part.targets.flatten()
    return logits[labels != IGNORED], labels[labels != IGNORED]


def balanced_mean(values: Tensor, targets: Tensor) -> float:
    """The mean over the classes, or over the labels and their two classes."""
    members = (
        [targets, 1 - targets] if targets.ndim == 2 else [functional.one_hot(targets.unique(return_inverse=True)[1])]
    )
    return float(torch.cat([(values.view(len(rows), -1) * rows).sum(0) / rows.sum(0) for rows in members]).mean())


def balanced_loss(logits: Tensor, targets: Tensor) -> float:
    loss = functional.binary_cross_entropy_with_logits if targets.ndim == 2 else functional.cross_entropy
    return balanced_mean(loss(logits, targets, reduction="none"), targets)


def scores(logits: Tensor, targets: Tensor) -> dict[str, float]:
    if targets.ndim == 2:
        right = (logits > 0) == targets
        precision = average_precision_score(targets, logits)
    else:
        right = logits.argmax(1) == targets
        rare = slice(1, None) if logits.shape[1] == 2 else slice(None)
        precision = average_precision_score(functional.one_hot(targets)[:, rare], logits.log_softmax(1)[:, rare])
    return {"loss": balanced_loss(logits, targets), "accuracy": balanced_mean(right, targets), "AP": precision}


def run(task: Task, method: str, seed: int) -> dict[str, float]:
    if method == "margin":
        with mock.patch.object(correction, "SPREAD_WEIGHT", 0):
            return run(task, "bc_logits", seed)
    best, last = fit(task, method, seed)
    logits, targets = predicted(best, task.test)
    found = {f"best {name}": value for name, value in scores(logits, targets).items()}
    found |= {f"last {name}": value for name, value in scores(*predicted(last, task.test)).items()}
    found["calibrated loss"] = math.nan
    if targets.ndim == 1:
        found["calibrated loss"] = balanced_loss(fit_calibration(*predicted(best, task.val)).apply(logits), targets)
    return found


def cell(gaps: pd.Series, seeds: int) -> str:
    if len(gaps) == 1:
        return f"{gaps.mean():+.3f} (1 seed)"
    fewer = f" ({len(gaps)} seeds)" if len(gaps) < seeds else ""
    return f"{gaps.mean():+.3f} ± {gaps.sem():.3f}{fewer}"


def report(runs: pd.DataFrame) -> str:
    """A Markdown table for each measure: logit adjustment's mean, and each other method's difference from it."""
    lines = []
    methods = [method for method in METHODS if method != "adjusted" and method in set(runs.method)]
    for measure in runs.columns[3:]:
        lines += ["", f"| {measure} | seeds | adjusted | {' | '.join(methods)} |", "|---" * (len(methods) + 3) + "|"]
        for task in TASKS:
            table = runs[runs.task == task].pivot_table(measure, "seed", "method")
            if "adjusted" not in table:
                continue
            gaps = table.sub(table.adjusted, axis=0)
            cells = [cell(gaps[method].dropna(), len(table)) if method in gaps else "" for method in methods]
            lines.append(f"| {task} | {len(table)} | {table.adjusted.mean():.3f} | {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for folder in Folders._fields:
        parser.add_argument(folder, type=Path)
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS), help=str(METHODS))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(21, 26))
    arguments = parser.parse_args()
    folders = Folders(arguments.data, arguments.fashion, arguments.output)
    folders.output.mkdir(parents=True, exist_ok=True)
    path = folders.output / "runs.csv"
    done = set(pd.read_csv(path).set_index(["task", "method", "seed"]).index) if path.exists() else set()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    for seed in arguments.seeds:
        for name in arguments.tasks:
            torch.manual_seed(seed)
            task = TASKS[name](folders, seed)
            for method in arguments.methods:
                if applies(method, task) and (name, method, seed) not in done:
                    row = {"task": name, "method": method, "seed": seed, **run(task, method, seed)}
                    pd.DataFrame([row]).to_csv(path, mode="a", header=not path.exists(), index=False)
    print(report(pd.read_csv(path)))


if __name__ == "__main__":
    main()
