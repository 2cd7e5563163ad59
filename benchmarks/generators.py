"""How close each generator's rows are to held-out rows of a two-mode target, how novel they are, and the time taken."""

import time

import torch
from torch import Tensor

from bclightning.generators import make_generator

NAMES = ("smote", "gaussian", "gaussian_mixture", "diffusion", "flow_matching")
SHAPES = ((30, 2), (300, 2), (300, 10), (20_000, 10), (750, 512))
SEEDS = 2


def two_modes(count: int, features: int, rng: torch.Generator) -> Tensor:
    """Unit Gaussians, 8 apart in each of the first two features."""
    rows = torch.randn(count, features, generator=rng)
    rows[:, :2] += 8 * torch.randint(2, (count, 1), generator=rng) - 4
    return rows


def measure(name: str, count: int, features: int, seed: int) -> list[float]:
    rng = torch.Generator().manual_seed(seed)
    rows, held_out = two_modes(count, features, rng), two_modes(2000, features, rng)
    start = time.process_time()
    generator = make_generator(name).fit(rows, seed=seed)
    seconds = time.process_time() - start
    drawn = generator.sample(2000, rng)
    energy = 2 * torch.cdist(drawn, held_out).mean() - torch.pdist(drawn).mean() - torch.pdist(held_out).mean()
    between = (drawn[:, :2].mean(1).abs() < 2).float().mean()
    novelty = torch.cdist(drawn, rows).amin(1).median() / torch.cdist(held_out, rows).amin(1).median()
    return [float(energy), float(between), float(novelty), seconds]


if __name__ == "__main__":
    print(f"Means over {SEEDS} seeds\nrows x features  generator         energy  between modes  novelty  fit (CPU s)")
    for count, features in SHAPES:
        for name in NAMES:
            runs = torch.tensor([measure(name, count, features, seed) for seed in range(SEEDS)])
            energy, between, novelty, seconds = runs.mean(0).tolist()
            shape = f"{count:,} x {features}"
            print(f"{shape:16} {name:17} {energy:6.3f} {between:14.1%} {novelty:8.2f} {seconds:12.2f}", flush=True)
