"""The settings of the time discretization."""

from dataclasses import dataclass

from deep2bsde_cli.config import require, require_one_of


@dataclass(frozen=True)
class DiscretizationConfig:
    name: str = "euler"  # taylor adds ½ (ΔMᵀ Γ ΔM - a:Γ h) to each step of Y
    steps: int = 20
    grid: str = "uniform"
    grading: float = 1.5  # a graded grid has t = T (1 - (1 - s)^grading) for uniform s
    forward: str = "euler"

    def __post_init__(self) -> None:
        require_one_of("discretization", self.name, ("euler", "taylor"))
        require(self.steps >= 1, "discretization.steps", self.steps, "at least 1")
        require_one_of("discretization.grid", self.grid, ("uniform", "graded"))
        require(1 <= self.grading <= 4, "discretization.grading", self.grading, "from 1 to 4")
        require_one_of("discretization.forward", self.forward, ("euler", "geometric"))

    @property
    def power(self) -> float:
        return self.grading if self.grid == "graded" else 1.0
