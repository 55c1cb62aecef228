"""Pilot paths, which find the units of an equation and what else the method must know before it trains."""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from deep2bsde_cli.equation.pde import Pde
from deep2bsde_cli.method.newton.jets import at_x0, identity, is_bounded, safe_jet
from deep2bsde_cli.method.newton.paths import JetField, mean_decay, walk
from deep2bsde_cli.method.newton.policy import Policy
from deep2bsde_cli.method.newton.scaled import Linear, ScaledPde, take
from deep2bsde_cli.method.newton.slopes import finite, has_jumps
from deep2bsde_cli.method.newton.units import Units
from deep2bsde_cli.network.value import Jet
from deep2bsde_cli.noise import Noise
from deep2bsde_cli.state import State

FIRST_STEPS, MOST_STEPS = 12, 200
MOST_PATHS = 256
DIRECTIONS = 4


@dataclass(frozen=True)
class Survey:
    units: Units
    safe: Jet
    capped: bool
    g_jumps: bool
    f_jumps: bool
    stiffness: float  # the fastest rate of discount or mean reversion, times the horizon
    wander: Tensor  # [d]: the spreads by which exploring paths should drift at random
    directions: Tensor  # [d, any]: the unit vectors along which g varies most

    def policy(self, pde: Pde) -> Policy:
        return Policy(ScaledPde(pde, self.units, self.g_jumps, self.f_jumps), self.safe, self.capped)

    def state(self) -> State:
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return own | {"units": dict(vars(self.units)), "safe": list(self.safe)}

    @classmethod
    def restored(cls, state: State) -> "Survey":
        revived: State = {"units": Units(**state["units"]), "safe": Jet(*state["safe"])}
        return cls(**state | revived)


class Pilot(NamedTuple):
    """Paths [N + 1, n, ...] in the units of their policy."""

    t: Tensor  # [N + 1]
    x: Tensor
    drift: Tensor
    variance: Tensor
    discount: Tensor
    source: Tensor
    refused: Tensor  # the step to here tried to leave the domain of f or g
    defined: Tensor  # [n]: f was finite all along the path

    @property
    def stiffness(self) -> float:
        # The steps integrate a discount exactly while it stays the same, so it counts for less.
        return max(self.reversion, float(self.discount.abs().mean(0).median()) / 8)

    @property
    def reversion(self) -> float:
        moved, pushed = self.x.diff(dim=0), self.drift.diff(dim=0)
        # Taking out the mean over the paths leaves a drift's dependence on x, not on t.
        moved, pushed = moved - moved.mean(1, keepdim=True), pushed - pushed.mean(1, keepdim=True)
        reversion = -finite((moved * pushed).sum(0) / moved.square().sum(0)).median(0).values
        return max(0.0, float(reversion.max()))


