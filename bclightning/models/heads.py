"""Classifiers on feature vectors."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import nn


def make_head(features: int, hidden: Sequence[int], class_weights: Sequence[float], seed: int = 0) -> nn.Sequential:
    """A ReLU network with one logit for two classes. With no hidden layer, logistic regression from zero.

    The last intercept starts at the class ratio to be trained on, so all methods start from the same balanced scores.
    """
    classes = len(class_weights)
    layers: list[nn.Module] = []
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        for inputs, outputs in pairwise([features, *hidden, 1 if classes == 2 else classes]):
            layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    head = nn.Sequential(*layers[:-1])
    if not hidden:
        for parameter in head.parameters():
            nn.init.zeros_(parameter)
    intercept = head.get_parameter(f"{len(head) - 1}.bias")
    intercept.data += (torch.tensor(class_weights) / class_weights[0]).log()[-len(intercept) :]
    return head
