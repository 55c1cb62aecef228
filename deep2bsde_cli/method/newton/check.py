"""What can be told of an equation before any training."""

import torch

from deep2bsde_cli.equation.pde import Pde
from deep2bsde_cli.errors import InputError
from deep2bsde_cli.method.newton.jets import TIMES, diffuses, trials
from deep2bsde_cli.method.newton.plan import Plan
from deep2bsde_cli.method.newton.scaled import ScaledPde
from deep2bsde_cli.method.newton.survey import fly, survey
from deep2bsde_cli.method.newton.units import Units
from deep2bsde_cli.method.settings import Settings
from deep2bsde_cli.noise import Noise

# Euler steps overshoot an edge that the true paths never cross, but not on so many paths.
MOST_PATHS_OUTSIDE = 0.1


def check_equation(pde: Pde, settings: Settings) -> None:
    check_sign(pde)
    noise = Noise(0, 0, torch.float64)
    policy = survey(pde, noise).policy(pde)
    pilot = fly(policy, policy.problem.g_jet, noise)
    units, one = policy.problem.units, pilot.t[-1:]
    if not policy.problem.g(pilot.x[-1]).isfinite().all():
        raise _not_finite("g", "at the end of pilot paths from x0")
    if not pilot.defined.all():
        raise _not_finite("f", "or has no finite derivative on pilot paths from x0")
    # The true paths stop short of an edge only if their noise dies away there, as that of a price does at zero.
    nearest = torch.where(pilot.refused[..., None], pilot.variance, torch.inf).amin((0, 1))
    left = float(pilot.refused.any(0).double().mean())
    if left > MOST_PATHS_OUTSIDE and not (nearest < 0.1 * pilot.variance.mean((0, 1))).any():
        ends = pilot.x[-1]
        wide = ends.mean(0) + 2 * units.spread.new_tensor([[1.0], [-1.0]])[:, None] * noise.normal(*ends.shape)
        key = "f" if pde.g(units.user_point(one, wide.flatten(0, 1))).isfinite().all() else "g"
        raise _not_finite(key, f"on {left:.0%} of the pilot paths from x0")


def check_sign(pde: Pde) -> None:
    """Refuse an f that runs a diffusion backwards at x0, at whatever jet it is linearised."""
    noise, problem = Noise(0, 0, torch.float64), ScaledPde(pde, Units.plain(pde.x0))
    backwards = False
    for shake in (0.0, 1.0, 1e-3, 1e3):
        for time in TIMES:
            linear = trials(problem, noise, time, shake)[1]
            if diffuses(linear).any():
                return
            backwards |= bool((linear.defined & ~linear.parabolic).any())
    if backwards:
        raise InputError(
            "f has the wrong sign on the Hessian, so the equation is ill-posed. The convention is u_t = f with "
            "u(horizon) = g: the heat equation is f = -0.5 * trace(hess), and with problem: initial it is "
            "f = 0.5 * trace(hess). Change the sign of f, and check that any correlations form a valid matrix."
        )


def memory_needed(pde: Pde, settings: Settings) -> int:
    """Bytes for one run, beyond torch itself."""
    return Plan.make(pde, settings).memory()


def _not_finite(key: str, where: str) -> InputError:
    return InputError(
        f"{key} is not finite {where}. Look for a log, a root or a division that is undefined where the diffusion "
        "goes. There are no boundary conditions: guard the formula, as in log(max(x, 1e-8)), or move x0."
    )
