"""The parts of a saved model: backbones, which make features, and heads, which classify them."""

from importlib import import_module
from typing import Any

_HOMES = {
    "Backbone": "backbone",
    "FeatureScaling": "scaling",
    "ImageEncoder": "vision",
    "OwnEncoder": "own",
    "Preprocessing": "preprocessing",
    "ResNetEncoder": "resnet",
    "TextEncoder": "sentences",
    "VideoEncoder": "video",
    "make_head": "heads",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    """Imported on first use: the estimator needs the heads alone, and should not wait for the readers of files."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
