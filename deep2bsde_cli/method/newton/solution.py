"""A network together with its equation: all that is needed to sample the error of the network at a point."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from deep2bsde_cli.method.newton.correction import Correction, correct
from deep2bsde_cli.method.newton.paths import Node, time_grid, walk
from deep2bsde_cli.method.newton.plan import Plan
from deep2bsde_cli.method.newton.policy import Policy
from deep2bsde_cli.network.value import Jet, ValueNetwork
from deep2bsde_cli.noise import Noise

# Twins start this share of the remaining variance apart.
TWIN_DISTANCE = 0.1


@dataclass(frozen=True)
class Solution:
    policy: Policy
    network: ValueNetwork
    plan: Plan
    noise: Noise

    def times(self, t: Tensor, steps: int, jittered_paths: int = 0) -> Tensor:
        """A grid from t to the horizon."""
        return t + (1 - t) * time_grid(steps, self.plan.power, self.noise, jittered_paths)

    def walk(self, times: Tensor, start: Tensor, inside: Tensor | None = None) -> Iterator[Node]:
        normals = self.noise.normal(len(times) - 1, *start.shape)
        return walk(self.policy, self.network.jet, times, start, normals, inside=inside)

    def correction(self, times: Tensor, start: Tensor, normals: Tensor) -> Correction:
        return correct(self.policy.problem, self.network, walk(self.policy, self.network.jet, times, start, normals))

    @torch.no_grad()
    def jet_errors(self, t: Tensor, x: Tensor, variance: Tensor, twins: int, steps: int, groups: int) -> list[Jet]:
        """Independent estimates of the error of the network's jet at each point, one from each group of twins.

        Twins start at x + e and x - e and share their noise. The difference of their gradients gives the Hessian.
        """
        count, dim = x.shape
        signs = self.noise.normal(count, twins // 2, dim).sign().repeat_interleave(2, 1)
        apart = (TWIN_DISTANCE * (1 - t)[:, None] * variance.clamp(min=0.01)).sqrt()[:, None] * signs
        normals = self.noise.normal(steps, count * twins // 2, 1, dim)
        normals = torch.cat([normals, -normals], 2).flatten(1, 2).repeat(1, 2, 1)
        start = torch.cat([x[:, None] + apart, x[:, None] - apart]).flatten(0, 1)
        times = self.times(t if count == 1 else t.repeat_interleave(twins).repeat(2), steps)
        inside = x.repeat_interleave(twins, 0).repeat(2, 1)
        nodes = walk(self.policy, self.network.jet, times, start, normals, inside=inside, with_slope=True, tracked=True)
        error = correct(self.policy.problem, self.network, nodes)

        value, grad = error.value.view(2, count, groups, -1), error.grad.view(2, count, groups, -1, dim)
        change, inverse = (grad[0] - grad[1]) / 2, 1 / apart.view(count, groups, -1, dim)
        if self.plan.dense:
            hess = change.mT @ inverse / change.shape[2]
            hess = (hess + hess.mT) / 2
        else:
            hess = (change * inverse).mean(2)
        return [Jet(*parts) for parts in zip(value.mean((0, 3)).unbind(1), grad.mean((0, 3)).unbind(1), hess.unbind(1))]
