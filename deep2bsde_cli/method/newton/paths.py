"""Paths of the linearised dynamics, dX = drift dt + root dW."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from deep2bsde_cli.discretization.grid import grade
from deep2bsde_cli.method.newton.policy import Policy
from deep2bsde_cli.method.newton.scaled import Linear
from deep2bsde_cli.network.value import Jet
from deep2bsde_cli.noise import Noise

JetField = Callable[[Tensor, Tensor], Jet]  # (t, x) -> the jet at which to linearise f
FARTHEST = 1e5  # a step that ends farther out than this has blown up


@dataclass(frozen=True)
class Node:
    """All paths at one time of their grid. The node stands for the time from `before` to `after`."""

    before: Tensor
    after: Tensor
    t: Tensor  # the middle of that time, so f is never called at t = 0 or at the horizon, where it may be singular
    x: Tensor
    jet: Jet
    linear: Linear
    fell_back: Tensor
    refused: Tensor | None  # [n, d]: the step to here that was not taken, because it left the domain of f or g
    discount: Tensor  # the factor from the start to here, as a mean over the node's time
    last: bool

    @property
    def duration(self) -> Tensor:
        return self.after - self.before


def time_grid(steps: int, power: float, noise: Noise, jittered_paths: int = 0) -> Tensor:
    """Times [steps + 1, 1] on [0, 1], or [steps + 1, paths] with a grid of its own for each path."""
    ticks = noise.like(torch.arange(steps + 1))[:, None].repeat(1, max(jittered_paths, 1))
    if jittered_paths:
        ticks[1:-1] += noise.uniform(jittered_paths, low=-0.5, high=0.5)
    return grade(ticks / steps, power)


def mean_decay(rate: Tensor) -> Tensor:
    """The mean of exp(-rate s) for s in [0, 1], with which a large discount needs no small steps."""
    return torch.where(rate.abs() > 1e-6, -(-rate).expm1() / rate, 1.0)


def walk(
    policy: Policy,
    jet_at: JetField,
    times: Tensor,
    start: Tensor,
    normals: Tensor,
    *,
    inside: Tensor | None = None,
    steer: Callable[[Tensor, Tensor], Tensor] | None = None,
    with_slope: bool = False,
    tracked: bool = False,
) -> Iterator[Node]:
    """Euler steps over `times` [N + 1, n or 1], driven by `normals` [N, n, d].

    A start outside the domain is replaced by its row of `inside`. `steer` maps x and the drift to the drift to follow.
    With `tracked`, autograd leads from each node's jet to its x.
    """
    edges = torch.cat([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    frame = (policy.problem.units.drift / policy.problem.units.spread).to(start)
    x, stay = start, start if inside is None else inside
    log_discount = torch.zeros_like(start[:, 0])

    def visit(t: Tensor, x: Tensor) -> tuple[Tensor, Jet, Linear, Tensor]:
        with torch.set_grad_enabled(tracked):
            x = x.detach().requires_grad_(tracked)
            jet = jet_at(t, x)
        with torch.no_grad():
            return x, jet, *policy.control(t, x, jet, with_slope)

    for index, (now, before, after) in enumerate(zip(times, edges, edges[1:])):
        t, wanted = (before + after) / 2, x
        outside = ~(policy.problem.g(x, now).isfinite() & (x.abs().amax(1) < FARTHEST * policy.leeway))
        if strayed := bool(outside.any()):
            outside &= policy.problem.g(stay, now).isfinite()
            x = torch.where(outside[:, None], stay, x)
        x, jet, linear, fell_back = visit(t, x)
        if not linear.defined.all():
            strayed = True
            x, jet, linear, fell_back = visit(t, torch.where(linear.defined[:, None], x, stay))
        refused = (wanted - x.detach()).nan_to_num(0.0) if strayed and index else None
        decay = linear.discount * (after - before)
        discount = log_discount.exp() * mean_decay(decay)
        yield Node(before, after, t, x, jet, linear, fell_back, refused, discount, index == len(normals))
        if index < len(normals):
            log_discount = log_discount - decay
            step, drift = (times[index + 1] - now)[:, None], steer(x.detach(), linear.drift) if steer else linear.drift
            stay = x.detach() - frame * step
            x = x.detach() + drift * step + step.sqrt() * linear.diffuse(normals[index])
