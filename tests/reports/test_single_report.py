"""What a single run tells its user, in the terminal and in the report."""

import html
import json
import shlex

import pandas as pd
import pytest
from support import TABLE, command, results

from bclightning.reports import plots
from bclightning.reports.style import png


@pytest.mark.slow
def test_a_run_ends_with_the_model_to_use_and_a_command_that_works(patients, workdir, capsys):
    arguments = [*TABLE[:3], "methods=[weighted,syn,auto]", "decision.recall=0.9", "tracking=none"]
    assert command("train", *arguments, "hydra.run.dir='my run'", pictures=True) == 0
    printed, run = capsys.readouterr().out, workdir / "my run"
    state, page = json.loads((run / "job.json").read_text()), html.unescape((run / "report.html").read_text("utf-8"))
    row = results(run).loc[state["chosen"]]
    assert state["verdict"].startswith(f"Use the model {state['chosen']}")
    assert page.index(state["verdict"]) < page.index("<table>")
    assert f"{row['test_balanced_bce']:.3f} ± {row['test_balanced_bce_se']:.3f}" in page

    _, name, model, *_ = shlex.split(next(line for line in printed.splitlines() if "bclightning predict" in line))
    assert command(name, model, "input=patients.csv") == 0
    tested = pd.read_csv(run / "predictions.csv")
    flagged = pd.read_csv("predictions.csv")["prediction"][tested["row"] - 1].to_numpy() == "sick"
    caught = (flagged & (tested["label"] == "sick")).sum()
    assert f"catches {caught} of 10 of class 'sick'" in page
    assert [row["test_recall"], row["test_precision"]] == pytest.approx([caught / 10, caught / flagged.sum()])

    assert command(name, model, "input=patients.csv", "threshold=0.8") == 0
    scores = pd.read_csv("predictions.csv")
    assert ((scores["score_balanced"] > 0.8) == (scores["prediction"] == "sick")).all()

    curves = json.loads((run / "curves.json").read_text())
    rises = {one["column"]: one["rise"] for one in curves["reliance"]}
    assert rises["marker"] > rises["dose"] == pytest.approx(0)
    figure = plots.diagnostics_figure(curves, with_rows=True)
    png(figure)
    assert not [
        label for axes in figure.axes for label in axes.get_yticklabels(which="both") if "$" in label.get_text()
    ]
    titles = [axes._left_title.get_window_extent() for axes in figure.axes]
    assert not any(a.overlaps(b) for n, a in enumerate(titles) for b in titles[:n])
