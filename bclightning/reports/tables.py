"""Results as rows of text, the same in a terminal, a notebook and the report."""

import math
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bclightning.jobs.store.folder import class_count
from bclightning.methods import TABLE
from bclightning.reports.summaries import best_rival, rank_settings, summarise
from bclightning.reports.sweeps import SETUP, Sweep
from bclightning.reports.text import TextTable, number
from bclightning.scoring.estimates import wilson
from bclightning.scoring.repeats import paired_error

_MOST_PRINTED_SETUPS = 4

Columns = Mapping[str, Iterable[str]]


def job_tables(results: pd.DataFrame, state: Mapping[str, Any]) -> list[TextTable]:
    """One job's methods, on its test rows or on each of its test sets."""
    if not state.get("test_sets"):
        where = f"results over {state['folds']} folds" if state.get("folds") else "test results"
        return [_job_table(results, state, state.get("test_sampling"), where)]
    return [
        _job_table(pd.DataFrame(rows), state, state["test_sampling_by_set"][name], f"results on {name!r}")
        for name, rows in state["test_sets"].items()
    ]


def printed_tables(sweep: Sweep) -> list[TextTable]:
    """The swept settings, and then the methods: of each setting, or of many only of those that rank first."""
    ranking = rank_settings(sweep)
    setups = sweep.results[SETUP].drop_duplicates()
    if len(setups) > _MOST_PRINTED_SETUPS and len(ranking):
        behind = {tuple(key) for key in ranking[SETUP].to_numpy()}
        behind -= {tuple(key) for key in ranking.loc[ranking["rank"] == 1, SETUP].to_numpy()}
        setups = setups[[tuple(key) not in behind for key in setups.to_numpy()]]
    methods = method_tables(sweep)
    return ranking_tables(ranking) + [table for key in setups.to_numpy() for table in methods[tuple(key)]]


def ranking_tables(ranking: pd.DataFrame) -> list[TextTable]:
    """For each data set on which something was swept, its settings as `rank_settings` gives them."""
    if ranking.empty:
        return []
    tables = []
    for dataset, rows in ranking.groupby("dataset", sort=False):
        columns = {"rank": map(str, rows["rank"]), "setting": rows["swept"], "its method": rows["method"]}
        gaps = _gain_columns("test loss above the first", rows["loss_gap"], rows["gap_low"], rows["gap_high"])
        title = f"dataset={dataset}: the swept settings, ranked by their balanced BCE on validation rows"
        if test_set := rows["test_set"].iloc[0]:
            title += f", and tested on {test_set!r}"
        tables.append(_table(title, [columns, _score_columns(rows), gaps]))
    return tables


def method_tables(sweep: Sweep) -> dict[tuple[Any, ...], list[TextTable]]:
    """For each `SETUP`, the methods' means over seeds, on the test rows or on each test set."""
    tables: dict[tuple[Any, ...], list[TextTable]] = {}
    for test_set, tested in (sweep.test_sets() or {"": sweep}).items():
        for key, rows in summarise(tested.results).groupby(SETUP, sort=False):
            where = f"on {test_set!r}" if test_set else "on test rows"
            title = f"{setup_name(rows)}: mean balanced BCE, and paired gains {where}"
            tables.setdefault(key, []).append(_method_table(title, rows))
    return tables


def setup_name(results: pd.DataFrame) -> str:
    """The generator is named only where a method uses one."""
    dataset, settings, generator = results.iloc[0][SETUP]
    return " ".join(filter(None, [f"dataset={dataset}", generator if _has_synthetic_rows(results) else "", settings]))


def _has_synthetic_rows(results: pd.DataFrame) -> bool:
    return any(TABLE[method].synthesises or TABLE[method].blends for method in results["method"])


def cohort_table(state: Mapping[str, Any]) -> TextTable | None:
    """The size of each part of a job's split, which the first two releases did not keep."""
    if not (parts := state.get("cohort")):
        return None
    sizes = pd.DataFrame(parts.values())
    classes = pd.DataFrame(list(sizes["classes"]))
    columns: list[Columns] = [{"": parts, "rows": _numbers(sizes["rows"], ",")}]
    columns.append({"groups": _numbers(sizes["groups"], ",")})
    columns += [{f"class {label}": _numbers(counts, ",")} for label, counts in classes.iloc[:, -8:].items()]
    return _table(state["split"] + (" The last 8 classes are shown." if classes.shape[1] > 8 else ""), columns)


def decision_counts(state: Mapping[str, Any]) -> str:
    """What a job's threshold did on the test rows, with Wilson's 95% intervals for their independent units."""
    decision = state["decision"]
    caught = decision["caught"]
    positives = caught + decision["missed"]
    flagged = caught + decision["false_alarms"]

    def rate(among: float, units: float) -> str:
        low, high = wilson(caught / among, units)
        return f"{caught / among:.0%}, 95% interval {low:.0%} to {high:.0%}"

    def count(value: float) -> str:
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    tested = f"rows of {next(iter(state['test_sets']))!r}" if state.get("test_sets") else "test rows"
    rows = count(decision["rows"])
    where = f"On the {rows} {tested}"
    if decision.get("weighted"):
        where = f"On the {tested}, by their total weight of {rows},"
    recall = rate(positives, decision.get("positive_units", positives))
    catch = "the folds' models, each at its own threshold, catch" if state.get("folds") else "it catches"
    said = f"{where} {catch} {count(caught)} of {count(positives)} of class {decision['label']!r} (recall {recall})"
    if not flagged:
        return f"{said}."
    precision = rate(flagged, decision.get("flagged_units", flagged))
    return f"{said}, with {count(decision['false_alarms'])} false alarms (precision {precision})."


