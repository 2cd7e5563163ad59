"""`encoder=` and `from_datasets`, with the libraries that backbones and data sets come from."""

import os
from collections import Counter
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from lightning.pytorch import callbacks
from PIL import Image
from plugin_models import ROWS, TEST, TRAIN, VAL, Jittered, Y, arrays, balanced_loss, build, datasets, layers, pairs
from support import trainer
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import ConcatDataset, DataLoader, Subset, TensorDataset

from bclightning import BiasCorrectedModule, ImbalancedDataModule
from bclightning.errors import DataWarning, InputError
from bclightning.plugin.inputs import NetworkInputs, pooled_features


@pytest.mark.parametrize("data", [datasets, arrays])
def test_the_backbone_sees_each_real_row_once_an_epoch(data):
    (backbone, head), seen = layers(), Counter()
    backbone.register_forward_pre_hook(lambda layer, inputs: seen.update(inputs[0][:, 0].tolist()))
    trainer(2, num_sanity_val_steps=0).fit(BiasCorrectedModule(head, encoder=backbone), data())
    assert seen == dict.fromkeys(ROWS[: VAL.stop, 0].tolist(), 2)


@pytest.mark.parametrize("way", ["arrays", "datasets", "encoder"])
def test_rivals_that_lose_change_nothing_even_with_dropout_and_clipping(way):
    def trained(method):
        module, data, own = build(way, method=method, guards={"margin": 1e9}, optimizer=torch.optim.SGD)
        trainer(2, gradient_clip_val=0.1).fit(module, data)
        return own.state_dict()

    torch.testing.assert_close(trained("bc"), trained("syn"))


@pytest.mark.parametrize(("way", "method"), [("encoder", "raw"), ("encoder", "bc_paper"), ("datasets", "syn")])
def test_training_from_a_bank_gives_probabilities_for_balanced_classes(way, method):
    module, data, _ = build(way, plain=True, method=method)
    trainer(4).fit(module, data)
    balanced, at_prevalence = (module.predict_proba(ROWS, prior)[:, 1].numpy() for prior in ("balanced", "train"))
    assert balanced_loss(balanced, Y) < 0.5
    assert at_prevalence.mean() == pytest.approx(Y.mean(), abs=0.08)


def test_weighted_is_a_plain_class_weighted_step():
    (backbone, head), reference = layers(plain=True), nn.Sequential(*layers(plain=True))
    module = BiasCorrectedModule(head, "weighted", encoder=backbone, lr=0.5, optimizer=torch.optim.SGD)
    trainer(1).fit(module, ImbalancedDataModule.from_datasets(pairs(TRAIN), batch_size=128))
    labels = torch.tensor(Y[TRAIN])
    losses = nn.functional.binary_cross_entropy_with_logits(
        reference(ROWS[TRAIN])[:, 0], labels.float(), reduction="none"
    )
    (losses / labels.bincount()[labels] / 2).sum().backward()
    torch.optim.SGD(reference.parameters(), 0.5).step()
    torch.testing.assert_close(nn.Sequential(backbone, head).state_dict(), reference.state_dict())


