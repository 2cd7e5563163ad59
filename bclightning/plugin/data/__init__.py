"""From a user's arrays or datasets to batches: the DataModule, its two sources of rows, and their samplers."""

from bclightning.plugin.data.arrays import ArraySource, WeightedBatch
from bclightning.plugin.data.datamodule import ImbalancedDataModule
from bclightning.plugin.data.datasets import DatasetSource
from bclightning.plugin.data.samplers import BalancedBatchSampler, ShardedBatchSampler, StratifiedBatchSampler
from bclightning.plugin.data.schema import DataSchema
from bclightning.plugin.data.source import RowSource

__all__ = [
    "ArraySource",
    "BalancedBatchSampler",
    "DataSchema",
    "DatasetSource",
    "ImbalancedDataModule",
    "RowSource",
    "ShardedBatchSampler",
    "StratifiedBatchSampler",
    "WeightedBatch",
]
