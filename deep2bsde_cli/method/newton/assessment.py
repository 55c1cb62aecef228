"""The answer at a point, and its uncertainty: sample whichever part of it more samples can shrink."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from deep2bsde_cli.method.newton.gap import INNER_STEPS, choose_points, sample_gap
from deep2bsde_cli.method.newton.solution import Solution
from deep2bsde_cli.method.solver import Answer
from deep2bsde_cli.method.verdict import total, yardstick
from deep2bsde_cli.state import State

# Work is counted in points times their cost. These take a few seconds each.
SAMPLING_WORK, GAP_WORK = 1.3e7, 4e6
NOISY = 4e-4  # a relative noise above this earns more work
LEAST_PAIRS, LEAST_POINTS = 128, 16
TWINS = 32
MOST_STEPS = 800
RELATIVE_FLOOR = 2e-5
TAIL_RADII = (3.0, 6.5)


@dataclass(frozen=True)
class Aim:
    """Sampling stops at this relative uncertainty of the pooled runs, or when the work allowed is done."""

    uncertainty: float
    runs: int
    effort: float
    twins: int = TWINS


class Assessment:
    def __init__(self, solution: Solution, t: Tensor, x: Tensor, aim: Aim, steps: int) -> None:
        """t is [1] and x is [1, d]."""
        self.solution, self.t, self.x, self.aim, self.steps = solution, t, x, aim, steps
        # For each antithetic pair: the correction on three grids, `domain` on the first two, and `fallback`.
        self.pairs = x.new_zeros(0, 6)
        self.gaps = x.new_zeros(0, 3)
        self.waiting = x.new_zeros(0, 2 + x.shape[1])  # points at which the gap is still to be sampled
        self.tails = x.new_zeros(0, 2)  # how far out a path was pushed, and its correction
        self.size = 0.0  # of u around the paths, in the user's units
        self.sampling_work = 0.0
        self.unit = float(solution.policy.problem.units.value_unit(t))

    @torch.no_grad()
    def advance(self) -> bool:
        """Do one piece of work. False means that none is left that would help."""
        if len(self.tails) == 0:
            self._look_around()
        elif len(self.pairs) < LEAST_PAIRS:
            self._sample_pairs()
        elif len(self.gaps) < LEAST_POINTS:
            self._sample_gaps()
        else:
            return self._improve()
        return True

    @property
    def has_answer(self) -> bool:
        return len(self.pairs) >= LEAST_PAIRS and len(self.gaps) >= LEAST_POINTS

    def answer(self) -> Answer:
        units, unit = self.solution.policy.problem.units, self.unit
        fine, coarse, _, fine_domain, coarse_domain, fallback = self.pairs.double().T
        extrapolated = 2 * fine - coarse
        with torch.no_grad():
            value = self.solution.network.value(self.t, self.x).double() + extrapolated.mean()
        estimate = float(units.user_value(self.t, value))
        gap, gap_error = self._gap()
        parts = {
            "noise": _standard_error(extrapolated),
            "step": math.hypot(*self._step_error()),
            "newton": gap + gap_error,
            "fallback": float(fallback.mean()),
            # What shrinks with the step is an overshoot of the steps, and not the equation's doing.
            "domain": float((2 * fine_domain - coarse_domain).mean().maximum(fine_domain.mean() / 5)),
            "tails": self._unseen_tails(),
            "rounding": 20 * torch.finfo(self.x.dtype).eps * (1 + abs(float(value))),
        }
        parts = {name: unit * part for name, part in parts.items()}
        floor = RELATIVE_FLOOR if self.x.dtype == torch.float32 else RELATIVE_FLOOR**2
        parts["rounding"] += floor * min(abs(estimate), 100 * unit) + 1e-14 * abs(estimate)
        return Answer(estimate, parts, self.size)

    def pooled_parts(self) -> dict[str, float]:
        """The parts as they will be when the runs are pooled."""
        parts = self.answer().parts or {}
        return parts | {"noise": parts["noise"] / math.sqrt(self.aim.runs)}

    def reached(self) -> bool:
        return total(self.pooled_parts()) <= self._goal()

    def limited_by_network(self) -> bool:
        """Whether what only training can shrink leaves too little room for the rest of the uncertainty."""
        return math.hypot(self._gap()[0] * self.unit, self.pooled_parts()["fallback"]) > 0.8 * self._goal()

    def state(self) -> State:
        names = ("steps", "pairs", "gaps", "waiting", "tails", "size", "sampling_work")
        return {name: getattr(self, name) for name in names}

    def restore(self, state: State) -> None:
        vars(self).update(state)

    def _goal(self) -> float:
        answer = self.answer()
        return self.aim.uncertainty * yardstick(answer.estimate, total(self.pooled_parts()), answer.scale)

    def _improve(self) -> bool:
        plan, parts = self.solution.plan, self.pooled_parts()
        bar = total(parts)
        if not math.isfinite(bar):
            return False
        reached = self.reached()
        # A gap that sits on a few points is easily missed, so it is sampled until it is known well.
        gap_work = len(self.gaps) * 2 * self.aim.twins * plan.steps(INNER_STEPS) * plan.point_cost
        allowed = GAP_WORK * self.aim.effort
        gap_error = self._gap()[1] * self.unit
        linear = parts["newton"] < 0.01 * bar
        if gap_work < allowed * (0.1 if linear else 1.0 if gap_error > 0.1 * bar and not reached else 0.25):
            self._sample_gaps()
            return True
        noisy = parts["noise"] > max(0.5 * bar, NOISY * abs(self.answer().estimate))
        left = SAMPLING_WORK * self.aim.effort * (2.5 if noisy else 1.0) - self.sampling_work
        if reached or left <= 0:
            return False
        bias, blur = self._step_error()
        biased = parts["step"] > 0.6 * bar and bias > 6 * blur
        if biased and 2 * self.steps <= MOST_STEPS and left > 2 * len(self.pairs) * self._pair_work():
            self.steps, self.pairs = 2 * self.steps, self.pairs[:0]
        elif max(parts["noise"], parts["tails"]) < 0.1 * bar:
            return False
        self._sample_pairs()
        return True

    def _pair_work(self) -> float:
        return 3.5 * self.steps * self.solution.plan.point_cost

    def _sample_pairs(self) -> None:
        """The same Brownian paths on a fine grid, and on ones twice and four times as coarse."""
        solution = self.solution
        count = max(8, solution.plan.paths_at_once // 2 * 100 // max(self.steps, 100))
        times = solution.times(self.t, self.steps)
        normals = solution.noise.normal(self.steps, count, self.x.shape[1])
        normals = torch.cat([normals, -normals], 1)
        start, corrections = self.x.expand(2 * count, -1), []
        for level in range(3):
            if level:
                step = times.diff(dim=0)[..., None].clamp(min=1e-30)
                moves = normals * step.sqrt()
                times, normals = times[::2], (moves[::2] + moves[1::2]) / (step[::2] + step[1::2]).sqrt()
            corrections.append(solution.correction(times, start, normals))
        fine, coarse, coarsest = corrections
        samples = torch.stack([fine.value, coarse.value, coarsest.value, fine.domain, coarse.domain, fine.fallback], 1)
        self.pairs = torch.cat([self.pairs, (samples[:count] + samples[count:]) / 2])
        self.sampling_work += count * self._pair_work()

    def _sample_gaps(self) -> None:
        at_once = self.solution.plan.paths_at_once
        count = max(1, at_once // self.aim.twins)
        if len(self.waiting) < count:
            self.waiting = choose_points(self.solution, self.t, self.x, max(count, at_once // 4))
        points, self.waiting = self.waiting[:count], self.waiting[count:].clone()
        self.gaps = torch.cat([self.gaps, sample_gap(self.solution, points, self.aim.twins)])

    def _step_error(self) -> tuple[float, float]:
        """The error of the time step, and how much noise blurs it.

        Errors of first and second order can cancel between two grids, so the third measures the second order alone.
        """
        fine, coarse, coarsest = self.pairs[:, :3].double().T
        first, second = fine - coarse, ((2 * fine - 3 * coarse + coarsest) / 3).nan_to_num(0.0, 0.0, 0.0)
        beyond_noise = math.sqrt(max(0.0, float(second.mean()) ** 2 - _standard_error(second) ** 2))
        return math.hypot(float(first.mean()), beyond_noise), _standard_error(first) / 2

    def _gap(self) -> tuple[float, float]:
        """The gap and its standard error. Noise in the twins adds to it, twice as much for half of them."""
        whole, first, second = self.gaps.double().abs().T
        samples = 2 * whole - (first + second) / 2
        return max(float(samples.mean()), float(whole.mean()) / 3), _standard_error(samples)

    def _look_around(self) -> None:
        """Measure the size of u around the paths, and push some paths far out, where sampling will not go."""
        solution, dim = self.solution, self.x.shape[1]
        noise, units = solution.noise, solution.policy.problem.units
        count = min(256, solution.plan.paths_at_once)
        times = solution.times(self.t, self.steps // 2)
        start = self.x.expand(count, -1)
        for node in solution.walk(times, start + 0.1 * noise.normal(count, dim), inside=start):
            size = units.user_value(node.t, node.jet.value).abs() * units.value_unit(self.t) / units.value_unit(node.t)
            self.size += float((size * node.discount.clamp(max=1) * node.duration).mean() / (1 - self.t))

        if units.are_blank:
            self.size = max(self.size, self.unit)

        # A third each go along an axis, along the diagonal, and along a random direction.
        heading = noise.normal(count, dim)
        heading[::3] *= heading[::3].abs() == heading[::3].abs().amax(1, keepdim=True)
        heading[1::3] = heading[1::3, :1].clone()
        heading /= heading.norm(dim=1, keepdim=True)
        radius = noise.like(torch.linspace(*TAIL_RADII, count))
        shares = (times.diff(dim=0) / (1 - self.t)).sqrt()[..., None]
        normals = noise.normal(len(shares), count, dim)
        along = (normals * shares * heading).sum((0, 2))
        normals += shares * heading * (radius - along)[:, None]
        self.tails = torch.stack([radius, solution.correction(times, start, normals).value], 1)

    def _unseen_tails(self) -> float:
        """What the paths too rare to have been sampled would add."""
        radius, value = self.tails.double().T
        unseen = torch.special.ndtr(-radius) * 2 * len(self.pairs) < 2
        density = 2 * (-radius.square() / 2).exp() / math.sqrt(2 * math.pi)
        surprise = (value - self.pairs[:, 0].mean()).abs().nan_to_num(0.0, 0.0)
        # One path that a poor control has thrown far off says nothing of u, so a surprise must come three times.
        groups = surprise.tensor_split(max(1, len(surprise) // 16))
        surprise = torch.cat([group.clamp(max=group.topk(3).values[-1]) for group in groups])
        return float((unseen * density * surprise).mean()) * (TAIL_RADII[1] - TAIL_RADII[0])


def _standard_error(samples: Tensor) -> float:
    return float(samples.std()) / math.sqrt(len(samples))
