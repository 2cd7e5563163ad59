"""Eight labels for each row, most of them rare. A third of the training targets are unknown, and so are NaN."""

import torch
from sklearn.metrics import average_precision_score
from torch import nn

from bclightning import BiasCorrectedBCE, count_labels

torch.manual_seed(0)
inputs = torch.randn(6000, 20)
signal = inputs @ nn.functional.normalize(torch.randn(20, 8), dim=0)
truth = (signal + 0.4 * torch.randn(6000, 8) > torch.linspace(1.0, 2.2, 8)).float()
targets = truth[:2000].masked_fill(torch.rand(2000, 8) < 1 / 3, torch.nan)

positives, rows = count_labels(targets, multilabel=True)  # for each label, without its unknown rows
criterion = BiasCorrectedBCE(positives, rows)

network = nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 8))
optimizer = torch.optim.Adam(network.parameters(), lr=0.003)
for _ in range(20):
    for batch in torch.randperm(2000).split(64):
        loss = criterion(network(inputs[batch]), targets[batch])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

# The logits are for balanced classes. Adding each label's log odds in training turns them into risks.
risks = (network(inputs[2000:]) + torch.log(positives / (rows - positives))).sigmoid().detach()
precisions = average_precision_score(truth[2000:], risks, average=None)
for label, precision in enumerate(precisions):
    print(f"Label {label}: {positives[label]:3.0f} known positives, average precision {precision:.2f}")
