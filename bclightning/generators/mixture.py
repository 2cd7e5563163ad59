"""A mixture of Gaussians."""

import warnings
from typing import Unpack

import torch
from torch import Tensor

from bclightning.errors import InputError
from bclightning.generators.base import FitContext, Generator, whole_number
from bclightning.generators.components import principal_components
from bclightning.generators.gaussian import compact
from bclightning.generators.searchable import Resampling
from bclightning.generators.weights import resampled

MOST_COMPONENTS = 8
MOST_DIRECTIONS = 32
ROWS_PER_DIRECTION = 10


class GaussianMixture(Generator):
    """Gaussians with full covariances. "auto" chooses their number by BIC, up to 8.

    Rows are shared out by EM along their leading principal directions. Each Gaussian then takes the mean and
    covariance of its share in all features, so the mixture has the rows' mean and covariance however wide they are.
    """

    reads_shares = True
    shares: Tensor
    means: Tensor
    factors: Tensor

    def __init__(self, components: int | str = "auto", **resampling: Unpack[Resampling]) -> None:
        super().__init__(**resampling)
        self.components = None if components in ("auto", None) else whole_number("components", components)

    def check_size(self, count: int, subject: str) -> None:
        super().check_size(count, subject)
        if count < (self.components or 1):
            raise InputError(
                f"{subject} has {count} training row{'s' * (count != 1)}, too few for {self.components} Gaussians. "
                "Set generator.components=auto."
            )

    def _fit(self, rows: Tensor, context: FitContext) -> None:
        memberships = self._memberships(rows, context.seed).to(rows.dtype).to(rows.device).T
        if self.row_shares is not None:
            memberships = memberships * self.row_shares * len(rows)
        weights = memberships / memberships.sum(1, keepdim=True).clamp(min=1e-12)
        self.register_buffer("shares", memberships.mean(1))
        self.register_buffer("means", rows[0] + weights @ (rows - rows[0]))
        factors = [compact((rows - mean) * w.sqrt()[:, None]) for mean, w in zip(self.means, weights, strict=True)]
        self.register_buffer("factors", torch.stack(factors))

    def _memberships(self, rows: Tensor, seed: int) -> Tensor:
        """(rows, components): the probability that each row came from each Gaussian."""
        from sklearn import exceptions, mixture  # a second to import, which the other generators need not pay

        _, scores, _, deviations = principal_components(rows, self.row_shares)
        directions = min(MOST_DIRECTIONS, max(1, len(rows) // ROWS_PER_DIRECTION))
        points = (scores * deviations)[:, :directions].cpu().double().numpy()
        most = self.components or min(MOST_COMPONENTS, len(rows) // (2 * points.shape[1] + 2))
        if most <= 1:
            return torch.ones(len(rows), 1)
        # scikit-learn's EM takes no weights.
        seen = points if self.row_shares is None else points[resampled(self.row_shares.cpu().double(), seed).numpy()]
        fits: list[tuple[float, int, mixture.GaussianMixture]] = []
        for count in range(self.components or 1, most + 1):
            model = mixture.GaussianMixture(count, reg_covar=1e-3, random_state=seed % 2**32)
            with warnings.catch_warnings():  # a spare Gaussian gets no share, and an unfinished EM is still a mixture
                warnings.simplefilter("ignore", exceptions.ConvergenceWarning)
                fits.append((model.fit(seen).bic(seen), count, model))
            if count >= min(fits)[1] + 2:
                break
        return torch.from_numpy(min(fits)[2].predict_proba(points))

    def _sample(self, count: int, rng: torch.Generator | None) -> Tensor:
        picks = torch.multinomial(self.shares, count, replacement=True, generator=rng)
        rows = self.means[picks]
        noise = self._normal(count, self.factors.shape[1], rng)
        for component, factor in enumerate(self.factors):
            members = picks == component
            rows[members] += noise[members] @ factor
        return rows
