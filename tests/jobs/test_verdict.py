"""The advice and the findings, on losses whose differences are known."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from bclightning.jobs.verdict import Evidence, judge
from bclightning.methods import TABLE

LABELS = torch.arange(400) // 300


def evidence(noise=0.01, **means):
    """Each method's rows scatter by `noise` about exactly its mean."""
    losses = {}
    for seed, (method, mean) in enumerate(means.items()):
        scatter = torch.randn(200, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
        losses[method] = mean + noise * torch.stack([scatter, -scatter], 1).flatten()
    return Evidence.of(losses, LABELS)


@pytest.mark.parametrize(
    ("noise", "means", "chosen", "said"),
    [
        (0.01, {"weighted": 0.5, "syn": 0.5, "bc": 0.45}, "bc", "The correction helps: bc beats syn, by 0.050"),
        (0.01, {"syn": 0.5, "bc": 0.55}, "syn", "The correction does harm"),
        (1.0, {"bc": 0.45, "syn": 0.47, "weighted": 0.5}, "weighted", "Nothing clearly beats class weights"),
        (0.0, {"weighted": 0.5, "syn": 0.499}, "weighted", "Nothing clearly beats"),
        (0.01, {"weighted": 0.6, "adjusted": 0.5, "bc_logits": 0.5}, "adjusted", "Nothing clearly beats logit adjust"),
        (0.01, {"weighted": 0.6, "focal": 0.4, "bc": 0.5}, "focal", "The best rival, focal loss, beats bc"),
        (0.01, {"weighted": 0.6, "syn": 0.5, "auto": 0.499}, "syn", "auto beats class weights, the best rival"),
        (0.01, {"raw": 0.3, "syn": 0.5}, "syn", "add weighted or adjusted"),
        (0.01, {"raw": 0.3}, "raw", "Nothing else"),
        (0.01, {"weighted": math.nan, "syn": 0.5}, "syn", "Nothing else"),
    ],
)
def test_the_advice_comes_first_and_is_the_simplest_of_the_level_methods(noise, means, chosen, said):
    verdict = judge(evidence(noise, **means))
    assert verdict.chosen == chosen
    assert verdict.text.startswith(f"Use the model {chosen}")
    assert said in verdict.text
    assert "raw" not in verdict.text.removeprefix("Use the model raw")
    assert not any(character.isdigit() for character in verdict.conclusion)


def test_one_of_ours_is_advised_exactly_when_the_best_rival_is_said_to_be_beaten():
    rng = np.random.default_rng(0)
    methods = ["weighted", "adjusted", "bc_logits", "syn", "bc", "auto"]
    base = evidence(**dict.fromkeys(methods, 0.5))
    advised = set()
    for _ in range(300):
        losses = dict(zip(methods, rng.normal(0.5, 0.02, len(methods)), strict=True))
        verdict = judge(replace(base, losses=losses, errors={pair: rng.exponential(0.02) for pair in base.errors}))
        assert (verdict.findings[0].answer == "helps") == (not TABLE[verdict.chosen].is_rival)
        assert not any(one.answer == "helps" and one.baseline == verdict.chosen for one in verdict.findings)
        assert not any(one.answer == "hurts" and one.method == verdict.chosen for one in verdict.findings)
        advised.add(verdict.chosen)
    assert advised == set(methods)


def test_a_blend_credits_synthetic_rows_only_with_what_it_would_lose():
    winning = evidence(weighted=0.6, auto=0.5)
    assert "synthetic" not in judge(replace(winning, synthetic_gains={"auto": math.nan})).text
    assert "auto would lose 0.020" in judge(replace(winning, synthetic_gains={"auto": 0.02})).text
    assert "would lose" not in judge(replace(winning, synthetic_gains={"auto": 0.02}, synthesised=False)).text


def test_a_gain_is_clear_by_students_t_for_the_rare_groups():
    groups = torch.arange(400) // 20
    losses = {"weighted": torch.rand(400, generator=torch.Generator().manual_seed(0)), "syn": torch.zeros(400)}
    found = Evidence.of(losses, LABELS, groups=groups)
    means = losses["weighted"].view(20, 20).mean(1).numpy()
    assert found.gain("syn", "weighted").std_error == pytest.approx(
        math.hypot(stats.sem(means[:15]), stats.sem(means[15:])) / 2, rel=1e-4
    )
    assert found.critical == pytest.approx(stats.t.ppf(0.975, 4))


@pytest.mark.parametrize(("sizes", "chosen"), [([50, 30, 20, 10, 5, 3, 2, 1], "bc_logits"), ([50, 1], "adjusted")])
def test_a_class_of_one_held_out_row_silences_the_verdict_only_where_it_weighs_much(sizes, chosen):
    labels = torch.arange(len(sizes)).repeat_interleave(torch.tensor(sizes))
    gains = 0.1 + 0.01 * torch.randn(len(labels), generator=torch.Generator().manual_seed(0))
    assert judge(Evidence.of({"adjusted": 1 + gains, "bc_logits": torch.ones(len(labels))}, labels)).chosen == chosen


def test_seeds_of_the_same_rows_do_not_make_a_gain_clear():
    unclear = evidence(0.5, weighted=0.55, syn=0.5)
    assert judge(Evidence.over_seeds([unclear] * 50)).chosen == judge(unclear).chosen == "weighted"


def test_seeds_that_disagree_make_a_gain_unclear_though_each_is_sure_of_its_own():
    losses = [0.40, 0.53, 0.51]
    pooled = Evidence.over_seeds([evidence(adjusted=0.5, bc_logits=loss) for loss in losses])
    assert pooled.gain("bc_logits", "adjusted") == pytest.approx((0.02, stats.sem(losses)))
    assert judge(pooled).chosen == "adjusted"


@pytest.mark.parametrize("loss", [0.45, 0.55])
def test_one_seed_of_a_network_is_not_taken_for_its_method(loss):
    once = replace(evidence(adjusted=0.5, bc_logits=loss), one_random_fit=True)
    text = judge(Evidence.over_seeds([once])).text
    assert "In this run, the correction" in text
    assert "compares models and not methods" in text
    assert "run" not in judge(Evidence.over_seeds([once, once])).text
