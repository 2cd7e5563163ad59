"""The objective, defined once for the mini-batch loop and the full-batch solver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from bclightning.errors import InputError
from bclightning.methods import method_named


@dataclass(frozen=True)
class Guards:
    """What `bc` adds to the paper's objective.

    Args:
        max_blocks: The majority is cut into generation sets, and Δ̂₀ is averaged over at most this many.
        align: Move the logits inside Δ̂₀ to where the synthetic minority's lie. The paper assumes that both classes
            are equally far from the decision boundary, which a model with an intercept is free to undo.
        loss_cap: M in `M tanh(loss / M)`, applied to the losses inside Δ̂₀. `None` leaves them uncapped.
        non_negative: Take the absolute value of mean synthetic loss plus Δ̂₀, which estimates a loss.
        strengths: Multipliers of Δ̂₀ to try. The first is kept unless another wins on validation.
        margin: The standard errors of paired validation gain that it takes to win.
        training_margin: A strength must also lower the balanced loss of the real training rows, by this many standard
            errors. That loss is what the correction aims at, and it has three times the rows of validation.
        max_growth: A strength is dropped where its logits spread more than this many times as widely as those of
            strength 0, by SD or by range. That is how an exploit of rare feature values looks, which validation rows
            are too few to show.
    """

    max_blocks: int = 20
    align: bool = True
    loss_cap: float | None = 4.0
    non_negative: bool = True
    strengths: Sequence[float] = (0.0, 0.5, 1.0)
    margin: float = 0.0
    training_margin: float | None = 1.0
    max_growth: float | None = 2.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "strengths", tuple(float(strength) for strength in self.strengths))
        if self.max_blocks < 1:
            raise InputError(f"guards.max_blocks is {self.max_blocks}. Set it to 1 or more.")
        if self.loss_cap is not None and not self.loss_cap > 0:
            raise InputError(f"guards.loss_cap is {self.loss_cap}. Set it above 0, or to null for no cap.")
        if not self.strengths or min(self.strengths) < 0:
            raise InputError(f"guards.strengths is {list(self.strengths)}. Give at least one, and none below 0.")
        if not self.margin >= 0:
            raise InputError(f"guards.margin is {self.margin}. Set it to 0 or more.")
        if self.training_margin is not None and not self.training_margin >= 0:
            raise InputError(f"guards.training_margin is {self.training_margin}. Set it to 0 or more, or to null.")
        if self.max_growth is not None and not self.max_growth >= 1:
            raise InputError(f"guards.max_growth is {self.max_growth}. Set it to 1 or more, or to null for no limit.")

    @classmethod
    def of(cls, given: "Guards | Mapping[str, Any] | None") -> "Guards":
        """Guards from a mapping of their fields, or the defaults from `None`."""
        if isinstance(given, Guards):
            return given
        known = [one.name for one in fields(cls)]
        if given is not None and not (isinstance(given, Mapping) and set(given) <= set(known)):
            raise InputError(f"guards is {given!r}. Give a Guards, or a dict with any of {', '.join(known)}.")
        return cls(**(given or {}))

    def overgrown(self, logits: Tensor, uncorrected: Tensor) -> bool:
        """Whether (rows, classes) logits break `max_growth`. Without strength 0 to fall back on, none do."""
        if self.max_growth is None or self.strengths[0] != 0:
            return False
        return bool((_squared_spreads(logits) > self.max_growth**2 * _squared_spreads(uncorrected)).any())

    def strengths_for(self, method: str) -> Sequence[float]:
        """The strengths to train. A method that is not guarded has one: 1 if it corrects, and otherwise 0."""
        described = method_named(method)
        return self.strengths if described.guarded else (float(described.corrects),)

    def blocks_for(self, method: str) -> int | None:
        """`None` stands for the paper's single split of the majority."""
        return self.max_blocks if method_named(method).guarded else None


def _squared_spreads(logits: Tensor) -> Tensor:
    """The variance and the squared range of the log odds against the first class, summed over the classes."""
    odds = (logits[:, 1:] - logits[:, :1]).T.contiguous()
    return torch.stack([odds.var(1).sum(), (odds.amax(1) - odds.amin(1)).square().sum()])


def class_logits(output: Tensor) -> Tensor:
    """A network's output as (rows, classes), in at least float32. A single logit z becomes (0, z)."""
    output = output.to(torch.promote_types(output.dtype, torch.float32))
    if output.ndim == 1:
        output = output[:, None]
    return functional.pad(output, (1, 0)) if output.shape[1] == 1 else output


def sample_losses(logits: Tensor, labels: Tensor) -> Tensor:
    """Cross-entropy of each row from (rows, classes) logits; with two classes, the paper's ℓ."""
    return functional.cross_entropy(logits, labels, reduction="none")


def log_odds_against(logits: Tensor, labels: Tensor) -> Tensor:
    """Each row's log odds against its own class, whose softplus is its cross-entropy."""
    if logits.shape[1] == 2:
        return (logits[:, 1] - logits[:, 0]) * (1 - 2 * labels)
    own = labels[:, None]
    return logits.scatter(1, own, -torch.inf).logsumexp(1) - logits.gather(1, own)[:, 0]


def soft_cap(losses: Tensor, cap: float | None) -> Tensor:
    """`cap · tanh(losses / cap)`, which leaves small losses as they are. `None` is no cap."""
    return losses if cap is None else cap * torch.tanh(losses / cap)


