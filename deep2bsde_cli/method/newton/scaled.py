"""The user's PDE in the network's units, and its linearisation. f and g always compute in float64."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from deep2bsde_cli.equation.pde import Pde
from deep2bsde_cli.method.newton.slopes import curvature, finite, gradients, slope_across_jumps, value_and_slope
from deep2bsde_cli.method.newton.units import Units
from deep2bsde_cli.network.value import Jet

# Lifts the diagonal of a covariance by this share, so that one of low rank has a Cholesky factor.
RANK_SLACK = 1e-6


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner products of two batches of vectors or matrices."""
    return (left * right).flatten(1).sum(1)


class Linear(NamedTuple):
    """f ≈ source + discount u - drift·∇u - ½ covariance : Hess u, at n points."""

    covariance: Tensor  # [n, d, d], or the diagonals [n, d]
    root: Tensor  # a square root of the covariance
    drift: Tensor  # [n, d]
    discount: Tensor  # [n]
    source: Tensor  # [n]
    slope: Tensor  # [n, d]: ∂f/∂x
    defined: Tensor  # [n]: all of the above are finite
    parabolic: Tensor  # [n]: the covariance was positive semidefinite without being clipped
    clipped: Tensor  # [n]: the size of the term of f whose covariance was clipped

    def at(self, jet: Jet) -> Tensor:
        return self.source + self.discount * jet.value - dot(self.drift, jet.grad) - dot(self.covariance, jet.hess) / 2

    @property
    def variance(self) -> Tensor:
        return self.covariance.diagonal(dim1=1, dim2=2) if self.covariance.dim() == 3 else self.covariance

    @property
    def usable(self) -> Tensor:
        return self.defined & self.parabolic

    def diffuse(self, normal: Tensor) -> Tensor:
        return (self.root * normal[:, None]).sum(2) if self.root.dim() == 3 else self.root * normal


@dataclass(frozen=True)
class ScaledPde:
    """Times t are [n], or [1] for all points. Results have the dtype of x."""

    pde: Pde
    units: Units
    g_jumps: bool = False
    f_jumps: bool = False  # in x

    def g(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """The terminal value, or, given t, g at the user's point that x stands for then."""
        user_x = self.units.user_point(x.new_ones(1) if t is None else t, x)
        return ((self.pde.g(user_x) - self.units.level) / self.units.scale).to(x.dtype)

    def g_slope(self, x: Tensor) -> Tensor:
        slope = value_and_slope(self.g, x)[1]
        return slope_across_jumps(lambda points, _: self.g(points), x, slope) if self.g_jumps else slope

    def g_jet(self, t: Tensor, x: Tensor) -> Jet:
        def g(points: Tensor) -> Tensor:
            return self.g(points, t)

        value, slope = value_and_slope(g, x)
        return Jet(finite(value), slope, curvature(g, x, self.pde.reads_dense))

    def f(self, t: Tensor, x: Tensor, jet: Jet) -> Tensor:
        """The user's f alone, without the terms that the moving units add."""
        return self._user_f(t, self.units.user_point(t, x), self.units.user_jet(t, jet)) * self._rate(t)

    def linearise(self, t: Tensor, x: Tensor, jet: Jet, with_slope: bool = True) -> Linear:
        units, horizon, dense = self.units, self.pde.horizon, self.pde.reads_dense
        x, jet = x.detach(), Jet(*(part.detach().double() for part in jet))
        user_x, user_jet = units.user_point(t, x), units.user_jet(t, jet)
        with torch.enable_grad():
            inputs = [part.requires_grad_() for part in ([*user_jet, user_x] if with_slope else user_jet)]
            f = self._user_f(t, user_x, user_jet)
            by_value, by_grad, by_hess, *by_x = gradients(f, inputs)
        rate = self._rate(t)
        raw = (by_hess + by_hess.mT if dense else 2 * by_hess) * (-horizon / units.area(dense))
        drift = (-horizon * by_grad - units.drift) / units.spread
        discount = horizon * by_value + units.growth
        defined = (f.detach() + discount + drift.sum(1) + raw.flatten(1).sum(1)).isfinite()
        covariance, root, parabolic = _clip_matrices(raw, defined) if dense else _clip_diagonals(raw)
        clipped = torch.zeros_like(discount) if parabolic.all() else dot(covariance - raw, jet.hess).abs() / 2

        # The terms of the moving units cancel against the parts of `discount` and `drift` that come from them.
        frame = (units.growth * (units.level + units.offset * (1 - t.double())) + units.offset) / units.scale
        source = rate * f.detach() + frame - horizon * by_value * jet.value
        source = source - dot(by_grad * (horizon / units.spread), jet.grad) + dot(covariance, jet.hess) / 2
        slope = finite(by_x[0]) * (rate[:, None] * units.spread) if with_slope else x.new_zeros(len(x), 1)
        if with_slope and self.f_jumps:
            times = t.expand(len(x))
            slope = slope_across_jumps(lambda points, rows: self.f(times[rows], points, take(jet, rows)), x, slope)
        numbers = [part.to(x.dtype) for part in (covariance, root, drift, discount, source, slope)]
        defined = defined & (numbers[2].sum(1) + numbers[4] + numbers[0].flatten(1).sum(1)).isfinite()
        return Linear._make([*numbers, defined, parabolic, clipped.to(x.dtype)])

    def _user_f(self, t: Tensor, user_x: Tensor, user_jet: Jet) -> Tensor:
        user_t = (self.pde.horizon * t.double()).expand(len(user_x))
        return self.pde.f(user_t, user_x, user_jet.value, user_jet.grad, self.pde.hessian(user_jet.hess))

    def _rate(self, t: Tensor) -> Tensor:
        return self.pde.horizon / self.units.value_unit(t)


def take(jet: Jet, rows: Tensor) -> Jet:
    return Jet(*(part[rows] for part in jet))


def _clip_diagonals(raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    covariance = raw.clamp(min=0)
    # Terms of f that cancel leave a rounding error of either sign.
    return covariance, covariance.sqrt(), raw.amin(1) >= -1e-12 * raw.amax(1)


def _clip_matrices(raw: Tensor, defined: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    lift = RANK_SLACK * raw.diagonal(dim1=1, dim2=2) + 1e-200
    root, failure = torch.linalg.cholesky_ex(raw + torch.diag_embed(lift))
    parabolic = failure == 0
    rows = (defined & ~parabolic).nonzero()[:, 0]
    if len(rows) == 0:
        return raw, root, parabolic
    values, vectors = torch.linalg.eigh(raw[rows])
    parabolic[rows] = values[:, 0] >= -1e-12 * values[:, -1]
    root[rows] = vectors * values.clamp(min=0).sqrt()[:, None]
    return raw.index_put((rows,), root[rows] @ root[rows].mT), root, parabolic
