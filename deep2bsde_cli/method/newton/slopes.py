"""Derivatives of the user's functions, which may have kinks and jumps."""

from collections.abc import Callable

import torch
from torch import Tensor

# (x [m, d], the rows [m] of the batch that these points belong to) -> [m]
RowFunction = Callable[[Tensor, Tensor], Tensor]

HALF_WIDTH = 0.05  # of the differences that see a jump
NUMBERS_AT_ONCE = 2**20
# A Hessian's diagonal in more dimensions than this is probed by as many products, instead of being exact.
COLOURS = 8


def gradients(output: Tensor, inputs: list[Tensor], create_graph: bool = False) -> list[Tensor]:
    """The gradients of each row's output, and zeros for what it ignores."""
    if not output.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    return list(torch.autograd.grad(output.sum(), inputs, create_graph=create_graph, materialize_grads=True))


@torch.enable_grad()
def value_and_slope(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    x = x.detach().requires_grad_()
    value = function(x)
    return value.detach(), finite(gradients(value, [x])[0])


@torch.enable_grad()
def curvature(function: Callable[[Tensor], Tensor], x: Tensor, dense: bool) -> Tensor:
    """The Hessians [n, d, d], or their diagonals [n, d], which are approximate in high dimensions."""
    dim = x.shape[1]
    index = torch.arange(dim, device=x.device)
    colours = dim if dense else min(dim, COLOURS)
    # Signs without a pattern make the terms off the diagonal cancel.
    signs = torch.ones_like(x[0]) if colours == dim else (index.double().square() * 0.7 + 1).sin().sign().to(x)
    x = x.detach().requires_grad_()
    slope = gradients(function(x), [x], create_graph=True)[0]
    if not slope.requires_grad:
        return x.new_zeros((*x.shape, dim) if dense else x.shape)
    probes = [signs * (index % colours == colour) for colour in range(colours)]
    products = [
        torch.autograd.grad((slope * probe).sum(), x, retain_graph=True, materialize_grads=True)[0] for probe in probes
    ]
    return finite(
        torch.stack(products, 1) if dense else sum((p * probe for p, probe in zip(products, probes)), 0 * signs)
    )


def slope_across_jumps(function: RowFunction, x: Tensor, otherwise: Tensor) -> Tensor:
    """Central differences, which see a jump where autograd sees a flat function."""
    count, dim = x.shape
    steps = HALF_WIDTH * torch.eye(dim, dtype=x.dtype, device=x.device)
    slopes = []
    for rows in torch.arange(count, device=x.device).split(max(1, NUMBERS_AT_ONCE // dim**2)):
        ahead, behind = (
            function((x[rows, None] + s).flatten(0, 1), rows.repeat_interleave(dim)) for s in (steps, -steps)
        )
        slopes.append((ahead - behind).view(-1, dim) / (2 * HALF_WIDTH))
    slope = torch.cat(slopes).to(otherwise)
    return torch.where(slope.isfinite(), slope, otherwise)


def has_jumps(function: Callable[[Tensor], Tensor], left: Tensor, right: Tensor) -> bool:
    """Halve segments towards the change that their slopes do not explain, and see whether it stays."""

    def probe(x: Tensor) -> Tensor:
        value, slope = value_and_slope(function, x)
        return torch.cat([x, slope, value[:, None]], 1)

    def unexplained(start: Tensor, end: Tensor) -> Tensor:
        along = ((end - start)[:, :dim] * (start + end)[:, dim:-1]).sum(1) / 2
        return finite(end[:, -1] - start[:, -1] - along).abs()

    dim = left.shape[1]
    start, end = probe(left), probe(right)
    size = float(finite(end[:, -1] - start[:, -1]).square().mean().sqrt())
    rounding = 1e-12 * float(finite(start[:, -1]).abs().max())
    for halving in range(1, 23):
        middle = probe((start + end)[:, :dim] / 2)
        first = (unexplained(start, middle) > unexplained(middle, end))[:, None]
        start, end = torch.where(first, start, middle), torch.where(first, middle, end)
        # A ramp too steep for the paths to resolve counts as a jump.
        if halving == 8 and (unexplained(start, end) > 0.1 * size + rounding).double().mean() > 0.02:
            return True
    return bool(unexplained(start, end).max() > 1e-3 * size + rounding)


def finite(tensor: Tensor) -> Tensor:
    return tensor.nan_to_num(0.0, 0.0, 0.0)
