import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from support import blobs, trainer
from torch.utils.data import Subset, TensorDataset

from bclightning import BiasCorrectedModule, ImbalancedDataModule
from bclightning.errors import DataWarning, InputError

X, Y = blobs(100, 20)


def first_batch(*arguments, **options):
    return next(iter(ImbalancedDataModule(*arguments, **options).train_dataloader()))


def test_every_container_gives_the_same_batch(tmp_path):
    np.save(tmp_path / "x.npy", X)
    padded = TensorDataset(torch.tensor(np.vstack([X[:7], X])), torch.tensor(np.r_[Y[:7], Y]))
    for arguments in [
        (torch.tensor(X), torch.tensor(Y)),
        (pd.DataFrame(X), pd.Series(Y, dtype="Int64")),
        (X.tolist(), np.where(Y, "yes", "no")),
        (np.asfortranarray(X), Y.astype(bool)),
        (np.load(tmp_path / "x.npy", mmap_mode="r"), 2 * Y[:, None] - 1),
        (Subset(padded, range(7, 127)),),
    ]:
        assert torch.equal(first_batch(*arguments).inputs, first_batch(X, Y).inputs)


def test_the_rarer_class_is_filled_up_whatever_its_label():
    batch = first_batch(X, 1 - Y, batch_size=None)
    assert batch.sizes[:3] == (12, 60, 48)
    assert batch.labels.split(batch.sizes)[2].unique().tolist() == [0]


def test_uint8_images_are_interpolated_in_floating_point():
    images = np.random.default_rng(0).integers(200, 256, (120, 3, 4, 4), dtype=np.uint8)
    inputs = first_batch(images, Y).inputs
    assert inputs.shape[1:] == (3, 4, 4)
    assert 199.99 < inputs.min() < inputs.max() < 255.01
    assert (inputs % 1).any()


def with_value(value):
    changed = X.copy()
    changed[3, 2] = value
    return changed


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X, np.arange(120) < 7), {}, r"Class 'True' has 5 training rows, but SMOTE with k=5 needs 6.*k=4"),
        ((X, np.arange(120) < 1), {}, "Class 'True' has 1 row in all.*validation"),
        ((X, np.zeros(120)), {}, "one class"),
        ((X, X[:, 0]), {}, "continuous"),
        ((X, np.where(Y, np.nan, 0)), {}, "20 of 120 labels are missing"),
        ((with_value(np.inf), Y), {}, "1 missing or infinite values.*'2'"),
        ((sparse.csr_matrix(X), Y), {}, "sparse"),
        ((pd.DataFrame(X).assign(ward="a"), Y), {}, "'ward' are not numbers"),
        ((X[:5], Y), {}, "5 rows and y has 120"),
        ((X, Y), {"generation_size": 60}, "60 training rows.*leaves no correction set"),
        ((X, Y), {"rho": 1.5}, "rho is 1.5"),
        ((X, Y), {"generator": "smoot"}, "'smoot'.*'smote'"),
        ((X, Y), {"split": np.where(Y, "train", ["train", "val"] * 60)}, "none of them among the validation rows"),
    ],
)
def test_hard_cases_are_explained(arguments, options, message):
    with pytest.raises(InputError, match=message):
        first_batch(*arguments, **options)


def test_balanced_classes_train_as_raw_and_say_so():
    def fit(method):
        torch.manual_seed(0)
        network = torch.nn.Linear(4, 1)
        trainer().fit(BiasCorrectedModule(network, method), ImbalancedDataModule(X, np.arange(120) % 2))
        return network.weight

    with pytest.warns(DataWarning, match="nothing to generate"):
        corrected = fit("bc")
    assert torch.equal(corrected, fit("raw"))


def test_a_drawn_split_that_parts_copies_is_named_and_groups_mend_it():
    twice = np.vstack([X, X]), np.tile(Y, 2)
    with pytest.warns(DataWarning, match="duplicates of training rows") as caught:
        train, *held_out = ImbalancedDataModule(*twice).split
    parted = np.isin(np.concatenate(held_out) % len(X), train % len(X)).sum()
    assert str(caught[0].message).startswith(f"{parted} of 96 ")
    with warnings.catch_warnings(action="error", category=DataWarning):
        ImbalancedDataModule(*twice, groups=np.tile(np.arange(len(X)), 2))
