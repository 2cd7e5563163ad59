"""`FeatureScaling`: a backbone's features on the scale that heads, penalties and generators expect."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class FeatureScaling:
    """`(features - mean) / scale`, for (rows, width) features. Each way to fit it takes training rows.

    Args:
        mean: (width,).
        scale: (width,).
    """

    mean: Tensor
    scale: Tensor

    @classmethod
    def of_images(cls, train: Tensor) -> "FeatureScaling":
        """Each feature is standardised, but one that hardly varies is not blown up."""
        sd = train.std(0, correction=0)
        return cls(train.mean(0), sd.clamp(min=0.1 * float(sd.square().mean().sqrt()) or 1.0))

    @classmethod
    def of_texts(cls, train: Tensor, columns: int, variance: float = 16.0) -> "FeatureScaling":
        """One factor for each text column, which then varies as much as `variance` standardised columns together.

        Standardised one by one, the hundreds of features of a text that says nothing would drown a table's columns.
        """
        totals = train.var(0, correction=0).view(columns, -1).sum(1)
        factors = torch.where(totals > 1e-6 * train.square().mean(), totals / variance, 1.0).sqrt()
        return cls(train.mean(0), factors.repeat_interleave(train.shape[1] // columns))

    @classmethod
    def for_training(cls, train: Tensor, blocks: int = 1) -> "FeatureScaling":
        """For a backbone that is about to be trained, so that one learning rate suits the head of any backbone.

        Each of `blocks` equal parts is divided by its root mean square. Dividing by the spread would magnify every
        later change of a feature that varies little at first.
        """
        sizes = train.square().mean(0).view(blocks, -1).mean(1).sqrt()
        sizes = sizes.clamp(min=0.1 * float(sizes.max()) or 1.0)
        return cls(train.mean(0), sizes.repeat_interleave(train.shape[1] // blocks))

    def __call__(self, features: Tensor) -> Tensor:
        return (features - self.mean).div_(self.scale)
