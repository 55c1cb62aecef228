"""Each group's default option, and the paper's recipes in conf/tuning."""

from deep2bsde_cli.cli.conf import CONF

_PAPER = {"network": "batchnorm", "optimizer": "adam", "schedule": "constant", "discretization": "euler"}
_NEWTON = {"network": "value", "optimizer": "soap", "schedule": "one_cycle", "discretization": "taylor"}
_TABLE_1 = {"network": "plain", "optimizer": "sgd"}


def complete(named: dict[str, str]) -> dict[str, str]:
    """The options that were named, with the usual one for every other group."""
    equation = named.get("equation", "")
    method = named.get("method", "paper" if _exists(f"{equation}_paper") else "newton")
    usual = {"equation": equation, "method": method, **(_NEWTON if method == "newton" else _PAPER)}
    if (equation, method) == ("allen_cahn_20", "paper"):
        usual |= _TABLE_1
    if _exists(f"schedule/{equation}_{method}_{(usual | named)['optimizer']}_staircase"):
        usual["schedule"] = "staircase"
    return usual | named


def recipes(equation: str, method: str, optimizer: str, schedule: str) -> list[str]:
    """The files of conf/tuning that apply to these choices."""
    stem = f"{equation}_{method}"
    names = [stem, f"optimizer/{stem}_{optimizer}", f"schedule/{stem}_{optimizer}_{schedule}"]
    return [name for name in names if _exists(name)]


def _exists(recipe: str) -> bool:
    return (CONF / "tuning" / f"{recipe}.yaml").is_file()