def survey(pde: Pde, noise: Noise) -> Survey:
    x0 = pde.x0.to(noise.device)
    centre = x0 if pde.region is None else (pde.region[0] + pde.region[1]).to(x0) / 2
    # The first pilots know no units. The second ones choose their jets and caps in the units of the first.
    units = Units(centre, torch.zeros_like(x0), x0.abs().clamp(min=1.0))
    for leeway in (1e20, 1.0):
        problem = ScaledPde(pde, units)
        bounded = is_bounded(problem, noise)
        policy = Policy(problem, safe_jet(problem, noise), not bounded, leeway)
        pilots = [fly(policy, jets, noise) for jets in _pilot_jets(problem, bounded, noise)]
        units = _value_units(problem, pilots, _space_units(problem, pilots), noise)
    ends = units.point(x0.new_ones(1), torch.cat([problem.units.user_point(x0.new_ones(1), p.x[-1]) for p in pilots]))
    variance = torch.stack([pilot.variance.mean((0, 1)) for pilot in pilots]).amax(0)
    quiet = variance * (problem.units.spread / units.spread).square() < 0.1
    problem = ScaledPde(pde, units)
    # Paths must be led to where no noise takes them, and to a payoff that few of them would see.
    payoffs = problem.g(ends)
    rare = float((payoffs != payoffs.median()).double().mean()) < 0.1
    wander = torch.full_like(x0, 2.0) if rare and _size_nearby(pde, units, noise) > 0 else quiet.double()
    ends = ends + 0.3 * noise.normal(*ends.shape)
    safe = safe_jet(problem, noise)
    g_jumps, f_jumps = _find_jumps(problem, safe, ends, noise)
    stiffness = min(pilot.stiffness for pilot in pilots)
    directions = _directions(ScaledPde(pde, units, g_jumps).g_slope(ends[:: 1 + g_jumps * pde.dim // 50]))
    return Survey(units, safe, not is_bounded(problem, noise), g_jumps, f_jumps, stiffness, wander, directions)


def starts(problem: ScaledPde, count: int, noise: Noise) -> Tensor:
    """Float64 points at t = 0: x0, or anywhere in the region for seven paths in eight."""
    pde, x0 = problem.pde, problem.pde.x0.to(noise.device)
    user_x = x0.expand(count, -1)
    if pde.region is not None:
        low, high = (side.to(x0) for side in pde.region)
        user_x = low + (high - low) * noise.uniform(count, pde.dim)
        user_x[::8] = x0
    return problem.units.point(x0.new_zeros(1), user_x)


def fly(policy: Policy, jet_at: JetField, noise: Noise, steps: int = FIRST_STEPS) -> Pilot:
    """Pilot paths, on as many steps as their stiffness needs."""
    pde = policy.problem.pde
    paths = max(32, min(MOST_PATHS, 2**17 // pde.dim ** (2 if pde.reads_dense else 1))) // 2 * 2
    while True:
        t = torch.linspace(0, 1, steps + 1, dtype=torch.float64, device=noise.device)
        normals = noise.normal(steps, paths // 2, pde.dim).double()
        columns = []
        for node in walk(
            policy, jet_at, t[:, None], starts(policy.problem, paths, noise), torch.cat([normals, -normals], 1)
        ):
            linear = node.linear
            refused = torch.zeros_like(linear.defined) if node.refused is None else node.refused.any(1)
            columns.append(
                (node.x, linear.drift, linear.variance.clone(), linear.discount, linear.source, refused, linear.defined)
            )
        *numbers, refused, defined = map(torch.stack, zip(*columns))
        pilot = Pilot._make([t, *numbers, refused, defined.all(0)])
        if pilot.reversion <= 0.7 * steps or steps >= MOST_STEPS:
            return pilot
        steps, paths = min(MOST_STEPS, 4 * steps), max(32, paths // 4 * 2)


def _pilot_jets(problem: ScaledPde, bounded: bool, noise: Noise) -> list[JetField]:
    """Guesses at the solution, between which the true paths should lie: g, and the one that roams most freely."""
    if not bounded:
        return [problem.g_jet]
    t, x0 = at_x0(problem, 0.5)

    def roaming(sign: float, slopes: Tensor) -> JetField:
        return lambda t, x: Jet(finite(problem.g(x, t)), slopes[: len(x)], sign * identity(problem, x))

    def linearised(sign: float, slopes: Tensor) -> Linear:
        x = x0.expand(4, -1)
        return problem.linearise(t, x, roaming(sign, slopes)(t, x))

    # Where the drift is a bounded control, each path holds a random one, to see all that can be reached.
    slopes = noise.normal(MOST_PATHS, problem.pde.dim).double()
    steep, steeper = (linearised(1, size * slopes).drift.abs().max() for size in (1e6, 1e9))
    controlled = not torch.equal(linearised(1, 1e6 * slopes).drift, linearised(1, -1e6 * slopes).drift)
    if not (controlled and steeper <= 2 * steep):
        slopes = torch.zeros_like(slopes)
    sign = max((1, -1), key=lambda sign: float(finite(linearised(sign, slopes).variance).sum()))
    return [problem.g_jet, roaming(sign, slopes)]


def _space_units(problem: ScaledPde, pilots: list[Pilot]) -> Units:
    old = problem.units
    own_drifts = [pilot.drift[:-1].mean(0).median(0).values for pilot in pilots]
    shift = torch.stack(own_drifts).mean(0)
    spreads = []
    for pilot in pilots:
        # Quantiles, because a lognormal tail would rule a mean square. 80% of a normal lies within 1.28.
        times = slice(None, None, max(1, len(pilot.t) // 4))
        distance = (pilot.x[times] - shift * pilot.t[times, None, None]).abs()
        spreads.append(distance.kthvalue(int(0.8 * distance.shape[1]), 1).values.amax(0) / 1.28)
    drift, spread = old.drift + old.spread * shift, old.spread * torch.stack(spreads).amax(0)

    # Coordinates that start alike and end nearly alike share their units, and so can share the network's weights.
    keys = torch.stack([old.centre, pilots[-1].variance[0, 0] * old.spread.square()], 1).float()
    group = keys.unique(dim=0, return_inverse=True)[1]
    sizes = group.bincount()
    mean_drift, mean_spread = ((group.bincount(weights=values) / sizes)[group] for values in (drift, spread))
    alike = ((spread - mean_spread).abs() < 0.35 * mean_spread) & ((drift - mean_drift).abs() < 0.35 * mean_spread)
    drift, spread = torch.where(alike, mean_drift, drift), torch.where(alike, mean_spread, spread)

    # A drift that only one guess at the solution has vouched for may be far off.
    spread = spread.hypot(drift / (30 if len(pilots) > 1 else 4))
    still = spread <= 1e-13 * old.centre.abs()
    guess = torch.where(old.centre != 0, 0.1 * old.centre.abs(), float(spread.max()) or 1.0)
    return Units(old.centre, drift, torch.where(still, guess, spread))


def _value_units(problem: ScaledPde, pilots: list[Pilot], space: Units, noise: Noise) -> Units:
    """From the value of each pilot path: its discounted g, less the discounted source along it."""
    old, one = problem.units, pilots[0].t[-1:]
    ends, values, discounts = [], [], []
    for pilot in pilots:
        value = finite(problem.g(pilot.x[-1]))
        ends.append(old.user_value(one, value))
        for decay, source in zip((pilot.discount[:-1] * pilot.t[1]).flip(0), pilot.source[:-1].flip(0)):
            value = value * (-decay).exp() - source * pilot.t[1] * mean_decay(decay)
        values.append(finite(old.user_value(0 * one, value)))
        discounts.append(float(pilot.discount.mean(0).median()) - old.growth)
    calmest = min(range(len(pilots)), key=lambda index: float((values[index] - ends[index]).square().mean()))
    value, level, discount = values[calmest], float(ends[calmest].mean()), discounts[calmest]
    end_size = max(max(float(end.std()) for end in ends), _size_nearby(problem.pde, space, noise))

    # The units grow as the values do, as far as the discount explains it.
    sizes = [float(tensor.square().mean().sqrt()) for tensor in (value, ends[calmest])]
    growth = math.log(sizes[0] / sizes[1]) if min(sizes) > 0 else 0.0
    growth = min(max(growth, min(-discount, 0.0), -80.0), max(-discount, 0.0), 80.0)
    value = value * math.exp(-growth)
    offset = float(value.mean()) - level
    scale = max(end_size, float(value.std()), 0.02 * abs(offset), 1e-9 * abs(level)) or 1.0
    return Units(space.centre, space.drift, space.spread, level, offset, scale, growth)


def _size_nearby(pde: Pde, space: Units, noise: Noise) -> float:
    """How much g varies around the end of the paths, which may all coincide or all miss a rare payoff."""
    around = noise.normal(256, pde.dim).double()
    for width in (1.0, 2.0, 4.0):
        values = pde.g(space.user_point(around.new_ones(1), width * around))
        values = values[values.isfinite()]
        if len(values) > 1 and values.max() > values.min():
            typical = float((values - values.median()).abs().quantile(0.8)) / 1.28
            return (typical or float(values.std())) / width**2
    return 0.0


def _find_jumps(problem: ScaledPde, safe: Jet, ends: Tensor, noise: Noise) -> tuple[bool, bool]:
    count = min(128, len(ends) // 2)
    left, right = ends[:count], ends[-count:] + noise.normal(count, ends.shape[1])
    t = noise.uniform(count).double()
    jet = take(safe, torch.zeros(count, dtype=torch.long))
    jet = Jet(*(part + 0.3 * noise.normal(*part.shape) for part in jet))
    return has_jumps(problem.g, left, right), has_jumps(lambda x: problem.f(t, x, jet), left, right)


def _directions(slopes: Tensor) -> Tensor:
    """The leading singular vectors of g's gradients, as far as they stand out."""
    _, strengths, vectors = torch.linalg.svd(slopes, full_matrices=False)
    notable = strengths[:DIRECTIONS].square() > 0.03 * strengths.square().sum()
    return vectors[:DIRECTIONS][notable].T.contiguous()
