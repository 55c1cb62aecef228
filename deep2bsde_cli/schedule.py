"""Schedules: multipliers of the learning rate."""

import math
from dataclasses import dataclass

from deep2bsde_cli.config import require, require_one_of

SCHEDULES = ("constant", "staircase", "one_cycle", "cosine")


@dataclass(frozen=True)
class ScheduleConfig:
    name: str = "constant"
    factor: float = 0.5  # staircase: the rate is multiplied by this ...
    every: int = 500  # ... after every so many iterations
    warmup: float = 0.1  # one_cycle: the share of the iterations in which the rate rises

    def __post_init__(self) -> None:
        require_one_of("schedule", self.name, SCHEDULES)
        require(self.factor > 0, "schedule.factor", self.factor, "above 0")
        require(self.every >= 1, "schedule.every", self.every, "at least 1")
        require(0 < self.warmup < 1, "schedule.warmup", self.warmup, "between 0 and 1")

    def multiplier(self, iteration: int, iterations: int) -> float:
        length = max(iterations, 1)
        if self.name == "staircase":
            return self.factor ** (iteration // self.every)
        if self.name == "one_cycle":
            return min((iteration + 1) / (self.warmup * length), (1 - iteration / length) / (1 - self.warmup), 1.0)
        if self.name == "cosine":
            return (1 + math.cos(math.pi * iteration / length)) / 2
        return 1.0
