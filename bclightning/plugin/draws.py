"""The objective's groups beyond the real rows, drawn from a snapshot of the bank."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from bclightning.errors import DataWarning, InputError
from bclightning.generators import Generator
from bclightning.plugin.bank import FeatureBank
from bclightning.rows import Rows
from bclightning.seeding import derive_seed, make_rng
from bclightning.synthesis.augmentation import Augmentation, Synthesis

ROWS = 64
"""Synthetic minority rows in a step, over all classes. There are as many synthetic majority rows."""
FEWEST_ROWS = 8
"""But each class gets this many."""
MOST_NEEDED = 4096


def rows_needed(generator: Generator) -> int:
    """The fewest rows that `generator` can be fitted on; at least two, as one row has no spread."""
    for count in range(2, MOST_NEEDED):
        try:
            generator.check_size(count, "The bank")
        except InputError:
            continue
        return count
    raise InputError(f"{type(generator).__name__} needs over {MOST_NEEDED:,} rows, too many for a bank. Use 'smote'.")


class Draws:
    """Generators fitted on the bank's snapshot. Their rows are a function of the bank's state and the seed alone.

    Args:
        filled: The classes to fill up. Each has enough rows in the snapshot, and fewer than the majority.
        corrected: Whether to draw the groups of Δ̂₀ too.
        own_rows: Compare a generation set's synthetic rows with its own rows, not with the other majority rows.

    Attributes:
        sizes: The rows of each group, in the order of `Objective`.
        labels: The label of each row.
    """

    def __init__(
        self, bank: FeatureBank, filled: Sequence[int], synthesis: Synthesis, corrected: bool, own_rows: bool, seed: int
    ) -> None:
        self.snapshot, self.filled, self.seed = bank.snapshot, list(filled), seed
        counts, device = bank.snapshot_counts, bank.snapshot.device
        data = Augmentation(
            Rows(bank.snapshot, torch.promote_types(bank.snapshot.dtype, torch.float32)),
            torch.arange(len(counts)).repeat_interleave(torch.tensor(counts)),
            range(len(counts)),
            synthesis,
            derive_seed(seed, "snapshot", bank.snapshot_step),
        )
        with warnings.catch_warnings():  # what a generator says of one snapshot, it would say every few steps
            warnings.simplefilter("ignore", DataWarning)
            self._minority = [data.minority_source(label) for label in filled]
            blocks = [data.blocks(label, 1 if own_rows else None)[0] for label in filled if corrected]
        self._count = max(ROWS // len(filled), FEWEST_ROWS)
        self._majority = [block.source for block in blocks]
        self._correction = [data.rows.take(block.correction_rows[: None if own_rows else ROWS]) for block in blocks]
        self.sizes = [*[self._count] * len(filled), *map(len, self._correction), *[self._count] * len(blocks)]
        classes = torch.tensor([*filled, *[data.majority] * (2 * len(blocks))])
        self.labels = classes.repeat_interleave(torch.tensor(self.sizes)).to(device)

    def rows(self, step: int) -> Tensor:
        """Synthetic minority, correction and synthetic majority rows. Every rank draws the same."""
        rng = make_rng(self.snapshot.device, derive_seed(self.seed, "draws", step))
        minority, majority = ([one.draw(self._count, rng) for one in side] for side in (self._minority, self._majority))
        return torch.cat([*minority, *self._correction, *majority])
