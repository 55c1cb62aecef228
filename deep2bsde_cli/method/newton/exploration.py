"""Training paths that stray from the present policy, so that the network sees what a better one could reach.

The loss holds along any path, so straying changes where the network is fitted, and not what it is fitted to.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from deep2bsde_cli.noise import Noise

RESISTANCE = 2.0
# Beyond this many spreads the network is a poor guide, and its drift could carry a path off for good.
LEASH = 4.0


@dataclass(frozen=True)
class Exploration:
    """Every second path starts off the mark. Every fourth also resists its drift, and wanders."""

    inside: Tensor  # [n, d]: the starts before they were moved
    start: Tensor  # [n, d]
    resistance: Tensor  # [n, 1]
    wander: Tensor  # [n, d]

    @classmethod
    def draw(cls, inside: Tensor, wander: Tensor, noise: Noise) -> "Exploration":
        count, dim = inside.shape
        kind = torch.arange(count, device=inside.device)[:, None] % 4
        width = min(0.5, dim**-0.5)
        start = inside + (kind % 2) * width * noise.normal(count, dim)
        resistance = noise.like(RESISTANCE * (kind == 3))
        return cls(inside, start, resistance, noise.like(wander) * (kind == 3) * 2 * width * noise.normal(count, dim))

    def steer(self, x: Tensor, drift: Tensor) -> Tensor:
        drift = drift - drift.clamp(-self.resistance, self.resistance) + self.wander
        return drift.masked_fill((x.abs() > LEASH) & (x * drift > 0), 0)
