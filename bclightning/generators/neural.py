"""Generators that train a network to carry Gaussian noise to the rows."""

import math
from abc import abstractmethod
from typing import Unpack

import torch
from torch import Tensor, nn
from torch.nn import functional

from bclightning.errors import InputError
from bclightning.generators.base import FitContext, Generator, Tensors, whole_number
from bclightning.generators.components import principal_components
from bclightning.generators.devices import fully_supported
from bclightning.generators.searchable import Resampling
from bclightning.seeding import make_rng

_FREQUENCIES = 8
_CHUNK_ROWS = 2048
_RECIPE = 1
"""Part of the key of stored fits. Raise it when the network or its training changes."""


class _Field(nn.Module):
    """A residual MLP from points (rows, size) and times (rows or 1, 1) to vectors. It starts as the zero field."""

    def __init__(self, size: int, width: int, depth: int, rng: torch.Generator, device: torch.device) -> None:
        super().__init__()
        self.entry = nn.Linear(size, width, device="meta")
        self.exit = nn.Linear(width, size, device="meta")
        self.clock = nn.Linear(2 * _FREQUENCIES, width, device="meta")
        self.hidden = nn.ModuleList(nn.Linear(width, width, device="meta") for _ in range(depth - 1))
        self.to_empty(device=device).float()
        # Whitened rows leave a linear map nothing to learn. With the usual small weights the network would be almost
        # linear, and stay at the zero field.
        scales = {self.entry: (2.0, 1.0), self.exit: (0.0, 0.0)}
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                gain, bias = scales.get(layer, (0.6, 0.1))
                nn.init.normal_(layer.weight, std=gain / math.sqrt(layer.in_features), generator=rng)
                nn.init.normal_(layer.bias, std=bias, generator=rng)

    def forward(self, points: Tensor, times: Tensor) -> Tensor:
        angles = times * torch.arange(1, _FREQUENCIES + 1, device=times.device) * (math.pi / 2)
        state = functional.silu(self.entry(points) + self.clock(torch.cat([angles.sin(), angles.cos()], 1)))
        for layer in self.hidden:
            state = state + functional.silu(layer(state))
        return self.exit(state)


class _NeuralGenerator(Generator):
    """Works on whitened principal components, where an untrained network already gives the rows' Gaussian.

    Training adds what that Gaussian misses, so few rows or many features do not leave the result as noise.

    Args:
        steps: Steps from noise to a row.
        train_steps: Adam steps. By default twice the rows, from 500 to 2,000: more would memorise a small class.
        components: The network models this many leading components. The rest stay Gaussian.
    """

    costly = True
    reads_shares = True
    mean: Tensor
    loadings: Tensor

    def __init__(
        self,
        steps: int = 50,
        train_steps: int | None = None,
        width: int = 128,
        depth: int = 3,
        batch_size: int = 256,
        learning_rate: float = 5e-3,
        components: int = 64,
        **resampling: Unpack[Resampling],
    ) -> None:
        super().__init__(**resampling)
        self.steps = whole_number("steps", steps)
        self.train_steps = None if train_steps is None else whole_number("train_steps", train_steps)
        self.width = whole_number("width", width)
        self.depth = whole_number("depth", depth)
        self.batch_size = whole_number("batch_size", batch_size)
        self.components = whole_number("components", components)
        if not (isinstance(learning_rate, int | float) and 0 < learning_rate < math.inf):
            raise InputError(f"generator.learning_rate is {learning_rate!r}. Set it above 0.")
        self.learning_rate = learning_rate

    @abstractmethod
    def _loss(self, field: _Field, points: Tensor, noise: Tensor, rng: torch.Generator) -> Tensor: ...

    @abstractmethod
    def _transport(self, points: Tensor, rng: torch.Generator | None) -> Tensor:
        """Carry standard Gaussian `points` to the whitened rows' distribution."""

    def _fit(self, rows: Tensor, context: FitContext) -> None:
        train_steps = self.train_steps or min(max(2 * len(rows), 500), 2000)
        settings = [self.steps, train_steps, self.width, self.depth, self.batch_size, self.learning_rate]
        key = [type(self).__name__, _RECIPE, *settings, self.components, context.seed, rows]
        if self.row_shares is not None:
            key.append(self.row_shares)
        state = context.remember(key, lambda: self._train(rows, train_steps, make_rng(rows.device, context.seed)))
        self.register_buffer("mean", state["mean"].to(rows, copy=True))
        self.register_buffer("loadings", state["loadings"].to(rows, copy=True))
        size = min(self.components, len(self.loadings))
        self.field = _Field(size, self.width, self.depth, make_rng(rows.device, 0), rows.device).requires_grad_(False)
        self.field.load_state_dict({name: state[name] for name in self.field.state_dict()})

    def _train(self, rows: Tensor, train_steps: int, rng: torch.Generator) -> Tensors:
        mean, scores, loadings, _ = principal_components(rows, self.row_shares)
        scores = scores[:, : self.components].float().contiguous()
        field = _Field(scores.shape[1], self.width, self.depth, rng, rows.device)
        optimizer = torch.optim.Adam(field.parameters(), fused=fully_supported(rows))
        for step in range(train_steps):
            warm_up = min(1, (step + 1) / 20)
            decay = 1 - step / train_steps
            optimizer.param_groups[0]["lr"] = self.learning_rate * warm_up * decay
            points = scores[self._pick_rows(len(scores), self.batch_size, rng)]
            optimizer.zero_grad()
            loss = self._loss(field, points, torch.empty_like(points).normal_(generator=rng), rng)
            loss.backward()
            optimizer.step()
        if not loss.item() < 100:  # an untrained network scores below 2
            raise InputError(
                f"{type(self).__name__} diverged: its training loss ended at {loss.item():.3g}. "
                f"Set generator.learning_rate below {self.learning_rate}."
            )
        return {"mean": mean, "loadings": loadings.contiguous(), **field.state_dict()}

    def _sample(self, count: int, rng: torch.Generator | None) -> Tensor:
        scores = self._normal(count, len(self.loadings), rng)
        dtype = next(self.field.parameters()).dtype
        for chunk in scores[:, : self.components].split(_CHUNK_ROWS):
            chunk.copy_(self._transport(chunk.to(dtype), rng))
        return torch.addmm(self.mean, scores, self.loadings)


