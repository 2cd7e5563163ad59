"""Fine-tuning: each method trains a backbone of its own, from the same first weights and on the same augmented rows."""

import gc
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from bclightning.data.tables import TableEncoder
from bclightning.distributed import decided_by_first, world_size
from bclightning.jobs.backbones import announcement, named_backbone
from bclightning.jobs.context import JobContext
from bclightning.jobs.devices import device_of
from bclightning.jobs.encoded import Encoded
from bclightning.jobs.features import pixel_features, text_features
from bclightning.jobs.fit.examples import PixelExamples, TextExamples
from bclightning.jobs.fit.recipe import FineTuneRecipe, augmentation, workers
from bclightning.jobs.fit.trained import fitted_from, loss_arguments, train_or_resume
from bclightning.jobs.fitted import FittedMethod
from bclightning.jobs.partitions import Partition
from bclightning.methods import method_named
from bclightning.models.backbone import Backbone
from bclightning.models.heads import make_head
from bclightning.models.pixels import OverTime
from bclightning.models.preprocessing import Preprocessing
from bclightning.models.scaling import FeatureScaling
from bclightning.plugin import BiasCorrectedModule, ImbalancedDataModule
from bclightning.plugin.weights import duplicate
from bclightning.rows import Labelled
from bclightning.scoring.calibration import fit_calibration
from bclightning.seeding import derive_seed, seeded
from bclightning.settings.job import JobSettings

Examples = PixelExamples | TextExamples

_PROBE_BATCHES = 8


class FineTuning:
    """What all methods start from on one partition: the rows, the backbone's first weights and the recipe.

    All ranks make one, and call `train` for the same methods.

    Attributes:
        preprocessing: How rows become the backbone's inputs. Each method adds its backbone.
        start: The backbone as every method gets it. It is never trained itself.
    """

    def __init__(self, partition: Partition, settings: JobSettings, context: JobContext) -> None:
        backbone = named_backbone(partition.loaded, settings.encoder, settings.seed)
        assert backbone is not None
        self.partition = partition
        self.settings = settings
        self.context = context
        self.backbone = backbone
        self.preprocessing, self.training, self.validation = _examples(partition, backbone, settings)
        network = backbone.fresh_network()
        reader = self.preprocessing.reader
        classes = len(partition.loaded.classes)
        self.recipe = FineTuneRecipe.of(settings, len(self.training), classes, reader, network, backbone.pretrained)
        self.start = _prepared(network, self.training, self.recipe, settings)
        context.say(announcement(backbone, partition.loaded))
        context.say(f"Fine-tuning on {len(self.training):,} rows for each method: {self.recipe}")

    def train(self, method: str) -> FittedMethod:
        """One method's whole model: its own backbone, and its calibrated head."""
        module = self._module(method)
        data = self._data_module()
        trainer = replace(self.settings.trainer, max_epochs=self.recipe.epochs, precision=self.recipe.precision)
        settings = replace(self.settings, trainer=trainer)
        train_or_resume(module, data, settings, self.context, patience=self.recipe.patience)
        _release(module, data)
        preprocessing = self._with_trained(module.encoder)
        encoded = Encoded.of(self.partition, preprocessing, self._features(preprocessing), settings, self.context)
        assert isinstance(module.network, nn.Sequential)
        return fitted_from(encoded, module, module.network, self._class_ratio(method), settings.calibrate)

    def _class_ratio(self, method: str) -> list[float]:
        """That of the method's logits."""
        prevalence = self.partition.prevalence
        return [1.0] * len(prevalence) if method_named(method).balances else prevalence

    def _module(self, method: str) -> BiasCorrectedModule:
        settings = self.settings
        kind = CalibratedSelection if settings.calibrate else BiasCorrectedModule
        return kind(
            make_head(self.start.width, settings.model.hidden, self._class_ratio(method), settings.seed),
            method,
            encoder=duplicate(self.start),
            lr=self.recipe.head_lr,
            encoder_lr=self.recipe.backbone_lr,
            l2=self.recipe.weight_decay,
            optimizer=self.recipe.configure,
            **loss_arguments(method, settings),
        )

    def _data_module(self) -> ImbalancedDataModule:
        split = self.partition.split
        labels = self.partition.loaded.labels
        return ImbalancedDataModule.from_datasets(
            self.training,
            self.validation,
            label=-1,
            labels={"train": labels[split.train], "val": labels[split.val]},
            generator=self.settings.generator,
            rho=self.settings.rho,
            seed=self.settings.seed,
            batch_size=self.recipe.batch_size,
            collate_fn=self.training.collate,
            num_workers=workers(self.settings, decodes=isinstance(self.training, PixelExamples)),
        )

    def _with_trained(self, encoder: "ScaledBackbone") -> Preprocessing:
        encoder.cpu().float()
        if world_size() > 1:  # each rank has its own BatchNorm statistics, and the first one's model is saved
            encoder.load_state_dict(decided_by_first(encoder.state_dict))
        backbone = self.backbone.with_network(encoder.network)
        return replace(self.preprocessing, backbone=backbone, scaling=FeatureScaling(encoder.mean, encoder.scale))

    def _features(self, preprocessing: Preprocessing) -> Tensor:
        """Of every row, as `predict` computes them: in float32, and for a video over all its clips."""
        # No other job has these weights, so their features are kept only for a resumed attempt.
        context = replace(self.context, cache_dir=self.context.resume_dir)
        rows = self.partition.loaded.rows
        backbone = preprocessing.backbone
        assert backbone is not None
        if isinstance(rows, pd.DataFrame):
            assert preprocessing.table is not None
            texts = text_features(backbone, preprocessing.table, rows, self.settings, context)
            return torch.cat([torch.from_numpy(preprocessing.table.transform(rows)), preprocessing.scaled(texts)], 1)
        assert preprocessing.reader is not None
        return preprocessing.scaled(pixel_features(backbone, preprocessing.reader, rows, self.settings, context))


