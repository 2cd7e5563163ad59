"""A plain PyTorch loop on digits with a long tail. Between the three runs, only the loss changes."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from bclightning import BiasCorrectedCrossEntropy, count_labels, evaluate

digits = load_digits()
images = torch.tensor(digits.data, dtype=torch.float32) / 16
labels = torch.tensor(digits.target)

# Of the first 1,200 images, keep 110 zeros and ever fewer of each later digit, down to 3 nines.
sizes = [round(110 * 0.67**digit) for digit in range(10)]
kept = torch.cat([(labels[:1200] == digit).nonzero()[:size, 0] for digit, size in enumerate(sizes)])
train = TensorDataset(images[kept], labels[kept])


def fit(criterion):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
    optimizer = torch.optim.Adam(network.parameters(), lr=0.003)
    for _ in range(100):
        for inputs, targets in DataLoader(train, batch_size=64, shuffle=True):
            loss = criterion(network(inputs), targets)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    return network


counts = count_labels(train)
criteria = {
    "cross-entropy": nn.CrossEntropyLoss(),
    "logit adjustment": BiasCorrectedCrossEntropy(counts, strength=0),
    "corrected": BiasCorrectedCrossEntropy(counts),
}
probabilities = {name: fit(criterion)(images[1200:]).softmax(1).detach() for name, criterion in criteria.items()}

table = evaluate(labels[1200:], probabilities).table
print(table[table["metric"] == "balanced_bce"].to_string(index=False))
