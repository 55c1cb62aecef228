"""The network's error, from its residual along fresh paths.

With the discount D, the PDE linearised at v has the value v + E[ ∫ D (v_t - f) dt + D_T (g - v(T)) ].
That is Newton's next iterate, so its error is of second order in the error of v.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from deep2bsde_cli.method.newton.paths import Node
from deep2bsde_cli.method.newton.scaled import ScaledPde, dot
from deep2bsde_cli.network.value import ValueNetwork


class Correction(NamedTuple):
    """One sample for each path."""

    value: Tensor  # [n]
    grad: Tensor  # [n, d]; zero unless the paths are tracked
    fallback: Tensor  # [n]: the discounted time spent under a fallback
    domain: Tensor  # [n]: how much value the edge of the domain can have moved


def residual(problem: ScaledPde, network: ValueNetwork, node: Node) -> tuple[Tensor, Tensor]:
    """∫ (v_t - f) dt over the node's time, plus g - v(T) at the last node; and its gradient, or 0 if untracked."""
    x, tracked = node.x, node.x.requires_grad
    with torch.set_grad_enabled(tracked):
        later = problem.g(x.detach()) if node.last else network.value(node.after, x)
        value = later - network.value(node.before, x) - node.linear.at(node.jet) * node.duration
        if not tracked:
            return value, value.new_zeros(1, 1)
        grad = torch.autograd.grad(value.sum(), x)[0] - node.duration[:, None] * node.linear.slope
    return value.detach(), grad + problem.g_slope(x.detach()) if node.last else grad


@torch.no_grad()
def correct(problem: ScaledPde, network: ValueNetwork, nodes: Iterable[Node]) -> Correction:
    total: Correction | None = None
    for node in nodes:
        if total is None:
            total = Correction(*map(torch.zeros_like, (node.discount, node.x, node.discount, node.discount)))
        value, grad = residual(problem, network, node)
        total.value.addcmul_(node.discount, value)
        total.grad.addcmul_(node.discount[:, None], grad)
        weight = node.discount * node.duration
        total.fallback.addcmul_(weight, node.fell_back)
        total.domain.addcmul_(weight, node.linear.clipped)
        if node.refused is not None:
            total.domain.addcmul_(node.discount, dot(node.jet.grad, node.refused).abs())
    assert total is not None
    return total
