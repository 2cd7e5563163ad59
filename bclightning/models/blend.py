"""The head of `auto`: a linear model plus non-linear members, all held in plain tensors."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from bclightning.models.forest import Forest

CHUNK_VALUES = 1 << 21


def bumps(rows: Tensor, centres: Tensor, width: float | Tensor) -> Tensor:
    """exp(−|row − centre|² / width). The floor keeps float32 away from denormal numbers, which are slow."""
    distances = torch.addmm(centres.square().sum(1), rows, centres.T, alpha=-2).add_(rows.square().sum(1, keepdim=True))
    return distances.div_(-width).clamp_(-20, 0).exp_()


def squash(rows: Tensor, bends: Tensor) -> Tensor:
    """Bound standardised columns, so that no outlier rules a distance.

    One tanh is as wide as the column's standard deviation and one as its quartiles, which keeps both the tail and
    the bulk of a skewed column apart. The rows of `bends` are the median, that width, and a last shift and factor.
    """
    middle, spread, shift, factor = bends.to(rows.dtype)
    return ((rows / 2).tanh_() + ((rows - middle) / (2 * spread)).tanh_()).sub_(shift).mul_(factor)


def distances(centred: Tensor, axes: Tensor, discounts: Tensor) -> Tensor:
    """The log of |row|², less a discount along each axis: a Mahalanobis distance for each column of `discounts`."""
    left = centred.square().sum(1, keepdim=True) - (centred @ axes).square_() @ discounts
    return left.clamp_(min=0).add_(1e-2).log_()


class _Smooth(nn.Module):
    """A linear model of some features of the squashed columns, in float64 so that no batch changes a row's score."""

    bends: Tensor
    coefficients: Tensor

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.float().clone(memory_format=torch.contiguous_format))

    def features(self, rows: Tensor) -> Tensor:
        return rows

    def forward(self, rows: Tensor) -> Tensor:
        coefficients = self.coefficients.double()
        return torch.addmm(coefficients[-1], self.features(squash(rows.double(), self.bends)), coefficients[:-1])


class Squashed(_Smooth):
    """Of the columns themselves."""


class Kernel(_Smooth):
    """Of a Gaussian bump around each centre."""

    centres: Tensor
    width: Tensor

    def features(self, rows: Tensor) -> Tensor:
        return bumps(rows, self.centres.double(), self.width)


class Novelty(_Smooth):
    """Of distances from the largest class."""

    mean: Tensor
    axes: Tensor
    discounts: Tensor

    def features(self, rows: Tensor) -> Tensor:
        return distances(rows - self.mean, self.axes.double(), self.discounts.double())


MEMBERS: dict[str, type[nn.Module]] = {"squashed": Squashed, "kernel": Kernel, "novelty": Novelty, "forest": Forest}
_TYPES = {"float32": torch.float32, "int32": torch.int32, "bool": torch.bool}


class Blend(nn.Module):
    """linear(rows) + Σ factor · member((rows − mean) / scale), in float64."""

    mean: Tensor
    scale: Tensor
    factors: Tensor

    def __init__(
        self, linear: nn.Module, mean: Tensor, scale: Tensor, members: Sequence[nn.Module], factors: Sequence[float]
    ) -> None:
        super().__init__()
        self.linear = linear
        self.members = nn.ModuleList(members)
        self.register_buffer("mean", mean.clone())
        self.register_buffer("scale", scale.clone())
        self.register_buffer("factors", torch.tensor(factors, dtype=torch.float64))

    def forward(self, rows: Tensor) -> Tensor:
        chunk_rows = max(1, CHUNK_VALUES // max(rows.shape[1], 128))
        return torch.cat([self._logits(chunk) for chunk in rows.split(chunk_rows)])

    def _logits(self, rows: Tensor) -> Tensor:
        scaled = ((rows - self.mean) / self.scale).clamp_(-1e30, 1e30).float()
        logits = self.linear(rows)
        for factor, member in zip(self.factors, self.members, strict=True):
            logits = logits + factor * member(scaled)
        return logits

    def describe(self) -> list[dict[str, Any]]:
        """Each member's kind, and the type and shape of its tensors."""
        kinds = {kind: name for name, kind in MEMBERS.items()}
        types = {dtype: name for name, dtype in _TYPES.items()}
        described = []
        for member in self.members:
            tensors = {name: [types[one.dtype], *one.shape] for name, one in member.state_dict().items()}
            described.append({"kind": kinds[type(member)], "tensors": tensors})
        return described

    @classmethod
    def empty(cls, linear: nn.Module, features: int, described: Sequence[Mapping[str, Any]]) -> "Blend":
        """A blend with the members that `describe` gave, to load a state into."""
        members = []
        for member in described:
            zeros = {name: torch.zeros(shape, dtype=_TYPES[kind]) for name, (kind, *shape) in member["tensors"].items()}
            members.append(MEMBERS[member["kind"]](**zeros))
        ones = torch.ones(features, dtype=torch.float64)
        return cls(linear, ones, ones, members, [0.0] * len(members))