class Diffusion(_NeuralGenerator):
    """DDPM (Ho et al., 2020) with a cosine schedule: z_t = √α_t x + √(1 − α_t) ε, for t = 1, …, `steps`.

    The network predicts v = √α_t ε − √(1 − α_t) x (Salimans and Ho, 2022), whose mean is 0 for Gaussian rows.
    """

    def _loss(self, field: _Field, points: Tensor, noise: Tensor, rng: torch.Generator) -> Tensor:
        times = (1 + self._integers(self.steps, len(points), rng)[:, None]).to(points.dtype) / self.steps
        signal = (times * math.pi / 2).cos()
        blur = (times * math.pi / 2).sin()
        return functional.mse_loss(field(signal * points + blur * noise, times), signal * noise - blur * points)

    def _transport(self, points: Tensor, rng: torch.Generator | None) -> Tensor:
        for step in range(self.steps, 0, -1):
            alpha, earlier = (math.cos(t / self.steps * math.pi / 2) ** 2 for t in (step, step - 1))
            beta = 1 - alpha / earlier
            # The reverse mean (z − β ε / √(1 − α)) / √(1 − β), in terms of v, where it stays finite at β = 1.
            v = self.field(points, points.new_full((1, 1), step / self.steps))
            points = math.sqrt(1 - beta) * points - beta * math.sqrt(earlier / (1 - alpha)) * v
            if step > 1:
                points += math.sqrt(beta) * torch.empty_like(points).normal_(generator=rng)
        return points


class FlowMatching(_NeuralGenerator):
    """Flow matching (Lipman et al., 2022): v(x₀ + t (x₁ − x₀), t) is fitted to x₁ − x₀, for noise x₀ and a row x₁.

    Sampling follows v from t = 0 to 1 with the two-step Adams-Bashforth rule, at one network call a step.
    """

    def _loss(self, field: _Field, points: Tensor, noise: Tensor, rng: torch.Generator) -> Tensor:
        times = points.new_empty(len(points), 1).uniform_(generator=rng)
        return functional.mse_loss(_velocity(field, torch.lerp(noise, points, times), times), points - noise)

    def _transport(self, points: Tensor, rng: torch.Generator | None) -> Tensor:
        previous = None
        for step in range(self.steps):
            velocity = _velocity(self.field, points, points.new_full((1, 1), step / self.steps))
            points = points + (velocity if previous is None else 1.5 * velocity - 0.5 * previous) / self.steps
            previous = velocity
        return points


def _velocity(field: _Field, points: Tensor, times: Tensor) -> Tensor:
    """The exact velocity for Gaussian rows, plus the network's correction."""
    return (2 * times - 1) / (times**2 + (1 - times) ** 2) * points + field(points, times)
