"""Your own LightningModule on two devices. The loss talks to no other rank, so DDP needs nothing more."""

import lightning
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from bclightning import BiasCorrectedCrossEntropy, count_labels


class Classifier(lightning.LightningModule):
    def __init__(self, class_counts):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 2))
        self.criterion = BiasCorrectedCrossEntropy(class_counts)

    def training_step(self, batch):
        inputs, targets = batch
        loss = self.criterion(self.network(inputs), targets)
        self.log_dict({"loss": loss, "delta0": self.criterion.delta0})
        return loss

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


if __name__ == "__main__":
    lightning.seed_everything(0)
    digits = load_digits()
    images = torch.tensor(digits.data, dtype=torch.float32) / 16
    is_eight = torch.tensor(digits.target == 8).long()
    train = TensorDataset(images[:1200], is_eight[:1200])

    # The counts are those of the whole training set, not of one rank's share.
    module = Classifier(count_labels(train))
    accelerator = "cuda" if torch.cuda.device_count() >= 2 else "cpu"
    trainer = lightning.Trainer(accelerator=accelerator, devices=2, strategy="ddp", max_epochs=8, log_every_n_steps=5)
    trainer.fit(module, DataLoader(train, batch_size=64, shuffle=True))

    if trainer.is_global_zero:
        predicted = module.network(images[1200:]).argmax(1)
        recalls = [(predicted[is_eight[1200:] == label] == label).float().mean() for label in (0, 1)]
        print(f"Balanced accuracy on new images: {sum(recalls) / 2:.3f}")
