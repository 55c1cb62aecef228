"""Composing a config with Hydra, whose errors become messages that name the remedy."""

import logging
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from deep2bsde_cli.cli.conf import CONF, options
from deep2bsde_cli.cli.tuning import complete
from deep2bsde_cli.errors import InputError, suggest

_EXTRA = 'Install the launchers with `make install`, or `pip install ".[launchers]"` in the checkout.'


def _usual(*groups: str, _root_: Any) -> str:
    """In a defaults list, the root holds the options that were named, but none that an interpolation chose."""
    choices = complete({str(group): option for group, option in _root_.items_ex(resolve=False)})
    return "_".join(choices[group] for group in groups)


OmegaConf.register_new_resolver("usual", _usual, replace=True)


def compose(overrides: list[str], multirun: bool = False) -> DictConfig:
    """The whole config, Hydra's own part included. With `multirun`, overrides that sweep are left out."""
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            mode = RunMode.MULTIRUN if multirun else RunMode.RUN
            return GlobalHydra.instance().config_loader().load_configuration("config", overrides, mode)
    except MissingConfigException as error:
        raise InputError(_missing_option(error)) from None
    except (HydraException, OmegaConfBaseException, ValueError) as error:
        raise InputError(_bad_override(error, overrides)) from None


@contextmanager
def resolving(config: DictConfig) -> Iterator[None]:
    """Inside this, ${hydra:...} can be resolved, and a failed interpolation is bad input."""
    HydraConfig.instance().set_config(config)
    try:
        yield
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}. Give it a plain value.") from None


def job_data(config: DictConfig) -> dict[str, Any]:
    """The config without Hydra's part, as plain data."""
    with resolving(config):
        values = {str(key): config[key] for key in config if key != "hydra"}
        return {
            key: OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
            if OmegaConf.is_config(value)
            else value
            for key, value in values.items()
        }


def output_directory(config: DictConfig, mode: str) -> Path:
    """Hydra's directory for mode "run" or "sweep", which must be one that can be made."""
    with resolving(config):
        directory = Path(str(config.hydra[mode].dir)).expanduser()
    nearest = next(path for path in (directory, *directory.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"hydra.{mode}.dir: {nearest} is not a folder that can be written to. Choose another.")
    return directory


def run_hydra(task: Callable[[DictConfig], None], words: list[str]) -> None:
    """Let Hydra run the task, as its own command line would, but have it raise what goes wrong."""
    logging.raiseExceptions = False  # a full disk is reported once, not by every line of the log
    with mock.patch.object(sys, "argv", ["d2bsde", *words]), mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        hydra.main(str(CONF), "config", version_base="1.3")(task)()


def _missing_option(error: MissingConfigException) -> str:
    group, _, option = (error.missing_cfg_file or "").rpartition("/")
    if (
        group == "hydra/launcher"
        and option.startswith(("joblib", "submitit"))
        and "joblib" not in (error.options or ())
    ):
        return f"hydra/launcher: '{option}' is not installed. {_EXTRA}"
    known = options(group) if group == "equation" else error.options
    if not known:
        return f"{str(error).splitlines()[0]} Check the name."
    more = " A file of your own is given by its path, as in equation=mine.yaml." if group == "equation" else ""
    return f"{group}: there is no option '{option}'. {suggest(option, known)}{more}"


def _bad_override(error: Exception, overrides: list[str]) -> str:
    found = re.match(r"Could not override '([^']+)'", str(error))
    if not found:
        return f"{' '.join(str(error).splitlines()[:2])} Check the overrides against `d2bsde --cfg job`."
    key = found[1]
    groups = [word for word in overrides if options(word.partition("=")[0]) and word.partition("=")[0] != key]
    known = [*_keys(OmegaConf.to_container(compose(groups, multirun=True))), "experiment", "hydra/launcher"]
    known = [name for name in known if name.startswith("hydra") == key.startswith("hydra")]
    same_leaf = [name for name in known if name.endswith("." + key.rpartition(".")[2])]
    siblings = [name for name in known if name.rpartition(".")[0] == key.rpartition(".")[0]]
    return f"{key}: there is no such key. {suggest(key, same_leaf or siblings or known)}"


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for key, value in node.items() if isinstance(node, dict) else ():
        yield f"{prefix}{key}"
        yield from _keys(value, f"{prefix}{key}.")
