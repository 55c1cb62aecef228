"""From a method's name to its checks, its solver and its stored model."""

import dataclasses

import psutil
import torch

from deep2bsde_cli.equation.pde import Pde
from deep2bsde_cli.errors import InputError
from deep2bsde_cli.method.combinations import check_combination, check_device
from deep2bsde_cli.method.newton import check as newton
from deep2bsde_cli.method.newton.learner import NewtonLearner
from deep2bsde_cli.method.newton.model import NewtonModel
from deep2bsde_cli.method.paper import check as paper
from deep2bsde_cli.method.paper.learner import PaperLearner
from deep2bsde_cli.method.paper.model import PaperModel
from deep2bsde_cli.method.reference import choose as reference
from deep2bsde_cli.method.settings import Settings
from deep2bsde_cli.method.solver import Model, Solver
from deep2bsde_cli.method.training import Training
from deep2bsde_cli.network.products import has_fast_bfloat16
from deep2bsde_cli.noise import Noise
from deep2bsde_cli.state import State

TORCH_BYTES = 300 * 2**20

_CHECKS = {"paper": paper.check_equation, "newton": newton.check_equation, "reference": reference.check_equation}
_MEMORY = {"paper": paper.memory_needed, "newton": newton.memory_needed, "reference": reference.memory_needed}


def prepare(pde: Pde, settings: Settings) -> Settings:
    """Refuse what cannot work here, before any training. Returns the settings with `bfloat16` decided."""
    device = check_device(settings.device)
    check_problem(pde, settings)
    applies = (
        settings.method.name == "paper" and settings.dtype == "float32" and paper.uses_large_products(pde, settings)
    )
    wanted = has_fast_bfloat16(device) if settings.bfloat16 == "auto" else settings.bfloat16
    return dataclasses.replace(settings, bfloat16=bool(applies and wanted))


def check_problem(pde: Pde, settings: Settings) -> None:
    """The checks that need no device."""
    check_combination(settings)
    _check_memory(pde, settings)
    _CHECKS[settings.method.name](pde, settings)
    if settings.method.name != "newton":
        newton.check_sign(pde)


def memory_needed(pde: Pde, settings: Settings) -> int:
    """Bytes for the process of one run, estimated without allocating them."""
    return TORCH_BYTES + _MEMORY[settings.method.name](pde, settings)


def _check_memory(pde: Pde, settings: Settings) -> None:
    needed, total = memory_needed(pde, settings), psutil.virtual_memory().total
    if needed <= total:
        return
    smaller = "equation.dim, train.batch_size or discretization.steps"
    remedy = f"Lower {smaller}."
    if settings.method.name == "paper":
        weights = paper.count_all_weights(pde, settings)
        remedy = (
            f"The paper's networks have {weights:.2g} weights here (19·d³ with its settings). "
            f"Use method=newton, whose size grows like d, or lower {smaller}."
        )
    raise InputError(
        f"equation.dim={pde.dim}: one run would need about {needed / 1e9:,.0f} GB of memory, "
        f"and this machine has {total / 1e9:.0f} GB. {remedy}"
    )


def make_solver(pde: Pde, settings: Settings, run: int) -> Solver:
    if settings.method.name == "reference":
        return reference.make_reference_solver(pde, settings, Noise(settings.seed, run, torch.float64, settings.device))
    noise = Noise(settings.seed, run, settings.torch_dtype, settings.device)
    learner = NewtonLearner if settings.method.name == "newton" else PaperLearner
    return Training(learner(pde, settings, noise), settings, noise)


def make_model(pde: Pde, settings: Settings, state: State) -> Model:
    return (NewtonModel if settings.method.name == "newton" else PaperModel)(pde, settings, state)
