"""Γ's last layer when only Γ ΔX and diag Γ are needed: nearly all the work of the paper's method.

It goes one time step at a time, so that a step's B × d² outputs stay in the cache, and it has its own
backward pass, which needs a third of autograd's passes over them.
"""

from typing import Any

import torch
from torch import Tensor

from deep2bsde_cli.network.feedforward import EPSILON, Layer
from deep2bsde_cli.network.products import product


def gamma_products(layer: Layer, features: Tensor, dx: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Γ ΔX and diag Γ [S, B, d] for Γ = layer(features), with the large products done in `dtype`."""
    steps, batch, dim = dx.shape
    weight: Tensor = layer.weight
    scale: Tensor | None = None
    if layer.norm is None:
        shift = layer.bias
    else:
        # A linear map of centred features is centred, which leaves only the variance to normalise.
        features = features - features.mean(1, keepdim=True)
        shift, scale = layer.norm.shift, layer.norm.scale.view(len(weight), -1)
        if len(weight) < steps:  # a shared network: its variances span all steps, and fold into its weight
            covariance = features.mT @ features / features.shape[1]
            variance = (weight * (covariance @ weight)).sum(1).clamp(min=0)
            weight, scale = weight * (scale * (variance + EPSILON).rsqrt())[:, None], None
    times, diagonal = _Products.apply(features.reshape(steps, batch, -1), weight, scale, dx, dtype)
    shifts = shift.view(-1, dim, dim)
    return times + dx @ shifts.mT, diagonal + shifts.diagonal(dim1=1, dim2=2)[:, None]


class _Products(torch.autograd.Function):
    """For Γ = R = features @ weight, or, with a scale, Γ = scale · R / √(mean of R² over the batch + ε)."""

    @staticmethod
    def forward(
        ctx: Any, features: Tensor, weight: Tensor, scale: Tensor | None, dx: Tensor, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor]:
        steps, batch, dim = dx.shape
        features = features.to(dtype)
        times, diagonal = torch.empty_like(dx), torch.empty_like(dx)
        gamma, scratch = dx.new_empty(2, batch, dim * dim)
        matrices = gamma.view(batch, dim, dim)
        ctx.per_step = []
        for step in range(steps):
            if step < len(weight):  # a shared network has one weight for all steps
                cast_weight = weight[step].to(dtype)
            raw = product(features[step], cast_weight)
            if scale is None:
                gamma.copy_(raw)
                ctx.per_step.append((cast_weight, None, None))
            else:
                full = _widened(raw, gamma)
                inverse = torch.mul(full, full, out=scratch).sum(0).div_(batch).add_(EPSILON).rsqrt_()
                torch.mul(full, scale[step] * inverse, out=gamma)
                ctx.per_step.append((cast_weight, raw, inverse))
            torch.bmm(dx[step, :, None], matrices.mT, out=times[step, :, None])
            diagonal[step] = matrices.diagonal(dim1=1, dim2=2)
        ctx.save_for_backward(features, weight, scale, dx)
        return times, diagonal

    @staticmethod
    def backward(ctx: Any, d_times: Tensor, d_diagonal: Tensor) -> tuple[Tensor | None, ...]:
        features, weight, scale, dx = ctx.saved_tensors
        steps, batch, dim = dx.shape
        d_features = dx.new_empty(features.shape)
        d_weight = torch.empty_like(weight) if len(weight) == steps else torch.zeros_like(weight)
        d_scale = None if scale is None else torch.empty_like(scale)
        d_gamma, wide, scratch = dx.new_empty(3, batch, dim * dim)
        d_matrices, d_times = d_gamma.view(batch, dim, dim), d_times.contiguous()
        for step in reversed(range(steps)):
            cast_weight, raw, inverse = ctx.per_step.pop()
            torch.mul(d_times[step, :, :, None], dx[step, :, None], out=d_matrices)
            d_matrices.diagonal(dim1=1, dim2=2).add_(d_diagonal[step])
            if d_scale is not None:
                full = _widened(raw, wide)
                d_scale[step] = torch.mul(d_gamma, full, out=scratch).sum(0).mul_(inverse)
                d_gamma.addcmul_(full, d_scale[step] * inverse, value=-1 / batch).mul_(scale[step] * inverse)
            d_raw = d_gamma.to(features.dtype)
            d_features[step] = product(d_raw, cast_weight.T)
            if len(weight) == steps:
                d_weight[step] = product(features[step].T, d_raw)
            else:
                d_weight[0] += product(features[step].T, d_raw)
        return d_features, d_weight, d_scale, None, None


def _widened(values: Tensor, buffer: Tensor) -> Tensor:
    return values if values.dtype == buffer.dtype else buffer.copy_(values)
