"""Module paths of earlier releases. Programs import them, and pickles, configs and MLflow models name them."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_KEPT_THEIR_NAME = {
    "synthesis": "augmentation batches diagnostics sources splits",
    "scoring": "metrics priors selection",
    "plugin": "contest datamodule loaders module",
    "estimator": "auto linear solver tuning",
}
_MOVED = {name: f"{room}.{name}" for room, names in _KEPT_THEIR_NAME.items() for name in names.split()} | {
    "batchnorm": "losses.batchnorm",
    "plugin.bank": "losses.bank",
    "plugin.draws": "losses.draws",
    "plugin.loss": "losses.features",
    "datasets": "data",
    "tables": "data.tables",
    "tables.sources": "data.tables.formats",
    "models.encoder": "models.resnet",
    "experiment": "jobs",
    "experiment.cache": "jobs.store.cache",
    "experiment.cli": "cli.running",
    "experiment.credentials": "tracking.credentials",
    "experiment.launch": "cli.launch",
    "experiment.serving": "tracking.serving",
    "experiment.state": "jobs.store.folder",
    "experiment.summary": "reports.sweeps",
}
_WHOLE_PACKAGES = ("datasets", "tables")
_RENAMED = {"Comparison": "RowPair"}


def new_path(path: str) -> str | None:
    """Where a module lives now, or None if it has not moved."""
    root, _, name = path.partition(".")
    package, _, rest = name.partition(".")
    if root == __package__ and name in _MOVED:
        return f"{root}.{_MOVED[name]}"
    return f"{root}.{_MOVED[package]}.{rest}" if root == __package__ and package in _WHOLE_PACKAGES else None


class _Forwarder(MetaPathFinder, Loader):
    """Answers for an old path with a module whose every attribute is that of the new one."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if (home := new_path(name)) is None:
            return None
        try:
            module = import_module(home)
        except ModuleNotFoundError as error:
            if error.name != home:
                raise
            return None
        return ModuleSpec(name, self, loader_state=module, is_package=hasattr(module, "__path__"))

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        home = module.__spec__.loader_state

        def forward(name: str) -> Any:
            return getattr(home, name if hasattr(home, name) else _RENAMED.get(name, name))

        public = getattr(home, "__all__", [name for name in vars(home) if not name.startswith("_")])
        vars(module).update(__getattr__=forward, __all__=public)


def install() -> None:
    sys.meta_path.append(_Forwarder())
