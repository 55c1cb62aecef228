"""Stochastic gradient descent."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deep2bsde_cli.config import require
from deep2bsde_cli.optimizer.base import Optimizer, OptimizerConfig
from deep2bsde_cli.state import State


@dataclass(frozen=True)
class SgdConfig(OptimizerConfig):
    name: str = "sgd"
    lr: float = 0.001
    momentum: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 <= self.momentum < 1, "optimizer.momentum", self.momentum, "at least 0 and below 1")

    def build(self, weights: list[Tensor]) -> Optimizer:
        return Sgd(weights, self.momentum)


class Sgd(Optimizer):
    def __init__(self, weights: list[Tensor], momentum: float) -> None:
        self.weights, self.momentum = weights, momentum
        self.velocities = [torch.zeros_like(weight) for weight in weights] if momentum else []

    def step(self, rate: float) -> None:
        directions = [weight.grad for weight in self.weights if weight.grad is not None]
        if self.momentum:
            torch._foreach_mul_(self.velocities, self.momentum)
            torch._foreach_add_(self.velocities, directions)
            directions = self.velocities
        torch._foreach_add_(self.weights, directions, alpha=-rate)

    def state(self) -> State:
        return {"velocities": self.velocities}

    def restore(self, state: State) -> None:
        self.velocities = state["velocities"]
