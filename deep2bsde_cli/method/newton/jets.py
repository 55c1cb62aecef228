"""Trial jets at x0, which tell what kind of function of the Hessian f is."""

import torch
from torch import Tensor

from deep2bsde_cli.method.newton.scaled import Linear, ScaledPde, take
from deep2bsde_cli.network.value import Jet
from deep2bsde_cli.noise import Noise

BENDS = (0.0, 1.0, -1.0, 1e2, -1e2, 1e-2, -1e-2, 1e4, -1e4, 1e8, -1e8)
TIMES = (0.01, 0.5, 0.99)


def identity(problem: ScaledPde, x: Tensor) -> Tensor:
    ones = torch.ones_like(x)
    return torch.diag_embed(ones) if problem.pde.reads_dense else ones


def trials(problem: ScaledPde, noise: Noise, time: float, shake: float) -> tuple[Jet, Linear]:
    """f linearised at x0, at g's jet with its Hessian bent more and more, and its value and gradient shaken."""
    t, x = at_x0(problem, time)
    value, grad, hess = problem.g_jet(t, x)
    bends = x.new_tensor(BENDS).view(-1, *[1] * (hess.dim() - 1))
    count = len(bends)
    value, grad = value + shake * noise.normal(count), grad + shake * noise.normal(count, x.shape[1])
    jet = Jet(value, grad, hess + bends * identity(problem, x))
    return jet, problem.linearise(t, x.expand(count, -1), jet, with_slope=False)


def diffuses(linear: Linear) -> Tensor:
    return linear.usable & (linear.variance.amax(1) > 0)


def safe_jet(problem: ScaledPde, noise: Noise) -> Jet:
    """The jet nearest to g's at which f gives a diffusion, or else is at least usable."""
    tried = [trials(problem, noise, 0.5, shake) for shake in (0.0, 1.0)]
    rank = torch.cat([diffuses(linear).int() + linear.usable.int() + linear.defined.int() for _, linear in tried])
    jets = Jet(*map(torch.cat, zip(*(jet for jet, _ in tried))))
    return take(jets, rank.argmax()[None])


def is_bounded(problem: ScaledPde, noise: Noise) -> bool:
    """Whether f is parabolic at every jet, with a covariance that does not grow with the jet or its inverse."""
    t, x = at_x0(problem, 0.5)
    dim, dense = x.shape[1], problem.pde.reads_dense
    count = 3 * max(2, min(32, 2**18 // dim ** (1 + dense)))
    size = x.new_tensor([1e-3, 1.0, 1e3]).repeat_interleave(count // 3)
    hess = noise.normal(count, dim, dim) if dense else noise.normal(count, dim)
    hess = (hess + hess.mT) * size[:, None, None] if dense else hess * size[:, None]
    jet = Jet(noise.normal(count).double(), noise.normal(count, dim).double(), hess)
    linear = problem.linearise(t, x.expand(count, -1), jet, with_slope=False)
    largest = linear.variance.amax(1).view(3, -1).amax(1)
    return bool(linear.usable.all() and largest.max() <= 10 * largest[1])


def at_x0(problem: ScaledPde, time: float) -> tuple[Tensor, Tensor]:
    t = problem.units.centre.new_full((1,), time)
    return t, problem.units.point(t, problem.pde.x0.to(t)[None])
