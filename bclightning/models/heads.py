"""Classifiers on feature vectors."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from bclightning.models.blend import Blend
from bclightning.seeding import seeded


class RadialFeatures(nn.Module):
    """Appends a Gaussian bump around each centre to the features: 3 exp(−|x − centre|² / width)."""

    centres: Tensor
    width: Tensor

    def __init__(self, centres: Tensor, width: float = 1.0) -> None:
        super().__init__()
        self.register_buffer("centres", centres)
        self.register_buffer("width", centres.new_tensor(width))

    def bumps(self, rows: Tensor) -> Tensor:
        # The factor gives bumps about the spread of standardised columns, so one penalty suits both.
        return torch.cdist(rows, self.centres.to(rows.dtype)).square_().div_(-self.width).exp_().mul_(3)

    def forward(self, rows: Tensor) -> Tensor:
        return torch.cat([rows, self.bumps(rows)], 1)


class PreciseLinear(nn.Linear):
    """A float64 layer for rows of any type. With the columns' scaling folded in, float32 would lose digits."""

    def __init__(self, features: int, outputs: int) -> None:
        super().__init__(features, outputs, dtype=torch.float64)

    def reset_parameters(self) -> None:
        nn.init.zeros_(self.weight)
        nn.init.zeros_(self.bias)

    def forward(self, rows: Tensor) -> Tensor:
        return super().forward(rows.to(self.weight.dtype))


def linear_head(coefficients: Tensor) -> nn.Sequential:
    """The head of (features + 1, outputs) coefficients, whose last row is the intercept."""
    layer = PreciseLinear(len(coefficients) - 1, coefficients.shape[1])
    layer.load_state_dict({"weight": coefficients[:-1].T, "bias": coefficients[-1]})
    return nn.Sequential(layer).requires_grad_(False)


def radial_head(radial: RadialFeatures, class_weights: Sequence[float]) -> nn.Sequential:
    return nn.Sequential(radial, *make_head(sum(radial.centres.shape), [], class_weights))


def make_head(features: int, hidden: Sequence[int], class_weights: Sequence[float], seed: int = 0) -> nn.Sequential:
    """A ReLU network with one logit for two classes. With no hidden layer, logistic regression from zero.

    The last intercept starts at the class ratio to be trained on, so all methods start from the same balanced scores.
    """
    classes = len(class_weights)
    layers: list[nn.Module] = []
    with seeded(seed):
        for inputs, outputs in pairwise([features, *hidden, 1 if classes == 2 else classes]):
            layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    head = nn.Sequential(*layers[:-1])
    if not hidden:
        for parameter in head.parameters():
            nn.init.zeros_(parameter)
    intercept = head.get_parameter(f"{len(head) - 1}.bias")
    intercept.data += (torch.tensor(class_weights) / class_weights[0]).log()[-len(intercept) :]
    return head


def describe_head(head: nn.Sequential) -> dict[str, Any]:
    """The JSON from which `empty_head` builds a head that takes this one's `state_dict`."""
    if isinstance(head[0], PreciseLinear):
        return {"kind": "linear", "features": head[0].in_features, "hidden": [], "centres": 0}
    if isinstance(head[0], Blend):
        members = head[0].describe()
        centres = sum(len(getattr(one, "centres", ())) for one in head[0].members)
        return {"kind": "blend", "features": len(head[0].mean), "hidden": [], "centres": centres, "members": members}
    linear = [layer for layer in head if isinstance(layer, nn.Linear)]
    centres = len(head[0].centres) if isinstance(head[0], RadialFeatures) else 0
    hidden = [layer.out_features for layer in linear[:-1]]
    return {"features": linear[0].in_features - centres, "hidden": hidden, "centres": centres}


def empty_head(description: Mapping[str, Any], classes: int) -> nn.Sequential:
    if "kind" in description:
        head = linear_head(torch.zeros(description["features"] + 1, 1 if classes == 2 else classes))
        if description["kind"] == "linear":
            return head
        return nn.Sequential(Blend.empty(head[0], description["features"], description["members"]))
    features = description["features"]
    centres = description["centres"]
    if centres:
        return radial_head(RadialFeatures(torch.zeros(centres, features)), [1.0] * classes)
    return make_head(features, description["hidden"], [1.0] * classes)
