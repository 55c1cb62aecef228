"""Further optimisers, as PyTorch defines them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deep2bsde_cli.config import require
from deep2bsde_cli.optimizer.base import Optimizer, OptimizerConfig
from deep2bsde_cli.state import State


@dataclass(frozen=True)
class PyTorchConfig(OptimizerConfig):
    name: str = "adamw"
    lr: float = 0.01
    weight_decay: float = 0.0  # it pulls Y0 towards zero too, and so biases the answer of the paper's method

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.weight_decay >= 0, "optimizer.weight_decay", self.weight_decay, "0 or more")

    def build(self, weights: list[Tensor]) -> Optimizer:
        if self.name == "adamw":
            return Wrapped(torch.optim.AdamW(weights, self.lr, weight_decay=self.weight_decay, fused=True))
        return Wrapped(torch.optim.RMSprop(weights, self.lr, weight_decay=self.weight_decay))


class Wrapped(Optimizer):
    def __init__(self, inner: torch.optim.Optimizer) -> None:
        self.inner = inner

    def step(self, rate: float) -> None:
        self.inner.param_groups[0]["lr"] = rate
        self.inner.step()

    def state(self) -> State:
        return {str(place): entry for place, entry in self.inner.state_dict()["state"].items()}

    def restore(self, state: State) -> None:
        entries = {int(place): entry for place, entry in state.items()}
        self.inner.load_state_dict({**self.inner.state_dict(), "state": entries})
