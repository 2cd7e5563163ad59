"""The loss of one batch. There is a step for each way to balance the classes, and a fit takes one.

| Step | For | Synthetic rows |
|---|---|---|
| `LogitStep` | the methods on logits | none |
| `InputSpaceStep` | the other methods, on arrays and without an encoder | come with the batch |
| `FeatureSpaceStep` | the other methods, behind an encoder | come from a bank of recent features |
| `InputBankStep` | the other methods, on lazy datasets and without an encoder | come from a bank of recent inputs |
"""

from bclightning.plugin.steps.base import TrainingStep
from bclightning.plugin.steps.feature_space import FeatureSpaceStep
from bclightning.plugin.steps.input_bank import InputBankStep
from bclightning.plugin.steps.input_space import InputSpaceStep
from bclightning.plugin.steps.logits import LogitStep

__all__ = ["FeatureSpaceStep", "InputBankStep", "InputSpaceStep", "LogitStep", "TrainingStep"]
