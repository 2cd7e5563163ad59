"""The Lightning plugin: any method of the table in a mini-batch loop.

From the top down, each part uses only those below it:

- `module`: `BiasCorrectedModule`, whose hooks hand over to the parts below.
- `session`: sets up one fit, by choosing its step and making its callbacks.
- `callbacks/`: validation, the choice of a model, and what is logged and stored.
- `steps/`: the loss of one batch, for each way to balance the classes.
- `optimizers`, `checks`: parameter groups and clipping; what is refused.
- `candidates`: the networks that are trained side by side, and how each is called.
- `checkpoints`, `state`: the stored format; what a module knows beside its weights.
- `data/`: `ImbalancedDataModule`, from arrays or datasets to batches.
- `inputs`, `weights`: a network's arguments and outputs; `state_dict`s as plain dictionaries.
"""

from bclightning.plugin.data import ImbalancedDataModule
from bclightning.plugin.module import BiasCorrectedModule

__all__ = ["BiasCorrectedModule", "ImbalancedDataModule"]
