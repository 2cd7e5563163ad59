"""Generators of synthetic rows: `SMOTE(k=5).fit(rows).sample(1000)`."""

import copy
from typing import Any

from bclightning.errors import InputError, listing
from bclightning.generators.base import Generator
from bclightning.generators.border import ADASYN, BorderlineSMOTE
from bclightning.generators.borrowed import Borrowed
from bclightning.generators.external import External
from bclightning.generators.gaussian import DiagonalGaussian, Gaussian
from bclightning.generators.mixture import GaussianMixture
from bclightning.generators.neural import Diffusion, FlowMatching
from bclightning.generators.resampling import Bootstrap, Perturbed
from bclightning.generators.smote import SMOTE

__all__ = [
    "ADASYN",
    "SMOTE",
    "Bootstrap",
    "BorderlineSMOTE",
    "Borrowed",
    "DiagonalGaussian",
    "Diffusion",
    "External",
    "FlowMatching",
    "Gaussian",
    "GaussianMixture",
    "Generator",
    "Perturbed",
]

GENERATORS: dict[str, type[Generator]] = {
    "smote": SMOTE,
    "bootstrap": Bootstrap,
    "perturbed": Perturbed,
    "gaussian": Gaussian,
    "diagonal_gaussian": DiagonalGaussian,
    "gaussian_mixture": GaussianMixture,
    "diffusion": Diffusion,
    "flow_matching": FlowMatching,
    "borderline_smote": BorderlineSMOTE,
    "adasyn": ADASYN,
    "borrowed": Borrowed,
}


def make_generator(generator: Any) -> Generator:
    """A generator of one's own to fit, from a name, an instance or an outside object, which is left as it is."""
    if isinstance(generator, Generator):
        return copy.deepcopy(generator)
    if not isinstance(generator, str):
        return External(generator)
    if generator not in GENERATORS:
        raise InputError(f"Unknown generator {generator!r}. Use one of {listing(GENERATORS)}.")
    return GENERATORS[generator]()
