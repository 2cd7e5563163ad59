"""Thresholds are judged on new rows, whose rates are known in closed form."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

from bclightning.errors import InputError
from bclightning.reports.tables import decision_counts
from bclightning.scoring.decision import Decision, choose_threshold

RARE, COMMON = stats.norm(2, 2), stats.norm(-2, 2)  # these logits are calibrated for balanced classes


def held_out(rare, common, seed):
    rng = np.random.default_rng(seed)
    return expit(np.r_[rng.normal(2, 2, rare), rng.normal(-2, 2, common)]), np.arange(rare + common) < rare


def cuts(decision, rare, common, repeats, prevalence=0.05):
    chosen = [choose_threshold(decision, *held_out(rare, common, s), prevalence=prevalence) for s in range(repeats)]
    return logit([one.value for one in chosen]), np.array([one.met for one in chosen])


@pytest.mark.parametrize(("aim", "met"), [(0.5, True), (0.8, True), (0.9, True), (0.95, False)])
def test_recall_on_new_rows_averages_the_aim_with_ten_rare_rows(aim, met):
    found, reached = cuts(Decision(recall=aim), 10, 20, 600)
    assert RARE.sf(found).mean() == pytest.approx(aim, abs=0.016)
    assert (reached == met).all()


def test_a_recall_beyond_the_rows_says_how_many_it_takes():
    assert "takes 19 held-out" in choose_threshold(Decision(recall=0.95), *held_out(10, 9, 0), prevalence=0.1).note
    scores, positive = held_out(10, 9, 0)
    everything = choose_threshold(Decision(recall=1), scores, positive, prevalence=0.1)
    assert not everything.met
    assert everything.value < scores[positive].min()


@pytest.mark.parametrize("aim", [{"recall": 0.8}, {"recall": 0.999}, {"recall": 1}, {"share": 0.5}, {"cost_ratio": 2}])
def test_a_note_calls_the_positive_class_rare_only_if_it_is(aim):
    rows = held_out(40, 40, 0)
    assert "rare" in choose_threshold(Decision(**aim), *rows, prevalence=0.1).note
    note = choose_threshold(Decision(**aim), *rows, prevalence=0.7).note
    assert "positive" in note
    assert "rare" not in note


def test_weights_give_the_weighted_recall():
    scores, positive = held_out(4000, 10, 0)
    weights = np.where(scores < 0.8, 5.0, 1.0)
    value = choose_threshold(Decision(recall=0.8), scores, positive, weights=weights, prevalence=0.1).value
    assert np.average(scores[positive] > value, weights=weights[positive]) == pytest.approx(0.8, abs=0.002)
    scaled = choose_threshold(Decision(recall=0.8), scores, positive, weights=weights / 700, prevalence=0.1)
    assert scaled.value == pytest.approx(value)


@pytest.mark.parametrize("level", [1e-30, 0.7, 1.0])
def test_tied_and_saturated_scores_are_caught_together(level):
    scores, positive = np.r_[np.full(20, level), np.zeros(50)], np.arange(70) < 20
    for decision in (Decision(recall=0.9), Decision(precision=0.9)):
        chosen = choose_threshold(decision, scores, positive, prevalence=2 / 7)
        assert chosen.met
        assert np.array_equal(scores > chosen.value, positive)
    assert not choose_threshold(Decision(share=0.1), scores, positive, prevalence=2 / 7).met
    assert not choose_threshold(Decision(recall=0.9), scores, ~positive, prevalence=0.5).met


@pytest.mark.parametrize("aim", [0.3, 0.5])
def test_precision_is_not_optimistic_and_is_for_the_real_prevalence(aim):
    found, met = cuts(Decision(precision=aim), 20, 200, 300)
    caught, alarms = 0.05 * RARE.sf(found), 0.95 * COMMON.sf(found)
    assert met.mean() > 0.8
    assert aim - 0.01 < (caught / (caught + alarms)).mean() < aim + 0.06


def test_scores_that_know_nothing_do_not_meet_a_precision():
    rng, positive = np.random.default_rng(0), np.arange(400) < 20
    chosen = [choose_threshold(Decision(precision=0.5), rng.random(400), positive, prevalence=0.05) for _ in range(100)]
    assert not any(one.met for one in chosen)


def test_the_flagged_share_averages_the_aim():
    found, _ = cuts(Decision(share=0.1), 10, 190, 300)
    assert (0.05 * RARE.sf(found) + 0.95 * COMMON.sf(found)).mean() == pytest.approx(0.1, abs=0.004)


def test_a_cost_ratio_gives_bayes_rule_also_for_overconfident_scores():
    scores, positive = held_out(2000, 2000, 0)
    best = np.log(0.95 / 0.05 / 5)
    assert logit(choose_threshold(Decision(cost_ratio=5), scores, positive, prevalence=0.05).value) == pytest.approx(
        best
    )
    distorted = choose_threshold(Decision(cost_ratio=5), expit(3 * logit(scores) - 2), positive, prevalence=0.05)
    assert (logit(distorted.value) + 2) / 3 == pytest.approx(best, abs=0.15)


def test_test_counts_come_with_wilson_intervals():
    state = {"decision": {"caught": 8, "missed": 2, "false_alarms": 12, "rows": 100, "label": "sick"}}
    assert "each at its own threshold, catch 8 of 10" in decision_counts(state | {"folds": 5})
    assert "the 100 rows of 'leeds' it" in decision_counts(state | {"test_sets": {"leeds": [], "york": []}})
    said = decision_counts(state)
    for name, count in {"recall": 10, "precision": 20}.items():
        low, high = stats.binomtest(8, count).proportion_ci(method="wilson")
        assert f"{name} {8 / count:.0%}, 95% interval {low:.0%} to {high:.0%}" in said


def test_an_empty_decision_is_false():
    assert not Decision.of(None)
    assert not Decision.of({"recall": None})
    assert Decision.of({"share": 0.1})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"recal": 0.9}, "Did you mean 'recall'"),
        ({"recall": 90}, "0.9 for 90%"),
        ({"precision": float("nan")}, "above 0"),
        ({"cost_ratio": "5"}, "positive number"),
        ({"recall": 0.9, "share": 0.1}, "one aim"),
        (0.9, "Name the aim"),
    ],
)
def test_a_wrong_decision_is_explained(given, message):
    with pytest.raises(InputError, match=message):
        Decision.of(given)
