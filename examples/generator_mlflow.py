"""The paper's method: the DataModule makes synthetic rows, the module corrects their bias, and MLflow gets the curves.

Afterwards, run `mlflow ui` in the same folder, and look at `train/delta0` beside `val/balanced_bce`.
"""

import lightning
from lightning.pytorch.loggers import MLFlowLogger
from sklearn.datasets import load_digits
from torch import nn

from bclightning import BiasCorrectedModule, ImbalancedDataModule
from bclightning.generators import SMOTE

lightning.seed_everything(0)
digits = load_digits()

# rho below 1 pulls the synthetic rows towards their class's centre, which gives them a bias to correct.
data = ImbalancedDataModule(digits.data / 16, digits.target == 8, generator=SMOTE(k=5), rho=0.6)
module = BiasCorrectedModule(nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 1)), method="bc")

logger = MLFlowLogger("digits", tracking_uri="sqlite:///mlflow.db")
trainer = lightning.Trainer(max_epochs=20, logger=logger, enable_checkpointing=False, log_every_n_steps=1)
trainer.fit(module, data)
(scores,) = trainer.test(module, data)
print(f"Validation kept epoch {module.best_epoch}, with the correction at strength {module.strength}.")