class CalibratedSelection(BiasCorrectedModule):
    """For a model that will be calibrated: each epoch is judged by the validation loss that it would then have.

    A backbone that memorises its rare rows grows overconfident while it still learns to rank. By the plain loss an
    early, weak epoch would win, though a scale and an offset mend the later one.
    """

    def _as_judged(self, validation: Labelled) -> Labelled:
        return validation._replace(values=fit_calibration(*validation).apply(validation.values))


class ScaledBackbone(nn.Module):
    """What `Preprocessing` computes, as a module to train: a batch without its labels in, a head's features out.

    Args:
        network: The backbone's.
        scaling: Of its features. It stays fixed.
        columns: How many features of a table's other columns stand before them.
    """

    mean: Tensor
    scale: Tensor

    def __init__(self, network: nn.Module, scaling: FeatureScaling, columns: int) -> None:
        super().__init__()
        self.network = network
        self.width = columns + len(scaling.mean)
        self.register_buffer("mean", scaling.mean)
        self.register_buffer("scale", scaling.scale)

    def forward(self, rows: Tensor, *texts: list[str]) -> Tensor:
        scaled = (_unscaled(self.network, rows, *texts) - self.mean) / self.scale
        return torch.cat([rows, scaled], 1) if texts else scaled


def _unscaled(network: nn.Module, rows: Tensor, *texts: list[str]) -> Tensor:
    return torch.cat([network(column) for column in texts], 1) if texts else network(rows)


def _examples(
    partition: Partition, backbone: Backbone, settings: JobSettings
) -> tuple[Preprocessing, Examples, Examples]:
    """The preprocessing without its backbone, and the training and validation rows."""
    loaded = partition.loaded
    split = partition.split
    if isinstance(loaded.rows, pd.DataFrame):
        table = TableEncoder.fit(loaded.rows, split.train, **loaded.column_kinds)
        columns = torch.from_numpy(table.transform(loaded.rows))
        texts = TextExamples(columns, list(table.texts(loaded.rows).values()), loaded.labels, split.val)
        return Preprocessing("table", table), replace(texts, positions=split.train), texts
    reader = loaded.reader_for(backbone.channels, backbone.size)
    held_out = PixelExamples(loaded.rows, loaded.labels, split.val, reader)
    train = replace(held_out, positions=split.train, training=True, transform=augmentation(settings))
    return Preprocessing(loaded.kind, reader=reader), train, held_out


def _prepared(network: nn.Module, train: Examples, recipe: FineTuneRecipe, settings: JobSettings) -> ScaledBackbone:
    """Run a few training batches without learning, to scale the features and start BatchNorm's statistics."""
    device = device_of(settings.trainer)
    order = np.random.default_rng(settings.seed).permutation(len(train))[: _PROBE_BATCHES * recipe.batch_size]

    def features_of(indices: np.ndarray) -> Tensor:
        rows, *texts, _ = train.collate([train[index] for index in indices])
        return _unscaled(network, rows.to(device), *texts)

    with seeded(derive_seed(settings.seed, "probe"), device):
        network.to(device).eval()
        _freeze_unused(network, features_of(order[:2]))
        network.train()
        with torch.no_grad():
            parts = np.array_split(order, max(1, len(order) // max(2, recipe.batch_size)))
            features = torch.cat([features_of(part) for part in parts]).cpu()
    network.cpu()
    if isinstance(train, TextExamples):
        return ScaledBackbone(network, FeatureScaling.for_training(features, len(train.texts)), train.columns.shape[1])
    blocks = OverTime.STATISTICS if isinstance(network, OverTime) else 1
    return ScaledBackbone(network, FeatureScaling.for_training(features, blocks), 0)


def _freeze_unused(network: nn.Module, features: Tensor) -> None:
    """DDP would wait for ever for the gradient of a weight that the features do not use, such as a classifier's."""
    if not features.requires_grad:
        return
    trained = [weight for weight in network.parameters() if weight.requires_grad]
    for weight, gradient in zip(trained, torch.autograd.grad(features.sum(), trained, allow_unused=True), strict=True):
        weight.requires_grad_(gradient is not None)


def _release(module: BiasCorrectedModule, data: ImbalancedDataModule) -> None:
    """End the workers, and free the optimiser's memory, before the next method needs as much."""
    module.zero_grad()
    module.trainer = data.trainer = None
    gc.collect()
