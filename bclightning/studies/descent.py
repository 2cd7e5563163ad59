"""Full-batch gradient descent for a set number of epochs, as the paper trains, on many small replicates at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from bclightning.methods import OBJECTIVES, method_named
from bclightning.objective import Guards, Objective, class_logits, sample_losses
from bclightning.rows import Labelled
from bclightning.scoring.metrics import classification_metrics
from bclightning.scoring.strength import choose_strength
from bclightning.seeding import derive_seed, make_rng
from bclightning.studies.base import ReplicateScores
from bclightning.studies.samples import Sample, SamplePart
from bclightning.synthesis.augmentation import Augmentation
from bclightning.synthesis.batches import Batch, Batches


@dataclass(frozen=True)
class Recipe:
    """The default is the paper's logistic regression, whose loss has no intercept."""

    epochs: int = 100
    rate: float = 0.05
    weight_decay: float = 0.0
    hidden: tuple[int, ...] = ()
    """Widths of the ReLU layers. Without any, weights start at 0; with some, as in `torch.nn.Linear`."""
    intercept: bool = False


class Networks(NamedTuple):
    """One network for each replicate: weights are (replicates, out, in), and biases (replicates, out, 1) or absent."""

    weights: list[Tensor]
    biases: list[Tensor]

    def __call__(self, columns: Tensor) -> Tensor:
        """(replicates, features, rows) to a logit for each row. Rows lie last, where vector units can use them."""
        for depth, weight in enumerate(self.weights):
            columns = weight.bmm(columns.relu_() if depth else columns)
            if self.biases:
                columns = columns.add_(self.biases[depth])
        return columns[:, 0]

    def only(self, replicate: int) -> "Networks":
        return Networks(*([tensor.detach()[replicate, None] for tensor in tensors] for tensors in self))


class DescentFit(NamedTuple):
    """One replicate's network after the last epoch."""

    network: Networks
    strength: float
    runaway: bool
    """Whether the objective ended negative or not finite. Training is not stopped for that: the paper's is not."""

    def logits(self, data: SamplePart) -> Tensor:
        """As trained, with no shift to balanced classes."""
        return class_logits(self.network(data.rows.T[None])[0])

    def judged(self, data: SamplePart) -> Labelled:
        return Labelled(sample_losses(self.logits(data), data.labels), data.labels)

    def scores(self, data: SamplePart, beta: float = 1.0) -> dict[str, float]:
        return classification_metrics(self.logits(data), data.labels, beta=beta) | self.diagnostics()

    def diagnostics(self) -> dict[str, float]:
        return {"strength": self.strength, "runaway": float(self.runaway)}


def fit_together(
    samples: Sequence[Sample], recipe: Recipe, generator: Any, rate: float = 1.0, methods: Sequence[str] = OBJECTIVES
) -> list[dict[str, DescentFit]]:
    """For each sample, a fit by each method, from the same initial weights and synthetic rows.

    `generator` and `rate` are those of `Sample.augment`.
    """
    sets = [sample.augment(generator, rate) for sample in samples]
    guards = Guards()

    @cache
    def train(method: str, strength: float) -> list[DescentFit]:
        if method_named(method).guarded and not strength:
            return train("syn", strength)
        return _descend(sets, method, strength, guards, recipe)

    chosen: list[dict[str, DescentFit]] = [{} for _ in samples]
    for method in methods:
        candidates = zip(*(train(method, strength) for strength in guards.strengths_for(method)), strict=True)
        for fits, sample, options in zip(chosen, samples, candidates, strict=True):
            fits[method] = _chosen(options, sample, guards)
    return chosen


def scores_on_test_rows(
    samples: Sequence[Sample], fitted: Sequence[dict[str, DescentFit]], beta: float = 1.0
) -> list[ReplicateScores]:
    """Of what `fit_together` gave for the samples. `beta` is that of the F-beta score."""
    return [
        {method: fit.scores(sample.test, beta) for method, fit in fits.items()}
        for sample, fits in zip(samples, fitted, strict=True)
    ]


def _chosen(options: Sequence[DescentFit], sample: Sample, guards: Guards) -> DescentFit:
    return choose_strength(
        options,
        guards,
        training=lambda fit: fit.judged(sample.train),
        validation=lambda fit: fit.judged(sample.validation),
        allowed=lambda fit: not guards.overgrown(fit.logits(sample.train), options[0].logits(sample.train)),
    )


def initial_networks(recipe: Recipe, features: int, seeds: Sequence[int]) -> Networks:
    rngs = [make_rng("cpu", derive_seed(seed, "weights")) for seed in seeds]
    networks = Networks([], [])
    for inputs, outputs in pairwise((features, *recipe.hidden, 1)):
        bound = inputs**-0.5 if recipe.hidden else 0.0
        layer = torch.stack([torch.empty(outputs, inputs + 1).uniform_(-bound, bound, generator=rng) for rng in rngs])
        networks.weights.append(layer[..., :-1].clone().requires_grad_())
        if recipe.intercept:
            networks.biases.append(layer[..., -1:].clone().requires_grad_())
    return networks


def _descend(
    sets: Sequence[Augmentation], method: str, strength: float, guards: Guards, recipe: Recipe
) -> list[DescentFit]:
    objective = _stack_objectives([data.objective(method, strength, guards) for data in sets])
    batches = [Batches(data, method, guards).batch(0, 0) for data in sets]
    columns, signs, shares, widths = _stack_batches(batches)
    networks = initial_networks(recipe, columns.shape[1], [data.seed for data in sets])

    def objectives() -> Tensor:
        return objective(objective.mean_losses(networks(columns) * signs, widths, shares))

    # No weight is shared, so the gradient of the sum gives each replicate its own step.
    optimizer = torch.optim.SGD([*networks.weights, *networks.biases], recipe.rate, weight_decay=recipe.weight_decay)
    for _ in range(recipe.epochs):
        optimizer.zero_grad()
        objectives().sum().backward()
        optimizer.step()
    return [
        DescentFit(networks.only(r), strength, not 0 <= loss < torch.inf)
        for r, loss in enumerate(objectives().tolist())
    ]


def _stack_objectives(objectives: Sequence[Objective]) -> Objective:
    """One objective whose counts are vectors, with an entry for each replicate."""
    counts: dict[str, Any] = {
        name: torch.tensor([getattr(objective, name) for objective in objectives]).unbind(1)
        for name in ("real_counts", "synthetic_counts")
    }
    return replace(objectives[0], **counts)


def _stack_batches(batches: Sequence[Batch]) -> tuple[Tensor, Tensor, Tensor, list[int]]:
    """Pad each group to its longest.

    Returns the inputs as columns, the signs that turn logits into log odds against each row's class, each row's share
    of its group (0 for padding), and the groups' widths.
    """
    sizes = torch.tensor([batch.sizes for batch in batches])

    def stack(tensors: list[Tensor]) -> Tensor:
        groups = zip(*(tensor.split(batch.sizes) for tensor, batch in zip(tensors, batches, strict=True)), strict=True)
        return torch.cat([pad_sequence(list(group), batch_first=True) for group in groups], 1)

    inputs = stack([batch.inputs for batch in batches])
    signs = stack([1.0 - 2 * batch.labels for batch in batches])
    shares = stack([counts.reciprocal().repeat_interleave(counts) for counts in sizes])
    return inputs.mT.contiguous(), signs, shares, sizes.amax(0).tolist()
