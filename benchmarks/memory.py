"""Peak memory of Lightning training as a multiple of the data, and how time grows with the majority. Linux only.

python benchmarks/memory.py
"""

import re
from pathlib import Path

import torch
from heads import quiet_trainer
from speed import SHAPES, seconds, table

from bclightning import BiasCorrectedModule, ImbalancedDataModule


def resident(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def epoch(data: tuple, **options: object) -> float:
    """Seconds for set-up and one epoch of bc, with validation."""
    module = BiasCorrectedModule(torch.nn.Linear(data[0].shape[1], 1))
    return seconds(lambda: quiet_trainer(max_epochs=1).fit(module, ImbalancedDataModule(*data, **options)))


def main() -> None:
    epoch(table(1000, 4, 100))  # Lightning and torch import more on first use
    baseline = resident("VmRSS")
    rows, features, minority = SHAPES[-1]
    data = table(rows, features, minority)
    for count in (None, 10_000_000):
        Path("/proc/self/clear_refs").write_text("5")  # restart this process's peak
        epoch(data, synthetic_minority=count, synthetic_majority=count)
        peak = (resident("VmHWM") - baseline) / data[0].nbytes
        print(f"Synthetic rows {count or 'to balance'}: peak {peak:.2f} times the data, the data included")
    small = epoch(table(minority + (rows - minority) // 10, features, minority))
    print(f"Ten times the majority rows: {epoch(data) / small:.1f} times the time")


if __name__ == "__main__":
    main()
