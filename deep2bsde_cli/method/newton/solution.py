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
TWIN_DISTANCE = 0.15
LEAST_VARIANCE = 0.01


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
    def jet_errors(self, t: Tensor, x: Tensor, covariance: Tensor, twins: int, steps: int, groups: int) -> list[Jet]:
        """Independent estimates of the error of the network's jet at each point, one from each group of twins.

        Twins start at x + e and x - e and share their noise. The difference of their gradients gives the Hessian.
        `twins` and `groups` are powers of two.
        """
        count, dim = x.shape
        signs = _orthogonal_signs(count * groups, twins // groups // 2, dim, self.noise)
        signs = signs.reshape(count, -1, dim).repeat_interleave(2, 1)
        apart, inverse = _offsets(covariance, signs, (TWIN_DISTANCE * (1 - t)).sqrt()[:, None, None])
        normals = self.noise.normal(steps, count * twins // 2, 1, dim)
        normals = torch.cat([normals, -normals], 2).flatten(1, 2).repeat(1, 2, 1)
        start = torch.cat([x[:, None] + apart, x[:, None] - apart]).flatten(0, 1)
        times = self.times(t if count == 1 else t.repeat_interleave(twins).repeat(2), steps)
        inside = x.repeat_interleave(twins, 0).repeat(2, 1)
        nodes = walk(self.policy, self.network.jet, times, start, normals, inside=inside, with_slope=True, tracked=True)
        error = correct(self.policy.problem, self.network, nodes)

        value, grad = error.value.view(2, count, groups, -1), error.grad.view(2, count, groups, -1, dim)
        change, inverse = (grad[0] - grad[1]) / 2, inverse.reshape(count, groups, -1, dim)
        if self.plan.dense:
            hess = change.mT @ inverse / change.shape[2]
            hess = (hess + hess.mT) / 2
        else:
            hess = (change * inverse).mean(2)
        return [Jet(*parts) for parts in zip(value.mean((0, 3)).unbind(1), grad.mean((0, 3)).unbind(1), hess.unbind(1))]


def _offsets(covariance: Tensor, signs: Tensor, distance: Tensor) -> tuple[Tensor, Tensor]:
    """Offsets e shaped like the diffusion, so that twins stay where paths go, and duals e* with mean e e*ᵀ = I."""
    if covariance.dim() == 2:
        apart = distance * covariance.clamp(min=LEAST_VARIANCE).sqrt()[:, None] * signs
        return apart, 1 / apart
    variance = covariance.diagonal(dim1=1, dim2=2)
    root = torch.linalg.cholesky_ex(covariance + torch.diag_embed(LEAST_VARIANCE * (1 + variance))).L
    dual = torch.linalg.solve_triangular(root, signs, upper=False, left=False)
    return distance * signs @ root.mT, dual / distance


def _orthogonal_signs(count: int, rows: int, dim: int, noise: Noise) -> Tensor:
    """Random signs [count, rows, d], whose columns are orthogonal as far as the rows, a power of two, allow.

    The other coordinates' share in a difference of gradients then cancels exactly, instead of on average.
    """
    hadamard = noise.like(torch.ones(1, 1))
    while len(hadamard) < rows:
        hadamard = torch.kron(hadamard, hadamard.new_tensor([[1, 1], [1, -1]]))
    columns = noise.uniform(count, dim).argsort(1) % rows
    return hadamard[columns].mT * torch.where(noise.uniform(count, 1, dim) < 0.5, -1, 1)
