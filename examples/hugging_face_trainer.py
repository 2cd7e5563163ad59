"""Hugging Face's Trainer with the corrected loss. It needs: pip install "transformers[torch]".

A tiny vision transformer learns to find the digit 8. For a real task, load a model with `from_pretrained`.
"""

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from transformers import Trainer, TrainingArguments, ViTConfig, ViTForImageClassification

from bclightning import BiasCorrectedCrossEntropy, count_labels

digits = load_digits()
images = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 16
items = [{"pixel_values": image, "labels": int(digit == 8)} for image, digit in zip(images, digits.target, strict=True)]
train = items[:1200]
test = items[1200:]

torch.manual_seed(0)
layers = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 64}
model = ViTForImageClassification(ViTConfig(image_size=8, patch_size=4, num_channels=1, num_labels=2, **layers))

criterion = BiasCorrectedCrossEntropy(count_labels([item["labels"] for item in train]), reduction="sum")


def compute_loss(outputs, labels, num_items_in_batch=None):
    """The Trainer counts the rows of all accumulated batches, and expects the sum to be divided by that."""
    return criterion(outputs.logits, labels) / (num_items_in_batch or len(labels))


arguments = TrainingArguments(
    "outputs/hugging_face", num_train_epochs=10, per_device_train_batch_size=64, learning_rate=0.005, report_to="none"
)
trainer = Trainer(model, arguments, train_dataset=train, compute_loss_func=compute_loss)
trainer.train()

logits, labels, _ = trainer.predict(test)
auc = roc_auc_score(labels, logits[:, 1] - logits[:, 0])
print(f"AUC on new images: {auc:.3f}")
