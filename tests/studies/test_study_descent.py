"""Replicates that are padded and trained together, against each one trained alone by ordinary means."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn import functional

from bclightning.generators import SMOTE
from bclightning.methods import OBJECTIVES
from bclightning.objective import Guards, bias_corrected_loss
from bclightning.studies import descent, nonlinear, toy
from bclightning.studies.descent import Recipe, fit_together, initial_networks
from bclightning.synthesis.batches import Batches

RECIPE = Recipe(epochs=25, rate=0.2, weight_decay=0.01, hidden=(5, 4), intercept=True)


def train_alone(sample, method, guards):
    network = nn.Sequential(nn.Linear(2, 5), nn.ReLU(), nn.Linear(5, 4), nn.ReLU(), nn.Linear(4, 1))
    for layer, weight, bias in zip(network[::2], *initial_networks(RECIPE, 2, [sample.seed]), strict=True):
        layer.load_state_dict({"weight": weight[0], "bias": bias[0, :, 0]})
    batch = Batches(sample.augment("smote", 0.5), method, guards).batch(0, 0)
    optimizer = torch.optim.SGD(network.parameters(), RECIPE.rate, weight_decay=RECIPE.weight_decay)
    for _ in range(RECIPE.epochs):
        logits = network(batch.inputs)[:, 0]
        if method == "bc":  # move the majority's logits until its synthetic rows mirror the minority's
            *core, correction, generated = logits.split(batch.sizes)
            shift = core[-1].mean() + generated.mean()
            logits = torch.cat([*core, correction - shift, generated - shift])
        losses = functional.binary_cross_entropy_with_logits(logits, batch.labels.float(), reduction="none")
        majority, minority, *others = losses.split(batch.sizes)
        if method in ("raw", "syn"):
            loss = losses.mean()
        elif method == "weighted":
            loss = (majority.mean() + minority.mean()) / 2
        else:
            guarded = {"strength": 0.5, "loss_cap": guards.loss_cap, "non_negative": True} if method == "bc" else {}
            loss = bias_corrected_loss(torch.cat([majority, minority]), *others, **guarded).loss
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return network(sample.test.rows)[:, 0].detach()


@pytest.mark.parametrize("method", OBJECTIVES)
def test_each_replicate_gets_the_network_it_would_get_alone(method, monkeypatch):
    guards = Guards(strengths=[0.5], align=True, loss_cap=1.0, non_negative=True)
    monkeypatch.setattr(descent, "Guards", lambda: guards)
    samples = [nonlinear.draw_sample("ring", seed) for seed in range(3)]
    assert len({int(sample.train.labels.sum()) for sample in samples}) > 1  # so that groups are padded
    for sample, fits in zip(samples, fit_together(samples, RECIPE, "smote", 0.5, [method]), strict=True):
        expected = train_alone(sample, method, guards)
        torch.testing.assert_close(fits[method].logits(sample.test)[:, 1], expected, atol=1e-4, rtol=0)


def test_the_toy_recipe_reaches_the_optimum_that_scikit_learn_finds():
    sample = toy.draw_sample(0)
    (fits,) = fit_together([sample], toy.RECIPE, "gaussian", methods=["weighted"])
    reference = LogisticRegression(C=1e9, fit_intercept=False, class_weight="balanced", tol=1e-8).fit(*sample.train)
    np.testing.assert_allclose(fits["weighted"].network.weights[0][0], reference.coef_, atol=0.01)


def test_bc_takes_a_correction_that_validation_rows_confirm():
    sample = toy.draw_sample(0)
    (fits,) = fit_together([sample._replace(validation=toy.draw_sample(1).test)], toy.RECIPE, toy.ShrunkMean(0.0))
    assert fits["bc"].strength > 0
    assert fits["bc"].scores(sample.test)["balanced_bce"] < fits["syn"].scores(sample.test)["balanced_bce"] - 0.03


def test_bc_equals_syn_when_validation_rows_oppose_the_correction():
    sample = toy.draw_sample(0)
    flipped = sample._replace(validation=sample.test._replace(labels=1 - sample.test.labels))
    (fits,) = fit_together([flipped], toy.RECIPE, toy.ShrunkMean(0.0), methods=["syn", "bc"])
    assert torch.equal(fits["bc"].logits(sample.test), fits["syn"].logits(sample.test))


def test_light_augmentation_follows_the_papers_count_even_with_too_few_rows_for_k():
    data = toy.draw_sample(0).augment(SMOTE(k=150), rate=0.0099)
    assert Batches(data, "bc_paper", Guards()).batch(0, 0).sizes == (1900, 100, 17, 1800, 1800)
