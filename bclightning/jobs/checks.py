"""What is wrong with a job, or without effect in it, and should be said before any backbone is fetched or trained."""

import warnings
from dataclasses import replace

import pandas as pd

from bclightning.data.loaded import Loaded
from bclightning.data.repeats import warn_of_repeated_ids
from bclightning.errors import DataWarning, InputError
from bclightning.generators import SMOTE, make_generator
from bclightning.losses.draws import checked_synthesis
from bclightning.methods import TABLE
from bclightning.objective import Guards
from bclightning.settings.job import JobSettings
from bclightning.settings.targets import instantiate, is_target


def check_job(loaded: Loaded, settings: JobSettings) -> None:
    make_generator(settings.generator)
    if is_target(settings.loss) and settings.has_loss:
        instantiate(settings.loss, "loss")
    if settings.decision and len(loaded.classes) > 2:
        raise InputError(f"A decision needs two classes, and the data has {len(loaded.classes)}. Leave decision out.")
    if settings.encoder.finetune:
        _check_fine_tuning(loaded, settings)
    else:
        _warn_of_unused(settings)
    if isinstance(loaded.rows, pd.DataFrame):
        warn_of_repeated_ids(loaded.rows, loaded.groups)


def _check_fine_tuning(loaded: Loaded, settings: JobSettings) -> None:
    if loaded.weights is not None:
        raise InputError("Fine-tuning takes no weights for rows. Leave out data.weight, or use encoder=pretrained.")
    for_fixed_features = {
        "generation_size": settings.generation_size is not None,
        "synthetic_minority": settings.synthetic_minority is not None,
        "synthetic_majority": settings.synthetic_majority is not None,
        "guards.max_blocks": settings.guards.max_blocks != Guards.max_blocks,
    }
    if given := [name for name, is_given in for_fixed_features.items() if is_given]:
        raise InputError(
            f"{given[0]} is not used in fine-tuning, where synthetic rows are drawn for each batch from a bank of "
            "recent features. Leave it out, or use encoder=pretrained."
        )
    methods = [TABLE[name] for name in settings.methods]
    if settings.guards != Guards() and not any(method.guarded for method in methods):
        raise InputError("guards are the settings of bc, which is not among the methods. Add it, or leave them out.")
    if any(method.synthesises for method in methods):
        checked_synthesis(settings.generator, settings.rho)
        return
    generator = make_generator(settings.generator)
    is_default = type(generator) is SMOTE and generator.k == SMOTE().k
    if settings.rho != 1 or not is_default:
        raise InputError(
            f"{'rho' if is_default else 'generator'} is for synthetic rows, and none of these methods makes any. "
            "Add syn or bc to methods, or leave it out."
        )


def _warn_of_unused(settings: JobSettings) -> None:
    """Released commands take these, so they are not refused.

    The generator, rho and `guards.loss_cap` are never unused here, since every head's bias is measured with them.
    """
    methods = [TABLE[name] for name in settings.methods]
    if any(method.blends for method in methods):
        return
    unused = []
    if replace(settings.guards, loss_cap=Guards.loss_cap) != Guards() and not any(method.guarded for method in methods):
        unused.append("guards")
    if settings.synthetic_minority is not None and not any(method.synthesises for method in methods):
        unused.append("synthetic_minority")
    for name in unused:
        message = f"{name} has no effect on these methods. Add bc to methods, or leave it out."
        warnings.warn(message, DataWarning, stacklevel=2)
