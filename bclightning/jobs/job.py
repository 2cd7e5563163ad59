"""The job: one data set and one seed in, every method fitted and compared."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch

from bclightning.data.loaded import Loaded
from bclightning.distributed import on_first
from bclightning.jobs.context import JobContext
from bclightning.jobs.curves import curves
from bclightning.jobs.evaluation import Evaluation, evaluate
from bclightning.jobs.fit.solver import solve
from bclightning.jobs.fitted import FittedMethod
from bclightning.jobs.partitions import Partition, prepare
from bclightning.jobs.verdict import Verdict, judge
from bclightning.rows import Labelled
from bclightning.scoring.selection import choose
from bclightning.settings.job import JobSettings

if TYPE_CHECKING:
    from bclightning.jobs.fit.heads import Network

AUTO_RIVALS = ("weighted", "syn", "bc")


@dataclass(frozen=True)
class JobResult:
    inputs: Partition
    settings: JobSettings
    contenders: dict[str, FittedMethod]
    verdict: Verdict
    evaluation: Evaluation

    def table(self, generator: str) -> pd.DataFrame:
        """results.csv, with `generator` as the generator's name."""
        job: dict[str, Any] = {"dataset": self.inputs.loaded.name, "generator": generator}
        job |= {"rho": float(self.settings.rho), "seed": self.settings.seed}
        return pd.DataFrame([job | row for row in self.evaluation.rows])

    def facts(self) -> dict[str, Any]:
        """What a report needs beside the table and the curves, as plain values."""
        loaded, auto = self.inputs.loaded, self.contenders.get("auto")
        return {
            "dataset": loaded.name,
            "verdict": self.verdict.text,
            "conclusion": self.verdict.conclusion,
            "findings": [finding._asdict() for finding in self.verdict.findings],
            "chosen": self.verdict.chosen,
            "classes": len(loaded.classes),
            "auto": "" if auto is None else auto.description,
            "decision": self.evaluation.decision,
            "notice": loaded.notice,
            "restricted": loaded.restricted,
        }

    def curves(self) -> dict[str, Any]:
        """What the plots are drawn from."""
        return curves(self.inputs, self.contenders, self.verdict.chosen, self.evaluation)


def run_job(
    loaded: Loaded, settings: JobSettings, context: JobContext | None = None, network: "Network | None" = None
) -> JobResult | None:
    """Split, encode, fit each method and compare them. All ranks call this, and the first one gets the outcome."""
    context = context or JobContext()
    inputs = prepare(loaded, settings, context)
    context.on_inputs(inputs)
    looped = {}
    if network is not None or not settings.solved:
        from bclightning.jobs.fit.heads import train_in_loop  # Lightning takes seconds to import

        needed = dict.fromkeys([*settings.methods, *(AUTO_RIVALS if "auto" in settings.methods else ())])
        with torch.random.fork_rng(devices=[]):
            looped = train_in_loop(inputs, settings, [name for name in needed if name != "auto"], context, network)
    else:
        inputs.augmentation.warn_of_identical_rows()
    return on_first(lambda: _compare(inputs, settings, looped))


def _compare(inputs: Partition, settings: JobSettings, looped: dict[str, FittedMethod]) -> JobResult:
    left = [method for method in settings.methods if method not in looped]
    fitted = looped | (solve(inputs, settings, left) if left else {})
    if looped and left:
        fitted["auto"] = _auto_among(inputs, fitted["auto"], looped)
    contenders = {method: fitted[method].deciding(settings.decision) for method in settings.methods}
    verdict = judge(contenders)
    evaluation = evaluate(inputs, settings, contenders, verdict.chosen)
    for row in evaluation.rows:  # a solved head has no epochs, so each of its curves is one point
        point = {"epoch": 0, "train/delta0": row["delta0"], "val/balanced_bce": row["val_balanced_bce"]}
        one = contenders[row["method"]]
        contenders[row["method"]] = replace(one, history=one.history or [{k: v for k, v in point.items() if v == v}])
    return JobResult(inputs, settings, contenders, verdict, evaluation)


def _auto_among(inputs: Partition, blend: FittedMethod, looped: dict[str, FittedMethod]) -> FittedMethod:
    """The blend, unless one of the job's own heads clearly beats it on the rows that both have held out."""
    rows, labels, weights = inputs.validation
    candidates = [replace(blend, held_out=Labelled(blend.model.balanced_logits(rows), labels, weights))]
    for name in AUTO_RIVALS:
        model = replace(looped[name].model, method="auto")
        candidates.append(replace(looped[name], model=model, shares={name: 1.0}, runaway=False))
    return candidates[choose([one.losses for one in candidates], labels, weights=weights)]
