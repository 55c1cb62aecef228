"""Y, Z, A and Γ at time zero: plain parameters at a fixed point, or networks on a region."""

import torch
from torch import Tensor, nn

from deep2bsde_cli.network.config import FeedForwardConfig
from deep2bsde_cli.network.feedforward import FeedForward
from deep2bsde_cli.noise import Noise

# Y [B], Z [B, d], A [B, d], and Γ [B, d, d] or, if it is the same for all points, [d, d]
StartValues = tuple[Tensor, Tensor, Tensor, Tensor]


class PointStart(nn.Module):
    def __init__(self, dim: int, level: Tensor, gamma_bound: float, noise: Noise) -> None:
        super().__init__()
        self.y = nn.Parameter(level)
        self.z = nn.Parameter(noise.uniform(dim, low=-0.1, high=0.1))
        self.drift = nn.Parameter(noise.uniform(dim, low=-0.1, high=0.1))
        self.gamma = nn.Parameter(noise.uniform(dim, dim, low=-gamma_bound, high=gamma_bound))

    def forward(self, x: Tensor) -> StartValues:
        return self.y.expand(len(x)), self.z.expand_as(x), self.drift.expand_as(x), self.gamma

    def value(self, x: Tensor) -> float:
        return self.y.item()


class RegionStart(nn.Module):
    """The networks see the region as [-1, 1]^d, and U varies in units of `spread`, the spread of g."""

    centre: Tensor
    radius: Tensor
    spread: Tensor

    def __init__(
        self, config: FeedForwardConfig, region: tuple[Tensor, Tensor], level: Tensor, spread: Tensor, noise: Noise
    ) -> None:
        super().__init__()
        low, high = map(noise.like, region)
        dim = len(low)
        self.register_buffer("centre", (low + high) / 2)
        self.register_buffer("radius", torch.where(high > low, high - low, (high - low).max()) / 2)
        self.register_buffer("spread", spread)
        self.level = nn.Parameter(level)
        self.u, self.v, self.drift, self.gamma = (
            FeedForward(config, 1, [dim, *config.hidden(dim), outputs], noise, keeps_averages=True)
            for outputs in (1, dim, dim, dim * dim)
        )

    def forward(self, x: Tensor) -> StartValues:
        dim, inputs = x.shape[1], self._inputs(x)
        z = self.v(inputs)[0] * (self.spread / self.radius / dim)
        return self._u(inputs), z, self.drift(inputs)[0] / dim, self.gamma(inputs).view(-1, dim, dim) / dim**2

    @torch.no_grad()
    def value(self, x: Tensor) -> float:
        """U at one point [d], by the moving averages of batch normalisation."""
        training = self.u.training
        self.u.eval()
        value = self._u(self._inputs(x[None])).item()
        self.u.train(training)
        return value

    def _inputs(self, x: Tensor) -> Tensor:
        return ((x - self.centre) / self.radius)[None]

    def _u(self, inputs: Tensor) -> Tensor:
        return self.level + self.spread * self.u(inputs)[0, :, 0]
