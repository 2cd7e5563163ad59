"""The evaluate command, on the models of one small job."""

import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from support import command, results, train

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A job on patients with two rows each, and its test rows as new.csv."""
    folder = tmp_path_factory.mktemp("study")
    rng = np.random.default_rng(0)
    patient = np.arange(400) // 2
    ill = patient % 4 == 0
    frame = pd.DataFrame(
        {"patient no.": patient, "marker": rng.normal(1.5 * ill), "sex": np.where(patient % 3, "f", "m")}
    )
    frame.assign(outcome=np.where(ill, "ill", "well")).to_csv(folder / "all.csv", index=False)
    data = [f"data.path={folder / 'all.csv'}", "data.target=outcome", "data.group=patient no."]
    data.append("f_beta=0.5")
    train(folder / "run", "+experiment=table", *data, "methods=[raw,weighted]", f"cache_dir={folder / 'cache'}")
    tested = pd.read_csv(folder / "run/predictions.csv")["row"] - 1
    pd.read_csv(folder / "all.csv").iloc[tested].to_csv(folder / "new.csv", index=False)
    return folder


def evaluated(*arguments):
    assert command("evaluate", *arguments, "output=out", "resamples=100") == 0
    return pd.read_csv("out/metrics.csv").set_index(["subgroup", "model", "metric"])["value"].sort_index()


def test_a_jobs_test_rows_give_the_jobs_figures(study, workdir, capsys):
    models = f"model=[{study}/run/models/raw,{study}/run/models/weighted]"
    found = evaluated(models, f"input={study}/new.csv", "target=outcome", "group=patient no.", "by=[sex]")
    for method, row in results(study / "run").iterrows():
        own = found["all", method]
        assert own.to_dict() == pytest.approx({metric: row[f"test_{metric}"] for metric in own.index}, abs=1e-5)
    assert ("sex=m", "weighted - raw", "roc_auc") in found.index
    said = capsys.readouterr().err
    assert "Warning: The" not in said
    assert "looks like an id" not in said
    page = (workdir / "out/report.html").read_text("utf-8")
    assert "0 of the 80 rows and 0 of the 40 groups" in page
    assert r"\begin{tabular}" in (workdir / "out/metrics.tex").read_text("utf-8")


def test_rows_and_patients_that_were_trained_on_get_a_warning(study, workdir, capsys):
    frame = pd.read_csv(study / "all.csv")
    frame.loc[1::2, "marker"] += 0.01
    frame.assign(outcome=frame["outcome"].str.upper()).to_csv("again.csv", index=False)
    given = ["input=again.csv", "target=outcome", "group=patient no."]
    evaluated(f"model={study}/run/models/weighted", *given)
    assert "160 of the 400 rows and 160 of the 200 groups" in capsys.readouterr().err
    shutil.copytree(study / "run/models/weighted", "copy")
    evaluated("model=copy", *given)
    assert "Not checked" in (workdir / "out/report.html").read_text("utf-8")


def test_a_repeated_id_that_is_not_named_as_the_group_gets_a_warning(study, workdir, capsys):
    shutil.copytree(study / "run/models/weighted", "copy")
    evaluated("model=copy", f"input={study}/new.csv", "target=outcome")
    assert "80 of 80 rows share theirs" in capsys.readouterr().err
    assert "intervals are too narrow" in (workdir / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize(("label", "message"), [("unsure", "unknown label, 'unsure'"), (None, "empty in data row 3")])
def test_a_label_that_is_no_class_is_an_error(study, workdir, capsys, label, message):
    frame = pd.read_csv(study / "new.csv")
    frame.loc[2, "outcome"] = label
    frame.to_csv("odd.csv", index=False)
    assert command("evaluate", f"model={study}/run/models/raw", "input=odd.csv", "target=outcome") == 1
    assert message in capsys.readouterr().err


def test_class_folders_and_their_manifest_give_the_same_figures(workdir, capsys):
    rng = np.random.default_rng(0)
    listed = pd.DataFrame({"class": np.repeat(["a", "b", "c"], [24, 16, 12])})
    listed["path"] = [f"scans/{label}/{number:02}.png" for number, label in enumerate(listed["class"])]
    for label, path in listed.to_numpy():
        (workdir / path).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(rng.integers(0, 150, (8, 8), np.uint8) + 20 * "abc".index(label)).save(path)
    listed.to_csv("scans.csv", index=False)
    train("run", "+experiment=images", "data.path=scans", "data.size=8", "encoder=none", "methods=[weighted]")
    found = evaluated("model=run/models/weighted", "input=scans")
    seen = len(listed) - len(pd.read_csv("run/predictions.csv"))
    assert f"{seen} of the 52 rows" in capsys.readouterr().err
    pd.testing.assert_series_equal(evaluated("model=run/models/weighted", "input=scans.csv", "target=class"), found)
    assert ("all", "weighted", "recall[c]") in found.index


@pytest.mark.parametrize("setting", ["image_column=scan", "skip_bad_files=true", "ef_threshold=50"])
def test_a_setting_that_the_input_has_no_use_for_is_refused(study, workdir, capsys, setting):
    assert (
        command("evaluate", f"model={study}/run/models/raw", f"input={study}/new.csv", "target=outcome", setting) == 1
    )
    assert f"{setting.partition('=')[0]} is set, and has no use" in capsys.readouterr().err


def test_an_echonet_folder_is_labelled_by_the_ef_threshold_of_the_models_job(workdir, capsys):
    data = ["data=echonet", "data.phantom_videos=80", "data.size=8", "data.ef_threshold=55", "data.split=Split"]
    (trained,) = train("run", *data, "methods=[weighted]", "trainer.max_epochs=auto").to_dict("records")
    found = evaluated("model=run/models/weighted", "input=cache/phantom-80", "by=[Split]")["Split=TEST", "weighted"]
    assert found["balanced_bce"] == pytest.approx(trained["test_balanced_bce"], abs=1e-5)
    assert "set ef_threshold" not in capsys.readouterr().err
    shutil.copytree("run/models/weighted", "copy")
    evaluated("model=copy", "input=cache/phantom-80/FileList.csv")
    printed = capsys.readouterr()
    assert "set ef_threshold" in printed.err
    assert f"of which {(pd.read_csv('cache/phantom-80/FileList.csv')['EF'] < 40).sum()} rows" in printed.out