@pytest.mark.slow
def test_two_ranks_train_as_one_with_a_backbone_that_is_unfrozen_later():
    def trained(**options):
        (backbone, head), val = layers(plain=True), pairs(slice(128, 193))  # leaves a rank without a last row
        module = BiasCorrectedModule(head, encoder=backbone, lr=0.2, optimizer=torch.optim.SGD)
        data = ImbalancedDataModule.from_datasets(Jittered(slice(0, 127)), val, batch_size=32)
        thaw = callbacks.BackboneFinetuning(1, backbone_initial_lr=0.1)
        with mock.patch.dict(os.environ):
            trainer(3, callbacks=[thaw], accumulate_grad_batches=2, **options).fit(module, data)
        return module.history, backbone.state_dict(), head.state_dict()

    torch.testing.assert_close(trained(devices=2, strategy="ddp_fork"), trained(), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_workers_and_epochs_give_their_own_transforms():
    def epochs(**options):
        loader = datasets(Jittered(TRAIN), **options).train_dataloader()
        assert isinstance(loader, DataLoader)
        for epoch in (0, 1):
            loader.epoch = lambda epoch=epoch: epoch
            yield torch.cat([inputs for inputs, _ in loader])

    first, second = epochs()
    assert not torch.isin(first, second).any()
    torch.testing.assert_close(list(epochs(num_workers=2)), [first, second])


class Counting(Jittered):
    reads = 0

    def __getitem__(self, position):
        Counting.reads += 1
        return super().__getitem__(position)


def test_labels_are_found_without_reading_every_item():
    whole, Counting.reads = Counting(slice(None)), 0
    parts = ConcatDataset([Subset(whole, range(100)), Subset(whole, range(100, 240))])
    for data in (ImbalancedDataModule.from_datasets(parts), ImbalancedDataModule.from_datasets(list(ROWS), labels=Y)):
        assert data.labels.tolist() == Y.tolist()
    assert Counting.reads < 20


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((DataLoader(pairs(TRAIN)),), {}, "is a DataLoader"),
        ((iter(range(3)),), {}, "map-style"),
        (([{"x": 1, "y": 0}],), {}, "keys 'x', 'y', and no label"),
        ((pairs(TRAIN),), {"labels": 1 - Y[TRAIN]}, "another label"),
        ((pairs(TRAIN),), {"labels": Y}, "240 for the 128"),
        ((pairs(TRAIN), pairs(np.flatnonzero(Y == 0))), {}, "val has no rows of class '1'"),
        ((pairs(TRAIN), pairs(VAL, 2 * Y)), {}, "'2' have no training rows"),
        ((pairs(TRAIN),), {"collate_fn": lambda items: [torch.zeros(len(items))]}, "pass the labels on"),
        ((TensorDataset(ROWS, ROWS),), {}, "one class for each item"),
        ((pairs(TRAIN),), {"shuffle": False}, "Leave out 'shuffle'"),
    ],
)
def test_datasets_that_cannot_work_are_explained(arguments, options, message):
    with pytest.raises(InputError, match=message):
        ImbalancedDataModule.from_datasets(*arguments, **options)


def test_validation_under_a_training_transform_is_noticed():
    whole = Jittered(slice(None))
    with pytest.warns(DataWarning, match="val differs each time"):
        ImbalancedDataModule.from_datasets(Subset(whole, range(128)), Subset(whole, range(128, 240)))


def sentences():
    """Token ids of any length, in which only rare rows have a 2."""
    rng = np.random.default_rng(0)
    return [[*rng.integers(3, 20, rng.integers(1, 6)).tolist(), *[2] * int(rare)] for rare in Y]


def test_a_collate_fn_may_pad_sort_and_add_members():
    class Mean(nn.Embedding):
        def forward(self, tokens, lengths):
            return super().forward(tokens).sum(1) / lengths[:, None]

    def collate(items):
        tokens, labels = zip(*sorted(items, key=lambda item: -len(item[0])), strict=True)
        return pad_sequence(tokens, batch_first=True), torch.tensor([len(one) for one in tokens]), list(labels)

    items = [(torch.tensor(ids), ["ham", "spam"][label]) for ids, label in zip(sentences(), Y, strict=True)]
    data = ImbalancedDataModule.from_datasets(items[TRAIN], items[VAL], items[TEST], batch_size=32, collate_fn=collate)
    torch.manual_seed(0)
    module = BiasCorrectedModule(nn.Linear(8, 2), encoder=Mean(20, 8, padding_idx=0), lr=0.2)
    trainer(8).fit(module, data)
    assert module.classes.tolist() == ["ham", "spam"]
    assert trainer().test(module, data, verbose=False)[0]["test/roc_auc"] > 0.99
    expected = module.predict_proba(collate(items[TEST][:32])[:2])
    torch.testing.assert_close(trainer().predict(module, data)[0], expected)


def test_outputs_are_pooled_over_real_tokens_only():
    tokens, mask = torch.arange(12.0).view(2, 3, 2), torch.tensor([[1, 1, 0], [1, 0, 0]])
    inputs = NetworkInputs((), {"attention_mask": mask})
    assert pooled_features(SimpleNamespace(last_hidden_state=tokens), inputs).tolist() == [[1, 2], [6, 7]]
    assert pooled_features({"last_hidden_state": tokens, "pooler_output": tokens[:, 0, :, None]}, inputs).shape == (
        2,
        2,
    )
    with pytest.raises(InputError, match="returned dict"):
        pooled_features({"other": tokens}, inputs)


