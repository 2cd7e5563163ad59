"""One wild value in a new row must not decide a calibrated model, or its score."""

import numpy as np
import pytest
from safetensors.torch import save_file
from support import blobs

from bclightning import BiasCorrectedClassifier, compare
from bclightning.errors import DataWarning, InputError
from bclightning.saved import load_model

X, Y = blobs()
EDGE = X.max(0) + np.ptp(X, axis=0)


@pytest.mark.slow
def test_a_calibrated_estimator_is_linear_up_to_its_bounds_and_level_beyond():
    model = BiasCorrectedClassifier().fit(X, Y)
    rows = np.array([EDGE - 1, EDGE, EDGE + 1e5])
    np.testing.assert_allclose(
        model.decision_function(rows), np.minimum(rows, EDGE) @ model.coef_[0] + model.intercept_
    )


def test_an_uncalibrated_estimator_is_linear_everywhere():
    model = BiasCorrectedClassifier(l2=0.01).fit(X, Y)
    np.testing.assert_allclose(model.decision_function([EDGE + 1e5]), (EDGE + 1e5) @ model.coef_[0] + model.intercept_)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["weighted", "auto"])
def test_a_wild_validation_row_does_not_flatten_the_model(method):
    rows, labels = blobs(seed=1)
    wild = rows.copy()
    wild[labels.argmin(), 0] = 1e5
    plain, met = (BiasCorrectedClassifier(method=method).fit(X, Y, (own, labels)) for own in (rows, wild))
    assert met.decision_function(rows).std() == pytest.approx(plain.decision_function(rows).std(), rel=0.15)


def test_a_job_scores_and_saves_the_bounded_model(tmp_path):
    parts, wild = np.resize(["train", "train", "val", "train", "test"], len(Y)), X.copy()
    row = np.flatnonzero((parts == "test") & (Y == 0))[0]
    wild[row, 0] = 1e5
    plain, met = (compare(own, Y, ["weighted"], split=parts) for own in (X, wild))
    assert 0 < met.table.test_balanced_bce[0] - plain.table.test_balanced_bce[0] < 0.1
    met.save(tmp_path)
    model = load_model(tmp_path)
    far = model.bounds.high[None].float()
    assert model.logits(far + 1e5).equal(model.logits(far))
    save_file({name: side[:2] for name, side in model.bounds._asdict().items()}, tmp_path / "bounds.safetensors")
    with pytest.raises(InputError, match="damaged"):
        load_model(tmp_path)


@pytest.mark.slow
def test_a_trained_head_takes_its_epoch_from_bounded_validation_rows():
    parts = np.resize(["train", "train", "val", "train", "test"], len(Y))
    row, train = np.flatnonzero((parts == "val") & (Y == 0))[0], X[parts == "train", 0]

    def result(value):
        rows = X.copy()
        rows[row, 0] = value
        return compare(rows, Y, ["weighted"], split=parts, trainer={"max_epochs": 6}).table.iloc[0]

    at_the_bound, beyond = result(train.max() + np.ptp(train)), result(1e5)
    assert beyond.best_epoch == at_the_bound.best_epoch > 0
    assert beyond.test_balanced_bce == pytest.approx(at_the_bound.test_balanced_bce, abs=1e-5)


def test_a_column_in_another_unit_is_named():
    with pytest.warns(DataWarning, match="values of 'x2' are far from their training range"):
        BiasCorrectedClassifier().fit(X, Y).predict(X * [1, 1, 1000, 1])


def test_far_out_values_are_counted_over_all_chunks(monkeypatch):
    model = BiasCorrectedClassifier().fit(X, Y)
    rows = X.copy()
    rows[len(rows) // 2 :, 2] *= 1000
    monkeypatch.setattr("bclightning.estimator.classifier.CHUNK_VALUES", 8)
    with pytest.warns(DataWarning, match="values of 'x2' are far") as caught:
        model.predict(rows)
    assert [warning.filename for warning in caught] == [__file__]
