"""Time grids."""

import torch
from torch import Tensor


def grade(uniform: Tensor, power: float) -> Tensor:
    """Map [0, 1] onto itself so that steps get finer towards 1, where a payoff has its kinks."""
    return 1 - (1 - uniform) ** power


def unit_grid(steps: int, power: float) -> Tensor:
    """The steps + 1 times of a grid on [0, 1], in float64."""
    return grade(torch.linspace(0, 1, steps + 1, dtype=torch.float64), power)
