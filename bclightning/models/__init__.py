"""The parts of a saved model: backbones, which make features, and heads, which classify them."""

from bclightning._lazy import lazy_exports

# Imported on first use: the estimator needs the heads alone, and should not wait for the readers of files.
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
__getattr__ = lazy_exports(__name__, _HOMES)
