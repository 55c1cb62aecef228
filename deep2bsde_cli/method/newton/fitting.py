"""Fit the network to the linear PDE that is frozen along a buffer of paths.

Both equations of the linear 2BSDE are summed from every start n to the end. With ΔM = ΔX - drift h:

    RY_n = v_n + Σ_{k≥n} [ (source + discount v - ½ covariance:Γ) h + Z·ΔM + ½ ΔMᵀ Γ ΔM ] - g(X_N)
    RZ_n = Z_n + Σ_{k≥n} [ (∂f/∂x + discount Z) h + Γ ΔM ]                                 - ∇g(X_N)

The loss never calls f, so the optimiser cannot bend Γ to suit it.

These sums are not quite zero at the true solution: they have the bias and the noise of the time step. The integral of
the PDE's residual has neither. So the targets are moved until, at the network that made the buffer, the sums equal
that integral, and a network that solves the PDE is left as it is.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from deep2bsde_cli.method.newton.correction import residual
from deep2bsde_cli.method.newton.paths import Node
from deep2bsde_cli.method.newton.scaled import ScaledPde, dot
from deep2bsde_cli.network.value import ValueNetwork

VALUE_WEIGHT = 8.0  # of RY against RZ


class Buffer(NamedTuple):
    """Every tensor starts with the axes [paths, N + 1]. No step follows the last node."""

    t: Tensor
    x: Tensor
    step: Tensor  # h
    shock: Tensor  # ΔM
    covariance: Tensor
    discount: Tensor
    value_target: Tensor  # all of RY that does not depend on the network
    grad_target: Tensor

    def rows(self, first: int, count: int) -> "Buffer":
        return Buffer._make(part[first : first + count] for part in self)


def loss(network: ValueNetwork, buffer: Buffer, second_order: bool) -> Tensor:
    value, grad = _sums(network, buffer, second_order)
    squares = VALUE_WEIGHT * (value - buffer.value_target).square() + (grad - buffer.grad_target).square().sum(2)
    # Without this weight, the few paths far out in a heavy tail would be all that is fitted.
    reach = buffer.x.square().mean(2).cummax(1).values
    squares = squares / (1 + reach / 16).sqrt()
    # Nor may the few paths that end on a kink or a jump drown the others, so large misses count linearly.
    typical = squares.detach().mean() + 1e-20
    return (2 * squares / (1 + (1 + squares / typical).sqrt())).mean()


@torch.no_grad()
def freeze(
    problem: ScaledPde, network: ValueNetwork, nodes: Iterable[Node], times: Tensor, second_order: bool
) -> Buffer:
    """The buffer of some paths. If they are tracked, its targets are rid of the error of the time step."""
    columns, residuals = [], []
    for node in nodes:
        linear = node.linear
        columns.append(
            (node.t, node.x.detach(), linear.drift, linear.covariance, linear.discount, linear.source, linear.slope)
        )
        if node.x.requires_grad:
            residuals.append(residual(problem, network, node))
    t, x, drift, covariance, discount, source, slope = (torch.stack(column, 1) for column in zip(*columns))
    step = times.diff(dim=0, append=times[-1:]).T
    shock = x.diff(dim=1, append=x[:, -1:]) - drift * step[..., None]
    value_target = problem.g(x[:, -1])[:, None] - _to_end(source * step)
    grad_target = problem.g_slope(x[:, -1])[:, None] - _to_end(slope * step[..., None])
    buffer = Buffer(t, x, step, shock, covariance, discount, value_target, grad_target)
    if residuals:
        buffer = _exact_targets(network, buffer, residuals, second_order)
    # A path that has blown up gives its place to a sound one. If none is sound, the loss says so.
    sound = (buffer.value_target.square().sum(1) + buffer.grad_target.square().sum((1, 2))).isfinite()
    rows = torch.where(sound, torch.arange(len(sound), device=x.device), sound.int().argmax())
    return Buffer._make(part[rows].contiguous() for part in buffer)


def _exact_targets(
    network: ValueNetwork, buffer: Buffer, residuals: list[tuple[Tensor, Tensor]], second_order: bool
) -> Buffer:
    values, grads = (torch.stack(column, 1) for column in zip(*residuals))
    before = torch.cat([0 * buffer.step[:, :1], buffer.step[:, :-1]], 1)
    # The share of each node's time that lies before the node. The last node holds the terminal mismatch, all ahead.
    past = before / (before + buffer.step).clamp(min=1e-12)
    past[:, -1] = 0
    count = max(1, 2**15 // buffer.x[0].numel())
    sums = [_sums(network, buffer.rows(first, count), second_order) for first in range(0, len(buffer.t), count)]
    value, grad = (torch.cat(column) for column in zip(*sums))
    return buffer._replace(
        value_target=value + _to_end(values) - past * values,
        grad_target=grad + _to_end(grads) - past[..., None] * grads,
    )


def _sums(network: ValueNetwork, buffer: Buffer, second_order: bool) -> tuple[Tensor, Tensor]:
    """The parts of RY and RZ that depend on the network."""
    flat = Buffer._make(part.flatten(0, 1) for part in buffer)
    jet, hess_times = network(flat.t, flat.x)
    bent = hess_times(flat.shock)
    decay = flat.discount * flat.step
    value_step = decay * jet.value + dot(jet.grad, flat.shock)
    if second_order:
        value_step = value_step + (dot(bent, flat.shock) - dot(flat.covariance, jet.hess) * flat.step) / 2
    grad_step = torch.addcmul(bent, decay[:, None], jet.grad)
    value = jet.value.view_as(buffer.t) + _to_end(value_step.view_as(buffer.t))
    return value, jet.grad.reshape(buffer.x.shape) + _to_end(grad_step.reshape(buffer.x.shape))


def _to_end(terms: Tensor) -> Tensor:
    """The sums from each node to the last."""
    return terms.flip(1).cumsum(1).flip(1)
