"""The combinations of settings that are refused, each with its reason."""

import torch

from deep2bsde_cli.errors import InputError, shorten
from deep2bsde_cli.method.settings import Settings


def check_combination(settings: Settings) -> None:
    method, network = settings.method.name, settings.network.name
    if method == "newton" and network != "value":
        raise InputError(
            f"network={network} has free outputs for Γ and A, but method=newton needs one network for u itself. "
            "Use network=value, or method=paper."
        )
    if method == "paper" and network == "value":
        raise InputError(
            "network=value stands for u itself, but method=paper trains free networks for Γ and A. "
            "Use method=newton, or network=batchnorm, plain or shared."
        )
    if method == "paper" and settings.optimizer.name == "soap":
        raise InputError(
            "optimizer=soap needs small weight matrices, but the paper's networks stack large ones. "
            "Use optimizer=adam, or method=newton."
        )
    if method == "newton" and settings.discretization.forward == "geometric":
        raise InputError(
            "discretization.forward=geometric follows sigma and mu, which method=newton never reads. "
            "Use discretization.forward=euler, or method=paper."
        )
    if method == "paper" and settings.tolerance is not None:
        raise InputError(
            "tolerance: the paper's method cannot know its error, so it cannot work towards a tolerance. "
            "Use method=newton, or leave tolerance out."
        )
    if settings.bfloat16 is True and (method != "paper" or settings.dtype != "float32"):
        raise InputError("bfloat16=true applies only to method=paper with dtype=float32. Leave it at auto.")


def check_device(name: str) -> torch.device:
    kind, colon, number = name.partition(":")
    if name != "cpu" and (kind != "cuda" or (colon and not (number.isascii() and number.isdigit()))):
        raise InputError(f"device: there is no device {shorten(name)}. Choose from: cpu, cuda, cuda:N.")
    if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device={name}: PyTorch {torch.__version__} finds {torch.cuda.device_count() or 'no'} CUDA GPU here. "
            "Use device=cpu, or install a CUDA build of torch on a machine with a GPU."
        )
    return torch.device(kind, int(number)) if number else torch.device(kind)
