"""What one more, exact, step of Newton's method would add to the answer.

At points of the paths, nested simulation measures the error of the network's jet. The gap is the integral of
(f linearised at the network) - f at the corrected jet. It does not rely on the network being able to represent u.
"""

import torch
from torch import Tensor

from deep2bsde_cli.method.newton.solution import Solution
from deep2bsde_cli.network.value import Jet

OUTER_STEPS = 20
INNER_STEPS = 10


@torch.no_grad()
def choose_points(solution: Solution, t: Tensor, x: Tensor, count: int) -> Tensor:
    """One node of each of `count` paths from (t, x), as rows of weight, time and position."""
    steps = solution.plan.steps(OUTER_STEPS)
    nodes = solution.walk(solution.times(t, steps, jittered_paths=count), x.expand(count, -1))
    # The golden ratio spreads any run of rows evenly over the nodes.
    turn = (torch.arange(count, device=x.device) * 0.6180339887 + solution.noise.uniform(1)) % 1
    chosen = (turn * (steps + 1)).long().clamp(max=steps)
    points = x.new_zeros(count, 2 + x.shape[1])
    for index, node in enumerate(nodes):
        row = torch.cat([((steps + 1) * node.duration * node.discount)[:, None], node.t[:, None], node.x], 1)
        points = torch.where((chosen == index)[:, None], row, points)
    return points


@torch.no_grad()
def sample_gap(solution: Solution, points: Tensor, twins: int) -> Tensor:
    """For each point, samples [n, 3] of the gap: from all of its twins, and from each half of them."""
    weight, t, x = points[:, 0], points[:, 1], points[:, 2:]
    jet = solution.network.jet(t, x)
    linear = solution.policy.control(t, x, jet)[0]
    first, second = solution.jet_errors(t, x, linear.covariance, twins, solution.plan.steps(INNER_STEPS), groups=2)
    both = Jet(*((one + other) / 2 for one, other in zip(first, second)))
    gaps = []
    for error in (both, first, second):
        better = Jet(*(part + change for part, change in zip(jet, error)))
        gaps.append(linear.at(better) - solution.policy.control(t, x, better)[0].at(better))
    # Where the covariance is clipped, the two differ even for a linear f. The part `domain` answers for that.
    return (weight * linear.parabolic)[:, None] * torch.stack(gaps, 1)
