"""What can be told of an equation before any training."""

import torch

from deep2bsde_cli.equation.pde import Pde
from deep2bsde_cli.errors import InputError
from deep2bsde_cli.method.newton.jets import TIMES, diffuses, trials
from deep2bsde_cli.method.newton.plan import Plan
from deep2bsde_cli.method.newton.scaled import ScaledPde
from deep2bsde_cli.method.newton.survey import Pilot, fly, survey
from deep2bsde_cli.method.newton.units import Units
from deep2bsde_cli.method.settings import Settings
from deep2bsde_cli.noise import Noise

# Paths that leave the domain less often than this are left to the uncertainty's part `domain`.
MOST_PATHS_OUTSIDE = 0.03
FINE_STEPS = 150


def check_equation(pde: Pde, settings: Settings) -> None:
    """Refuse an equation that is ill-posed, or undefined where its own diffusion goes."""
    check_sign(pde)
    noise = Noise(0, 0, torch.float64)
    policy = survey(pde, noise).policy(pde)
    problem = policy.problem
    pilot = fly(policy, problem.g_jet, noise)
    if not problem.g(pilot.x[-1]).isfinite().all():
        raise _not_finite("g", "at the end of the pilot paths from x0")
    if not pilot.defined.all():
        raise _not_finite("f", "on the pilot paths from x0, or has no finite derivative there")
    # Coarse steps overshoot an edge that the true paths never cross. Fine steps tell the two apart.
    if (coarse := _share_outside(pilot)) > MOST_PATHS_OUTSIDE:
        fine = _share_outside(fly(policy, problem.g_jet, noise, FINE_STEPS))
        if fine > max(0.7 * coarse, MOST_PATHS_OUTSIDE):
            around = pilot.x[-1] + 2 * noise.normal(*pilot.x[-1].shape)
            raise _not_finite("f" if problem.g(around).isfinite().all() else "g", f"on {fine:.0%} of the pilot paths")


def _share_outside(pilot: Pilot) -> float:
    """Of paths that cross an edge of the domain. One where the noise dies away, as at a price of 0, is no such edge."""
    at_edge = torch.where(pilot.refused[..., None], pilot.variance, torch.inf).amin((0, 1))
    if (at_edge < 0.05 * pilot.variance.median(1).values.mean(0)).any():
        return 0.0
    return float(pilot.refused.any(0).double().mean())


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
