"""The objective's groups beyond the real rows, drawn from a snapshot of the bank.

This module imports the generators, and with them pandas and SciPy, so the others import it only when they draw.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from bclightning.errors import InputError
from bclightning.generators import Generator, make_generator
from bclightning.losses.bank import FeatureBank
from bclightning.losses.step import SyntheticBatch
from bclightning.methods import Method
from bclightning.rows import Rows
from bclightning.seeding import derive_seed, make_rng
from bclightning.synthesis.augmentation import Augmentation, Synthesis

ROWS = 64
"""Synthetic minority rows in a step, over all classes. There are as many synthetic majority rows."""
FEWEST_ROWS = 8
"""But each class gets this many."""
MOST_NEEDED = 4096


def draw(bank: FeatureBank, filled: Sequence[int], synthesis: Synthesis, method: Method, seed: int) -> SyntheticBatch:
    """Fit generators on the snapshot and draw from them. The result depends on the arguments alone.

    Each class in `filled` has enough rows in the snapshot, and the majority has more than any other class.
    """
    classes = range(len(bank.snapshot_counts))
    device = bank.snapshot.device
    seed = derive_seed(seed, "snapshot", bank.snapshot_step)
    held = Rows(bank.snapshot, torch.promote_types(bank.snapshot.dtype, torch.float32))
    data = Augmentation(held, _repeated(classes, bank.snapshot_counts), classes, synthesis, seed)
    blocks = []
    if method.corrects:
        blocks = [data.blocks(label, 1 if method.guarded else None)[0] for label in filled]
    count = max(ROWS // len(filled), FEWEST_ROWS)
    rng = make_rng(device, seed)
    groups = [
        *(data.minority_source(label).draw(count, rng) for label in filled),
        *(held.take(block.correction_rows) for block in blocks),
        *(block.source.draw(count, rng) for block in blocks),
    ]
    rows = torch.cat(groups)
    sizes = [len(group) for group in groups]
    labels = _repeated([*filled, *[data.majority] * (2 * len(blocks))], sizes)
    shares = _repeated([1 / size for size in sizes], sizes, rows.dtype)
    signs = _repeated([1] * len(blocks) + [-1] * len(blocks), sizes[len(filled) :])
    contrast = shares[len(shares) - len(signs) :] * signs / len(filled)
    return SyntheticBatch(filled, rows, labels.to(device), sizes, shares.to(device), contrast.to(device))


def checked_synthesis(generator: object, rho: float) -> Synthesis:
    """How to draw from a bank, with a generator that is cheap enough to fit again and again."""
    made = make_generator(generator)
    if made.costly:
        raise InputError(
            f"{type(made).__name__} is too slow to fit every few steps, as features that change need. Use 'smote', "
            "'borrowed', 'perturbed' or 'gaussian', or freeze the backbone and fit a head on its stored features."
        )
    return Synthesis(made, rho)


def rows_needed(generator: Generator) -> int:
    """The fewest rows that `generator` can be fitted on; at least two, as one row has no spread."""
    for count in range(2, MOST_NEEDED):
        try:
            generator.check_size(count, "The bank")
        except InputError:
            continue
        return count
    raise InputError(f"{type(generator).__name__} needs over {MOST_NEEDED:,} rows, too many for a bank. Use 'smote'.")


def _repeated(values: Sequence[float], times: Sequence[int], dtype: torch.dtype = torch.long) -> Tensor:
    return torch.from_numpy(np.repeat(values, np.array(times, int))).to(dtype)