@dataclass(frozen=True)
class Objective:
    """A weighted sum of the mean losses of groups of rows.

        L = [ Σ_c n_c real_c + Σ_k ñ_k (synthetic_k + strength · Δ̂₀_k) ] / (Σ n_c + Σ ñ_k)
        Δ̂₀_k = correction_k − synthetic_majority_k

    Groups come in that order: real rows by class c, then for each filled-up class k its synthetic rows, then
    the correction rows, then the synthetic majority rows. Groups that carry no weight may be left off the end.

    Args:
        real_counts: n_c, the weight of each group of real rows.
        synthetic_counts: ñ_k, the weight of each filled-up class's synthetic rows.
        strength: The multiplier of Δ̂₀.
        loss_cap: As in `Guards`.
        non_negative: As in `Guards`.
        align: As in `Guards`.
    """

    real_counts: tuple[float, ...]
    synthetic_counts: tuple[float, ...] = ()
    strength: float = 0.0
    loss_cap: float | None = None
    non_negative: bool = False
    align: bool = False

    @property
    def core_groups(self) -> int:
        """How many leading groups are training rows. The others only measure Δ̂₀."""
        return len(self.real_counts) + len(self.synthetic_counts)

    @property
    def groups(self) -> int:
        return self.core_groups + (2 * len(self.synthetic_counts) if self.strength else 0)

    @property
    def triples(self) -> list[range]:
        """For each Δ̂₀ that carries weight, the positions of its synthetic minority, correction and majority groups."""
        filled = len(self.synthetic_counts) if self.strength else 0
        return [range(len(self.real_counts) + k, self.groups, filled) for k in range(filled)]

    def coefficients(self, means: Sequence[Any]) -> list[Any]:
        """The weight of each group's mean loss, for means that are floats or tensors."""
        total = sum(self.real_counts) + sum(self.synthetic_counts)
        real = [count / total for count in self.real_counts]
        synthetic = [count / total for count in self.synthetic_counts]
        if not self.strength:
            return real + synthetic
        if self.non_negative:
            for k, (minority, correction, majority) in enumerate(self.triples):
                negative = means[minority] + self.strength * (means[correction] - means[majority]) < 0
                synthetic[k] = synthetic[k] * (1 - 2 * negative)
        corrections = [self.strength * weight for weight in synthetic]
        return real + synthetic + corrections + [-weight for weight in corrections]

    def mean_losses(self, odds: Tensor, sizes: Sequence[int], shares: Tensor | None = None) -> list[Tensor]:
        """Each group's mean loss, with those inside Δ̂₀ aligned and capped.

        Args:
            odds: `log_odds_against` of consecutive groups of `sizes` rows, along the last axis.
            shares: For padded groups, each row's share of its group.
        """
        groups = list(odds.split(list(sizes), -1))
        parts = None if shares is None else shares.split(list(sizes), -1)

        def mean(values: Tensor, group: int) -> Tensor:
            return values.mean(-1) if parts is None else (values * parts[group]).sum(-1)

        if self.align:
            for minority, correction, majority in self.triples:
                shift = (mean(groups[minority], minority) - mean(groups[majority], majority))[..., None]
                groups[correction] = groups[correction] + shift
                groups[majority] = groups[majority] + shift
        means = []
        for group, values in enumerate(groups):
            cap = None if group < self.core_groups else self.loss_cap
            means.append(mean(soft_cap(functional.softplus(values, threshold=40), cap), group))
        return means

    def __call__(self, means: Sequence[Any]) -> Any:
        return sum(weight * mean for weight, mean in zip(self.coefficients(means), means, strict=True))


class CorrectedLoss(NamedTuple):
    """The loss to minimise, and the measured bias Δ̂₀, to log."""

    loss: Tensor
    delta0: Tensor


def bias_corrected_loss(
    real: Tensor,
    synthetic_minority: Tensor,
    correction: Tensor,
    synthetic_majority: Tensor,
    *,
    strength: float = 1.0,
    loss_cap: float | None = None,
    non_negative: bool = False,
) -> CorrectedLoss:
    """L^bc from four vectors of per-sample losses; by default exactly the paper's.

        Δ̂₀   = mean(correction) − mean(synthetic_majority)
        L^bc = [ sum(real) + ñ₁ (mean(synthetic_minority) + Δ̂₀) ] / (n + ñ₁)

    Samples lie along the last axis, and leading axes are independent problems. `Guards` describes the keywords.
    The `delta0` that is returned is neither capped nor scaled. Alignment needs logits, so it is not offered here.

    Examples:
        >>> result = bias_corrected_loss(*torch.tensor([[1.0, 3.0], [2.0, 2.0], [1.0, 2.0], [1.0, 1.0]]))
        >>> result.loss.item(), result.delta0.item()
        (2.25, 0.5)
    """
    groups = {
        "real": real,
        "synthetic_minority": synthetic_minority,
        "correction": correction,
        "synthetic_majority": synthetic_majority,
    }
    for name, losses in groups.items():
        if losses.ndim == 0 or losses.shape[-1] == 0:
            raise InputError(f"{name} has shape {tuple(losses.shape)}. Pass one loss for each row (reduction='none').")
    objective = Objective((real.shape[-1],), (synthetic_minority.shape[-1],), strength, loss_cap, non_negative)
    capped = [soft_cap(correction, loss_cap), soft_cap(synthetic_majority, loss_cap)]
    means = [losses.mean(-1) for losses in (real, synthetic_minority, *capped)]
    return CorrectedLoss(objective(means[: objective.groups]), correction.mean(-1) - synthetic_majority.mean(-1))
