"""How much work to do, and in what pieces. It depends on the shape of the equation, never on the clock."""

import math
from dataclasses import dataclass

from deep2bsde_cli.equation.pde import Pde
from deep2bsde_cli.errors import InputError
from deep2bsde_cli.method.newton.config import NewtonConfig
from deep2bsde_cli.method.settings import Settings
from deep2bsde_cli.network.value import ValueConfig

STEPS_PER_STIFFNESS = 2.0
MOST_REFINEMENT = 5.0


@dataclass(frozen=True)
class Plan:
    dim: int
    dense: bool
    settings: Settings
    method: NewtonConfig
    network: ValueConfig
    refinement: float  # of every time grid, for a stiff equation
    piece: float = 1.0  # shrinks the number of paths that are simulated at once

    @classmethod
    def make(cls, pde: Pde, settings: Settings, stiffness: float = 0.0) -> "Plan":
        if not isinstance(settings.method, NewtonConfig) or not isinstance(settings.network, ValueConfig):
            raise InputError("The Newton method needs method=newton together with network=value.")
        refinement = min(max(STEPS_PER_STIFFNESS * stiffness / settings.discretization.steps, 1.0), MOST_REFINEMENT)
        return cls(pde.dim, pde.reads_dense, settings, settings.method, settings.network, refinement)

    @property
    def point_cost(self) -> float:
        """The time that one point takes, in units of the time that one more coordinate adds."""
        return 10 + self.dim + (self.dim**2 / 12 if self.dense else 0)

    @property
    def power(self) -> float:
        return self.settings.discretization.power

    def steps(self, least: int) -> int:
        return least if self.refinement == 1 else 4 * math.ceil(least * self.refinement / 4)

    @property
    def batch(self) -> int:
        """Paths in a training batch, unless the user chose."""
        cost = self.point_cost * self.refinement
        return 64 if cost <= 13 else 32 if cost <= 60 else 16 if cost <= 300 else 8

    @property
    def paths_at_once(self) -> int:
        """Enough to hide Python's overhead, and few enough to stay in the processor's cache."""
        return 2 * max(8, int(min(2048, 24_000 / self.point_cost) * min(self.piece, 5 * self.method.effort)))

    def memory(self) -> int:
        network, number = self.network, self.settings.torch_dtype.itemsize
        matrix = self.dim**2 if self.dense else self.dim
        batch = max(self.settings.train.batch_sizes(self.batch))
        nodes = self.settings.discretization.steps + 1
        point = self.dim * (16 * network.kinks + 14 * network.features) + 16 * network.units + 8 * matrix
        buffer = batch * max(1, self.method.refresh // 2) * (nodes * (3 * matrix + 12 * self.dim) + 24 * matrix + point)
        weights = self.dim * (network.features * (network.kinks + 2) + 2 * network.hidden) + 4 * network.hidden**2
        sampling = self.paths_at_once * (point + 24 * matrix + 4 * self.dim * self.method.final_steps)
        return number * (batch * nodes * point + buffer + 8 * weights + sampling) + 2**27