def aimed_decision(state: Mapping[str, Any]) -> str:
    """How a job's threshold was chosen and what it did; nothing if no aim was set."""
    decision = state.get("decision")
    return f"{decision['note']} {decision_counts(state)}" if decision and decision["note"] else ""


def verdict_line(state: Mapping[str, Any]) -> str:
    return f"Verdict on {state.get('judged_on', 'validation rows')}: {state['verdict']}"


def predict_command(folder: Path, method: str) -> str:
    model = folder.absolute() / "models" / method
    model = model.relative_to(Path.cwd()) if model.is_relative_to(Path.cwd()) else model
    return f"bclightning predict {shlex.quote(f'model={model.as_posix()}')} input=NEW_DATA output=scores.csv"


def _job_table(results: pd.DataFrame, state: Mapping[str, Any], record: Any, where: str) -> TextTable:
    results = results.fillna(math.nan).infer_objects()
    losses = results["test_balanced_bce"]
    columns = {"method": results["method"], "balanced BCE": map(_with_error, losses, results["test_balanced_bce_se"])}
    judged_by = "test_balanced_bce" if state.get("folds") else "val_balanced_bce"  # as in the verdict
    if rival := best_rival(results, judged_by):
        gains = losses[results["method"] == rival].item() - losses
        columns[f"gain over {rival}"] = [
            "" if method == rival else _with_error(gain, paired_error(record, method, rival), "+.3f")
            for method, gain in zip(results["method"], gains, strict=True)
        ]
    titles = {"roc_auc": "ROC-AUC", "average_precision": "AP", "recall": "recall", "precision": "precision"}
    columns |= {title: _numbers(results[f"test_{name}"], ".3f") for name, title in titles.items()}
    columns["delta0"] = map(_with_error, results["delta0"], results["delta0_se"])
    columns[""] = [_note(row, state) for row in results.to_dict("records")]
    name = state["name"] if _has_synthetic_rows(results) else state["name"].rpartition(" ")[2]
    guess = f"guessing scores {math.log(class_count(state)):.3f}"
    return _table(f"dataset={state['dataset']} {name}: {where} ± SE ({guess})", [columns])


def _method_table(title: str, rows: pd.DataFrame) -> TextTable:
    columns: list[Columns] = [{"rho": map(str, rows["rho"])}] if rows["rho"].nunique() > 1 else []
    scores = {title: cells for title, cells in _score_columns(rows).items() if title != "val. AUC"}
    columns += [{"method": rows["method"]}, scores, {"SD of BCE": _numbers(rows["sd"])}]
    rivals = rows["rival"].dropna().unique()
    over_rival = rows["gain_over_rival"], rows["rival_ci_low"], rows["rival_ci_high"]
    columns.append(_gain_columns(f"over {rivals[0] if len(rivals) == 1 else 'the best rival'}", *over_rival))
    columns.append(_gain_columns("over syn", rows["improvement"], rows["ci_low"], rows["ci_high"]))
    columns.append({"wins": [f"{row.wins}/{row.pairs}" if row.pairs else "" for row in rows.itertuples()]})
    columns.append({"": [f"{count} ran away" if count else "" for count in rows["runaways"]]})
    return _table(title, columns)


def _score_columns(rows: pd.DataFrame) -> Columns:
    return {
        "seeds": map(str, rows["n"]),
        "val. BCE": _numbers(rows["val_balanced_bce"]),
        "val. AUC": _numbers(rows["val_roc_auc"], ".3f"),
        "test BCE": _numbers(rows["mean"]),
        "test AUC": _numbers(rows["test_roc_auc"], ".3f"),
    }


def _gain_columns(title: str, values: pd.Series, lows: pd.Series, highs: pd.Series) -> Columns:
    intervals = ["" if pd.isna(low) else f"{low:+.4f} to {high:+.4f}" for low, high in zip(lows, highs, strict=True)]
    return {title: _numbers(values, "+.4f"), "95% interval": intervals}


def _table(title: str, parts: Iterable[Columns]) -> TextTable:
    """Without the columns that are empty."""
    columns = [(name, list(cells)) for part in parts for name, cells in part.items()]
    filled = [(name, cells) for name, cells in columns if any(cells)]
    rows = zip(*(cells for _, cells in filled), strict=True)
    return TextTable(title, [name for name, _ in filled], [list(row) for row in rows])


def _numbers(values: Iterable[Any], form: str = ".4f") -> list[str]:
    return [number(value, form) for value in values]


def _with_error(value: float, std_error: float, form: str = ".3f") -> str:
    if math.isnan(value):
        return ""
    return format(value, form) + (f" ± {std_error:.3f}" if math.isfinite(std_error) else "")


def _note(row: Mapping[Any, Any], state: Mapping[str, Any]) -> str:
    method = TABLE[row["method"]]
    notes = ["chosen"] if method.name == state["chosen"] else []
    if row["runaway"]:
        notes.append("ran away")
    elif not method.balances:
        notes.append(f"shifted: {row['test_shifted_balanced_bce']:.3f}")
    elif method.guarded:
        notes.append(f"strength {row['strength']:g}")
    return ", ".join(notes)
