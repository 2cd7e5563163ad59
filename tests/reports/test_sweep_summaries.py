"""The intervals over seeds, and what a sweep's report says, on jobs that are made up here."""

import html
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from bclightning.methods import TABLE
from bclightning.reports import plots
from bclightning.reports.page import render_report
from bclightning.reports.summaries import design_notes, rank_settings, summarise
from bclightning.reports.sweeps import pool
from bclightning.reports.tables import job_tables, printed_tables
from bclightning.scoring.repeats import sampling_record
from bclightning.scoring.selection import balanced_mean

LABELS = (torch.arange(300) % 5 == 0).long()
LOSSES = torch.rand(len(TABLE), 300, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
FIXED = np.arange(60)
INTERVAL = ["rival_ci_low", "rival_ci_high"]
UNMEASURED = ["strength", "delta0", "delta0_se", "delta1", "delta1_se", "gap", "capped_gap", "gap_bound"]


def job(seed, rows=FIXED, methods=("adjusted", "bc_logits"), groups=None, size=32, validation=0.5, shift=0.0):
    """A job's state and results, whose last method loses `shift` more on every row."""
    losses = {method: LOSSES[place, rows] + shift * (method == methods[-1]) for place, method in enumerate(methods)}
    results = pd.DataFrame({"dataset": "scans", "generator": "smote", "rho": 1.0, "seed": seed, "method": methods})
    results[["test_balanced_bce", "test_balanced_bce_se"]] = [
        balanced_mean(own, LABELS[rows]) for own in losses.values()
    ]
    results["test_shifted_balanced_bce"] = results["test_balanced_bce"]
    results[["test_roc_auc", "val_roc_auc", "test_average_precision", "test_recall", "test_precision"]] = 0.75
    results[[*UNMEASURED, "gap_bound_cap"]] = np.nan
    state = {
        "settings": {"seed": seed, "encoder": {"size": size}, "fractions": [0.6, 0.2, 0.2]},
        "test_sampling": sampling_record(losses, LABELS[rows], None, groups, rows=rows, total=300),
    }
    state |= {"name": f"smote rho=1.0 seed={seed}", "dataset": "scans", "fingerprint": f"at {size}", "classes": 2}
    state |= {"notice": "", "restricted": False, "verdict": "Use it.", "chosen": methods[0], "findings": []}
    return state, results.assign(val_balanced_bce=validation + 0.01 * np.arange(len(methods)), runaway=False)


def sweep_of(*jobs):
    return pool(*({Path(str(number)): one[part] for number, one in enumerate(jobs)} for part in (0, 1)))


def half_width(sweep):
    return np.ptp(summarise(sweep.results).iloc[-1][INTERVAL].to_numpy(float)) / 2


def test_seeds_on_a_fixed_split_keep_the_test_rows_error_and_add_their_own():
    paired = balanced_mean((LOSSES[0] - LOSSES[1])[FIXED], LABELS[FIXED]).std_error
    alike = sweep_of(*(job(seed) for seed in range(5)))
    assert half_width(alike) == pytest.approx(stats.t.ppf(0.975, 11) * paired, rel=1e-3)
    assert "same test rows" in design_notes(alike)[0]
    shifts = 100 * np.arange(5)
    apart = sweep_of(*(job(seed, shift=shift) for seed, shift in enumerate(shifts)))
    assert half_width(apart) == pytest.approx(stats.t.ppf(0.975, 4) * stats.sem(shifts), rel=1e-3)


def test_copies_within_groups_do_not_narrow_the_interval():
    copies = FIXED.repeat(4)
    grouped = sweep_of(*(job(seed, copies, groups=torch.tensor(copies)) for seed in range(2)))
    assert half_width(grouped) == pytest.approx(half_width(sweep_of(job(0), job(1))), rel=1e-3)


def test_overlapping_splits_widen_the_interval_also_for_jobs_that_kept_no_record():
    jobs = [job(seed, np.random.default_rng(seed).permutation(300)[:60]) for seed in range(4)]
    gains = [-results["test_balanced_bce"].diff().iloc[1] for _, results in jobs]
    expected = stats.t.ppf(0.975, 3) * np.std(gains, ddof=1) * np.sqrt(1 / 4 + 60 / 240)
    assert half_width(sweep_of(*jobs)) >= expected - 1e-12
    agreeing = [(state, results.assign(test_balanced_bce=[0.5, 0.4])) for state, results in jobs]
    all_rows = balanced_mean(LOSSES[0] - LOSSES[1], LABELS).std_error
    assert half_width(sweep_of(*agreeing)) == pytest.approx(1.96 * all_rows, rel=0.2)
    for state, _ in jobs:
        del state["test_sampling"]
        state["settings"]["data"] = {"_target_": "bclightning.datasets.tabular.load_table", "split": None}
    assert half_width(sweep_of(*jobs)) == pytest.approx(expected)
    for state, _ in jobs:
        state["settings"]["data"]["split"] = "part"
    assert np.isnan(half_width(sweep_of(*jobs)))
    assert "get no intervals" in design_notes(sweep_of(*jobs))[0]


def test_a_report_leads_with_the_swept_setting_ranked_on_validation(monkeypatch):
    jobs = [job(0, size=32, validation=0.6, shift=-0.3), job(0, size=64, validation=0.4), job(0, size=128)]
    sweep = sweep_of(*jobs)
    assert list(rank_settings(sweep)["swept"]) == ["encoder.size=64", "encoder.size=128", "encoder.size=32"]
    assert printed_tables(sweep)[0].header[:6] == ["rank", "setting", "its method", "seeds", "val. BCE", "val. AUC"]
    monkeypatch.setattr("bclightning.reports.page.png", lambda figure: b"")
    monkeypatch.setattr(plots, "diagnostics_figure", lambda *arguments, **named: None)
    page = html.unescape(render_report(sweep, lambda folder: {}))
    assert page.index("encoder.size=64") < page.index("<table>")
    behind = job(0, methods=("adjusted",), size=64, validation=0.6, shift=1)
    assert "confirm that lead for this one seed" in render_report(sweep_of(job(0), behind), lambda folder: {})
    assert not {"rho", "delta0", "smote"} & set(page.replace(">", " ").replace("<", " ").split())


def test_a_method_that_the_setting_does_not_change_does_not_rank_it():
    jobs = [job(0, size=32), job(0, size=64)]
    jobs[0][1].loc[1, "val_balanced_bce"] += 0.1
    first = rank_settings(sweep_of(*jobs)).iloc[0]
    assert list(first[["swept", "method"]]) == ["encoder.size=64", "bc_logits"]


def test_every_method_is_shown_with_its_paired_error_against_the_best_rival():
    state, results = job(0, methods=tuple(TABLE))
    (table,) = job_tables(results, state)
    gain = balanced_mean((LOSSES[1] - LOSSES[-1])[FIXED], LABELS[FIXED])
    assert table.rows[-1][table.header.index("gain over weighted")] == f"{gain.value:+.3f} ± {gain.std_error:.3f}"
    sweep = sweep_of((state, results), job(1, methods=tuple(TABLE)))
    marks = plots.seeds_figure(summarise(sweep.results), sweep.results).axes[0].lines
    assert len({mark.get_color() for mark in marks}) == len(TABLE) - 1


def test_with_folds_the_best_rival_is_the_verdicts():
    state, results = job(0, methods=("weighted", "adjusted"), shift=-0.3)
    assert "gain over weighted" in job_tables(results, state)[0].header
    assert "gain over adjusted" in job_tables(results, state | {"folds": 5})[0].header


def test_the_data_is_named_only_where_no_setting_explains_its_fingerprint():
    changed = job(1, size=32)
    changed[0]["fingerprint"] = "edited"
    assert set(sweep_of(job(0, size=32), job(0, size=64)).results["settings"]) == {"encoder.size=32", "encoder.size=64"}
    assert set(sweep_of(job(0, size=32), changed).results["settings"]) == {"data=at 32", "data=edited"}
