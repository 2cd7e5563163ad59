"""Subclasses, networks and data as users have them: each works as they expect, or is refused with the remedy."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import LightningModule
from plugin_models import ROWS, TEST, VAL, WAYS, X, Y, arrays, balanced_loss, build, datasets, layers, pairs
from sklearn.metrics import roc_auc_score
from support import trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from bclightning import BiasCorrectedModule, ImbalancedDataModule
from bclightning.errors import DataWarning, InputError


class Turned(BiasCorrectedModule):
    """Changes the inputs and the logits, and calls its parts itself."""

    def forward(self, inputs):
        return -self.network(-inputs if self.encoder is None else self.encoder(-inputs))


@WAYS
def test_an_overridden_forward_trains_every_candidate(way):
    module, data, own = build(way, kind=Turned, plain=True)
    trainer().fit(module, data)
    assert roc_auc_score(Y, -own(-ROWS).detach()) > 0.85
    assert not torch.equal(*(next(other.parameters()) for other in module.copies))
    scored = module.history[module.best_epoch]["val/balanced_bce"]
    assert balanced_loss(module.predict_proba(X[VAL]), Y[VAL]) == pytest.approx(scored, abs=1e-5)


def test_own_steps_and_hooks_need_not_call_the_modules():
    class Own(BiasCorrectedModule):
        def validation_step(self, batch, batch_idx):
            inputs, labels = batch
            self.log("accuracy", ((self(inputs)[:, 0] > 0) == labels).float().mean())

        def test_step(self, batch, batch_idx):
            pass

        def on_validation_epoch_end(self):
            pass

        on_train_start = on_train_epoch_end = on_fit_end = on_test_epoch_end = on_validation_epoch_end

    def results(kind):
        module, data, _ = build("arrays", kind=kind)
        trainer(2).fit(module, data)
        return module.history, trainer().test(module, data, verbose=False)

    assert results(Own) == results(BiasCorrectedModule)


class Ends(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs).softmax(1)[:, 1]


@pytest.mark.parametrize("head", [nn.Sequential(nn.Linear(4, 1), nn.Sigmoid(), nn.Flatten(0)), Ends(4, 2)])
@pytest.mark.parametrize("encoder", [None, nn.Linear(4, 4)])
def test_probabilities_are_refused(head, encoder):
    with pytest.raises(InputError, match=r"ends in a S.*logits"):
        trainer().fit(BiasCorrectedModule(head, encoder=encoder), arrays())


def test_a_lightning_module_is_not_silently_reduced_to_its_forward():
    class Steps(LightningModule):
        def training_step(self, batch):
            pass

    class Hooks(Steps):
        def on_after_batch_transfer(self, batch, index):
            pass

    with pytest.warns(DataWarning, match="'training_step'"):
        BiasCorrectedModule(Steps())
    with pytest.raises(InputError, match=r"on_after_batch_transfer.*BiasCorrectedLoss"):
        BiasCorrectedModule(nn.Linear(4, 1), encoder=Hooks())


def test_token_ids_stay_integers_and_are_never_interpolated():
    tokens = np.random.default_rng(0).integers(1, 9, (240, 5)) * (1 - Y[:, None] * (np.arange(5) < 3))
    data = ImbalancedDataModule(tokens, Y, batch_size=32)
    for module in (
        BiasCorrectedModule(nn.Linear(4, 1), encoder=nn.EmbeddingBag(9, 4), lr=0.1),
        BiasCorrectedModule(nn.EmbeddingBag(9, 1), "weighted", lr=0.1),
        BiasCorrectedModule(nn.Linear(5, 1), lr=0.1),  # to which they are counts
    ):
        trainer().fit(module, data)
        assert roc_auc_score(Y, module.predict_proba(tokens)[:, 1]) > 0.95
    casting = nn.Sequential(nn.Identity(), nn.EmbeddingBag(9, 1))
    casting[0].register_forward_hook(lambda layer, inputs, output: output.long())
    streamed = ImbalancedDataModule.from_datasets(TensorDataset(torch.tensor(tokens), torch.tensor(Y)))
    for network, source in [(nn.EmbeddingBag(9, 1), data), (casting, data), (nn.EmbeddingBag(9, 1), streamed)]:
        with pytest.raises(InputError, match="encoder="):
            trainer().fit(BiasCorrectedModule(network), source)


def test_own_loaders_may_hold_labels_or_their_positions():
    module, data = BiasCorrectedModule(nn.Linear(4, 1)), ImbalancedDataModule(X, 2 * Y - 1)
    trainer(1).fit(module, data)
    loaders = [DataLoader(pairs(TEST, labels), 16) for labels in (2 * Y - 1, Y)]
    found = trainer().test(module, loaders, verbose=False)[0]
    expected = balanced_loss(module.predict_proba(X[TEST]), Y[TEST])
    assert [found[f"test/balanced_bce/dataloader_idx_{n}"] for n in (0, 1)] == pytest.approx([expected] * 2, abs=1e-5)
    with pytest.raises(InputError, match="labels '7'"):
        trainer().test(module, DataLoader(pairs(TEST, 6 * Y + 1), 16))


def test_limited_validation_of_sorted_rows_scores_every_class(recwarn):
    order = np.argsort(Y)
    data = ImbalancedDataModule.from_datasets(pairs(order), list(pairs(order)), batch_size=16)
    for source in (data, ImbalancedDataModule(X[order], Y[order], batch_size=16)):
        backbone, head = layers()
        trainer(1, limit_val_batches=1).fit(BiasCorrectedModule(head, encoder=backbone), source)
        assert next(iter(source.val_dataloader()))[1].unique().tolist() == [0, 1]
    trainer(1, limit_val_batches=0.25).fit(BiasCorrectedModule(nn.Linear(4, 1)), source)
    assert not [warning for warning in recwarn if warning.category is DataWarning]


def test_a_frame_is_scored_by_its_names_and_all_pickles_after_a_fit():
    frame, module = pd.DataFrame(X, columns=list("abcd")), BiasCorrectedModule(nn.Linear(4, 1))
    data = ImbalancedDataModule(frame, np.array(["well", "ill"])[Y])
    trainer(1).fit(module, data)
    other, same = pickle.loads(pickle.dumps((module, data)))
    assert other.classes.tolist() == same.classes.tolist() == copy.deepcopy(data).classes.tolist() == ["ill", "well"]
    assert torch.equal(other.predict_proba(frame[list("dcba")].assign(note="text")), module.predict_proba(X))
    with pytest.raises(InputError, match="columns 'd'"):
        module.predict_proba(frame[list("abc")])


def test_the_middle_of_three_is_not_taken_for_the_label():
    triples = TensorDataset(ROWS, torch.arange(240) % 2, torch.tensor(Y))
    for make in (ImbalancedDataModule, ImbalancedDataModule.from_datasets):
        with pytest.raises(InputError, match="3 members"):
            make(triples)
    assert ImbalancedDataModule.from_datasets(triples, label=-1).labels.tolist() == Y.tolist()


def test_a_weight_counts_as_that_many_rows():
    weights, parts = (
        np.random.default_rng(0).integers(0, 4, 240),
        np.array(["train", "val", "test"])[np.arange(240) % 3],
    )

    def results(rows, **options):
        torch.manual_seed(0)
        module = BiasCorrectedModule(nn.Linear(4, 1), "weighted", lr=0.1)
        data = ImbalancedDataModule(X[rows], Y[rows], None, batch_size=None, split=parts[rows], **options)
        trainer(4).fit(module, data)
        risk = float(module.predict_proba(X[:1], "train")[0, 1])
        return trainer().test(module, data, verbose=False)[0] | module.history[-1] | {"risk": risk}

    repeated = results(np.arange(240).repeat(weights))
    assert results(np.arange(240), sample_weight=weights) == pytest.approx(repeated, abs=1e-5)


def test_weights_reach_synthesis_and_the_contest():
    weights = np.where(Y & (X[:, 0] > 1), 0, np.random.default_rng(0).random(240))
    module, data = BiasCorrectedModule(nn.Linear(4, 1)), arrays(sample_weight=weights)
    trainer(2).fit(module, data)
    batch = next(iter(data.train_dataloader()))
    assert batch.inputs[batch.labels == 1, 0].max() <= 1
    expected = balanced_loss(module.predict_proba(X[VAL]), Y[VAL], weights[VAL])
    assert module.history[module.best_epoch]["val/balanced_bce"] == pytest.approx(expected, abs=1e-5)
    with pytest.raises(InputError, match="validation rows of class '1' all have weight 0"):
        arrays(sample_weight=~(Y.astype(bool) & (np.arange(240) >= 128)))


def test_loaders_in_place_of_the_data_module_are_pointed_to_from_datasets():
    with pytest.raises(InputError, match="from_datasets"):
        trainer().fit(BiasCorrectedModule(nn.Linear(4, 1)), datasets().val_dataloader())
