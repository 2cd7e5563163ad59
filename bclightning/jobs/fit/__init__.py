"""The ways to fit a method. `fit_methods` chooses among them.

- `solver`: linear heads at their optimum, and `auto`.
- `heads`: heads that train in Lightning. Both take the features of `shared`, which may come from `resnet`.
- `network`: a backbone for each method, trained on `examples` by a `recipe`.
- `trained`, `loop`, `trainer`, `callbacks`: what all fits in Lightning share.
"""

from bclightning.jobs.fit.methods import fit_methods
from bclightning.jobs.fit.shared import encode

__all__ = ["encode", "fit_methods"]