def common_callbacks(folder):
    return [
        callbacks.ModelCheckpoint(folder, monitor="val/balanced_bce"),
        callbacks.EarlyStopping("val/balanced_bce"),
        callbacks.EMAWeightAveraging(decay=0.5),
        callbacks.BackboneFinetuning(1, backbone_initial_lr=0.003),
    ]


@pytest.mark.slow
def test_a_hugging_face_model_on_a_hugging_face_dataset(tmp_path):
    from datasets import Dataset
    from transformers import BertConfig, BertModel, BertTokenizer, DataCollatorWithPadding

    def networks():
        sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
        return {"network": nn.Linear(16, 1), "encoder": BertModel(BertConfig(vocab_size=20, **sizes))}

    words = ["[PAD]", "[UNK]", "prize", "[CLS]", "[SEP]", "[MASK]", *"abcdefghijklmn"]
    collate = DataCollatorWithPadding(BertTokenizer({word: number for number, word in enumerate(words)}))
    whole = Dataset.from_dict({"input_ids": [ids[::-1] for ids in sentences()], "label": Y})
    parts = [whole.select(range(240)[part]) for part in (TRAIN, VAL, TEST)]
    data = ImbalancedDataModule.from_datasets(*parts, label="label", batch_size=16, collate_fn=collate)
    torch.manual_seed(0)
    module = BiasCorrectedModule(**networks())
    runner = trainer(4, enable_checkpointing=True, callbacks=common_callbacks(tmp_path))
    runner.fit(module, data)
    loaded = BiasCorrectedModule.load_from_checkpoint(runner.checkpoint_callback.best_model_path, **networks())
    scored = float(runner.checkpoint_callback.best_model_score)
    for one in (module, loaded):
        assert balanced_loss(one.predict_proba(collate(list(parts[1]))), Y[VAL]) == pytest.approx(scored, abs=1e-5)
    texts = collate.tokenizer(["prize a", "a"], add_special_tokens=False, padding=True, return_tensors="pt")
    assert module.predict_proba(texts).argmax(1).tolist() == [1, 0]
    assert runner.test(module, data, "best", verbose=False)[0]["test/roc_auc"] > 0.95


@pytest.mark.slow
def test_a_resnet_on_an_image_folder(tmp_path):
    from torchvision import transforms
    from torchvision.datasets import ImageFolder
    from torchvision.models.resnet import BasicBlock, ResNet

    for number, rare in enumerate(np.arange(60) % 5 == 0):
        folder = tmp_path / ("train" if number < 40 else "val") / ("rare" if rare else "common")
        folder.mkdir(parents=True, exist_ok=True)
        pixels = np.random.default_rng(number).integers(0, 128, (8, 8, 3), dtype=np.uint8) + np.uint8(100 * rare)
        Image.fromarray(pixels).save(folder / f"{number}.png")
    flipped = transforms.Compose([transforms.RandomHorizontalFlip(), transforms.ToTensor()])
    train, val = ImageFolder(tmp_path / "train", flipped), ImageFolder(tmp_path / "val", transforms.ToTensor())
    torch.manual_seed(0)
    backbone, head = ResNet(BasicBlock, [1, 1, 1, 1]), nn.Linear(128, 1)
    backbone.layer3 = backbone.layer4 = backbone.fc = nn.Identity()
    module = BiasCorrectedModule(head, encoder=backbone)
    runner = trainer(3, enable_checkpointing=True, callbacks=common_callbacks(tmp_path))
    runner.fit(module, ImbalancedDataModule.from_datasets(train, val, batch_size=8, num_workers=1))
    with torch.no_grad():
        logits = head(backbone.eval()(torch.stack([image for image, _ in val])))
    scored = min(epoch["val/balanced_bce"] for epoch in module.history)
    assert balanced_loss(logits.double().sigmoid(), np.array(val.targets)) == pytest.approx(scored, abs=1e-4)
    assert scored < 0.6
