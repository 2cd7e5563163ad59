"""The modules and names of earlier releases. Programs import them, and pickles, configs and MLflow models name them.

Paths are relative to the package. After a move, add a line to one of the two tables, and never remove one. An entry
may lead to a path that has moved again.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

MODULES = {
    "augmentation": "synthesis.augmentation",
    "auto": "estimator.auto",
    "batches": "synthesis.batches",
    "batchnorm": "losses.batchnorm",
    "contest": "plugin.contest",
    "datamodule": "plugin.data.datamodule",
    "datasets": "data",
    "diagnostics": "synthesis.diagnostics",
    "experiment": "jobs",
    "experiment.cache": "jobs.cache",
    "experiment.cli": "cli.running",
    "experiment.credentials": "tracking.credentials",
    "experiment.launch": "cli.launch",
    "experiment.serving": "tracking.serving",
    "experiment.state": "jobs.store.folder",
    "experiment.summary": "reports.sweeps",
    "linear": "estimator.linear",
    "loaders": "plugin.data.loaders",
    "metrics": "scoring.metrics",
    "models.encoder": "models.resnet",
    "models.pretrained": "models.backbone",
    "module": "plugin.module",
    "plugin.bank": "losses.bank",
    "plugin.contest": "plugin.state",
    "plugin.datamodule": "plugin.data.datamodule",
    "plugin.datasets": "plugin.data.datasets",
    "plugin.draws": "losses.draws",
    "plugin.items": "plugin.data.items",
    "plugin.loaders": "plugin.data.loaders",
    "plugin.loss": "losses.features",
    "priors": "scoring.priors",
    "selection": "scoring.selection",
    "solver": "estimator.solver",
    "sources": "synthesis.sources",
    "splits": "synthesis.splits",
    "tables": "data.tables",
    "tables.sources": "data.tables.formats",
    "tuning": "estimator.tuning",
}
"""Modules that are gone, and the module that holds most of each one's names."""

NAMES = {
    ("models.pretrained", "Scaling"): "models.scaling.FeatureScaling",
    ("models.resnet", "Encoder"): "models.resnet.ResNet18",
    ("models.vision", "_Normalise"): "models.pixels.Normalise",
    ("losses.draws", "Draws"): "losses.step.SyntheticBatch",
    ("plugin.checkpoints", "Outcome"): "plugin.state.ModuleState",
    ("plugin.checkpoints", "VERSION"): "plugin.state.VERSION",
    ("plugin.contest", "Contest"): "plugin.state.SelectionState",
    ("plugin.datasets", "DatasetModule"): "plugin.data.datamodule.ImbalancedDataModule",
    ("plugin.inputs", "Inputs"): "plugin.inputs.NetworkInputs",
    ("plugin.inputs", "Schema"): "plugin.data.schema.DataSchema",
    ("plugin.inputs", "pooled"): "plugin.inputs.pooled_features",
    ("plugin.items", "Items"): "plugin.data.datasets.DatasetBatches",
    ("synthesis.diagnostics", "Comparison"): "synthesis.diagnostics.RowPair",
    ("synthesis.sources", "Source"): "synthesis.sources.SyntheticSource",
}
"""Names that were changed, or that left their module. That module may still exist, or be in `MODULES`."""

_WHOLE_PACKAGES = ("datasets", "tables")
"""Packages in `MODULES` that took their modules along."""

_ROOT = f"{__package__}."


def new_path(path: str) -> str | None:
    """Where a module lives now, or None if it has not moved."""
    if not path.startswith(_ROOT):
        return None
    name = path.removeprefix(_ROOT)
    if name in MODULES:
        return _ROOT + MODULES[name]
    package, _, rest = name.partition(".")
    if package in _WHOLE_PACKAGES:
        return f"{_ROOT}{MODULES[package]}.{rest}"
    return None


def _answer_old_names(module: ModuleType, successor: ModuleType | None = None) -> None:
    """Let `module` look up what it lacks: in `NAMES`, and then in its successor or its own `__getattr__`."""
    own_lookup = vars(module).get("__getattr__")

    def look_up(name: str) -> Any:
        if moved := NAMES.get((module.__name__.removeprefix(_ROOT), name)):
            home, _, new_name = moved.rpartition(".")
            return getattr(import_module(_ROOT + home), new_name)
        if successor is not None:
            return getattr(successor, name)
        if own_lookup is not None:
            return own_lookup(name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = look_up


class _ForwardingLoader(Loader):
    """Loads a module that is gone, as one whose every attribute is its successor's."""

    def __init__(self, successor: ModuleType) -> None:
        self.successor = successor

    def exec_module(self, module: ModuleType) -> None:
        public = [name for name in vars(self.successor) if not name.startswith("_")]
        vars(module)["__all__"] = getattr(self.successor, "__all__", public)
        _answer_old_names(module, self.successor)


class _OldNamesLoader(SourceFileLoader):
    """Loads a module that still exists, and lets it answer to the names that it has lost."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _answer_old_names(module)


class _MovedFinder(MetaPathFinder):
    """Finds the modules of the two tables, and leaves every other import alone."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith(_ROOT):
            return None
        if home := new_path(name):
            return self._gone(name, home)
        if not any(_ROOT + module == name for module, _ in NAMES):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is not None and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _OldNamesLoader(name, spec.loader.path)
        return spec

    def _gone(self, name: str, home: str) -> ModuleSpec | None:
        try:
            successor = import_module(home)
        except ModuleNotFoundError as error:
            if error.name != home:
                raise
            return None
        return ModuleSpec(name, _ForwardingLoader(successor), is_package=hasattr(successor, "__path__"))


def install() -> None:
    sys.meta_path.insert(0, _MovedFinder())
