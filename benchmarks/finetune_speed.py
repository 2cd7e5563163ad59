"""Fine-tuning's cost beside a plain PyTorch loop: the time of an epoch, and peak memory as the files grow.

    python benchmarks/finetune_speed.py MANIFEST TARGET [--size 64] [--rows 1000] [--workers 1]

Both sides train timm's pretrained ResNet-18 on the same files, with the same workers, augmentation, batches, precision
and optimiser, and validate after each epoch. Time is the CPU time of the process and its workers. Their epochs
alternate in one run, and each side's first is left out. Neither writes a checkpoint, which a job does every 30 s.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import timm
import torch
from lightning import Callback, LightningModule, Trainer
from PIL import Image
from torch.nn import functional
from torch.utils.data import DataLoader, Dataset
from torchvision.transforms import v2

from bclightning.data.images import load_images
from bclightning.data.loaded import Context
from bclightning.jobs.devices import best_precision
from bclightning.jobs.fit.recipe import augmentation
from bclightning.jobs.job import run_job
from bclightning.settings.fields import read_settings
from bclightning.settings.job import JobSettings

NAME = "resnet18.a1_in1k"
BATCH_SIZE = 32


class Files(Dataset):
    def __init__(self, frame: pd.DataFrame, transform: Callable) -> None:
        self.paths = frame["path"].tolist()
        self.labels = frame["code"].tolist()
        self.transform = transform

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, int]:
        return self.transform(Image.open(self.paths[index]).convert("RGB")), self.labels[index]


def plain_epoch(frame: pd.DataFrame, settings: JobSettings) -> Callable[[], None]:
    """A function that trains and validates for one more epoch."""
    size = settings.encoder.size
    read = [v2.Resize((size, size)), v2.ToImage()]
    scale = [v2.ToDtype(torch.float32, scale=True), v2.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])]
    workers = settings.encoder.workers
    options = {"batch_size": BATCH_SIZE, "num_workers": workers, "persistent_workers": workers > 0}
    augmented = v2.Compose([*read, augmentation(settings), *scale])
    train = DataLoader(Files(frame[frame["split"] == "train"], augmented), shuffle=True, **options)
    validation = DataLoader(Files(frame[frame["split"] == "val"], v2.Compose([*read, *scale])), **options)
    network = timm.create_model(NAME, pretrained=True, num_classes=frame["code"].max() + 1)
    optimizer = torch.optim.AdamW(network.parameters(), fused=True)
    mixed = best_precision("auto", torch.device("cpu")) == "bf16-mixed"

    def epoch() -> None:
        network.train()
        for pixels, labels in train:
            with torch.autocast("cpu", enabled=mixed):
                loss = functional.cross_entropy(network(pixels), labels)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        network.eval()
        with torch.no_grad(), torch.autocast("cpu", enabled=mixed):
            for pixels, labels in validation:
                functional.cross_entropy(network(pixels), labels)

    return epoch


def cpu_seconds() -> float:
    workers = psutil.Process().children(recursive=True)
    return time.process_time() + sum(sum(worker.cpu_times()[:2]) for worker in workers)


class Alternate(Callback):
    """Runs one of the peer's epochs before each of ours. Ours is all that happens in between."""

    def __init__(self, peer: Callable[[], None]) -> None:
        self.peer = peer
        self.marks: list[float] = []

    def __deepcopy__(self, memo: dict) -> "Alternate":
        return self

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.marks.append(cpu_seconds())
        self.peer()
        self.marks.append(cpu_seconds())


def sample(frame: pd.DataFrame, rows: int, file: Path) -> pd.DataFrame:
    drawn = frame.sample(rows, random_state=0)
    drawn["split"] = np.array(["train", "val", "test", "train", "train"])[drawn.groupby("code").cumcount() % 5]
    drawn.to_csv(file, index=False)
    return drawn


def race(frame: pd.DataFrame, options: argparse.Namespace, scratch: Path) -> None:
    drawn = sample(frame, options.rows, scratch / "race.csv")
    loaded = load_images(Context(scratch, stream=True), str(scratch / "race.csv"), "code", split="split")
    encoder = {"enabled": True, "finetune": True, "name": NAME, "size": options.size, "workers": options.workers}
    given = {"methods": [options.method], "batch_size": BATCH_SIZE, "optimizer": {"name": "adamw"}}
    given["encoder"] = encoder | {"patience": None}
    alternate = Alternate(plain_epoch(drawn, read_settings(JobSettings, given)))
    trainer = {"max_epochs": options.epochs + 2, "precision": "auto", "accelerator": "cpu", "callbacks": [alternate]}
    run_job(loaded, read_settings(JobSettings, given | {"trainer": trainer}))
    spans = np.diff(alternate.marks)[2:]
    plain = spans[:-1:2]
    ours = spans[1::2]
    ratios = ours / plain
    print(
        f"An epoch of {options.method}: {np.median(ours):.2f} s against {np.median(plain):.2f} s, "
        f"ratio {statistics.median(ratios):.2f} (from {ratios.min():.2f} to {ratios.max():.2f})"
    )


def peak_memory(frame: pd.DataFrame, rows: int, options: argparse.Namespace, scratch: Path) -> float:
    """Of the whole command with its workers, in MiB. Pages that they share count once."""
    sample(frame, rows, scratch / "memory.csv")
    arguments = ["+experiment=finetune", f"data.path={scratch / 'memory.csv'}", "data.target=code", "data.split=split"]
    arguments += [f"encoder.size={options.size}", f"encoder.workers={options.workers}", f"batch_size={BATCH_SIZE}"]
    arguments += [f"methods=[{options.method}]", "trainer.max_epochs=1", "tracking=none"]
    arguments += [f"hydra.run.dir={scratch / str(rows)}", f"cache_dir={scratch / 'cache'}"]
    process = psutil.Popen([sys.executable, "-m", "bclightning.train", *arguments], stdout=subprocess.DEVNULL)
    peak = 0
    while process.poll() is None:
        try:
            peak = max(peak, sum(one.memory_full_info().pss for one in [process, *process.children(recursive=True)]))
        except psutil.NoSuchProcess:
            continue
        time.sleep(0.3)
    if process.returncode:
        raise SystemExit("The job failed.")
    return peak / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("manifest", type=Path, help="a CSV file with a column `path`, and ten times --rows rows")
    parser.add_argument("target")
    parser.add_argument("--method", default="bc_logits")
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--only", choices=["time", "memory"])
    options = parser.parse_args()
    listed = pd.read_csv(options.manifest)
    paths = [os.fspath(options.manifest.absolute().parent / path) for path in listed["path"]]
    frame = pd.DataFrame({"path": paths, "code": pd.factorize(listed[options.target])[0]})
    with tempfile.TemporaryDirectory() as scratch:
        if options.only != "memory":
            race(frame, options, Path(scratch))
        if options.only != "time":
            few, many = (peak_memory(frame, rows, options, Path(scratch)) for rows in (options.rows, 10 * options.rows))
            print(f"Peak memory: {few:,.0f} MiB, and {many:,.0f} MiB at ten times the files, ratio {many / few:.2f}")


if __name__ == "__main__":
    main()
