"""Libraries that only some users need."""

from importlib import import_module
from typing import Any

from bclightning.errors import InputError

_PRETRAINED = '"transformers>=5,<6" "timm>=1.0.15"'
_INSTALL = {"transformers": _PRETRAINED, "timm": _PRETRAINED, "pydicom": '"pydicom>=3"'}


def require(library: str, purpose: str) -> Any:
    """Import a library of the extras `pretrained` or `dicom`."""
    try:
        return import_module(library)
    except ImportError as error:
        raise InputError(f"{purpose} needs {library}. Run: pip install {_INSTALL[library]}") from error
