"""From an awkward file to predictions, through the commands."""

import numpy as np
import pandas as pd
import pytest
from support import command, train

JOB = ["+experiment=table", "methods=[weighted]"]


def predict(*arguments):
    return command("predict", "model=run/models/weighted", *arguments)


@pytest.mark.slow
def test_a_compressed_file_without_a_header_is_scored_with_or_without_its_target(patients, capsys):
    patients.to_csv("t.data.gz", index=False, header=False)
    assert command("train", *JOB, "data.path=t.data.gz", "data.target=6", "tracking=none") == 1
    assert "read.header=false" in capsys.readouterr().err
    train("run", *JOB, "data.path=t.data.gz", "data.target=6", "read.header=false")
    patients.drop(columns="outcome").to_csv("new.data", index=False, header=False)
    assert predict("input=t.data.gz", "output=a.csv.gz") == predict("input=new.data", "output=b.zip") == 0
    scores, tested = pd.read_csv("a.csv.gz"), pd.read_csv("run/predictions.csv")
    pd.testing.assert_frame_equal(scores, pd.read_csv("b.zip"))
    assert list(scores["1"]) == list(patients["patient_id"])
    np.testing.assert_allclose(
        scores["score_balanced"][tested["row"] - 1], tested["score_balanced_weighted"], atol=1e-6
    )
    assert predict("input=new.data", "output=c.tar.gz") == 1


@pytest.mark.slow
def test_a_leak_is_named_in_training_and_an_empty_column_in_prediction(patients, capsys):
    patients.assign(billed=np.where(patients["outcome"] == "sick", "icu", "none")).to_csv("t.csv", index=False)
    train("run", *JOB, "data.path=t.csv", "data.target=outcome")
    assert "Warning: Column 'billed' alone nearly gives the class" in capsys.readouterr().err
    patients.assign(billed="none", age=None).to_csv("new.csv", index=False)
    assert predict("input=new.csv") == 0
    assert capsys.readouterr().err.count("Warning: Column 'age' is empty in all 300 rows") == 1
